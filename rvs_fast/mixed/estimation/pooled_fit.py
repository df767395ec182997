"""A rough fit of a nonlinear or generalised model with its random effects left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.coordinates import Coordinates
from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.ascent import first_point
from rvs_fast.engine.optimize.driver import Iterate, iterate
from rvs_fast.engine.optimize.linesearch import Trial
from rvs_fast.engine.optimize.methods import Method
from rvs_fast.errors import InputError
from rvs_fast.mixed.likelihood.evaluator import Evaluator
from rvs_fast.mixed.likelihood.exact import ExactObjective
from rvs_fast.mixed.likelihood.facts import ObjectiveOptions
from rvs_fast.mixed.likelihood.integrated import IntegratedLikelihood
from rvs_fast.mixed.likelihood.integrated_evaluator import (
    Bound,
    IntegratedEvaluator,
)
from rvs_fast.mixed.structures.base import DEGREES, VARIANCE
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

MOST_STEPS = 40  # a pooled fit that needs more is crawling along a plateau
ENOUGH = 0.02  # a squared distance in standard errors; the random effects will move it by far more
CONTENDER = 3.0  # below the best pooled fit, for one that may yet be the best with random effects
BOUND_FOR = 0.3  # in moderate changes of any parameter: a point so near a top will lead to it
PLATEAU = 1.0  # information on a moderate change, below which a fit has found a plateau
LEAST_KEPT = 0.1  # of a variance in one step; from a poor curve, scoring overshoots to zero
STEP_SHARES = (1, 0.3, 0.1, 0.01)  # that are tried; a start is not worth a finer search


class PooledFit(NamedTuple):
    """Standard parameters, and the log-likelihood there."""

    value: float
    params: Floats
    is_on_plateau: bool = True


class TrustedScoring(Method):
    """Fisher scoring, with the fixed effects' step damped to lie within a trusted radius.

    The radius is in moderate changes of the parameters. It doubles after a full step, and shrinks
    with a step that was cut short. The family's own parameters are profiled out of the damping.
    """

    def __init__(self, n_fixed: int) -> None:
        self.n_fixed = n_fixed
        self.radius = 1.0
        self.least_information = 0.0  # on the fixed effects, in any direction

    def matrix(self, problem: Problem, point: Point) -> Floats:
        p = self.n_fixed
        matrix = point.information.copy()
        rest = np.arange(p, len(matrix))
        matrix[rest, rest] = (1 + 1e-6) * matrix[rest, rest] + 1e-300
        taken = solve(matrix[p:, p:], matrix[p:, :p]).T
        reduced = matrix[:p, :p] - taken @ matrix[p:, :p]
        if not np.isfinite(reduced).all():
            return matrix
        values, vectors = np.linalg.eigh(reduced)
        self.least_information = values.min(initial=math.inf)
        pull = (point.gradient[:p] - taken @ point.gradient[p:]) @ vectors
        dampings = np.linalg.norm(pull) / self.radius * 0.5 ** np.arange(40) + 1e-300
        lengths = np.linalg.norm(pull / (np.abs(values) + dampings[:, None]), axis=1)
        damping = dampings[max(np.count_nonzero(lengths <= self.radius) - 1, 0)]
        matrix[:p, :p] += (vectors * (np.abs(values) - values + damping)) @ vectors.T
        return matrix

    def room(self, problem: Problem, point: Point) -> tuple[Floats, Floats]:
        return np.full_like(point.x, -math.inf), np.full_like(point.x, math.inf)

    def search(self, problem: Problem, point: Point, step: Floats) -> Trial | None:
        floors = np.where(problem.coordinates.variances, LEAST_KEPT * point.x, -math.inf)
        for share in STEP_SHARES:
            x = np.maximum(point.x + share * step, floors)
            value = problem.value(x)
            if value > point.value and problem.point(x, value).finite:
                return Trial(share, x, value)
        return None

    def observe(self, before: Point, after: Point, length: float) -> None:
        moved = float(np.linalg.norm((after.x - before.x)[: self.n_fixed]))
        self.radius = max(2 * moved, self.radius * min(length, 0.5))


def _pooled_evaluator(bound: Bound, scale: float, stride: int) -> Evaluator:
    """Of about one subject in `stride`, chosen by label so that shards agree."""
    weights = bound.sample.scaled_weights(scale, None)
    if stride > 1:
        weights = (bound.seeds // 1024 % stride == 0) * (1.0 if weights is None else weights)
    return IntegratedEvaluator(bound._replace(curves=bound.curves.for_a_start()), 1, weights)


class PooledModel:
    """The model without its random effects, on about one subject in `stride`."""

    def __init__(self, likelihood: IntegratedLikelihood, stride: int = 1) -> None:
        self.layout = layout = likelihood.scaling.layout
        evaluators = likelihood.bound.derive(_pooled_evaluator, likelihood.weight_scale, stride)
        self.objective = ExactObjective(evaluators, likelihood.facts, ObjectiveOptions(), None)
        # A curve far from the data would look like heavy tails, so the degrees stay at their start.
        self.moving = np.not_equal(layout.kinds, DEGREES)
        self.moving[layout.places[0]] = False

    def fit(self, params: Floats, known: Sequence[PooledFit] = ()) -> PooledFit:
        """It ends early on the way to a known top, or once it gains too slowly to pass them."""
        p = self.layout.n_fixed
        unbounded = np.full_like(params, math.inf)
        coordinates = Coordinates(self.layout.names, params, self.moving, -unbounded, unbounded)
        coordinates.variances = np.equal(self.layout.kinds, VARIANCE)[self.moving]
        problem, method = Problem(self.objective, coordinates), TrustedScoring(p)
        best = max((top.value for top in known), default=-math.inf)
        heights: list[float] = []

        def top_ahead(point: Point) -> PooledFit | None:
            higher = (top for top in known if top.value > point.value)
            return next(
                (top for top in higher if np.abs(point.x[:p] - top.params[:p]).max() < BOUND_FOR),
                None,
            )

        def goes_on(step: Iterate) -> bool:
            heights.append(step.point.value)
            steps_left = MOST_STEPS + 1 - len(heights)
            pace = (heights[-1] - heights[-4]) / 3 if len(heights) > 3 else math.inf
            can_contend = steps_left > 0 and heights[-1] + pace * steps_left >= best + CONTENDER
            is_near_top = step.criterion * len(step.point.x) < ENOUGH
            return can_contend and not is_near_top and top_ahead(step.point) is None

        try:
            point = first_point(problem, params[self.moving], 1.0)
        except InputError:
            return PooledFit(-math.inf, params)
        point = iterate(problem, method, point, goes_on).point
        is_on_plateau = not method.least_information > PLATEAU
        return top_ahead(point) or PooledFit(
            point.value, coordinates.params(point.x), is_on_plateau
        )
