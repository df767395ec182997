"""The matrices behind standard errors, each computed on first use."""

import pickle
from functools import cached_property
from typing import Any

import numpy as np

from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.curvature import Curvature
from rvs_fast.engine.optimize.hessian import accurate_hessian
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.engine.optimize.safeguards import Noise
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import block, solve_definite

KINDS = ("hessian", "scores", "sandwich")
HESSIAN_GOAL = 0.02  # relative, in the worst direction; a standard error is good to half of this
CHANGED = (
    "the likelihood or penalty no longer gives the values that it gave in the fit: its data "
    "changed since, as with a closure over a loop's variable or a reused buffer. Pass a copy of "
    "the data in args, or ask for standard errors before changing them"
)


def score_variance(point: Point, n_units: float) -> Floats:
    return point.outer - np.outer(point.score, point.score) / n_units


def definite_inverse(matrix: Floats) -> Floats:
    """All NaN unless the matrix is positive definite."""
    inverse = solve_definite(matrix, np.eye(len(matrix)))
    return np.full_like(matrix, np.nan) if inverse is None else inverse


def small_sample_factor(n: float, m: int) -> float:
    if n <= m:
        raise InputError(f"n/(n - m) needs more subjects ({n:g}) than parameters ({m})")
    return n / (n - m)


def _fingerprint(problem: Problem, x: Floats, afresh: bool) -> Floats:
    """Values that would change if the caller's data did."""
    with np.errstate(all="ignore"):
        values = problem.objective.fingerprint(problem.coordinates.params(x), afresh)
        return np.append(values, problem.penalty_at(x))


class Maximum:
    """The last iterate. Matrices are over the coordinates that are inside their bounds."""

    def __init__(self, outcome: Outcome, orthogonal: int = 0) -> None:
        """The first `orthogonal` coordinates are known to be uncorrelated with the rest."""
        self.orthogonal, self.measured = orthogonal, outcome.hessian
        self.point, self.metric = outcome.point, outcome.metric
        self.coordinates, objective = outcome.problem.coordinates, outcome.problem.objective
        self.n_subjects, self.n_units = objective.n_subjects, objective.n_units
        self.needs_sandwich = objective.needs_sandwich
        self.penalized = outcome.problem.penalty is not None
        self.kept = self.coordinates.inside(self.point.x)
        self._problem: Problem | bytes | None = outcome.problem
        self._fingerprint = _fingerprint(outcome.problem, self.point.x, afresh=False)

    def __getstate__(self) -> dict[str, Any]:
        """The likelihood travels if it can; otherwise what needs it is computed now."""
        import cloudpickle

        try:
            packed = (
                cloudpickle.dumps(self._problem)
                if isinstance(self._problem, Problem)
                else self._problem
            )
        except Exception:
            packed, _ = None, (self.hessian_inverse, self.meat)
        return {**self.__dict__, "_problem": packed}

    def problem(self) -> Problem:
        if isinstance(self._problem, bytes):
            self._problem = pickle.loads(self._problem)
        if not isinstance(self._problem, Problem):
            raise InputError(
                "this needs the likelihood, which could not be pickled with the result; "
                "ask before pickling"
            )
        now, then = _fingerprint(self._problem, self.point.x, afresh=True), self._fingerprint
        allowed = 1e-9 * np.abs(then).max() + 10 * self._problem.differencer.noise
        if now.shape != then.shape or not np.abs(now - then).max() <= allowed:
            raise InputError(CHANGED)
        return self._problem.fork()

    @cached_property
    def jacobian(self) -> Floats:
        return self.coordinates.report_jacobian(self.point.x)[:, self.kept]

    @cached_property
    def penalty_hessian(self) -> Floats:
        return block(self.point.stiffness + np.zeros_like(self.point.outer), self.kept)

    @cached_property
    def hessian(self) -> Curvature:
        found = self.measured  # by the proof of the maximum
        if (
            found is not None
            and (found.error < HESSIAN_GOAL or np.isnan(found.matrix).all())
            and np.array_equal(found.kept, self.kept)
        ):
            return found
        problem = self.problem()
        with np.errstate(all="ignore"), problem.objective.running():
            Noise(problem).is_found(self.point)
            point = problem.evaluate_again(self.point)  # by centred differences
            return accurate_hessian(problem, point, self.metric, self.kept, HESSIAN_GOAL)

    @cached_property
    def hessian_inverse(self) -> Floats:
        found = self.hessian
        if not found.error < 1:
            return np.full_like(found.matrix, np.nan)
        cov, p = found.inverse.copy(), self.orthogonal
        if p and len(cov) > p:
            cov[:p, :p] -= cov[:p, p:] @ definite_inverse(cov[p:, p:]) @ cov[p:, :p]
            cov[:p, p:] = cov[p:, :p] = 0
        return cov

    @cached_property
    def plain_variance(self) -> Floats:
        """The paper's G, without the penalty."""
        point = self.point
        if np.isnan(point.outer).all():
            point = self.problem().point(point.x, point.value)
        return block(score_variance(point, self.n_subjects), self.kept)

    @cached_property
    def meat(self) -> Floats:
        if not self.needs_sandwich:
            return self.plain_variance
        problem = self.problem()
        with np.errstate(all="ignore"), problem.objective.running():
            point = problem.point(self.point.x, self.point.value, robust=True)
        return block(score_variance(point, self.n_units), self.kept)

    def covariance(self, kind: str, small_sample: bool) -> Floats:
        if kind == "hessian":
            return self.hessian_inverse
        n = self.n_units if kind == "sandwich" else self.n_subjects
        factor = small_sample_factor(n, int(self.kept.sum())) if small_sample else 1.0
        if kind == "scores":
            return definite_inverse(factor * self.plain_variance + self.penalty_hessian)
        return self.hessian_inverse @ (factor * self.meat) @ self.hessian_inverse

    def gradient_error(self) -> Floats:
        """The gradient's change between two stencils or two precisions."""
        problem, x = self.problem(), self.point.x
        with np.errstate(all="ignore"), problem.objective.running():
            first = problem.point(x, self.point.value).gradient
            problem.differencer.stretch *= 1.7
            problem.objective.tighten(problem.coordinates.params(x))
            return (first - problem.point(x, problem.value(x)).gradient)[self.kept]
