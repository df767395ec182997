"""One process's share of a nonlinear or generalised model's likelihood."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvs_fast.kernels.backend import latent_kernels
from rvs_fast.kernels.rules import latent_rules
from rvs_fast.mixed.likelihood.curves import Curves, Response
from rvs_fast.mixed.likelihood.evaluator import Evaluator, QuadraturePlans, Request
from rvs_fast.mixed.likelihood.louis import LouisSums, louis_sums
from rvs_fast.mixed.likelihood.sample import Sample
from rvs_fast.mixed.likelihood.subjects import label_seeds
from rvs_fast.mixed.structures.base import DEGREES
from rvs_fast.support.arrays import Floats, Integers, Mask
from rvs_fast.support.threads import MOST_SUMS, ChunkKernel, run_chunks

if TYPE_CHECKING:
    from rvs_fast._latent_portable import LatentKernel

LEAST_VARIANCE = 1e-9  # that the kernel adds to each effect's
ROUNDING_SHARE = 1e-12  # of a variance; it adds this too, since rounding grows with the variance


class Bound(NamedTuple):
    """A sample in the kernel's form."""

    sample: Sample
    response: Response
    curves: Curves
    lower: Floats
    upper: Floats
    trials: Floats
    places: NDArray[np.int32]  # of each row's own parameters of the family; -1 where it has none
    seeds: NDArray[np.uint64]


def bind(sample: Sample, response: Response) -> Bound:
    scaling, rows = sample.scaling, sample.full_rows().take(sample.order)
    unit, family, layout = scaling.units.response, response.family, scaling.layout
    places = family.places(rows)
    places = np.where(places < 0, -1, places + layout.places[0].stop)
    rows = replace(rows, offset=rows.mean(scaling.offset))
    return Bound(
        sample,
        response,
        response.curves(rows, scaling.fixed, scaling.units.random, unit, written=True),
        rows.lower / unit,
        rows.upper / unit,
        np.ascontiguousarray(family.trials(rows)),
        places.astype(np.int32),
        label_seeds(rows.labels),
    )


def effects_root(cov: Floats, least_variance: float) -> Floats:
    """Cholesky's factor of a covariance that may be singular, padded as in the kernel."""
    return np.linalg.cholesky(cov + np.diag(least_variance + ROUNDING_SHARE * cov.diagonal()))


class IntegratedEvaluator(Evaluator):
    """Subjects of a nonlinear or generalised model. Each one's plan names its rule or its lattice.

    `memory` holds the expansion about each subject's mode, which places its nodes.
    """

    state = ("plans", "memory")
    module = staticmethod(latent_kernels)

    def __init__(
        self, bound: Bound, threads: int, weights: Floats | None = None, extra_steps: int = 0
    ) -> None:
        super().__init__(bound.sample.subjects, threads, weights)
        self.bound = bound
        self.extra_steps = extra_steps
        self.n_random = bound.curves.random.shape[1]
        self.plans = np.zeros(len(bound.seeds), np.int8)
        width = self.module().memory_width(self.n_random, self.size)
        self.memory = np.zeros((len(bound.seeds), width))

    @cached_property
    def kernel(self) -> "LatentKernel":
        bound = self.bound
        family, nonlinear = bound.response.family, bound.response.nonlinear
        plain_curves = bound.curves.without_derivatives() if self.n_random else bound.curves
        return self.module().LatentKernel(
            bound.curves.kernel,
            plain_curves.kernel,
            family.kernel,
            family.code,
            bound.lower,
            bound.upper,
            bound.trials,
            bound.places,
            self.size,
            self._entries(),
            bound.seeds,
            self.plans,
            self.memory,
            latent_rules(self.n_random, self.lanes, self.extra_steps > 0),
            bool(nonlinear and nonlinear.written),
            self.extra_steps,
        )

    def _entries(self) -> Integers:
        """The row, the column and the parameter of each entry of the effects' covariance."""
        layout = self.subjects.layout
        factored = layout.effects.factored
        effects, occasion = self.bound.response.copies(layout.n_random)
        places = factored.matrix(1.0 + np.arange(len(factored.rows)))[np.ix_(effects, effects)]
        places = np.tril(places * (occasion == occasion[:, None]))[: self.n_random]
        own = layout.n_fixed + places[places > 0] - 1
        return np.column_stack([*np.nonzero(places), own]).astype(np.int64, order="C")

    def _table(self, params: Floats) -> Floats:
        return self.bound.response.family.table(params[self.subjects.layout.places[0].stop :])

    def task(self, params: Floats, edges: Integers, request: Request) -> ChunkKernel:
        return partial(self.kernel.evaluate, params, self._table(params), edges, *request)

    def posterior(self, params: Floats, chosen: Integers, level: int) -> tuple[Floats, Floats]:
        """Standard random effects, as subjects by effects by nodes, and the nodes' weights."""
        out = np.full((len(chosen), self.n_random + 1, 2**level), np.nan)
        task = partial(self.kernel.posterior, params, self._table(params), chosen, level, out)
        run_chunks(task, len(chosen), self.threads)
        weights = np.exp(out[:, -1] - out[:, -1].max(axis=1, keepdims=True))
        return out[:, :-1], weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def mean_slopes(self) -> Floats:
        """Subjects by effects by parameters: how each parameter shifts the effects' mean.

        A fixed effect does if it adds to a parameter of the curve that has a random effect.
        """
        curves, p = self.bound.curves, self.subjects.layout.n_fixed
        first = curves.starts[:-1]
        slopes = np.zeros((len(first), self.n_random, self.size))
        for effect, owner in enumerate(curves.owners[p:]):
            own = np.flatnonzero(curves.owners[:p] == owner)
            slopes[:, effect, own] = (
                curves.fixed[first][:, own] / curves.random[first, effect, None]
            )
        return slopes

    def covered_by_louis(self) -> Mask:
        p = self.subjects.layout.n_fixed
        owners = self.bound.curves.owners
        is_covered = np.zeros(self.size, dtype=bool)
        is_covered[:p] = np.isin(owners[:p], owners[p:])
        is_covered[p:] = np.not_equal(self.subjects.layout.kinds[p:], DEGREES)
        return is_covered

    def louis(self, plans: QuadraturePlans, params: Floats, tolerance: float) -> LouisSums:
        self.catch_up(plans)
        q, weights = (
            self.n_random,
            np.ones(len(self.plans)) if self.weights is None else self.weights,
        )
        rows, columns, places = self._entries().T
        cov_slopes = np.zeros((self.size, q, q))
        cov_slopes[places, rows, columns] = cov_slopes[places, columns, rows] = 1
        root = effects_root(np.tensordot(params, cov_slopes, 1), LEAST_VARIANCE)
        n_residual = self.size - self.subjects.layout.places[0].stop
        n_features = (q + 1) * (q + 2) // 2 + n_residual
        counted = np.flatnonzero(weights)
        parts = []
        for chosen in np.array_split(counted, 1 + len(counted) * n_features**2 // MOST_SUMS):
            moments = np.empty((len(chosen), n_features * (n_features + 1) // 2 + n_residual**2))
            task = partial(
                self.kernel.moments,
                params,
                self._table(params),
                chosen,
                tolerance,
                n_residual,
                moments,
            )
            run_chunks(task, len(chosen), self.threads)
            parts.append(
                louis_sums(
                    moments, weights[chosen], root, self.mean_slopes[chosen], cov_slopes, n_residual
                )
            )
        return LouisSums._make(map(sum, zip(*parts, strict=True)))
