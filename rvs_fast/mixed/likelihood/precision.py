"""Keeps a mixed model's integrals as precise as the moment calls for."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.evaluator import (
    Evaluator,
    Evaluators,
    QuadraturePlan,
    QuadraturePlans,
)
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

BUDGET = 0.006  # of the 0.01 allowed in the total, for each kind of integral's own estimate
PLANNED_LATTICE = 0.02  # one subject's error on the lattice that the steps use
VERY_NEAR = 0.002  # the criterion below which the lattices are corrected
CORRECTION_REACH = 0.5  # a squared distance in standard errors, over which it stays linear
MOST_DRIFT = 0.25  # of a correction, in the log-likelihood; a tenth of that makes it stale
# Scores leave out how the nodes follow the parameters, so they miss changes of about this size.
RULE_ROUGHNESS, LATTICE_ROUGHNESS = 3e-7, 2e-5
TIGHTENINGS = 3  # each costs up to ten times the last
EXACT_STEP = 1e-5  # in standard errors, for differences that no integral or solver makes rough
FULL = sums.SCORE | sums.OUTER | sums.CURVATURE


def tolerances(n_rules: float, n_lattices: float | None = None) -> tuple[float, float]:
    """The tolerances of one subject's rule and lattice that keep the total's error under 0.01.

    The rules' errors share a sign and add up; the lattices' are independent. The floors keep the
    time linear in n, and there the estimates are already far finer than their sampling error.
    """
    lattices = max(n_rules if n_lattices is None else n_lattices, 1)
    return max(BUDGET / max(n_rules, 60), 2e-7), max(BUDGET / math.sqrt(lattices), 2e-4)


def allowed_error(n_subjects: float) -> float:
    """In the total log-likelihood."""
    rule, lattice = tolerances(n_subjects)
    return 0.01 if n_subjects < 1000 else max(0.01, rule * n_subjects + lattice * n_subjects**0.5)


def study_scale(n_subjects: float) -> float:
    """How squared distances in standard errors grow. The coarse rules' bias, and the range of
    parameters that a plan or a Hessian suits, do not shrink as subjects are added."""
    return max(n_subjects / 300, 1)


class Correction(NamedTuple):
    """What fine lattices add to the planned ones. It is nearly linear, so one pass serves."""

    params: Floats
    value: float
    slope: Floats
    n_linear: int

    def at(self, params: Floats) -> tuple[float, Floats]:
        """Its value and slope. It levels off, and fades as the fixed effects move away: otherwise
        it would be a hill to climb where all else is flat."""
        gap = params - self.params
        drift, moved = math.tanh(self.slope @ gap / MOST_DRIFT), gap[: self.n_linear]
        fading = math.exp(-moved @ moved)
        slope = fading * (1 - drift**2) * self.slope
        slope[: self.n_linear] -= 2 * MOST_DRIFT * drift * fading * moved
        return self.value + MOST_DRIFT * drift * fading, slope


class Schedule(NamedTuple):
    """How a kind of model's precision rises on the way to the maximum."""

    coarse: float = 100.0  # tolerances far from it, as a multiple of the final ones
    near: float = 0.05  # the criterion below which the final tolerances apply, in a small study
    lattice: float = PLANNED_LATTICE
    follows: bool = False  # lattices stay where they were planned, so must be planned anew


class Integrals:
    """The sums over subjects, with the plans that they follow and the error that those leave."""

    def __init__(
        self,
        evaluators: Evaluators,
        n_subjects: float,
        n_linear: int,
        schedule: Schedule | None,
        curvature: Callable[[sums.Totals], Floats],
    ) -> None:
        """With no `schedule` there is no integral to plan."""
        self.evaluators, self.n_subjects, self.n_linear = evaluators, n_subjects, n_linear
        self.schedule, self.curvature, self._scale = schedule, curvature, study_scale(n_subjects)
        self.plans: QuadraturePlans = ()
        self.correction: Correction | None = None
        self.error = self.attainable = self.roughness = 0.0
        self.n_passes = self._tightened = 0
        self._fine: sums.Totals | None = None  # at the latest fine plan
        self._recent: dict[bytes, tuple[int, sums.Totals]] = {}

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.evaluators, twin._recent = self.evaluators.derive(Evaluator.fork), dict(self._recent)
        return twin

    def totals_at(self, params: Floats, wanted: int) -> sums.Totals:
        key = params.tobytes()
        known, totals = self._recent.get(key, (0, None))
        if totals is None or wanted & ~known or (wanted ^ known) & sums.SQUARED_WEIGHTS:
            self.n_passes += 1
            totals = self.evaluators.add("evaluate", self.plans, params, wanted)
            self._recent = dict([*list(self._recent.items())[-3:], (key, (wanted, totals))])
        return totals

    def distance(self, params: Floats, other: Floats) -> float:
        """Squared, in standard errors."""
        totals = self._fine or self.totals_at(params, sums.SCORE | sums.CURVATURE)
        return float((params - other) @ self.curvature(totals) @ (params - other))

    def is_near(self, criterion: float, tol: float) -> bool:
        return criterion < max((self.schedule or Schedule()).near * self._scale, tol)

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        """True if the function changed."""
        if self.schedule is None:
            return False
        has_lattices = bool(self._fine and self._fine.random_count)
        if self.is_near(criterion, tol) or (has_lattices and self.schedule.follows):
            changed = self._keep_fine(params, tol)
        else:
            changed = not self.plans and self.plan(params, self.schedule.coarse)
        if (last := self.correction) and (
            self.distance(params, last.params) > CORRECTION_REACH * self._scale
            or abs(last.slope @ (params - last.params)) > MOST_DRIFT / 10
        ):
            self.correction, changed = None, True
        very_near = criterion < max(VERY_NEAR * self._scale, tol)
        if very_near and self._fine and self._fine.random_count and not self.correction:
            changed = self._correct(params)
        return changed

    def _keep_fine(self, params: Floats, tol: float) -> bool:
        reach = self._scale * len(params) / 2
        if self._fine and self.distance(params, self.plans[-1].params) < reach:
            return False
        self._plan_finely(params)
        while self.attainable > tol and self.tighten(params):
            pass
        return True

    def tighten(self, params: Floats) -> bool:
        if self.schedule is None or self._tightened >= TIGHTENINGS + 3 * (not self.correction):
            return False
        self._tightened += self._fine is not None
        corrected = self.correction is not None
        self._plan_finely(params)
        return not corrected or self._correct(params)

    def plan(self, params: Floats, looseness: float = 1.0, wanted: int = FULL) -> bool:
        """Plans every integral for this point, at a multiple of the final tolerance."""
        if self.schedule is None:
            return False
        rule = max(tolerances(self.n_subjects)[0] * looseness, 1e-12)
        lattice = self.schedule.lattice / 2 ** min(self._tightened, 3)
        self.plans += (QuadraturePlan(params, rule, lattice),)
        self.n_passes += 1
        totals = self.evaluators.add("revise", self.plans, wanted)
        self._recent, self.correction = {params.tobytes(): (wanted, totals)}, None
        self.error = totals.error
        own = LATTICE_ROUGHNESS if totals.random_count else RULE_ROUGHNESS
        self.roughness = max(self.roughness, own)
        return True

    def _plan_finely(self, params: Floats) -> None:
        self.plan(params, 0.1**self._tightened, FULL | sums.SCORE_ERROR)
        totals = self.totals_at(params, FULL)
        if np.isfinite(totals.matrices).all():
            self._fine, self.attainable = totals, self._attainable(totals, totals.score_error)

    def _attainable(self, totals: sums.Totals, error: Floats) -> float:
        return float(error @ solve(self.curvature(totals), error)) / len(error)

    def _correct(self, params: Floats) -> bool:
        assert self._fine is not None
        fine, self.n_passes = self._fine, self.n_passes + 1
        tolerance = tolerances(self.n_subjects, fine.random_count)[1] / 1.5**self._tightened
        found = self.evaluators.add("correct", self.plans, params, tolerance)
        usable = math.isfinite(found.loglike) and np.isfinite(found.score).all()
        value, slope = (found.loglike, found.score) if usable else (0.0, 0 * params)
        self.correction = Correction(params, value, slope, self.n_linear)
        if usable:
            self.error = fine.rule_error + math.sqrt(found.squared_error)
            # The scores' error shrinks as the value's does.
            shrinkage = found.squared_error / max(fine.squared_error, 1e-300)
            self.attainable = self._attainable(fine, fine.score_error)
            self.attainable += shrinkage * self._attainable(fine, found.score)
        return True

    def shortfall(self, tol: float) -> str | None:
        """Says so if a run that came near its maximum lacked the accuracy that it needed."""
        is_met = self.error <= allowed_error(self.n_subjects) and self.attainable <= 2 * tol
        if self._fine is None or is_met:
            return None
        return (
            "the integrals did not reach the accuracy wanted: the log-likelihood may be off by "
            f"{self.error:.2g}, and the attainable criterion is {self.attainable:.1g} "
            f"(tol={tol:g})."
        )
