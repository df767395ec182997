"""A mixed model as an objective: its sums over subjects, any correction, and REML's term."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from rvs_fast.engine.objectives.base import Differences, Objective, Stencil, Sums
from rvs_fast.engine.optimize.journal import Settings
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators
from rvs_fast.mixed.likelihood.precision import EXACT_STEP, FULL, Integrals, Schedule
from rvs_fast.mixed.likelihood.reml import RemlTerm
from rvs_fast.support.arrays import Floats

if TYPE_CHECKING:
    from rvs_fast.mixed.likelihood.study import Likelihood

FROZEN_REACH = 1e-3  # a squared distance in standard errors, for REML's frozen information


class ModelObjective(Objective):
    always_centred = is_smooth = True
    schedule = Schedule()
    information_step = 2e-3  # in standard errors, for differences of `linear_information`
    solver_roughness = 0.0

    def __init__(
        self, evaluators: Evaluators, likelihood: "Likelihood", analytic: bool, exact: bool
    ) -> None:
        """`exact` means that there is no integral to plan."""
        layout = likelihood.scaling.layout
        self.has_scores, self.needs_sandwich = analytic, likelihood.sampled
        self.n_subjects = self.n_units = likelihood.n_subjects
        self.n_linear, self.constant = layout.n_fixed, likelihood.constant
        self.integrals = Integrals(
            evaluators,
            self.n_subjects,
            self.n_linear,
            None if exact else self.schedule,
            self.curvature,
        )
        if likelihood.is_closed_form:
            self.information_step = EXACT_STEP
        self.pinned = likelihood.pinned
        self.reml_term: RemlTerm | None = None
        self.anchor: Floats | None = None  # a maximum found by other means, to plan at when asked

    @property
    def n_eval(self) -> int:
        return self.integrals.n_passes

    @n_eval.setter
    def n_eval(self, count: int) -> None:
        self.integrals.n_passes = count

    @property
    def roughness(self) -> float:  # type: ignore[override]
        return max(self.integrals.roughness, self.solver_roughness)

    def fork(self) -> Self:
        if self.anchor is not None:
            params, self.anchor = self.anchor, None
            with np.errstate(all="ignore"):
                self.refine(params, 0.0, Settings.tol)
        twin = copy.copy(self)
        twin.integrals, twin.reml_term = self.integrals.fork(), copy.copy(self.reml_term)
        return twin

    def _added_value(self, params: Floats) -> float:
        """The terms beside the sum over subjects."""
        own = self.integrals
        value = self.reml_term.value(own.evaluators, params) if self.reml_term else 0.0
        return value + own.correction.at(params)[0] if own.correction else value

    def _total_score(self, params: Floats, totals: sums.Totals) -> Floats:
        own, score = self.integrals, totals.score
        if own.correction:
            score = score + own.correction.at(params)[1]
        if self.reml_term:
            score = score + self.reml_term.gradient(own.evaluators, params)
        return score

    def value(self, params: Floats) -> float:
        # Most trial points are accepted, and their scores then cost less than a second pass.
        wanted = FULL if self.has_scores else sums.VALUES
        return self.integrals.totals_at(params, wanted).loglike + self._added_value(params)

    def totals(self, points: Sequence[Floats]) -> Floats:
        totals_at = self.integrals.totals_at
        return np.array(
            [totals_at(at, sums.VALUES).loglike + self._added_value(at) for at in points]
        )

    def gradient(self, params: Floats) -> Floats:
        return self._total_score(params, self.integrals.totals_at(params, sums.SCORE))

    def scores(self, params: Floats, robust: bool = False) -> Sums:
        squared = sums.SQUARED_WEIGHTS * (robust and self.needs_sandwich)
        totals = self.integrals.totals_at(params, FULL | squared)
        return Sums(self._total_score(params, totals), totals.matrices[0], self.curvature(totals))

    def curvature(self, totals: sums.Totals) -> Floats:
        return totals.matrices[1]

    def linear_information(self, params: Floats) -> Floats:
        """Minus the Hessian in the fixed effects."""
        p = self.n_linear
        return self.integrals.totals_at(params, sums.SCORE | sums.CURVATURE).matrices[1][:p, :p]

    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        own, self.n_eval = self.integrals, self.n_eval + stencil.coefficients.size
        found = own.evaluators.add(
            "differences", own.plans, stencil, robust and self.needs_sandwich
        )
        if not (own.correction or self.reml_term):
            return found
        added = np.array([[self._added_value(at) for at in side] for side in stencil.points])
        added -= self._added_value(stencil.centre)
        return found._replace(score=found.score + (stencil.coefficients * added).sum(axis=0))

    def describe_failure(self, params: Floats) -> str:
        own = self.integrals
        return ", ".join(filter(None, own.evaluators.gather(Evaluator.failures, own.plans, params)))

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        own, term = self.integrals, self.reml_term
        changed = own.refine(params, criterion, tol)
        if term is None or term.is_exact:
            return changed
        reach = max(FROZEN_REACH, len(params) * criterion)
        if term.frozen_at is None or (
            own.is_near(criterion, tol) and own.distance(params, term.frozen_at) > reach
        ):
            term.hold(own.evaluators, params, self.linear_information(params) + self.pinned)
            changed = True
        return changed

    def tighten(self, params: Floats) -> bool:
        return self.integrals.tighten(params)
