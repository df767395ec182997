"""Brings expectation propagation within the error budget, by integrating the subjects who need
it."""

import math
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.budget import ErrorBudget, Triage
from rvs_fast.mixed.likelihood.correction import Correction
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators, QuadraturePlan
from rvs_fast.mixed.likelihood.integrals import PLANNED_LATTICE
from rvs_fast.mixed.likelihood.propagation import Band, Derivatives, Propagator
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

# Propagation's error is usually half of this ratio times the error indicator.
USUAL_ERROR_RATIO = 0.1
# In a subject with many values far inside their limits it goes as the indicator's square root
# instead, and has reached a quarter of this ratio times that.
WORST_ROOT_RATIO = 0.2
# The expected size of the sample that measures the error. So many give it to within about a half,
# and MARGIN allows for that.
CHECKED_SUBJECTS = 8
MARGIN = 1.5
# The share of the trusted subjects' budget for the sample's lattices. Their stated error is 3.5 of
# its own deviations, so this is far less than the sampling error.
SAMPLE_LATTICE_SHARE = 0.5
MOST_CHECKS = 3  # each leaves at most half as much on trust as the one before
# The finest rule that the steps use, as a share of the roughest. A finer one is applied once, as a
# correction.
FINEST_PLANNED_SHARE = 0.2
# Under REML a rule's second derivatives enter the value, and they err up to 200 times as much.
REML_RULE_SHARE = 0.01
# A rule that suffices for the value may not for the score, so corrections take the next one.
FINER_SCORE = sums.SCORE | sums.NEXT_RULE


class Integration(NamedTuple):
    """Some subjects' integrals, as planned at one point, and their sums there."""

    evaluators: Evaluators
    plan: QuadraturePlan
    totals: sums.Totals

    @classmethod
    def of(
        cls, part: Partitions[Propagator], params: Floats, rule: float, wanted: int
    ) -> "Integration":
        evaluators = part.derive(Propagator.exact)
        plan = QuadraturePlan(params, rule, PLANNED_LATTICE)
        return cls(evaluators, plan, evaluators.add(Evaluator.revise, (plan,), wanted))

    def at(self, params: Floats, wanted: int) -> sums.Totals:
        if params is self.plan.params:
            return self.totals
        return self.evaluators.add(Evaluator.evaluate, (self.plan,), params, wanted)

    def by_finer_lattices(self, tolerance: float) -> sums.Totals:
        """What those add to the value and the score."""
        return self.evaluators.add(Evaluator.correct, (self.plan,), self.plan.params, tolerance)


class Refinement(NamedTuple):
    """How the likelihood is computed near one point."""

    params: Floats
    propagated: Partitions[Propagator]  # the subjects who are trusted or corrected
    integrated: Integration | None  # the others
    correction: Correction | None
    added_information: Floats | float  # the correction's own, on the fixed effects
    error: float
    n_exact: float  # subjects who are corrected or integrated


class Refiner:
    """Decides who is trusted, corrected and integrated at one point, and makes the correction.

    `found` is the pass over everyone there. Under REML the information on the fixed effects is
    part of the value, so it is checked and corrected too.
    """

    def __init__(
        self,
        everyone: Partitions[Propagator],
        budget: ErrorBudget,
        params: Floats,
        found: Derivatives,
        n_fixed: int,
        is_reml: bool,
    ) -> None:
        self.everyone = everyone
        self.budget = budget
        self.params = params
        self.found = found
        self.n_fixed = n_fixed
        self.is_reml = is_reml
        self._rule_share = REML_RULE_SHARE if is_reml else 1.0

    def _part(self, low: float, high: float, rate: float = math.inf) -> Partitions[Propagator]:
        return self.everyone.derive(Propagator.part, Band(self.params, low, high, rate))

    def refinement(self) -> Refinement:
        triage, trusted_error = self._checked_triage()
        n_exact = triage.n_corrected + triage.n_integrated
        if not n_exact:
            return Refinement(self.params, self.everyone, None, None, 0.0, trusted_error, 0)
        rule = min(
            self.budget.rule_tolerance_after(trusted_error, n_exact), self.budget.roughest_rule
        )
        added = _Difference(len(self.params), self.n_fixed)
        finest: list[Integration] = []  # whose errors are those that remain
        propagated, integrated = self.everyone, None
        if triage.n_integrated:
            propagated = self._part(-1.0, triage.corrected_edge)
            integrated, fine = self._integrated(triage, rule, added)
            finest.append(fine)
        if triage.n_corrected:
            corrected = self._part(triage.trusted_edge, triage.corrected_edge)
            finest.append(self._compared(corrected, rule, added))
        error = trusted_error + sum(part.totals.rule_error for part in finest)
        error += self._correct_lattices(finest, error, added)
        correction = Correction(self.params, added.value, added.score, self.n_fixed)
        return Refinement(
            self.params, propagated, integrated, correction, added.information, error, n_exact
        )

    def _checked_triage(self) -> tuple[Triage, float]:
        """A triage whose trusted subjects are within their budget, and their error."""
        histogram = self.everyone.add(Propagator.histogram, self.params)
        ratio = USUAL_ERROR_RATIO
        for _ in range(MOST_CHECKS):
            triage = self.budget.triage(histogram, ratio)
            if (worst := WORST_ROOT_RATIO * triage.trusted_roots) < self.budget.trusted:
                return triage, worst
            measured = MARGIN * self._measured_error(triage)
            if measured <= self.budget.trusted:
                return triage, max(measured, USUAL_ERROR_RATIO * triage.trusted_sum)
            excess = max(measured / self.budget.trusted, 1.5)
            ratio = excess**2 * self.budget.trusted / triage.trusted_sum
        triage = self.budget.triage(histogram, ratio)
        return triage, ratio * triage.trusted_sum

    def _measured_error(self, triage: Triage) -> float:
        """The trusted subjects' error, from the integrals of a sample of them."""
        drawn = self._part(0.0, triage.trusted_edge, CHECKED_SUBJECTS / triage.trusted_roots)
        # The sample's own error must be small beside what it is to find.
        tolerance = self.budget.trusted / self.budget.n_subjects
        gap = _Difference(len(self.params), self.n_fixed)
        exact = self._compared(drawn, min(tolerance, self.budget.roughest_rule), gap)
        if exact.totals.random_count:
            allowed = SAMPLE_LATTICE_SHARE * self.budget.trusted
            gap.add(exact.by_finer_lattices(allowed / math.sqrt(exact.totals.random_count)))
        value = gap.value
        if self.is_reml:
            information = self.found.observed[: self.n_fixed, : self.n_fixed]
            value -= np.trace(solve(information, gap.information)) / 2
        estimates = math.sqrt(abs(gap.score.dot(solve(self.found.expected, gap.score))))
        error = self.budget.as_value_error(value, estimates)
        return error if math.isfinite(error) else self.budget.total

    def _compared(
        self, part: Partitions[Propagator], rule: float, gap: "_Difference"
    ) -> Integration:
        """Adds to `gap` what these subjects' integrals add to their propagation."""
        wanted = FINER_SCORE | sums.CURVATURE if self.is_reml else FINER_SCORE
        exact = Integration.of(part, self.params, rule * self._rule_share, wanted)
        rough = part.add(Propagator.evaluate, self.params)
        gap.value += exact.totals.loglike - rough.value
        gap.score += exact.totals.score - rough.score
        if self.is_reml:
            p = self.n_fixed
            gap.information += (exact.totals.matrices[1] - rough.observed)[:p, :p]
        return exact

    def _integrated(
        self, triage: Triage, rule: float, added: "_Difference"
    ) -> tuple[Integration, Integration]:
        """The integrals for every step, and the finest ones, by which it corrects those."""
        part = self._part(triage.corrected_edge, math.inf)
        finest_planned = FINEST_PLANNED_SHARE * self.budget.roughest_rule
        planned_rule = max(rule, finest_planned) * self._rule_share
        if rule >= planned_rule:
            planned = Integration.of(part, self.params, planned_rule, sums.FULL | sums.SCORE_ERROR)
            added.score -= planned.totals.score_error
            return planned, planned
        planned = Integration.of(part, self.params, planned_rule, sums.FULL)
        fine = Integration.of(part, self.params, rule, FINER_SCORE)
        added.value += fine.totals.loglike - planned.totals.loglike
        added.score += fine.totals.score - planned.totals.score
        return planned, fine

    def _correct_lattices(
        self, parts: list[Integration], spent: float, added: "_Difference"
    ) -> float:
        """Adds what lattices within the rest of the budget add, and returns their error."""
        count = sum(part.totals.random_count for part in parts)
        # The rules may have overspent, and a tolerance near zero would never be met.
        left = max(self.budget.total - spent, self.budget.total / 5)
        squared_error = 0.0
        for part in parts:
            if part.totals.random_count:
                finer = part.by_finer_lattices(left / math.sqrt(count))
                added.add(finer)
                squared_error += finer.squared_error
        return math.sqrt(squared_error)


class _Difference:
    """A running sum of what finer computations add to rougher ones."""

    def __init__(self, n_params: int, n_fixed: int) -> None:
        self.value = 0.0
        self.score = np.zeros(n_params)
        self.information = np.zeros((n_fixed, n_fixed))

    def add(self, totals: sums.Totals) -> None:
        self.value += totals.loglike
        self.score += totals.score
