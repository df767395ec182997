"""The likelihood of a nonlinear or generalised model: an integral over each subject's effects."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.kernels.backend import latent_kernels
from rvs_fast.kernels.rules import latent_rules
from rvs_fast.mixed.likelihood import pooled
from rvs_fast.mixed.likelihood.curves import Curves, Response
from rvs_fast.mixed.likelihood.evaluator import Evaluator, Evaluators
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.precision import Schedule
from rvs_fast.mixed.likelihood.study import Likelihood, Sample
from rvs_fast.mixed.likelihood.subjects import label_seeds
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.linalg import solve
from rvs_fast.support.threads import ChunkKernel, run_chunks

# A solver's steps jump with the parameters, which shows in differences and in small gains.
SOLVER_STEP, SOLVER_ROUGHNESS = 0.03, 3e-5
MODE_STEP, MODE_ROUGHNESS = 3e-3, 3e-6  # as does the number of steps towards a mode, by less
LONGEST_MOVE = 2.0  # in moderate changes of a parameter
SEARCHED = 40  # subjects, on whom other starts are tried


class Bound(NamedTuple):
    """A sample in the kernel's form."""

    sample: Sample
    response: Response
    curves: Curves
    lower: Floats
    upper: Floats
    trials: Floats
    places: Any
    seeds: Any


def bind(sample: Sample, response: Response) -> Bound:
    scaling, rows = sample.scaling, sample.full_rows().take(sample.order)
    unit, family, layout = scaling.units.response, response.family, scaling.layout
    places = family.places(rows)
    places = np.where(places < 0, -1, places + layout.places[0].stop).astype(np.int32)
    rows = replace(rows, offset=rows.mean(scaling.offset))
    return Bound(
        sample,
        response,
        response.curves(rows, scaling.fixed, scaling.units.random, unit, written=True),
        rows.lower / unit,
        rows.upper / unit,
        np.ascontiguousarray(family.trials(rows)),
        places,
        label_seeds(rows.labels),
    )


class IntegratedEvaluator(Evaluator):
    state = ("plans", "memory")
    module = staticmethod(latent_kernels)

    def __init__(self, bound: Bound, threads: int, weights: Floats | None = None) -> None:
        super().__init__(bound.sample.subjects, threads, weights)
        self.bound, self.n_random = bound, bound.curves.random.shape[1]
        self.plans = np.zeros(len(bound.seeds), np.int8)
        width = self.module().memory_width(self.n_random, self.size)
        self.memory = np.zeros((len(bound.seeds), width))

    @cached_property
    def kernel(self) -> Any:
        bound, module = self.bound, self.module()
        nonlinear = bound.response.nonlinear
        return module.Subjects(
            bound.curves.kernel,
            (bound.curves.without_derivatives() if self.n_random else bound.curves).kernel,
            *(bound.response.family.kernel, bound.response.family.code),
            *(bound.lower, bound.upper, bound.trials, bound.places, self.size),
            *(self._entries(), bound.seeds, self.plans, self.memory),
            latent_rules(self.n_random, self.lanes),
            bool(nonlinear and nonlinear.written),
        )

    def _entries(self) -> Integers:
        """The row, the column and the parameter of each entry of the effects' covariance."""
        layout = self.subjects.layout
        factored, (effects, occasion) = (
            layout.effects.factored,
            self.bound.response.copies(layout.n_random),
        )
        places = factored.matrix(1 + np.arange(len(factored.rows)))[np.ix_(effects, effects)]
        places = np.tril(places * (occasion == occasion[:, None]))[: self.n_random]
        own = layout.n_fixed + places[places > 0] - 1
        return np.column_stack([*np.nonzero(places), own]).astype(np.int64, order="C")

    def _table(self, params: Floats) -> Floats:
        return self.bound.response.family.table(params[self.subjects.layout.places[0].stop :])

    def task(self, params: Floats, edges: Integers, *request: Any) -> ChunkKernel:
        return partial(self.kernel.evaluate, params, self._table(params), edges, *request)

    def posterior(self, params: Floats, chosen: Integers, level: int) -> tuple[Floats, Floats]:
        """Standard random effects, as subjects by effects by nodes, and the nodes' weights."""
        out = np.full((len(chosen), self.n_random + 1, 2**level), np.nan)
        task = partial(self.kernel.posterior, params, self._table(params), chosen, level, out)
        run_chunks(task, len(chosen), self.threads)
        weights = np.exp(out[:, -1] - out[:, -1].max(axis=1, keepdims=True))
        return out[:, :-1], weights / weights.sum(axis=1, keepdims=True)


class IntegratedObjective(ModelObjective):
    """Far from the maximum, the cheapest rule serves unchecked. Its score is not quite its
    slope, so the final rules take over early."""

    schedule, information_step = Schedule(math.inf, 0.05, 0.007, follows=True), 0.03


class NonlinearObjective(IntegratedObjective):
    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """Damped until nothing moves far: beyond lie plateaus, and stiff equations."""
        reach, damped = LONGEST_MOVE * np.maximum(variances, 1), curvature
        damping = np.diag(1e-3 * np.abs(gradient * reach).max() / reach**2)
        for _ in range(8):
            if (np.abs(solve(damped, gradient)) <= reach).all():
                break
            damped, damping = curvature + damping, 3 * damping
        return damped


def _has_solver(bound: Bound) -> bool:
    return bound.curves.program is not None and len(bound.curves.program.jacobian) > 0


def _evaluator(bound: Bound, threads: int, scale: float, draws: Any) -> Evaluator:
    return IntegratedEvaluator(bound, threads, bound.sample.scaled_weights(scale, draws))


def _pooled_evaluator(bound: Bound, scale: float, stride: int) -> Evaluator:
    """Of about one subject in `stride`, chosen by label so that shards agree."""
    weights = bound.sample.scaled_weights(scale, None)
    if stride > 1:
        weights = (bound.seeds // 1024 % stride == 0) * (1.0 if weights is None else weights)
    return IntegratedEvaluator(bound._replace(curves=bound.curves.for_a_start()), 1, weights)


@dataclass(frozen=True)
class IntegratedLikelihood(Likelihood):
    response: Any = None

    @cached_property
    def bound(self) -> Partitions[Bound]:
        return self.samples.derive(bind, self.response)

    @cached_property
    def own_start(self) -> Floats:
        family = self.response.family
        return family.start(sum(self.samples.gather(lambda sample: family.tally(sample.rows))))

    def evaluators(self, threads: int, draws: Floats | None = None) -> Evaluators:
        return self.bound.derive(_evaluator, threads, self.weight_scale, draws)

    def objective(
        self, threads: int, analytic: bool = True, reml: bool = False, draws: Floats | None = None
    ) -> ModelObjective:
        exact = not self.scaling.layout.n_random
        kind = NonlinearObjective if self.response.nonlinear else IntegratedObjective
        objective = kind(self.evaluators(threads, draws), self, analytic, exact)
        if any(self.bound.gather(_has_solver)):
            objective.least_step, objective.solver_roughness = SOLVER_STEP, SOLVER_ROUGHNESS
        elif not exact:
            objective.least_step, objective.solver_roughness = MODE_STEP, MODE_ROUGHNESS
        return objective

    @cached_property
    def guesses(self) -> list[Floats]:
        everyone = some = self.bound.derive(_pooled_evaluator, self.weight_scale, 1)
        if (stride := self.digest.counts.subjects // SEARCHED) > 1 and self.response.nonlinear:
            some = self.bound.derive(_pooled_evaluator, self.weight_scale, stride)
        return pooled.guesses(everyone, some, self.scaling, self.response.nonlinear, self.own_start)
