"""The exact objective of a linear model: its curvature, and its use of REML's term."""

import numpy as np

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.exact import ExactObjective
from rvs_fast.mixed.likelihood.facts import ModelFacts, ObjectiveOptions
from rvs_fast.mixed.likelihood.integrals import PLANNED_LATTICE, Schedule
from rvs_fast.mixed.likelihood.linear_evaluator import LinearEvaluator
from rvs_fast.mixed.likelihood.objective import EXACT_STEP
from rvs_fast.mixed.likelihood.reml import RemlValue
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import is_definite

# The range of the factors that turn the average information into Fisher's. Further out, the ratio
# behind them is no guide.
LEAST_RESCALING = 0.2
MOST_RESCALING = 10.0
# In standard errors, for differences of the information. Shorter ones magnify the rules' errors.
INTEGRATED_STEP = 2e-3
# What an extra step of fineness does to the tolerances. Each about doubles the nodes.
LATTICE_STEP = 0.35
RULE_STEP = 0.1


class LinearObjective(ExactObjective):
    """A linear model by the filter or the dense kernel, with exact integrals.

    Its curvature is exact in the fixed effects. In the covariance parameters it is the average of
    the observed and the expected information, whose costly trace terms cancel.
    """

    knows_linear_part = True

    def __init__(
        self, evaluators: Partitions[LinearEvaluator], facts: ModelFacts, options: ObjectiveOptions
    ) -> None:
        schedule = Schedule(
            lattice=PLANNED_LATTICE * LATTICE_STEP**options.extra_steps,
            rule_share=RULE_STEP**options.extra_steps,
        )
        super().__init__(evaluators, facts, options, None if facts.is_closed_form else schedule)
        self.information_step = EXACT_STEP if facts.is_closed_form else INTEGRATED_STEP
        self._evaluators = evaluators  # for what needs no plan, and so serves the forks too
        self._measured: tuple[bytes, Floats] | None = None

    def curvature(self, totals: sums.Totals) -> Floats:
        """The average information, with the fixed effects' cross terms cut until it is definite."""
        matrix, p = totals.matrices[1].copy(), self.facts.n_fixed
        matrix[p:, p:] /= 2
        for _ in range(2):
            if is_definite(matrix, np.ones(len(matrix), dtype=bool)):
                break
            matrix[p:, :p] /= 2
            matrix[:p, p:] /= 2
        return matrix

    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """Moves the curvature nearer to Fisher's information.

        The average one grows with the residuals, so its steps crawl up to a variance and overshoot
        down to one. Along `variances`, the two differ by exactly the gradient.
        """
        p = self.facts.n_fixed
        image = curvature @ variances
        whole = float(variances @ image)
        if not whole > 0:
            return curvature
        overall = 1 - float(variances @ gradient) / whole
        overall = min(max(overall, LEAST_RESCALING), MOST_RESCALING)
        ratios = np.where(variances * image > 0, 1 - gradient / image, overall)
        ratios[:p] = 1
        scales = np.sqrt(ratios.clip(LEAST_RESCALING, MOST_RESCALING))
        matrix = curvature * scales * scales[:, None]
        # Fisher's has no cross terms, and these mislead as far as the scale is wrong.
        matrix[p:, :p] *= min(overall, 1 / overall) ** 2
        matrix[:p, p:] = matrix[p:, :p].T
        return matrix

    def _measured_information(self, params: Floats) -> Floats:
        key = params.tobytes()
        if self._measured is None or self._measured[0] != key:
            lower = self._evaluators.add(LinearEvaluator.measured_information, params)
            self._measured = key, sums.mirrored(lower)
        return self._measured[1]

    def linear_information(self, params: Floats) -> Floats:
        if self.facts.is_censored:
            return super().linear_information(params)
        return self._measured_information(params)

    def _reml_at(self, params: Floats) -> RemlValue:
        assert self.reml is not None
        return self.reml.at(self._measured_information(params))

    def added_value(self, params: Floats) -> float:
        value = super().added_value(params)
        return value + self._reml_at(params).value if self.reml else value

    def added_score(self, params: Floats) -> Floats | float:
        score = super().added_score(params)
        if not self.reml:
            return score
        root = self._reml_at(params).root
        return score + self._evaluators.add(LinearEvaluator.reml_score, params, root)

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        changed = super().refine(params, criterion, tol)
        if not (self.reml and self.facts.is_censored):
            return changed
        # Finer integrals change the held information too.
        if changed or self._must_hold(params, criterion, tol):
            curvature = self.curvature(
                self.integrals.totals_at(params, sums.SCORE | sums.CURVATURE)
            )
            self.reml.hold(
                params,
                self.linear_information(params),
                self._measured_information(params),
                curvature,
            )
            changed = True
        return changed

    def _must_hold(self, params: Floats, criterion: float, tol: float) -> bool:
        """Near the maximum, REML's held information must be nearer than the maximum is."""
        assert self.reml is not None
        if self.reml.held_at is None:
            return True
        reach = max(self.reml.reach, len(params) * criterion if criterion > tol else 0.0)
        is_near = self.integrals.is_near(criterion, tol)
        return is_near and self.integrals.distance(params, self.reml.held_at) > reach
