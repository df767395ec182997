"""The likelihood of a nonlinear or generalised model: an integral over each subject's effects."""

from dataclasses import dataclass, field
from functools import cached_property

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.mixed.likelihood.base import Likelihood
from rvs_fast.mixed.likelihood.curves import Response
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators
from rvs_fast.mixed.likelihood.exact import ExactObjective
from rvs_fast.mixed.likelihood.facts import ObjectiveOptions
from rvs_fast.mixed.likelihood.integrated_evaluator import Bound, IntegratedEvaluator, bind
from rvs_fast.mixed.likelihood.integrated_objective import (
    MODE_ROUGHNESS,
    MODE_STEP,
    SOLVER_ROUGHNESS,
    SOLVER_STEP,
    GeneralizedObjective,
    NonlinearObjective,
)
from rvs_fast.support.arrays import Floats


def _has_solver(bound: Bound) -> bool:
    return bound.curves.program is not None and len(bound.curves.program.jacobian) > 0


def _evaluator(bound: Bound, options: ObjectiveOptions, scale: float) -> Evaluator:
    weights = bound.sample.scaled_weights(scale, options.draws)
    return IntegratedEvaluator(bound, options.threads, weights, options.extra_steps)


@dataclass(frozen=True)
class IntegratedLikelihood(Likelihood):
    """Rows that are independent given their subject's normal random effects."""

    response: Response = field(kw_only=True)

    @cached_property
    def bound(self) -> Partitions[Bound]:
        return self.samples.derive(bind, self.response)

    @cached_property
    def own_start(self) -> Floats:
        """Starting values for the family's own parameters."""
        family = self.response.family
        return family.start(self.samples.add(lambda sample: family.tally(sample.rows)))

    def refuse_if_hopeless(self) -> None:
        self.own_start  # noqa: B018  (refuses an empty category now, and not at the fit)

    def evaluators(self, threads: int, draws: Floats | None = None) -> Evaluators:
        options = ObjectiveOptions(threads, draws=draws)
        return self.bound.derive(_evaluator, options, self.weight_scale)

    def objective(self, options: ObjectiveOptions) -> ExactObjective:
        layout = self.scaling.layout
        kind = NonlinearObjective if self.response.nonlinear else GeneralizedObjective
        evaluators = self.bound.derive(_evaluator, options, self.weight_scale)
        objective = kind(evaluators, self.facts, options, layout)
        if any(self.bound.gather(_has_solver)):
            objective.least_step = SOLVER_STEP
            objective.solver_roughness = SOLVER_ROUGHNESS
        elif layout.n_random:
            objective.least_step = MODE_STEP
            objective.solver_roughness = MODE_ROUGHNESS
        return objective
