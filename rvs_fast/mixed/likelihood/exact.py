"""A mixed model's likelihood with every subject's integral computed to a tolerance."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from rvs_fast.engine.objectives.base import Differences, Stencil, Sums
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.correction import Correction
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators
from rvs_fast.mixed.likelihood.facts import ModelFacts, ObjectiveOptions
from rvs_fast.mixed.likelihood.integrals import Integrals, Schedule
from rvs_fast.mixed.likelihood.objective import MixedObjective
from rvs_fast.support.arrays import Floats


class ExactObjective(MixedObjective):
    """The sum of the subjects' integrals by their planned rules, plus any correction of those.

    With no `schedule` there is no integral to plan. Its curvature is the kernel's estimate of the
    information.
    """

    solver_roughness = 0.0  # what a solver or a search for a mode adds to the integrals' own

    def __init__(
        self,
        evaluators: Evaluators,
        facts: ModelFacts,
        options: ObjectiveOptions,
        schedule: Schedule | None,
    ) -> None:
        super().__init__(facts, options)
        self.integrals = Integrals(evaluators, facts, schedule, self.curvature, options.passes)

    @property
    def name(self) -> str:
        return "closed form" if self.facts.is_closed_form else "exact integrals"

    @property
    def error(self) -> float:
        return self.integrals.error

    @property
    def correction(self) -> Correction | None:
        return self.integrals.correction

    @property
    def n_integrated(self) -> float:
        return 0 if self.integrals.schedule is None else self.n_subjects

    @property
    def roughness(self) -> float:  # type: ignore[override]
        return max(self.integrals.roughness, self.solver_roughness)

    def shortfall(self, tol: float) -> str | None:
        return self.integrals.shortfall(tol)

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.integrals = self.integrals.fork()
        twin.reml = copy.copy(self.reml)
        return twin

    def added_value(self, params: Floats) -> float:
        """The terms beside the sum over subjects."""
        return self.correction.at(params)[0] if self.correction else 0.0

    def added_score(self, params: Floats) -> Floats | float:
        return self.correction.at(params)[1] if self.correction else 0.0

    def value(self, params: Floats) -> float:
        # Most trial points are accepted, and their scores then cost less than a second pass.
        wanted = sums.FULL if self.has_scores else sums.VALUES
        return self._value(params, wanted)

    def _value(self, params: Floats, wanted: int) -> float:
        return self.integrals.totals_at(params, wanted).loglike + self.added_value(params)

    def totals(self, points: Sequence[Floats]) -> Floats:
        return np.array([self._value(params, sums.VALUES) for params in points])

    def gradient(self, params: Floats) -> Floats:
        return self.integrals.totals_at(params, sums.SCORE).score + self.added_score(params)

    def scores(self, params: Floats, robust: bool = False) -> Sums:
        squared = sums.SQUARED_WEIGHTS if robust and self.needs_sandwich else 0
        totals = self.integrals.totals_at(params, sums.FULL | squared)
        score = totals.score + self.added_score(params)
        return Sums(score, totals.matrices[0], self.curvature(totals))

    def curvature(self, totals: sums.Totals) -> Floats:
        return totals.matrices[1]

    def linear_information(self, params: Floats) -> Floats:
        p = self.facts.n_fixed
        return self.integrals.totals_at(params, sums.SCORE | sums.CURVATURE).matrices[1][:p, :p]

    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        integrals = self.integrals
        integrals.count_passes(stencil.coefficients.size)
        squared = robust and self.needs_sandwich
        found = integrals.evaluators.add(Evaluator.differences, integrals.plans, stencil, squared)
        if not (integrals.correction or self.reml):
            return found
        added = np.array([[self.added_value(at) for at in side] for side in stencil.points])
        added -= self.added_value(stencil.centre)
        return found._replace(score=found.score + (stencil.coefficients * added).sum(axis=0))

    def describe_failure(self, params: Floats) -> str:
        integrals = self.integrals
        failures = integrals.evaluators.gather(Evaluator.failures, integrals.plans, params)
        return ", ".join(filter(None, failures))

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        return self.integrals.refine(params, criterion, tol)

    def settle_value(self, params: Floats) -> float:
        return self.integrals.correct_value(params)

    def tighten(self, params: Floats) -> bool:
        return self.integrals.tighten(params)
