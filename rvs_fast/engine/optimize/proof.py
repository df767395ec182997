"""Is this point a maximum?

A small criterion also arises at saddles, on plateaus and ridges, on the way to infinity and
wherever G overstates the curvature. A point passes plainly if the scores and a quick Hessian
both say that it is close, and agree on the shape. Otherwise it takes a Hessian of known accuracy.
"""

from typing import NamedTuple

import numpy as np

from rvs_fast.engine.objectives.problem import Point, Problem, rounding
from rvs_fast.engine.optimize import diagnoses
from rvs_fast.engine.optimize.curvature import Curvature, quick_curvature
from rvs_fast.engine.optimize.hessian import accurate_hessian
from rvs_fast.engine.optimize.methods import papers_matrix
from rvs_fast.engine.optimize.walks import CLEAR_FALL, WEAK_CURVATURE, Walker
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import is_definite

MOST_SURVEYS = 20  # each costs a Hessian; a run that needs more is going round in circles
MOST_SETBACKS = 4  # times that no step gained, or that the Hessian could not be measured
SETTLED = 0.3  # U'G^-1U; above it the scores agree on a direction, perhaps to infinity
ALLOWED_DISTANCE = 60  # m times the criterion, in units of tol: by default a gap of 0.003
HOPEFUL = 10  # how far a method's own criterion may understate the Hessian's
MISMATCH = 50  # a Hessian this many times G, in some direction, suggests a curved valley
USABLE_ERROR = 0.3  # a Hessian this accurate has the right signs
FLAT_RIDGE = 0.002  # in log-likelihood
LEVEL = 0.2  # information on a unit change in a model's standardised coordinates
FEW_UNKNOWN = 4  # so few take no longer to measure in full, which serves the standard errors too
SAME_POINT = 5e-4  # a squared distance in standard errors
STALE_GAIN, STALE_USES = 0.1, 4  # after either, the Hessian is measured again


class Verdict(NamedTuple):
    """The answer to whether a point is a maximum. if none of the first three is set, the run
    should go on, with `curvature` if there is one."""

    is_maximum: bool = False
    fault: str | None = None
    higher: Point | None = None
    curvature: Floats | None = None
    criterion: float = np.inf  # by that curvature
    hessian: Curvature | None = None  # as in an Outcome


class Hill(NamedTuple):
    """What a survey found, which serves nearby points too."""

    point: Point
    curvature: Floats
    concave: bool
    accurate: Curvature | None


def _has_level_direction(point: Point) -> bool:
    margin = point.information - LEVEL * np.eye(len(point.x))
    return not is_definite(margin, point.free)


class Proof:
    def __init__(self, problem: Problem, start: Floats, tol: float) -> None:
        self.problem, self.start, self.tol = problem, start, tol
        self.close = tol * min(max(ALLOWED_DISTANCE / len(start), 1), HOPEFUL)
        self.hill: Hill | None = None
        self.unmeasured_at = -np.inf  # the height at which the Hessian last could not be measured
        self.surveys = self.uses = self.setbacks = 0

    def fault_at(self, point: Point) -> str | None:
        """Diagnoses a run that used all its iterations."""
        walker = Walker(self.problem, point, self.start, self.tol)
        return walker.wall() or walker.run_off(point.information)

    def runs_off(self, point: Point) -> str | None:
        """Diagnoses a model's point on a plateau, unless something is clearly higher."""
        return Walker(self.problem, point, self.start, self.tol).separation()

    def examine(self, point: Point, metric: Floats, stuck: bool) -> Verdict:
        if point.is_modelled and _has_level_direction(point):
            walker = Walker(self.problem, point, self.start, self.tol)
            walker.fault = walker.separation()
            if verdict := self._finding(walker):
                return verdict
        by_scores = point.criterion(papers_matrix(self.problem, point))
        self.uses += 1
        self.setbacks += stuck
        if stuck or self._is_stale(point):
            settled = by_scores < max(SETTLED / len(point.x), self.tol)
            if verdict := self._survey(point, metric, settled, stuck):
                return verdict
        assert self.hill is not None
        # Off a valley's floor the gradient says little of the way left along it.
        points = [point, self.hill.point] if self.hill.accurate and not self.uses else [point]
        by_hessian = max(each.criterion(self.hill.curvature) for each in points)
        close = by_hessian < (self.tol if stuck else self.close)
        if close and self.hill.concave and (self.hill.accurate or by_scores < HOPEFUL * self.close):
            hessian = self.hill.accurate if self._is_at_survey(point) else None
            return Verdict(True, None, None, self.hill.curvature, by_hessian, hessian)
        return self._undecided(point, self.hill.curvature)

    def _is_at_survey(self, point: Point) -> bool:
        """A model's Hessian hardly changes over the last small step. Any other may."""
        assert self.hill is not None
        move = point.x - self.hill.point.x
        is_near = point.is_modelled and float(move @ point.information @ move) < SAME_POINT
        return is_near or not self.uses

    def _undecided(self, point: Point, curvature: Floats | None) -> Verdict:
        if self.setbacks >= MOST_SETBACKS:
            return Verdict(fault=diagnoses.stalled(self.problem, point))
        return Verdict(curvature=curvature)

    def _unmeasured(self, point: Point, metric: Floats, measured: Curvature) -> Verdict:
        """A model's own curvature is definite. So if no walk finds a fault, and a search along the
        valley gains next to nothing, this is the top of a ridge that is too flat to measure."""
        self.setbacks += 1
        gain, self.unmeasured_at = point.value - self.unmeasured_at, point.value
        if point.is_modelled and gain < FLAT_RIDGE and point.criterion(metric) < self.tol:
            return Verdict(True, None, None, metric, 0.0, measured)  # no step is worth a try
        return self._undecided(point, None)

    def _is_stale(self, point: Point) -> bool:
        if self.hill is None or self.uses > STALE_USES:
            return True
        far = abs(point.value - self.hill.point.value) > STALE_GAIN + len(point.x) * self.tol
        return far or point.free.tobytes() != self.hill.point.free.tobytes()

    def _survey(self, point: Point, metric: Floats, settled: bool, stuck: bool) -> Verdict | None:
        """None once `self.hill` describes the point."""
        problem, walker = self.problem, Walker(self.problem, point, self.start, self.tol)
        again = self.hill is not None and self.uses > STALE_USES
        self.hill, self.uses, self.surveys, kept = None, 0, self.surveys + 1, walker.kept
        if self.surveys > MOST_SURVEYS or rounding(point.value) > CLEAR_FALL / 10:
            return Verdict(fault=walker.wall() or diagnoses.stalled(problem, point))
        regular = is_definite(point.information, kept)
        if not (settled and regular):
            walker.fault = walker.wall() or walker.run_off(point.information)
        walker.leave_flat_bounds()
        if not settled:
            walker.follow_scores()
        if verdict := self._finding(walker):
            return verdict
        if not kept.any():
            self.hill = Hill(
                point,
                metric,
                True,
                Curvature(point, np.empty((len(kept), 0)), np.empty((0, 0)), kept),
            )
            return None
        measured, accurate = None, False
        known = problem.coordinates.n_linear * problem.objective.knows_linear_part
        is_cheap = point.is_modelled and len(kept) - known <= FEW_UNKNOWN
        if settled and regular and not (stuck or again or is_cheap):
            measured = quick_curvature(problem, point, metric, kept)
        if measured is None or not measured.is_within(point.information, MISMATCH):
            if not problem.objective.has_scores and problem.differencer.centre():
                point = problem.evaluate_again(point)
            measured = accurate_hessian(problem, point, metric, kept, USABLE_ERROR / 10)
            accurate = measured.error < USABLE_ERROR
            walker.record(measured.point.x, measured.point.value)
            if not np.isfinite(measured.matrix).all():
                return self._finding(walker) or Verdict(fault=diagnoses.stalled(problem, point))
            # With few subjects, G alone cannot single out the level direction.
            if not (settled or walker.higher):
                walker.fault = walker.run_off(point.information + measured.in_coordinates(metric))
        curvature = measured.in_coordinates(metric, definite=True)
        if not (walker.fault or walker.higher):
            walker.fault = walker.flat_directions(measured, curvature, regular)
        if point.is_modelled and not (regular or walker.fault or walker.higher):
            walker.fault = walker.null_directions(measured)
        if verdict := self._finding(walker):
            return verdict
        if measured.error >= USABLE_ERROR:
            return self._unmeasured(point, metric, measured)
        concave = np.linalg.eigvalsh(measured.matrix)[0] > (0 if accurate else -WEAK_CURVATURE)
        self.hill = Hill(measured.point, curvature, concave, measured if accurate else None)
        return None

    def _finding(self, walker: Walker) -> Verdict | None:
        if walker.higher is not None and not walker.fault:
            higher = self.problem.point(walker.higher.x, walker.higher.value)
            if higher.finite:
                return Verdict(higher=higher)
            walker.fault = diagnoses.stalled(self.problem, walker.point)
        return Verdict(fault=walker.fault) if walker.fault else None
