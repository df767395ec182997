"""Newton's method on a linear model's surface, whose every pass gives the Hessian.

It proves a plain maximum itself. Anything else it leaves to the guarded run, from where it got to.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from rvs_fast.engine.objectives.problem import Point
from rvs_fast.engine.optimize import diagnoses
from rvs_fast.engine.optimize.curvature import GRADIENT_STEP, Curvature
from rvs_fast.engine.optimize.driver import Iterate
from rvs_fast.engine.optimize.journal import Journal, Outcome
from rvs_fast.engine.optimize.linesearch import SHORT_OF_ZERO
from rvs_fast.engine.optimize.proof import LEVEL
from rvs_fast.engine.optimize.walks import VANISHING_SCORE
from rvs_fast.mixed.estimation.starts import StartingPoint
from rvs_fast.mixed.likelihood.precision import CORRECTION_REACH, allowed_error, study_scale
from rvs_fast.mixed.likelihood.propagation import Derivatives
from rvs_fast.mixed.likelihood.surface import Surface
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import (
    block,
    bounded_step,
    definite_form,
    is_definite,
    scaled_eigen,
    solve,
    solve_kept,
)

FAR = 0.05  # the criterion above which Fisher's information gives the better step
LAST_ROUGH = 0.01  # the criterion from which one more step is likely to meet the stopping rule
MOST_STEPS, MOST_CUTS, MOST_SHARP_STEPS, MOST_REBASES = 30, 6, 8, 6
LEAST_RATIO = 0.1  # of the Hessian to Fisher's information, along any axis
SHRINKAGE = 0.2  # what a step from far away leaves of a variance, at least
SLACK = 1e-4  # a fall that the sites' tolerance, or an integral's roughness, may account for
FLAT = 1e-4  # the share of a coordinate's information that the others must leave it
RIDGE = 1e-9  # the same share, where no data could tell the parameters apart
SAME_POINT = 2e-3  # a squared distance in standard errors, over which a Hessian serves
ASYMMETRY = 0.15  # of the Hessian's part from differences; less leaves no doubt of its signs


class Reached(NamedTuple):
    point: Point  # its information is minus the Hessian
    params: Floats
    sums: Derivatives
    frozen: Floats | None  # as `Surface.at` gives it


class Step(NamedTuple):
    metric: Floats
    move: Floats  # within the bounds
    criterion: float


class Newton:
    def __init__(
        self, surface: Surface, start: StartingPoint, journal: Journal | None = None
    ) -> None:
        """A start whose height is not known is taken to be far from the top."""
        self.surface, self.coordinates, self.journal = surface, start.coordinates, journal
        self.rebases, self.is_far = 0, not math.isfinite(start.value)
        self.scale = study_scale(surface.likelihood.n_subjects)
        self.no_outer = np.full((len(start.x),) * 2, np.nan)
        surface.loosen()
        self.here = self._reach(start.x)

    @property
    def position(self) -> StartingPoint:
        return StartingPoint(self.here.point.value, self.coordinates, self.here.point.x)

    def _reach(self, x: Floats) -> Reached:
        return self._described(x, *self.surface.at(self.coordinates.params(x)))

    def _described(self, x: Floats, found: Derivatives, frozen: Floats | None) -> Reached:
        coordinates = self.coordinates
        params, jacobian = coordinates.params(x), coordinates.jacobian(x)
        gradient, hessian = found.score.dot(jacobian), jacobian.T.dot(found.observed).dot(jacobian)
        free = np.where(gradient > 0, x < coordinates.upper, x > coordinates.lower)
        if np.count_nonzero(x) < len(params):
            free &= ~coordinates.idle(x)
        if np.count_nonzero(free) < len(x):
            hessian -= coordinates.bend(x, found.score, free)
        value = found.value if math.isfinite(found.value + gradient.dot(hessian[0])) else -math.inf
        point = Point(x, value, gradient, gradient, self.no_outer, 0.0, hessian, True, free)
        return Reached(point, params, found, frozen)

    def _next_step(self, metric: Floats | None = None) -> Step:
        """By the Hessian near the top, and by Fisher's information further off."""
        point, coordinates, m = self.here.point, self.coordinates, len(self.no_outer)
        low, high = coordinates.lower - point.x, coordinates.upper - point.x
        if metric is None:
            metric = point.information
            near = FAR * m * self.scale
            if self.is_far or not definite_form(metric, point.gradient, point.free) < near:
                metric = self._safer(metric)
        if self.is_far:
            low = np.where(coordinates.variances, low * (1 - SHRINKAGE), low)
        move = bounded_step(metric, point.gradient, low, high, point.free)
        return Step(metric, move, point.criterion(metric))

    def _safer(self, hessian: Floats) -> Floats:
        """Fisher's information; near the top, with the Hessian's sizes along their common axes."""
        point, jacobian = self.here.point, self.coordinates.jacobian(self.here.point.x)
        expected = jacobian.T.dot(self.here.sums.expected).dot(jacobian)
        distance = definite_form(expected, point.gradient, point.free)
        if math.isnan(distance):
            least = scaled_eigen(block(expected, point.free))[0][0]
            expected += np.diag(np.abs(expected.diagonal()) * (1e-3 - 2 * min(least, 0)) + 1e-9)
        if self.is_far or distance > FAR * len(expected) * self.scale:
            return expected
        own = np.ix_(point.free, point.free)
        ratios, axes, failed = lapack.dsygv(hessian[own], expected[own])
        if not failed:
            axes = expected[own].dot(axes)
            expected[own] = (axes * np.maximum(np.abs(ratios), LEAST_RATIO)).dot(axes.T)
        return expected

    def _gain(self, there: Reached) -> float:
        """REML's frozen information moves with the point, which is no gain."""
        here, p = self.here, self.surface.n_fixed
        gain = there.point.value - here.point.value
        if here.frozen is None or there.frozen is None:
            return gain
        whole = there.sums.observed[:p, :p]
        sizes = np.linalg.slogdet(np.array([whole, whole - there.frozen + here.frozen]))[1]
        return gain + (sizes[0] - sizes[1]) / 2

    def _search(self, move: Floats, slack: float = SLACK) -> float:
        """Moves along a step, and returns the share taken; 0 if none gains."""
        slope, length = float(self.here.point.gradient.dot(move)), 1.0
        for _ in range(MOST_CUTS if slope > 0 else 0):
            there = self._reach(self.coordinates.advance(self.here.point.x, length * move))
            gain = self._gain(there)
            if gain > 0.05 * length * slope - slack:
                self.here, self.is_far = there, False
                return length
            peak = 0.5 / (1 - gain / (length * slope)) if gain > -math.inf else SHORT_OF_ZERO
            length *= min(max(peak, 0.25), SHORT_OF_ZERO)
        return 0.0

    def _better_coordinates(self) -> tuple[ModelCoordinates, Floats] | None:
        return self.coordinates.rebase(self.here.point.x, True, lambda _: self.here.sums.score)

    def approach(self, tol: float, steps: int, floor: float = -math.inf) -> Step | None:
        """Climbs with every subject trusted, until the criterion is below `tol` or the top is
        plainly below `floor`. Returns the next step, or None if it got no such way."""
        length = 0.0
        for _ in range(steps + 1 if self.here.point.value > -math.inf else 0):
            step, point = self._next_step(), self.here.point
            if self._must_stop(step, length):
                break
            is_met = step.criterion < tol or point.value + len(point.x) * step.criterion < floor
            is_due = self.rebases < MOST_REBASES and (is_met or self.coordinates.strained(point.x))
            if is_due and (offer := self._better_coordinates()):
                self.coordinates, self.rebases, length = offer[0], self.rebases + 1, 0.0
                self.here = self._described(offer[1], *self.here[2:])
            elif is_met:
                return step
            elif not (length := self._search(step.move)):
                break
        return None

    def ahead(self, step: Step | None) -> StartingPoint:
        """Where the step would lead, and how high."""
        if step is None:
            return self.position
        point, move = self.here.point, step.move
        gain = float(move.dot(point.gradient - step.metric.dot(move) / 2))
        return StartingPoint(
            point.value + gain, self.coordinates, self.coordinates.advance(point.x, move)
        )

    def _must_stop(self, step: Step, length: float) -> bool:
        if (journal := self.journal) is None:
            return False
        if journal.problem.coordinates is not self.coordinates:
            journal.problem = journal.problem.reparametrized(self.coordinates)
        objective: Any = journal.problem.objective
        objective.n_eval, objective.anchor = self.surface.n_passes, self.here.params
        journal.record(Iterate(self.here.point, step.metric, step.criterion, length))
        return journal.is_stopped or journal.is_full

    def finish(self, tol: float) -> Outcome | None:
        """Climbs on to the exact maximum. None unless that is a plain one."""
        surface = self.surface
        rough = tol if surface.is_sharp else max(tol, LAST_ROUGH * self.scale)
        step = self.approach(rough, MOST_STEPS)
        if step is None or surface.is_sharp:
            return step and self._concluded(0.0)
        x = self.coordinates.advance(self.here.point.x, step.move)
        surface.sharpen(self.here.params, self.coordinates.params(x))
        self.here = self._reach(x)
        reach = 4 * CORRECTION_REACH * self.scale
        metric, added, error, length = step.metric, 0 * step.metric, 0.0, 1.0
        measured: Point | None = None  # where the doubted subjects' Hessian was
        for steps in range(MOST_SHARP_STEPS):
            point = self.here.point
            if point.value == -math.inf or _distance(point.x - x, metric) > reach:
                return None
            is_due = surface.doubted and (steps or point.criterion(metric) < tol)
            if is_due and not (measured and _is_same_point(point, measured, metric)):
                measured, (added, error) = point, self._doubted_hessian(metric)
            if measured or not surface.doubted:
                metric = point.information + added
                if not is_definite(metric, point.free):
                    return None
                self.here = self.here._replace(point=point._replace(information=metric))
            if self._must_stop(step := self._next_step(metric), length):
                return None
            if step.criterion < tol:
                return self._concluded(error)
            # An integral's score is not quite its value's slope, and the scores decide.
            if (length := self._search(step.move, SLACK + surface.error)) < SHORT_OF_ZERO / 2:
                return None
        return None

    def _doubted_hessian(self, metric: Floats) -> tuple[Floats, float]:
        """What the surface leaves out of the Hessian, by differences; and how asymmetric it is."""
        point, coordinates, p = self.here.point, self.coordinates, self.coordinates.n_linear
        x, jacobian = point.x, coordinates.jacobian(point.x)
        change, added = self.surface.doubted_change(self.here.params), np.zeros_like(metric)
        steps = GRADIENT_STEP / np.sqrt(np.abs(metric.diagonal()))
        steps = np.where(x + steps < coordinates.upper, steps, -steps)
        for k in range(p, len(x)):
            if point.free[k]:
                moved = x.copy()
                moved[k] += steps[k]
                added[k] = change(coordinates.params(moved)).dot(jacobian) / -steps[k]
        added[:p, p:] = added[p:, :p].T
        skew = (added - added.T) / 2
        own = solve(block(point.information + added - skew, point.free), block(skew, point.free))
        return added - skew, math.sqrt(abs(float((own * own.T).sum())) / 2)

    def _concluded(self, error: float) -> Outcome | None:
        point, coordinates, surface = self.here.point, self.coordinates, self.surface
        hessian, kept, m = point.information, coordinates.inside(point.x), len(point.x)
        count = int(np.count_nonzero(kept))
        if not (
            self.journal
            and error < ASYMMETRY
            and surface.error <= allowed_error(surface.likelihood.n_subjects)
            and is_definite(hessian, kept, FLAT)
            and (count == m or self._presses_on_its_bounds(kept))
        ):
            return None
        x, value, outer, jacobian = point.x, point.value, point.outer, coordinates.jacobian(point.x)
        if surface.likelihood.is_censored:  # or else the rows may have been condensed
            outer = jacobian.T.dot(self.here.sums.outer).dot(jacobian)
        move, distance = solve_kept(hessian, point.gradient, kept)
        if distance < SAME_POINT and coordinates.inside(x + move).tobytes() == kept.tobytes():
            x, value = x + move, value + distance / 2  # so short a step needs no pass
        point = Point(x, value, point.gradient, point.score, outer, 0.0, hessian, True, point.free)
        self.journal.record(Iterate(point, hessian, distance / m, 0.0))
        axes = np.zeros((m, count))
        axes[kept] = lapack.dtrtri(lapack.dpotrf(block(hessian, kept))[0])[0]
        measured = Curvature(point, axes, np.identity(count), kept)
        measured.error = error
        outcome = self.journal.close("converged", diagnoses.converged(coordinates, x))
        return Outcome(*outcome[:-1], measured)

    def _presses_on_its_bounds(self, kept: Mask) -> bool:
        point, bound = self.here.point, ~kept & ~self.coordinates.idle(self.here.point.x)
        firm = point.gradient**2 > VANISHING_SCORE * np.maximum(point.information.diagonal(), 1.0)
        is_held = kept.any() and (firm & ~point.free)[bound].all()
        return bool(is_held and self.is_identified and self._better_coordinates() is None)

    @property
    def is_level(self) -> bool:
        """Whether the top is so wide that the likelihood may level off, or rise again."""
        point = self.here.point
        lowered = point.information - LEVEL * np.identity(len(point.x))
        return not is_definite(lowered, self.coordinates.inside(point.x))

    @property
    def is_identified(self) -> bool:
        """On a ridge, a bound is no better than the rest of it."""
        expected = self.here.sums.expected
        return is_definite(expected, self.coordinates.moving & (expected.diagonal() > 0), RIDGE)


def _distance(move: Floats, metric: Floats) -> float:
    return float(move.dot(metric).dot(move))


def _is_same_point(point: Point, other: Point, metric: Floats) -> bool:
    is_near = _distance(point.x - other.x, metric) <= SAME_POINT
    return is_near and np.array_equal(point.free, other.free)
