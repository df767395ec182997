"""Each method is a rule for the matrix that turns the gradient into a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rvs_fast import _steps
from rvs_fast.arrays import Floats, as_floats
from rvs_fast.errors import InputError, check_choice
from rvs_fast.optimize.curvature import full_curvature
from rvs_fast.optimize.linalg import block, quadratic_form, scaled_eigen, solve_definite
from rvs_fast.optimize.problem import Point, Problem

METHODS = ("auto", "rvs", "bhhh", "marquardt", "fisher")
MEMORY = 10  # secant pairs


class Method(ABC):
    """One run's state."""

    adaptive = False  # may difference cheaply, polish steps and walk off saddles
    hides_noise = False  # noise shortens its steps without making them fail

    @abstractmethod
    def matrix(self, problem: Problem, point: Point) -> Floats:
        """Positive semidefinite over the free coordinates."""

    def observe(self, before: Point, after: Point, length: float) -> None:  # noqa: B027
        """Told of every step, with the share of it that the line search took."""

    def adopt(self, curvature: Floats) -> None:  # noqa: B027
        """Told of a measured Hessian."""

    def forget(self) -> None:  # noqa: B027
        """Told that the derivatives so far were spoilt by noise."""

    def retreat(self) -> bool:
        """Told of a failed line search; True if the next matrix will be safer."""
        return False


def mean_share(problem: Problem, point: Point) -> float:
    """U' B^-1 U / n: 0 at the maximum, and 1 when every subject has the same score."""
    return quadratic_form(point.information, point.score, point.free) / problem.objective.n_subjects


def centring(problem: Problem, point: Point, share: float, eta: float, floor: float) -> Floats:
    """eta U U' / n, with eta lowered until G keeps `floor` of B along U."""
    if eta * share > 1 - floor:
        eta = (1 - floor) / share
    return (eta / problem.objective.n_subjects * point.score)[:, None] * point.score


def papers_matrix(problem: Problem, point: Point, eta: float = 1.0, floor: float = 0.01) -> Floats:
    return point.information - centring(problem, point, mean_share(problem, point), eta, floor)


class RobustVarianceScoring(Method):
    """The paper's G. An adaptive eta backs off from 1 after a failed step, and then recovers."""

    def __init__(self, eta: float | None) -> None:
        self.adapts = eta is None
        self.eta = 1.0 if eta is None else eta
        self.floor = 0.01 if self.adapts else 1e-10

    def matrix(self, problem: Problem, point: Point) -> Floats:
        return papers_matrix(problem, point, self.eta, self.floor)

    def observe(self, before: Point, after: Point, length: float) -> None:
        if self.adapts:
            self.floor = min(4 * self.floor, 1.0) if length < 1 else max(self.floor / 4, 1e-6)


class Marquardt(Method):
    """The Hessian, with its diagonal inflated where it is not positive definite."""

    hides_noise = True

    def __init__(self) -> None:
        self.previous: Floats | None = None

    def forget(self) -> None:
        self.previous = None

    def matrix(self, problem: Problem, point: Point) -> Floats:
        metric = point.information if self.previous is None else self.previous + point.information
        measured = full_curvature(problem, point, metric, point.free)
        if not np.isfinite(measured.matrix).all():
            return point.information
        hessian = measured.in_coordinates(point.information)
        if solve_definite(block(hessian, point.free), point.gradient[point.free]) is None:
            values, _, scales = scaled_eigen(block(hessian, point.free))
            hessian[point.free, point.free] += (1e-6 + 2 * max(-values[0], 0)) / scales**2
        self.previous = hessian
        return hessian


class FisherScoring(Method):
    def __init__(self, information: Callable[[Floats], Any]) -> None:
        self.information = information

    def matrix(self, problem: Problem, point: Point) -> Floats:
        params, jacobian = problem.chart.params(point.x), problem.chart.jacobian(point.x)
        given = np.atleast_2d(as_floats(self.information(params), "information's result"))
        if given.shape != params.shape * 2:
            raise InputError(
                f"information must return one {len(params)} by {len(params)} matrix, summed over "
                f"subjects, not shape {given.shape}"
            )
        if not np.isfinite(given).all() or scaled_eigen(given)[0][0] < -1e-8:
            raise InputError(
                f"information is not a finite, positive definite matrix at {params}; "
                "it is minus the expected Hessian, so check its sign"
            )
        return jacobian.T @ given @ jacobian + (point.information - point.outer)


class Auto(Method):
    """G, damped where it is fragile, then rescaled and corrected by recent steps' curvature."""

    adaptive = True

    def __init__(self) -> None:
        self.pairs: list[tuple[Floats, Floats]] = []  # steps, and the gradient's falls over them
        self.measured: Floats | None = None
        self.damping = 0.0

    def matrix(self, problem: Problem, point: Point) -> Floats:
        if self.measured is not None:
            return _corrected(self.measured, self.pairs)
        n, m = problem.objective.n_subjects, len(point.x)
        share = mean_share(problem, point)
        base = np.subtract(point.outer, centring(problem, point, share, 1.0, 0.1), order="C")
        # Far away all scores point the same way, and with few subjects they span too little.
        damping = self.damping + 0.03 * min(share, 1.0) ** 2 + (0.1 * m / n if n < 3 * m else 0.0)
        base.ravel()[:: m + 1] += damping * point.outer.diagonal()
        penalty = point.information - point.outer
        if self.pairs:
            step, fall = self.pairs[-1]
            seen, expected = step @ (fall - penalty @ step), step @ base @ step
            if seen > 0 and expected > 0:
                base *= seen / expected
        elif share > 0.02 and abs(point.value) > 10 * n:
            # A step with G gains about n at most, however much is left to gain.
            base *= 10 * n / abs(point.value)
        return _corrected(base + penalty, self.pairs)

    def observe(self, before: Point, after: Point, length: float) -> None:
        step, fall = after.x - before.x, before.gradient - after.gradient
        # After a long step, what was learnt before it no longer applies.
        if after.value - before.value > 2 * len(step):
            self.pairs, self.measured = [], None
        if step @ fall > 0:
            self.pairs = [*self.pairs[-MEMORY:], (step, fall)]
        if length < 0.05:
            self.damping = min(max(10 * self.damping, 1e-3), 1.0)
        elif length > 0.5:
            self.damping = self.damping / 10 if self.damping > 1e-8 else 0.0

    def adopt(self, curvature: Floats) -> None:
        self.measured, self.pairs = curvature, []

    def forget(self) -> None:
        self.pairs, self.measured, self.damping = [], None, 0.0

    def retreat(self) -> bool:
        if self.damping >= 1 and not self.pairs and self.measured is None:
            return False
        self.pairs, self.measured, self.damping = [], None, 1.0
        return True


def _corrected(matrix: Floats, pairs: list[tuple[Floats, Floats]]) -> Floats:
    matrix = np.array(matrix, order="C")
    if pairs:
        _steps.secant_updates(matrix, np.array(pairs))
    return matrix


def make_method(
    name: str, eta: float | None = None, information: Callable[[Floats], Any] | None = None
) -> Method:
    check_choice("method", name, METHODS)
    if eta is not None and name != "rvs":
        raise InputError(f"eta belongs to method='rvs', not to method={name!r}")
    if eta is not None and not (isinstance(eta, int | float | np.number) and 0 <= eta <= 1):
        raise InputError(f"eta must lie between 0 and 1, or be None to adapt, not {eta!r}")
    if name == "fisher":
        if information is None:
            raise InputError("method='fisher' needs information=, a function of the parameters")
        return FisherScoring(information)
    if information is not None:
        raise InputError(f"information belongs to method='fisher', not to method={name!r}")
    if name == "marquardt":
        return Marquardt()
    return Auto() if name == "auto" else RobustVarianceScoring(0.0 if name == "bhhh" else eta)
