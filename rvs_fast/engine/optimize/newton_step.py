"""Newton's step, for an objective whose every pass gives its Hessian."""

import math
from collections import deque

import numpy as np
from scipy.linalg import lapack

from rvs_fast.engine.objectives.base import size_factor
from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.linesearch import ParameterLine, Trial
from rvs_fast.engine.optimize.methods import Method
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import block, definite_form, scaled_eigen

# The criterion below which the Hessian gives a better step than Fisher's information. Further off,
# a variance's Hessian changes too much over a step.
HESSIAN_FROM = 0.05
# The least ratio of the Hessian to Fisher's information along any axis, so that a step near the
# maximum is at most ten times that of scoring.
LEAST_RATIO = 0.1
# The least share of a variance that a first step from far away leaves. Scoring often overshoots
# to zero from there, and the way back costs several passes.
LEAST_KEPT = 0.2
# The most that the Hessian is expected to change between the last point and the maximum. Standard
# errors change by half as much.
SETTLED_HESSIAN = 0.015
# The Hessian's relative change over a standard error of a variance, times the root of the number of
# subjects. The last steps may have moved no variance, so at least this is assumed.
USUAL_RATE = 4.0
UNKNOWN_RATE = 10.0  # where the Hessians cannot be compared; few studies have more


class NewtonStep(Method):
    """Steps by minus the Hessian H near the maximum, and by Fisher's information F further off.

    Where the point is near but H is not definite, it uses V |L| V', for the solution of
    H = V L V' and F = V V'. That keeps the sizes of H and the definiteness of F.
    """

    def __init__(self) -> None:
        self._has_stepped = False
        self._is_near = False
        self._usual_rate = USUAL_RATE
        self._steps: deque[tuple[Point, Point]] = deque(maxlen=2)

    def matrix(self, problem: Problem, point: Point) -> Floats:
        assert point.hessian is not None
        n_subjects = problem.objective.n_subjects
        self._usual_rate = USUAL_RATE / math.sqrt(n_subjects)
        near = HESSIAN_FROM * len(point.x) * size_factor(n_subjects)
        self._is_near = definite_form(point.hessian, point.gradient, point.free) < near
        if self._is_near:
            return point.hessian
        fisher = point.information
        distance = definite_form(fisher, point.gradient, point.free)
        if math.isnan(distance):
            fisher = _made_definite(point)
        return fisher if distance > near else _with_sizes_of(point.hessian, fisher, point)

    def room(self, problem: Problem, point: Point) -> tuple[Floats, Floats]:
        down, up = problem.room(point.x)
        if not (self._has_stepped or self._is_near):
            down = np.where(problem.coordinates.variances, down * (1 - LEAST_KEPT), down)
        return down, up

    def search(self, problem: Problem, point: Point, step: Floats) -> Trial | None:
        self._has_stepped = True
        return ParameterLine(problem, point, step).backtrack()

    def observe(self, before: Point, after: Point, length: float) -> None:
        self._steps.append((before, after))

    def goal(self, tol: float, n_params: int) -> float:
        """A weakly known variance can be within tol of its maximum, and its Hessian still far off.

        The last steps show how fast the Hessian changes, and so how near the point must be.
        """
        rate = max([self._usual_rate, *(_rate_of_change(*step) for step in self._steps)])
        return (SETTLED_HESSIAN / rate) ** 2 / n_params


def _rate_of_change(before: Point, after: Point) -> float:
    """The Hessian's largest relative change for a move of one standard error along this step."""
    assert before.hessian is not None and after.hessian is not None
    free = before.free & after.free
    move = after.x - before.x
    distance = move.dot(after.hessian).dot(move)
    if not (free.any() and distance > 0):
        return 0.0
    ratios, _, failed = lapack.dsygv(
        block(before.hessian, free), block(after.hessian, free), jobz="N"
    )
    return UNKNOWN_RATE if failed else max(1 - ratios[0], ratios[-1] - 1) / math.sqrt(distance)


def _made_definite(point: Point) -> Floats:
    """Fisher's information, with its diagonal inflated past its most negative eigenvalue."""
    fisher = point.information
    least = scaled_eigen(block(fisher, point.free))[0][0]
    inflation = 1e-3 - 2 * min(least, 0)
    return fisher + np.diag(inflation * np.abs(fisher.diagonal()) + 1e-9)


def _with_sizes_of(hessian: Floats, fisher: Floats, point: Point) -> Floats:
    free = np.ix_(point.free, point.free)
    ratios, axes, failed = lapack.dsygv(hessian[free], fisher[free])
    if failed:
        return fisher
    axes = fisher[free].dot(axes)
    matrix = fisher.copy()
    matrix[free] = (axes * np.maximum(np.abs(ratios), LEAST_RATIO)).dot(axes.T)
    return matrix
