"""Each method is a rule for the matrix that turns the gradient into a step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rvs_fast import _steps
from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.curvature import full_curvature
from rvs_fast.engine.optimize.linesearch import Line, Trial, bent_line
from rvs_fast.errors import InputError, check_choice
from rvs_fast.support.arrays import Floats, as_floats
from rvs_fast.support.linalg import block, quadratic_form, scaled_eigen, solve_definite, solve_kept

METHODS = ("auto", "rvs", "bhhh", "marquardt", "fisher")
MEMORY = 10  # secant pairs; older ones describe another part of the surface
MODELLED_MEMORY = 4  # fewer, where each point brings a curvature of its own
MODELLED_REACH = 0.1  # a gain; over a longer step, the secant is staler than that curvature
LEAST_SHARE = 0.01  # of B that G keeps along U, so that a step is at most 100 times BHHH's
AUTO_SHARE = 0.1  # more, since the line search stretches a short step cheaply
ALIGNED_DAMPING = 0.03  # far away all scores point the same way, and span too little
FEW_DAMPING = 0.1  # as they do with under three subjects a parameter
FAR_VALUE = 10  # a subject's mean loss, above which much is left to gain
CUT_SHORT, TAKEN = 0.05, 0.5  # shares of a step that raise and that lower the damping
EARLY_STOP = 0.01  # a tol from which the caller wants no step beyond the rule
CRAWL = 40  # steps after which a curved valley is the likely cause, and G gets a fresh try
CAUTIOUS_STEPS = (0.3, 0.1)  # of each parameter's size


class Method(ABC):
    """One run's state."""

    centred = True  # differences, as in the paper; forward ones cost half

    @abstractmethod
    def matrix(self, problem: Problem, point: Point) -> Floats:
        """Positive semidefinite over the free coordinates."""

    def search(self, problem: Problem, point: Point, step: Floats) -> Trial | None:
        return Line(problem, point, step).backtrack()

    def observe(self, before: Point, after: Point, length: float) -> None:  # noqa: B027
        """Learns from a step, of which the line search took this share."""

    def adopt(self, curvature: Floats | None) -> None:  # noqa: B027
        """Takes up a measured Hessian; None means that none could be measured."""

    def forget(self) -> None:  # noqa: B027
        """Drops what it has learnt, since noise spoilt the derivatives."""

    def retreat(self) -> bool:
        """Responds to a step that did not gain; True if the next matrix will be safer."""
        return False

    def goal(self, tol: float, n_params: int) -> float:
        """The criterion, by the Hessian, above which it would step on from a proved maximum."""
        return math.inf

    def other_paths(self, start: Floats) -> "list[tuple[Method, int]]":
        """Methods to try from the start after a dead end, each with its iterations."""
        return []


def mean_share(problem: Problem, point: Point) -> float:
    """U' B^-1 U / n: 0 at the maximum, and 1 when every subject has the same score."""
    return (
        quadratic_form(point.outer + point.stiffness, point.score, point.free)
        / problem.objective.n_subjects
    )


def centring(problem: Problem, point: Point, share: float, eta: float, floor: float) -> Floats:
    """eta U U' / n, with eta lowered until G keeps `floor` of B along U."""
    if eta * share > 1 - floor:
        eta = (1 - floor) / share
    return (eta / problem.objective.n_subjects * point.score)[:, None] * point.score


def papers_matrix(
    problem: Problem, point: Point, eta: float = 1.0, floor: float = LEAST_SHARE
) -> Floats:
    """G = B - eta U U' / n, plus the penalty's Hessian."""
    share = mean_share(problem, point)
    return point.outer + point.stiffness - centring(problem, point, share, eta, floor)


class RobustVarianceScoring(Method):
    """The paper's G. An adaptive eta backs off from 1 after a failed step, and then recovers."""

    def __init__(self, eta: float | None) -> None:
        self.adapts = eta is None
        self.eta = 1.0 if eta is None else eta
        self.floor = LEAST_SHARE if self.adapts else 1e-10

    def matrix(self, problem: Problem, point: Point) -> Floats:
        return papers_matrix(problem, point, self.eta, self.floor)

    def observe(self, before: Point, after: Point, length: float) -> None:
        if self.adapts:
            self.floor = min(4 * self.floor, 1.0) if length < 1 else max(self.floor / 4, 1e-6)


class Marquardt(Method):
    """The Hessian, with its diagonal inflated where it is not positive definite."""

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
        params, jacobian = (
            problem.coordinates.params(point.x),
            problem.coordinates.jacobian(point.x),
        )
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
        return jacobian.T @ given @ jacobian + point.stiffness


class Auto(Method):
    """G, damped where it is fragile, then rescaled and corrected by recent steps' curvature."""

    centred = False

    def __init__(self) -> None:
        self.pairs: list[tuple[Floats, Floats]] = []  # steps, and the gradient's falls over them
        self.measured: Floats | None = None
        self.damping, self.retreated_at = 0.0, -math.inf
        self.value, self.steps, self.in_valley = -math.inf, 0, False

    def matrix(self, problem: Problem, point: Point) -> Floats:
        self.value = point.value
        matrix = _corrected(self._base(problem, point), self.pairs)
        return matrix if math.isfinite(matrix.trace()) else point.information

    def _base(self, problem: Problem, point: Point) -> Floats:
        if self.measured is not None:
            return self.measured
        if point.is_modelled:
            self.pairs = self.pairs[-MODELLED_MEMORY:]
            matrix = problem.objective.for_steps(
                point.information, point.gradient, problem.coordinates.variances * point.x
            )
            return matrix + np.diag(self.damping * matrix.diagonal()) if self.damping else matrix
        if self.in_valley:
            return papers_matrix(problem, point, floor=AUTO_SHARE)
        n, m, share = problem.objective.n_subjects, len(point.x), mean_share(problem, point)
        base = np.subtract(point.outer, centring(problem, point, share, 1.0, AUTO_SHARE), order="C")
        damping = ALIGNED_DAMPING * min(share, 1.0) ** 2 + FEW_DAMPING * m / n * (n < 3 * m)
        base.ravel()[:: m + 1] += (self.damping + damping) * point.outer.diagonal()
        if self.pairs:
            step, fall = self.pairs[-1]
            seen, expected = step @ (fall - np.dot(point.stiffness, step)), step @ base @ step
            if seen > 0 and expected > 0:
                base *= seen / expected
        elif share > 2 * LEAST_SHARE and abs(point.value) > FAR_VALUE * n:
            # A step with G gains about n at most, however much is left to gain.
            base *= FAR_VALUE * n / abs(point.value)
        return base + point.stiffness

    def search(self, problem: Problem, point: Point, step: Floats) -> Trial | None:
        if self.in_valley or self.measured is not None:
            trial = _search_valley(problem, point, step)
            self.in_valley = trial is not None and trial.bent
            return trial
        line = Line(problem, point, step)
        return line.polish(line.backtrack())

    def observe(self, before: Point, after: Point, length: float) -> None:
        step, fall = after.x - before.x, before.gradient - after.gradient
        # After a long step, what was learnt before it no longer applies.
        if after.value - before.value > 2 * len(step):
            self.pairs, self.measured = [], None
        self.steps += 1
        # A chord across a curved valley says nothing of the curvature along it.
        if self.in_valley or self.steps % CRAWL == 0:
            self.adopt(None)
            return
        if before.is_modelled and after.value - before.value > MODELLED_REACH:
            self.pairs = []
        elif step @ fall > 0:
            self.pairs = [*self.pairs[-MEMORY:], (step, fall)]
        if length < CUT_SHORT:
            self.damping = min(max(10 * self.damping, 1e-3), 1.0)
        elif length > TAKEN:
            self.damping = self.damping / 10 if self.damping > 1e-8 else 0.0

    def adopt(self, curvature: Floats | None) -> None:
        self.measured, self.pairs, self.in_valley = curvature, [], curvature is None

    def forget(self) -> None:
        self.pairs, self.measured, self.damping = [], None, 0.0

    def retreat(self) -> bool:
        if self.value <= self.retreated_at + EARLY_STOP:  # the last retreat led nowhere
            return False
        self.pairs, self.measured, self.damping, self.retreated_at = [], None, 1.0, self.value
        return True

    def goal(self, tol: float, n_params: int) -> float:
        """With the Hessian known a further step is cheap, so aim at tol in every direction."""
        return tol / n_params if tol < EARLY_STOP and self.measured is None else tol

    def other_paths(self, start: Floats) -> list[tuple[Method, int]]:
        return [(Marquardt(), 60), *((Cautious(start, share), 1000) for share in CAUTIOUS_STEPS)]


class Cautious(RobustVarianceScoring):
    """G, damped until no parameter moves by more than a share of its size."""

    def __init__(self, start: Floats, share: float) -> None:
        super().__init__(None)
        self.start, self.share = start, share

    def search(self, problem: Problem, point: Point, step: Floats) -> Trial | None:
        return _search_valley(problem, point, step)

    def matrix(self, problem: Problem, point: Point) -> Floats:
        matrix = super().matrix(problem, point)
        sizes = np.where(self.start == 0, np.maximum(np.abs(point.x), 1), np.abs(point.x))
        sizes = self.share * np.maximum(sizes, 1e-3 * np.abs(self.start))
        damped, damping = matrix, 1e-8 * np.abs(point.gradient * sizes).max()
        while (np.abs(solve_kept(damped, point.gradient, point.free)[0]) > sizes).any():
            damped, damping = matrix + np.diag(damping / sizes**2), 2 * damping
        return damped


def _search_valley(problem: Problem, point: Point, step: Floats) -> Trial | None:
    """Where a straight step is cut short, a bent one may go further."""
    line = Line(problem, point, step)
    straight = line.polish(line.backtrack())
    if not line.slope > 0 or (straight and straight.length > TAKEN):
        return straight
    problem.differencer.centre()
    line = bent_line(problem, point, step)
    trials = filter(None, [straight, line.polish(line.backtrack())])
    return max(trials, key=lambda trial: trial.value, default=None)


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
