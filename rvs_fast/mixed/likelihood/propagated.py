"""A linear model's likelihood by the fast pass, which gives its Hessian too."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rvs_fast.engine.objectives.base import Differences, Hessian, Objective, Stencil, Sums
from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.engine.optimize.journal import Settings
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.completion import Completed, completed
from rvs_fast.mixed.likelihood.correction import CORRECT_FROM, CORRECTION_REACH, Correction
from rvs_fast.mixed.likelihood.facts import ModelFacts, ObjectiveOptions
from rvs_fast.mixed.likelihood.objective import EXACT_STEP, MixedObjective
from rvs_fast.mixed.likelihood.propagation import (
    FACTOR_TOLERANCE,
    MEASURED_ONLY,
    Derivatives,
    Propagator,
)
from rvs_fast.mixed.likelihood.refinement import Refinement, Refiner
from rvs_fast.support.arrays import Floats, Mask

# A fall in the total that the factors' tolerance, or the rounding of a large sum, may account for.
ROUGHNESS = 1e-4
# In standard errors, for differences that the factors' tolerance leaves rough.
ROUGH_STEP = 5e-3
# Parameters that differ by less are one point, reached through other coordinates.
SAME_PARAMETERS = 1e-13


class Evaluation(NamedTuple):
    """The log-likelihood and its derivatives at one point, without REML's term."""

    params: Floats
    propagated: Derivatives  # of the subjects who are trusted or corrected
    integrated: sums.Totals | None  # of the others
    total: Derivatives


class PropagatedObjective(MixedObjective):
    """Expectation propagation, made exact enough once the maximum is near.

    At first every subject is trusted. `refine` then has the subjects with the largest error
    indicators integrated, and the next largest corrected, until the error budget is met. With no
    censored rows that are correlated, the pass is exact from the start.

    Questions away from the maximum go to the objective that `make_exact` gives, through `fork`.
    """

    is_local = True

    def __init__(
        self,
        everyone: Partitions[Propagator],
        facts: ModelFacts,
        options: ObjectiveOptions,
        make_exact: Callable[[], MixedObjective],
    ) -> None:
        super().__init__(facts, options)
        self.everyone = everyone
        self.information_step = EXACT_STEP if facts.is_closed_form else ROUGH_STEP
        self.roughness = ROUGHNESS
        self.may_refine = not facts.is_closed_form
        self.refinement: Refinement | None = None
        self._make_exact = make_exact
        self._exact: MixedObjective | None = None
        self._last: Evaluation | None = None
        self._measured: tuple[Floats, Floats] | None = None  # parameters, and Jm there
        self._restricted: tuple[Evaluation, Sums] | None = None
        # The integrated subjects' Hessian, which their passes give only for the fixed effects.
        self._integrated_hessian: Floats = np.empty((0, 0))

    def afresh(self, may_refine: bool = True) -> Self:
        """A copy for another run, which trusts every subject again."""
        twin = copy.copy(self)
        twin.reml = copy.copy(self.reml)
        twin.may_refine = may_refine and not self.facts.is_closed_form
        if self.refinement:
            twin.refinement = twin._last = None
            twin.roughness = ROUGHNESS
        return twin

    @property
    def name(self) -> str:
        return "closed form" if self.facts.is_closed_form else "expectation propagation"

    @property
    def error(self) -> float:
        return self.refinement.error if self.refinement else 0.0

    @property
    def correction(self) -> Correction | None:
        return self.refinement.correction if self.refinement else None

    @property
    def n_integrated(self) -> float:
        return self.refinement.n_exact if self.refinement else 0

    def shortfall(self, tol: float) -> str | None:
        return self.budget.shortfall(self.error, 0.0, tol)

    def _at(self, params: Floats) -> Evaluation:
        last = self._last
        if last and (params is last.params or abs(params - last.params).max() < SAME_PARAMETERS):
            return last
        self.options.passes["closed_form" if self.facts.is_closed_form else "propagation"] += 1
        subjects = self.refinement.propagated if self.refinement else self.everyone
        self._last = self._completed(params, subjects.add(Propagator.evaluate, params))
        return self._last

    def _completed(self, params: Floats, propagated: Derivatives) -> Evaluation:
        """Adds the correction and the integrated subjects to a pass over the others."""
        refinement, p = self.refinement, self.facts.n_fixed
        if refinement is None or refinement.correction is None:
            return Evaluation(params, propagated, None, propagated)
        value, score = refinement.correction.at(params)
        value += propagated.value
        score += propagated.score
        outer, expected = propagated.outer, propagated.expected
        observed = propagated.observed.copy()
        observed[:p, :p] += refinement.added_information
        integrated = None
        if refinement.integrated:
            self.options.passes["integration"] += 1
            integrated = refinement.integrated.at(params, sums.FULL)
            self._integrated_hessian[:p, :p] = integrated.matrices[1, :p, :p]
            value += integrated.loglike
            score += integrated.score
            outer = outer + integrated.matrices[0]
            expected = expected + integrated.matrices[1]
            observed += self._integrated_hessian
        total = Derivatives(value, score, outer, observed, expected, propagated.changes)
        return Evaluation(params, propagated, integrated, total)

    def value(self, params: Floats) -> float:
        found = self._at(params)
        if not math.isfinite(found.total.score.dot(found.total.observed[0])):
            return -math.inf
        if self.reml is None:
            return found.total.value
        if self.reml.held_at is None:
            self._hold(found)
        return found.total.value + self.reml.at(self._measured_information(found)).value

    def scores(self, params: Floats, robust: bool = False) -> Sums:
        found = self._at(params)
        total = found.total
        # Condensed subjects are not the real ones, so their scores' products mean nothing.
        outer = total.outer if self.facts.is_censored else total.outer * math.nan
        plain = Sums(total.score, outer, total.expected, total.observed)
        if self.reml is None:
            return plain
        if self._restricted is None or self._restricted[0] is not found:
            self._restricted = found, self._with_reml(found, plain)
        return self._restricted[1]

    def _measured_information(self, found: Evaluation) -> Floats:
        p = self.facts.n_fixed
        if not self.facts.is_censored:
            return found.total.observed[:p, :p]
        if self._measured is None or self._measured[0] is not found.params:
            information = self.everyone.add(Propagator.information, found.params, MEASURED_ONLY)
            self._measured = found.params, information
        return self._measured[1]

    def _hold(self, found: Evaluation) -> None:
        assert self.reml is not None
        p = self.facts.n_fixed
        self.reml.hold(
            found.params,
            found.total.observed[:p, :p],
            self._measured_information(found),
            found.total.expected,
        )

    def _with_reml(self, found: Evaluation, plain: Sums) -> Sums:
        """Every pass gives the censored rows' information, so it is held anew at each iterate."""
        assert self.reml is not None
        p = self.facts.n_fixed
        self._hold(found)
        value, root = self.reml.at(self._measured_information(found))
        term = self.everyone.add(Propagator.reml_derivatives, found.params, root)
        changes = term.changes.reshape(-1, p * p)
        hessian = found.total.observed + term.observed
        hessian[p:, p:] -= changes @ changes.T / 2
        score = plain.score + term.score
        return plain._replace(score=score, hessian=hessian, value=found.total.value + value)

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        if not (self.may_refine and criterion < max(CORRECT_FROM * self.budget.size_factor, tol)):
            return False
        if self.refinement:
            move = params - self.refinement.params
            distance = move.dot(self._at(params).total.expected).dot(move)
            if distance < CORRECTION_REACH * self.budget.size_factor:
                return False
            self.refinement = self._last = None
        found = self._at(params)
        refiner = Refiner(
            self.everyone,
            self.budget,
            found.params,
            found.total,
            self.facts.n_fixed,
            bool(self.reml),
        )
        self.refinement = refinement = refiner.refinement()
        self.options.passes["correction"] += 1
        # An integral's score is not quite its value's slope, and the scores should decide.
        self.roughness = ROUGHNESS + refinement.error
        propagated = found.total
        if refinement.integrated:
            propagated = refinement.propagated.add(Propagator.evaluate, found.params)
            self._integrated_hessian = found.total.observed - propagated.observed
        self._last = self._completed(found.params, propagated)
        return refinement.correction is not None

    def hessian(self, params: Floats, neighbours: Callable[[Mask], Floats]) -> Hessian:
        """The integrated subjects' part is measured by differences of their scores."""
        found = self._at(params)
        part = self._measure_integrated(found, neighbours) if found.integrated else None
        matrix = self.scores(found.params).hessian
        assert matrix is not None
        return Hessian(matrix, part.error_in(matrix) if part else 0.0)

    def _measure_integrated(
        self, found: Evaluation, neighbours: Callable[[Mask], Floats]
    ) -> Completed:
        """Later steps use the result too."""
        assert self.refinement and self.refinement.integrated and found.integrated
        is_fixed_effect = np.arange(len(found.params)) < self.facts.n_fixed
        points = neighbours(~is_fixed_effect)
        self.options.passes["integration"] += len(points)
        scores = [self.refinement.integrated.at(there, sums.SCORE).score for there in points]
        falls = found.integrated.score - np.reshape(scores, points.shape)
        part = completed(self._integrated_hessian, is_fixed_effect, points - found.params, falls)
        observed = found.total.observed + part.matrix - self._integrated_hessian
        self._integrated_hessian = part.matrix
        self._last = found._replace(total=found.total._replace(observed=observed))
        return part

    def linear_information(self, params: Floats) -> Floats:
        """With every subject trusted, and the factors settled enough for differences."""
        return self.everyone.add(Propagator.information, params, FACTOR_TOLERANCE / 10)

    def fork(self) -> Objective:
        if self._exact is None:
            assert self._last is not None
            self._exact = self._make_exact()
            with np.errstate(all="ignore"):
                self._exact.refine(self._last.params, 0.0, Settings.tol)
        return self._exact.fork()

    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        return self.fork().differences(stencil, robust)

    def describe_failure(self, params: Floats) -> str:
        return ""
