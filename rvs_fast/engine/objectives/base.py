"""The seam between a likelihood and the driver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from rvs_fast.support.arrays import Floats, Mask


class Sums(NamedTuple):
    """The derivatives at one point. They are sums over subjects, so threads and shards add them."""

    score: Floats
    outer: Floats  # of the subjects' scores
    curvature: Floats | None = None  # Fisher's information or its like, where the form is known
    hessian: Floats | None = None  # minus the Hessian, where the same pass gives it
    value: float | None = None  # the total, where taking the scores has restated it


class Hessian(NamedTuple):
    """Minus the Hessian, as an objective supplies it for a proof and for standard errors."""

    matrix: Floats
    error: float = 0.0  # relative, in the worst direction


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
    """A log-likelihood that is a sum over independent subjects.

    The driver learns about it only by asking what it offers. Every offer has a default, so the
    least that an objective gives is its values.
    """

    n_subjects: float  # with frequency weights, their sum
    n_units: float  # independent ones: clusters, if there are any
    constant = 0.0  # left out of the values, so that it cannot steer a run, and added in reports
    least_step = 0.0  # in standard errors, for differences of scores that a solver leaves noisy
    roughness = 0.0  # a change in the total that its scores may fail to account for
    has_scores = False
    always_centred = False  # no forward differences, even far from the maximum
    is_smooth = False  # known to be free of noise
    is_local = False  # accurate only near where it was refined, so no walk can prove anything
    knows_linear_part = False  # its curvature is exact in the linear coordinates
    needs_sandwich = False  # `robust` changes the outer products

    @property
    def n_eval(self) -> int:
        """How many passes over the subjects it has made."""
        return 0

    @property
    def close_enough(self) -> float:
        """The squared distance from the maximum, in standard errors, that its value can bear.

        That is finite only where the function itself depends on where it was last refined.
        """
        return math.inf

    @abstractmethod
    def value(self, params: Floats) -> float:
        """The total log-likelihood."""

    @abstractmethod
    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        """Sums the scores along a stencil. With `robust`, outer products are of the independent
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

    def hessian(self, params: Floats, neighbours: Callable[[Mask], Floats]) -> Hessian | None:
        """Minus the Hessian, if the objective knows a better way than differences of its scores.

        `neighbours` is for an objective that needs differences in some parameters. It gives valid
        parameters a short step away, with a row for each free coordinate that moves any of those.
        """
        return None

    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """A curvature made fit for long steps. `variances` is zero in other coordinates."""
        return curvature

    def is_level_outwards(self, params: Floats) -> bool:
        """Whether the function stays as high along a curved way to infinity that the objective
        knows, and on which its variances grow. No straight walk would find such a way."""
        return False

    def fingerprint(self, params: Floats, afresh: bool) -> Floats:
        """Values that would change if the caller's data did; none if the objective owns its
        data."""
        return np.empty(0)

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        """Adjust numerical precision to the progress made; True if the function changed."""
        return False

    def settle_value(self, params: Floats) -> float:
        """At a proved maximum: makes the value as precise as is stated, and returns the change.

        A constant cannot steer a run, so work on it waits until the end.
        """
        return 0.0

    def tighten(self, params: Floats) -> bool:
        """Raise numerical precision a good step; False if there is none to raise."""
        return False

    def fork(self) -> "Objective":
        """An objective for later questions, whose precision can change without touching this."""
        return self

    def running(self) -> AbstractContextManager[object]:
        """Holds workers open over a run of evaluations."""
        return nullcontext()


def size_factor(n_subjects: float) -> float:
    """How a limit on a squared distance in standard errors grows with the study.

    The range of parameters that a Hessian or a quadrature rule suits does not shrink as subjects
    are added, and the standard errors do. The limits were set on studies of up to 300 subjects.
    """
    return max(n_subjects / 300, 1)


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
