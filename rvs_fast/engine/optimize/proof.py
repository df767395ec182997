"""Is this point a maximum?

A small criterion also arises at saddles, on plateaus and ridges, on the way to infinity and
wherever G overstates the curvature. So the Hessian decides, from the cheapest source that can:

1. One that the objective supplies, if it is clearly definite.
2. A quick one, if it and the scores both say that the point is close, and agree on the shape.
3. One measured to a known accuracy, with walks along its weak directions.
"""

import math
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.objectives.base import Hessian
from rvs_fast.engine.objectives.problem import Point, Problem, rounding
from rvs_fast.engine.optimize import diagnoses, supplied
from rvs_fast.engine.optimize.curvature import Curvature, known_coordinates, quick_curvature
from rvs_fast.engine.optimize.hessian import accurate_hessian
from rvs_fast.engine.optimize.methods import papers_matrix
from rvs_fast.engine.optimize.walks import CLEAR_FALL, WEAK_CURVATURE, Neighbourhood
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import is_definite

MOST_SURVEYS = 20  # each costs a Hessian; a run that needs more is going round in circles
MOST_SETBACKS = 4  # times that no step gained, or that the Hessian could not be measured
SETTLED = 0.3  # U'G^-1U; above it the scores agree on a direction, perhaps to infinity
ALLOWED_DISTANCE = 60  # m times the criterion, in units of tol: by default a gap of 0.003
HOPEFUL = 10  # how far a method's own criterion may understate the Hessian's
MISMATCH = 50  # a Hessian this many times G, in some direction, suggests a curved valley
USABLE_ERROR = 0.3  # a Hessian this accurate has the right signs
FLAT_RIDGE = 0.002  # a gain along a ridge that is a fifth of the accuracy that we state
FEW_UNKNOWN = 10  # so few take under twice as long to measure in full, which gives the errors too
SAME_POINT = 5e-4  # a squared distance in standard errors, over which a measured Hessian serves
# The Hessian is measured again after this gain in log-likelihood, or this many uses. Either shows
# that the run was not as near the top as it seemed.
STALE_GAIN = 0.1
STALE_USES = 4


class Verdict(NamedTuple):
    """The answer to whether a point is a maximum.

    If none of the first three is set, the run should go on, with `curvature` if there is one.
    """

    maximum: Point | None = None
    fault: str | None = None
    higher: Point | None = None
    curvature: Floats | None = None
    criterion: float = math.inf  # by that curvature
    hessian: Curvature | None = None  # as in an Outcome


class Survey(NamedTuple):
    """A measurement of the curvature at one point, which serves nearby points too."""

    point: Point
    curvature: Floats
    is_concave: bool
    accurate: Curvature | None  # the measurement itself, if its error is known and small


class Proof:
    """Examines each point at which one run's loop stops, and remembers its last survey."""

    def __init__(self, problem: Problem, start: Floats, tol: float) -> None:
        self.problem = problem
        self.start = start
        self.tol = tol
        self.close = tol * min(max(ALLOWED_DISTANCE / len(start), 1), HOPEFUL)
        self.survey: Survey | None = None
        self.supplied: tuple[Point, Hessian] | None = None
        self.unmeasured_at = -math.inf  # the height at which the Hessian last could not be measured
        self.surveys = self.uses = self.setbacks = 0

    def _around(self, point: Point) -> Neighbourhood:
        return Neighbourhood(self.problem, point, self.start, self.tol)

    def fault_at(self, point: Point) -> str | None:
        """Diagnoses a run that used all its iterations."""
        around = self._around(point)
        return around.wall() or around.run_off(point.information)

    def runs_off(self, point: Point) -> str | None:
        """Diagnoses a point on a plateau, unless something is clearly higher."""
        return self._around(point).separation()

    def examine(self, point: Point, metric: Floats, is_stuck: bool) -> Verdict:
        is_local = self.problem.objective.is_local
        if (
            not is_local
            and point.has_curvature
            and supplied.is_level(point.information, point.free)
        ):
            around = self._around(point)
            around.fault = around.separation()
            if verdict := self._finding(around):
                return verdict
        if hessian := self._supplied_hessian(point, metric):
            verdict = self._by_supplied(point, hessian, is_stuck)
            if is_local or not verdict.fault:
                return verdict
        return self._by_survey(point, metric, is_stuck)

    def _supplied_hessian(self, point: Point, metric: Floats) -> Hessian | None:
        """One that takes passes of its own serves again, if the point has hardly moved."""
        if self.supplied and point.hessian is None:
            then, hessian = self.supplied
            move = point.x - then.x
            if move @ metric @ move < supplied.LAST_STEP and np.array_equal(point.free, then.free):
                return hessian
        found = supplied.supplied_hessian(self.problem, point, metric)
        self.supplied = found and (point, found)
        return found

    def _by_supplied(self, point: Point, hessian: Hessian, is_stuck: bool) -> Verdict:
        if fault := supplied.obstacle(self.problem, point, hessian):
            return Verdict(fault=fault)
        criterion = point.criterion(hessian.matrix)
        if criterion < self.tol:
            top = supplied.after_last_step(self.problem, point, hessian.matrix)
            measured = supplied.as_curvature(self.problem, top, hessian)
            return Verdict(top, curvature=hessian.matrix, criterion=criterion, hessian=measured)
        if is_stuck:
            return Verdict(fault="no step gains, although the Hessian says that one should")
        return Verdict(curvature=hessian.matrix)

    def _by_survey(self, point: Point, metric: Floats, is_stuck: bool) -> Verdict:
        by_scores = point.criterion(papers_matrix(self.problem, point))
        self.uses += 1
        self.setbacks += is_stuck
        if is_stuck or self._is_stale(point):
            is_settled = by_scores < max(SETTLED / len(point.x), self.tol)
            if verdict := self._survey(point, metric, is_settled, is_stuck):
                return verdict
        survey = self.survey
        assert survey is not None
        by_hessian = point.criterion(survey.curvature)
        if survey.accurate and not self.uses:
            # Off a valley's floor the gradient says little of the way left along it.
            by_hessian = max(by_hessian, survey.point.criterion(survey.curvature))
        is_close = by_hessian < (self.tol if is_stuck else self.close)
        is_confirmed = survey.accurate is not None or by_scores < HOPEFUL * self.close
        if not (is_close and is_confirmed and survey.is_concave):
            return self._undecided(point, survey.curvature)
        hessian = survey.accurate if self._is_at(survey, point) else None
        if survey.accurate and point.has_curvature:
            point = supplied.after_last_step(self.problem, point, survey.curvature)
        return Verdict(point, curvature=survey.curvature, criterion=by_hessian, hessian=hessian)

    def _is_at(self, survey: Survey, point: Point) -> bool:
        """Only an objective's own curvature can show that a step was too short to matter."""
        move = point.x - survey.point.x
        is_near = point.has_curvature and float(move @ point.information @ move) < SAME_POINT
        return is_near or not self.uses

    def _undecided(self, point: Point, curvature: Floats | None) -> Verdict:
        if self.setbacks >= MOST_SETBACKS:
            return self._stalled(point)
        return Verdict(curvature=curvature)

    def _stalled(self, point: Point) -> Verdict:
        return Verdict(fault=diagnoses.stalled(self.problem, point))

    def _unmeasured(self, point: Point, metric: Floats, measured: Curvature) -> Verdict:
        """An objective's own curvature is definite. So if no walk finds a fault, and a search along
        the valley gains next to nothing, this is the top of a ridge too flat to measure."""
        self.setbacks += 1
        gain = point.value - self.unmeasured_at
        self.unmeasured_at = point.value
        if point.has_curvature and gain < FLAT_RIDGE and point.criterion(metric) < self.tol:
            return Verdict(point, curvature=metric, criterion=0.0, hessian=measured)
        return self._undecided(point, None)

    def _is_stale(self, point: Point) -> bool:
        if self.survey is None or self.uses > STALE_USES:
            return True
        then = self.survey.point
        has_gained = abs(point.value - then.value) > STALE_GAIN + len(point.x) * self.tol
        return has_gained or not np.array_equal(point.free, then.free)

    def _survey(
        self, point: Point, metric: Floats, is_settled: bool, is_stuck: bool
    ) -> Verdict | None:
        """A verdict if the survey reaches one; else None, with `self.survey` set."""
        is_repeated = self.survey is not None and self.uses > STALE_USES
        self.survey = None
        self.uses = 0
        self.surveys += 1
        around = self._around(point)
        if self.surveys > MOST_SURVEYS or rounding(point.value) > CLEAR_FALL / 10:
            return Verdict(fault=around.wall() or diagnoses.stalled(self.problem, point))

        # First, the walks that need no Hessian.
        is_regular = is_definite(point.information, around.kept)
        if not (is_settled and is_regular):
            around.fault = around.wall() or around.run_off(point.information)
        around.leave_flat_bounds()
        if not is_settled:
            around.follow_scores()
        if verdict := self._finding(around):
            return verdict
        if not around.kept.any():
            nothing = Curvature(point, np.empty((len(point.x), 0)), np.empty((0, 0)), around.kept)
            self.survey = Survey(point, metric, True, nothing)
            return None

        # Second, the Hessian: a quick one if nothing is amiss, and else an accurate one.
        is_plain = is_settled and is_regular and not (is_stuck or is_repeated)
        measured = self._quick_hessian(around, metric) if is_plain else None
        is_accurate = False
        if measured is None:
            measured = self._accurate_hessian(around, metric)
            is_accurate = measured.error < USABLE_ERROR
            if not np.isfinite(measured.matrix).all():
                return self._finding(around) or self._stalled(point)
            # With few subjects, G alone cannot single out the level direction.
            if not (is_settled or around.higher):
                around.fault = around.run_off(point.information + measured.in_coordinates(metric))

        # Third, the walks along its weak directions.
        curvature = measured.in_coordinates(metric, definite=True)
        if not (around.fault or around.higher):
            around.fault = around.flat_directions(measured, curvature, is_regular)
        if point.has_curvature and not (is_regular or around.fault or around.higher):
            around.fault = around.null_directions(measured)
        if verdict := self._finding(around):
            return verdict
        if measured.error >= USABLE_ERROR:
            return self._unmeasured(point, metric, measured)
        least = np.linalg.eigvalsh(measured.matrix)[0]
        is_concave = least > (0 if is_accurate else -WEAK_CURVATURE)
        self.survey = Survey(
            measured.point, curvature, is_concave, measured if is_accurate else None
        )
        return None

    def _quick_hessian(self, around: Neighbourhood, metric: Floats) -> Curvature | None:
        """None where an accurate one costs no more, or the quick one suggests a curved valley."""
        point = around.point
        unknown = len(point.x) - known_coordinates(self.problem, point)
        if point.has_curvature and unknown <= FEW_UNKNOWN:
            return None
        measured = quick_curvature(self.problem, point, metric, around.kept)
        return measured if measured.is_within(point.information, MISMATCH) else None

    def _accurate_hessian(self, around: Neighbourhood, metric: Floats) -> Curvature:
        problem, point = self.problem, around.point
        if not problem.objective.has_scores and problem.differencer.centre():
            point = problem.evaluate_again(point)
        measured = accurate_hessian(problem, point, metric, around.kept, USABLE_ERROR / 10)
        around.record(measured.point.x, measured.point.value)
        return measured

    def _finding(self, around: Neighbourhood) -> Verdict | None:
        if around.fault:
            return Verdict(fault=around.fault)
        if around.higher is None:
            return None
        higher = self.problem.point(around.higher.x, around.higher.value)
        return Verdict(higher=higher) if higher.finite else self._stalled(around.point)
