"""An objective, its penalty and its coordinates, as one function to climb."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.coordinates import Coordinates
from rvs_fast.engine.objectives.base import Objective, Sums
from rvs_fast.engine.objectives.differences import Differencer
from rvs_fast.engine.objectives.penalty import Penalty
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import quadratic_form, scaled_eigen


class Point(NamedTuple):
    x: Floats
    value: float  # penalised, like the gradient
    gradient: Floats
    score: Floats  # of the log-likelihood alone
    outer: Floats  # B; all NaN if the pass that made the point left it out
    stiffness: Floats | float  # the penalty's Hessian
    information: Floats  # that, plus the model's own curvature or else B
    is_modelled: bool
    free: Mask  # neither idle nor pressed against a bound

    @property
    def finite(self) -> bool:
        return math.isfinite(self.gradient @ self.information.diagonal())

    def criterion(self, matrix: Floats) -> float:
        return quadratic_form(matrix, self.gradient, self.free) / len(self.x)


class Problem:
    def __init__(
        self, objective: Objective, coordinates: Coordinates, penalty: Penalty | None = None
    ) -> None:
        self.objective, self.coordinates, self.penalty = objective, coordinates, penalty
        self.differencer = Differencer(objective, coordinates)
        self.scale = 0.0  # a recent value, which says how much rounding to expect

    def reparametrized(self, coordinates: Coordinates) -> "Problem":
        return Problem(self.objective, coordinates, self.penalty)

    def fork(self) -> "Problem":
        """A copy to explore with, so that later questions do not change earlier answers."""
        twin = Problem(self.objective.fork(), self.coordinates, self.penalty)
        twin.differencer = copy.copy(self.differencer)
        twin.differencer.objective, twin.differencer.centred = twin.objective, True
        twin.scale = self.scale
        return twin

    def room(self, x: Floats) -> tuple[Floats, Floats]:
        """How far down and up each coordinate may move."""
        return self.coordinates.lower - x, self.coordinates.upper - x

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.coordinates.lower), self.coordinates.upper)

    def value(self, x: Floats) -> float:
        """Minus infinity wherever the function is not finite."""
        if not math.isfinite(x @ x):
            return -math.inf
        value = self.objective.value(self.coordinates.params(x)) - self.penalty_at(x)
        return value if math.isfinite(value) else -math.inf

    def values(self, xs: Sequence[Floats]) -> Floats:
        points = [self.coordinates.params(self.clip(x)) for x in xs]
        values = self.objective.totals(points) - [self.penalty_at(self.clip(x)) for x in xs]
        return np.where(np.isfinite(values), values, -np.inf)

    def penalty_at(self, x: Floats) -> float:
        return self.penalty.value(self.coordinates.params(x)) if self.penalty else 0.0

    def sums(self, x: Floats, value: float, robust: bool = False) -> Sums:
        if not self.objective.has_scores:
            return self.differencer.sums(x, value, robust)
        score, outer, curvature = self.objective.scores(self.coordinates.params(x), robust)
        jacobian = self.coordinates.jacobian(x)
        if np.ndim(curvature):
            curvature = jacobian.T @ curvature @ jacobian
        return Sums(score @ jacobian, jacobian.T @ outer @ jacobian, curvature)

    def point(self, x: Floats, value: float, robust: bool = False) -> Point:
        score, outer, curvature = self.sums(x, value, robust)
        modelled = isinstance(curvature, np.ndarray)
        information = curvature if isinstance(curvature, np.ndarray) else outer
        stiffness: Floats | float = 0.0
        gradient = score
        if self.penalty:
            slope, bend = self.penalty.derivatives(self.coordinates.params(x))
            jacobian = self.coordinates.jacobian(x)
            gradient, stiffness = score - slope @ jacobian, jacobian.T @ bend @ jacobian
            information = information + stiffness
        up, down = x >= self.coordinates.upper, x <= self.coordinates.lower
        free = ~(np.where(gradient > 0, up, down) | self.coordinates.idle(x))
        return Point(x, value, gradient, score, outer, stiffness, information, modelled, free)

    def full_score(self, params: Floats) -> Floats:
        """The gradient in the objective's own parameters, for one that can give scores."""
        slope = self.penalty.derivatives(params)[0] if self.penalty else 0.0
        return self.objective.gradient(params) - slope

    def gradients(self, xs: Floats) -> Floats:
        """A row for each row; for nearby points, whose values are not needed."""
        found = [
            self.full_score(self.coordinates.params(x)) @ self.coordinates.jacobian(x)
            if self.objective.has_scores
            else self.point(x, self.scale).gradient
            for x in self.clip(xs)
        ]
        return np.array(found).reshape(xs.shape)

    def evaluate_again(self, point: Point) -> Point:
        """Evaluates a point anew, after the function or its differences have changed."""
        value = self.value(point.x)
        again = self.point(point.x, value) if math.isfinite(value) else point
        return again if again.finite else point

    def orient_differences(self, point: Point, metric: Floats) -> None:
        self.scale = point.value
        if not self.objective.has_scores:
            self.differencer.metric = point.information + metric

    def resolution(self, value: float) -> float:
        """Changes in a total below this may be rounding or noise."""
        return max(rounding(value), 3 * self.differencer.noise, self.objective.roughness)

    def involved(self, point: Point, direction: Floats) -> list[str]:
        return self.coordinates.involved(point.x, direction, scaled_eigen(point.information)[2])


def rounding(value: float) -> float:
    """Changes in a total below this may be rounding."""
    return 1e-14 * max(abs(value), 1.0)
