"""The seam between a likelihood and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

import numpy as np

from rvs_fast.support.arrays import Floats


class Sums(NamedTuple):
    """Sums over subjects, so threads and shards just add them."""

    score: Floats
    outer: Floats
    curvature: Floats | float = 0.0  # near minus the Hessian, from a model that knows its form


class Differences(NamedTuple):
    """Sums of the scores along a stencil's directions."""

    score: Floats
    outer: Floats
    squared_changes: Floats  # of the subjects' values, by side and direction


class Stencil(NamedTuple):
    """Derivative k is sum(coefficients[:, k] * (f(points[:, k]) - f(centre)))."""

    centre: Floats
    points: Floats
    coefficients: Floats


class Objective(ABC):
    n_subjects: float  # with frequency weights, their sum
    n_units: float  # independent ones: clusters, if there are any
    n_eval = 0
    constant = 0.0  # left out of the values, so that it cannot steer a run, and added in reports
    least_step = 0.0  # in standard errors, for differences of scores that a solver leaves noisy
    roughness = 0.0  # a change in the total that its scores may fail to account for
    has_scores = False
    always_centred = False  # no forward differences, even far from the maximum
    is_smooth = False  # known to be free of noise
    knows_linear_part = False  # its curvature is exact in the linear coordinates
    needs_sandwich = False  # `robust` changes the outer products

    @abstractmethod
    def value(self, params: Floats) -> float:
        """The total log-likelihood."""

    @abstractmethod
    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        """Sums the scores along a stencil. with `robust`, outer products are of the independent
        units' weighted scores."""

    @abstractmethod
    def scores(self, params: Floats, robust: bool = False) -> Sums:
        """The summed scores and their products; called only if `has_scores`."""

    @abstractmethod
    def describe_failure(self, params: Floats) -> str:
        """Names the subjects whose values are not finite."""

    def totals(self, points: Sequence[Floats]) -> Floats:
        return np.array([self.value(params) for params in points])

    def gradient(self, params: Floats) -> Floats:
        return self.scores(params).score

    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """A curvature made fit for long steps. `variances` is zero in other coordinates."""
        return curvature

    def fingerprint(self, params: Floats, afresh: bool) -> Floats:
        """Values that would change if the caller's data did; none if the objective owns its
        data."""
        return np.empty(0)

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        """Adjust numerical precision to the progress made; True if the function changed."""
        return False

    def tighten(self, params: Floats) -> bool:
        """Raise numerical precision a good step; False if there is none to raise."""
        return False

    def fork(self) -> Self:
        """A copy whose precision can change without touching this one's."""
        return self

    def running(self) -> AbstractContextManager[object]:
        """Holds workers open over a run of evaluations."""
        return nullcontext()


def stencil_scores(
    stencil: Stencil, centre: Floats, values: Iterable[Floats], weights: Floats | None
) -> tuple[Floats, Floats]:
    """A row of the subjects' scores for each direction, and the squared changes."""
    n_directions = stencil.points.shape[1]
    scores, squares = np.zeros((n_directions, len(centre))), np.empty_like(stencil.coefficients)
    for index, own in enumerate(values):
        change = own - centre
        scores[index % n_directions] += stencil.coefficients.flat[index] * change
        squares.flat[index] = change @ (change if weights is None else change * weights)
    return scores, squares


def symmetric(lower_triangle: Floats) -> Floats:
    full = np.add(lower_triangle, lower_triangle.T, order="C")
    full.ravel()[:: len(full) + 1] = lower_triangle.diagonal()
    return full
