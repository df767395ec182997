"""An objective, its penalty and its coordinates, as one function to climb."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rvs_fast.arrays import Floats, Mask
from rvs_fast.objectives.base import Objective, Sums
from rvs_fast.optimize.chart import Chart
from rvs_fast.optimize.differences import Differencer
from rvs_fast.optimize.penalty import Penalty


class Point(NamedTuple):
    x: Floats
    value: float  # penalised, like the gradient
    gradient: Floats
    score: Floats  # of the log-likelihood alone
    outer: Floats  # B
    information: Floats  # B plus the penalty's Hessian
    free: Mask  # neither idle nor pressed against a bound

    @property
    def finite(self) -> bool:
        return math.isfinite(self.gradient @ self.information.diagonal())


class Problem:
    def __init__(self, objective: Objective, chart: Chart, penalty: Penalty | None = None) -> None:
        self.objective, self.chart, self.penalty = objective, chart, penalty
        self.differencer = Differencer(objective, chart)

    def fork(self) -> "Problem":
        """A copy to explore with, so that later questions do not change earlier answers."""
        twin = Problem(self.objective.fork(), self.chart, self.penalty)
        twin.differencer = copy.copy(self.differencer)
        twin.differencer.objective, twin.differencer.centred = twin.objective, True
        return twin

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.chart.lower), self.chart.upper)

    def value(self, x: Floats) -> float:
        """Minus infinity wherever the function is not finite."""
        params = self.chart.params(x)
        if not math.isfinite(x @ x):
            return -math.inf
        value = self.objective.value(params) - self.penalty_at(params)
        return value if math.isfinite(value) else -math.inf

    def values(self, xs: Sequence[Floats]) -> Floats:
        points = [self.chart.params(self.clip(x)) for x in xs]
        values = self.objective.totals(points) - [self.penalty_at(params) for params in points]
        return np.where(np.isfinite(values), values, -np.inf)

    def penalty_at(self, params: Floats) -> float:
        return self.penalty.value(params) if self.penalty else 0.0

    def sums(self, x: Floats, value: float, robust: bool = False) -> Sums:
        if not self.objective.has_scores:
            return self.differencer.sums(x, value, robust)
        score, outer = self.objective.scores(self.chart.params(x), robust)
        jacobian = self.chart.jacobian(x)
        return Sums(score @ jacobian, jacobian.T @ outer @ jacobian)

    def point(self, x: Floats, value: float, robust: bool = False) -> Point:
        score, outer = self.sums(x, value, robust)
        gradient, information = score, outer
        if self.penalty:
            slope, curvature = self.penalty.derivatives(self.chart.params(x))
            jacobian = self.chart.jacobian(x)
            gradient = score - slope @ jacobian
            information = outer + jacobian.T @ curvature @ jacobian
        pressed = np.where(gradient > 0, x >= self.chart.upper, x <= self.chart.lower)
        return Point(x, value, gradient, score, outer, information, ~(pressed | self.chart.idle(x)))

    def full_score(self, params: Floats) -> Floats:
        """The gradient in the objective's own parameters, for one that can give scores."""
        slope = self.penalty.derivatives(params)[0] if self.penalty else 0.0
        return self.objective.scores(params).score - slope

    def find_noise(self, x: Floats) -> bool:
        """True if differences have just been adapted to a noisy function."""
        objective = self.objective
        return not (objective.has_scores or objective.is_smooth) and self.differencer.find_noise(x)

    def resolution(self, value: float) -> float:
        """Changes in a total below this may be rounding or noise."""
        return max(rounding(value), 3 * self.differencer.noise)

    def sharpen(self, x: Floats) -> bool:
        """Spend more on precision; False once there is nothing left to try."""
        if self.objective.tighten(self.chart.params(x)):
            return True
        return not self.objective.has_scores and self.differencer.sharpen()


def rounding(value: float) -> float:
    """Changes in a total below this may be rounding."""
    return 1e-14 * max(abs(value), 1.0)
