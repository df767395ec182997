"""A mixed model as an objective, with integrals as precise as the moment calls for."""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from rvs_fast.engine.objectives.base import Differences, Objective, Stencil, Sums
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.evaluator import (
    Evaluator,
    Evaluators,
    QuadraturePlan,
    QuadraturePlans,
)
from rvs_fast.mixed.likelihood.reml import RemlTerm
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

if TYPE_CHECKING:
    from rvs_fast.mixed.likelihood.study import Likelihood

BUDGET = 0.006  # of the 0.01 allowed in the total, for each kind of integral's own estimate
VERY_NEAR = 0.002  # the criterion below which the lattices are corrected
CORRECTION_REACH = 0.5  # a squared distance in standard errors, over which it stays linear
MOST_DRIFT = 0.25  # of a correction, in the log-likelihood; a tenth of that makes it stale
FROZEN_REACH = 1e-3  # likewise, for REML's frozen information
# Scores leave out how the nodes follow the parameters, so they miss changes of about this size.
RULE_ROUGHNESS, LATTICE_ROUGHNESS = 3e-7, 2e-5
TIGHTENINGS = 3  # each costs up to ten times the last


def tolerances(n_subjects: float, n_random: float | None = None) -> tuple[float, float]:
    """The integrals' tolerances for one subject, so that the total's error stays under 0.01.

    Quadrature errors share a sign and add up; the `n_random` lattices' are independent. The
    floors keep the time linear in n, and there the estimates are already far finer than their
    sampling error.
    """
    lattices = max(n_subjects if n_random is None else n_random, 1)
    return max(BUDGET / max(n_subjects, 60), 2e-7), max(BUDGET / math.sqrt(lattices), 2e-4)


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


class ModelObjective(Objective):
    always_centred = is_smooth = True
    coarse = 100.0  # tolerances far from the maximum, as a multiple of the final ones
    near = 0.05  # the criterion below which the final tolerances apply, in a small study
    planned_lattice = 0.02  # one subject's error on the lattice that the steps use
    information_step = 2e-3  # in standard errors, for differences of `linear_information`

    def __init__(
        self, evaluators: Evaluators, likelihood: "Likelihood", analytic: bool, exact: bool
    ) -> None:
        """`exact` means that there is no integral to plan."""
        self.evaluators, self.exact, self.has_scores = evaluators, exact, analytic
        self.n_subjects = self.n_units = likelihood.n_subjects
        self.needs_sandwich, self.n_linear = likelihood.sampled, likelihood.scaling.layout.n_fixed
        self.n_params = len(likelihood.scaling.layout.names)
        self.revisions: QuadraturePlans = ()
        self.reml_term: RemlTerm | None = None
        self.correction: Correction | None = None
        self.integration_error = self.attainable = 0.0
        self._tightened = 0
        self._fine: sums.Totals | None = None  # at the latest fine revision
        self._recent: dict[bytes, tuple[int, sums.Totals]] = {}

    @property
    def is_fine(self) -> bool:
        """Whether the run came near enough to the maximum to call for the final precision."""
        return self._fine is not None

    @property
    def is_closed_form(self) -> bool:
        return self.exact and self.knows_linear_part

    @property
    def _usual(self) -> int:
        return sums.SCORE | sums.OUTER | sums.CURVATURE if self.has_scores else sums.VALUES

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.evaluators, twin._recent = self.evaluators.derive(Evaluator.fork), dict(self._recent)
        twin.reml_term = copy.copy(self.reml_term)
        return twin

    def totals_at(self, params: Floats, wanted: int) -> sums.Totals:
        key = params.tobytes()
        known, totals = self._recent.get(key, (0, None))
        if totals is None or wanted & ~known or (wanted ^ known) & sums.SQUARED_WEIGHTS:
            self.n_eval += 1
            totals = self.evaluators.add("evaluate", self.revisions, params, wanted)
            self._recent = dict([*list(self._recent.items())[-3:], (key, (wanted, totals))])
        return totals

    def _added_value(self, params: Floats) -> float:
        """The terms beside the sum over subjects."""
        value = self.reml_term.value(self.evaluators, params) if self.reml_term else 0.0
        if self.correction:
            value += self.correction.at(params)[0]
        return value

    def _total_score(self, params: Floats, totals: sums.Totals) -> Floats:
        score = totals.score
        if self.correction:
            score = score + self.correction.at(params)[1]
        if self.reml_term:
            score = score + self.reml_term.gradient(self.evaluators, params)
        return score

    def value(self, params: Floats) -> float:
        # Most trial points are accepted, and their scores then cost less than a second pass.
        return self.totals_at(params, self._usual).loglike + self._added_value(params)

    def totals(self, points: Sequence[Floats]) -> Floats:
        return np.array(
            [self.totals_at(at, sums.VALUES).loglike + self._added_value(at) for at in points]
        )

    def gradient(self, params: Floats) -> Floats:
        return self._total_score(params, self.totals_at(params, sums.SCORE))

    def scores(self, params: Floats, robust: bool = False) -> Sums:
        squared = sums.SQUARED_WEIGHTS * (robust and self.needs_sandwich)
        totals = self.totals_at(params, sums.SCORE | sums.OUTER | sums.CURVATURE | squared)
        return Sums(self._total_score(params, totals), totals.matrices[0], self.curvature(totals))

    def curvature(self, totals: sums.Totals) -> Floats:
        return totals.matrices[1]

    def linear_information(self, params: Floats) -> Floats:
        """Minus the Hessian in the fixed effects."""
        p = self.n_linear
        return self.totals_at(params, sums.SCORE | sums.CURVATURE).matrices[1][:p, :p]

    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        self.n_eval += stencil.coefficients.size
        found = self.evaluators.add(
            "differences", self.revisions, stencil, robust and self.needs_sandwich
        )
        if not (self.correction or self.reml_term):
            return found
        added = np.array([[self._added_value(at) for at in side] for side in stencil.points])
        added -= self._added_value(stencil.centre)
        return found._replace(score=found.score + (stencil.coefficients * added).sum(axis=0))

    def describe_failure(self, params: Floats) -> str:
        return ", ".join(
            filter(None, self.evaluators.gather(Evaluator.failures, self.revisions, params))
        )

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        # The coarse rules' bias, and the range of parameters that a plan suits, do not shrink as
        # subjects are added. So in standard errors both grow.
        scale = max(self.n_subjects / 300, 1)
        near, very_near = (criterion < max(limit * scale, tol) for limit in (self.near, VERY_NEAR))
        changed = not self.exact and self._replan(params, near, scale, tol)
        if (last := self.correction) and (
            self._distance(params, last.params) > CORRECTION_REACH * scale
            or abs(last.slope @ (params - last.params)) > MOST_DRIFT / 10
        ):
            self.correction, changed = None, True
        if very_near and self._fine and self._fine.random_count and not self.correction:
            changed = self._correct(params)
        term, reach = self.reml_term, max(FROZEN_REACH, len(params) * criterion)
        if term is None or term.is_exact:
            return changed
        if term.frozen_at is None or (near and self._distance(params, term.frozen_at) > reach):
            term.hold(self.evaluators, params, self.linear_information(params))
            changed = True
        return changed

    def shortfall(self, tol: float) -> str | None:
        rule, lattice = tolerances(self.n_subjects)
        allowed = max(0.01, rule * self.n_subjects + lattice * math.sqrt(self.n_subjects))
        if not self.is_fine or (self.integration_error <= allowed and self.attainable <= 2 * tol):
            return None
        return (
            "the integrals did not reach the accuracy wanted: the log-likelihood may be off by "
            f"{self.integration_error:.2g}, and the attainable criterion is {self.attainable:.1g} "
            f"(tol={tol:g})."
        )

    def settle(self, params: Floats) -> None:
        """Plans that suit this point, for a rough look around it."""
        if not self.exact:
            self._revise(params, 1.0, self._usual)

    def _distance(self, params: Floats, other: Floats) -> float:
        totals = self._fine or self.totals_at(params, sums.SCORE | sums.CURVATURE)
        return float((params - other) @ self.curvature(totals) @ (params - other))

    def _replan(self, params: Floats, near: bool, scale: float, tol: float) -> bool:
        if not near:
            return not self.revisions and self._revise(params, self.coarse, self._usual)
        if (
            self._fine
            and self._distance(params, self.revisions[-1].params) < scale * len(params) / 2
        ):
            return False
        self._revise_finely(params)
        while self.attainable > tol and self.tighten(params):
            pass
        return True

    def tighten(self, params: Floats) -> bool:
        if self.exact or self._tightened >= TIGHTENINGS + 3 * (not self.correction):
            return False
        self._tightened += self.is_fine
        corrected = self.correction is not None
        self._revise_finely(params)
        return not corrected or self._correct(params)

    def _revise(self, params: Floats, looseness: float, wanted: int) -> bool:
        rule = max(tolerances(self.n_subjects)[0] * looseness, 1e-12)
        self.revisions += (
            QuadraturePlan(params, rule, self.planned_lattice / 2 ** min(self._tightened, 3)),
        )
        self.n_eval += 1
        totals = self.evaluators.add("revise", self.revisions, wanted)
        self._recent, self.correction = {params.tobytes(): (wanted, totals)}, None
        self.integration_error = totals.error
        own = LATTICE_ROUGHNESS if totals.random_count else RULE_ROUGHNESS
        self.roughness = max(self.roughness, own)
        return True

    def _revise_finely(self, params: Floats) -> None:
        wanted = sums.SCORE | sums.OUTER | sums.CURVATURE | sums.SCORE_ERROR
        self._revise(params, 0.1**self._tightened, wanted)
        totals = self.totals_at(params, wanted)
        if np.isfinite(totals.matrices).all():
            self._fine, self.attainable = totals, self._attainable(totals, totals.score_error)

    def _attainable(self, totals: sums.Totals, error: Floats) -> float:
        return float(error @ solve(self.curvature(totals), error)) / len(error)

    def _correct(self, params: Floats) -> bool:
        assert self._fine is not None
        fine, self.n_eval = self._fine, self.n_eval + 1
        tolerance = tolerances(self.n_subjects, fine.random_count)[1] / 1.5**self._tightened
        found = self.evaluators.add("correct", self.revisions, params, tolerance)
        usable = math.isfinite(found.loglike) and np.isfinite(found.score).all()
        value, slope = (found.loglike, found.score) if usable else (0.0, 0 * params)
        self.correction = Correction(params, value, slope, self.n_linear)
        if usable:
            self.integration_error = fine.rule_error + math.sqrt(found.squared_error)
            # The scores' error shrinks as the value's does.
            shrinkage = found.squared_error / max(fine.squared_error, 1e-300)
            self.attainable = self._attainable(fine, fine.score_error)
            self.attainable += shrinkage * self._attainable(fine, found.score)
        return True
