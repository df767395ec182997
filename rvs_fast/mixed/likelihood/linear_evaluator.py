"""One process's share of a linear model's likelihood, by the filter and exact integrals."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from rvs_fast.engine.objectives.fused import NO_WEIGHTS
from rvs_fast.errors import InputError
from rvs_fast.kernels import sums
from rvs_fast.kernels.backend import kernels
from rvs_fast.kernels.rules import rules_for
from rvs_fast.limits import MAX_CENSORED
from rvs_fast.mixed.likelihood.evaluator import Evaluator
from rvs_fast.mixed.likelihood.subjects import Subjects
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.threads import ChunkKernel, run_chunks


class LinearEvaluator(Evaluator):
    subjects: Subjects
    state: tuple[str, ...] = ("plans", "orders")

    def __init__(self, subjects: Subjects, threads: int, weights: Floats | None = None) -> None:
        super().__init__(subjects, threads, weights)
        self.plans = np.zeros(len(subjects.labels), np.int8)
        self.orders = np.zeros(len(subjects.lower), np.int16)
        self.seeds = subjects.seeds

    @cached_property
    def kernel(self) -> Any:
        data, layout, module = self.subjects, self.subjects.layout, kernels()
        usable = not len(data.fresh) and not len(data.keys)
        rules = rules_for(layout.n_random, layout.process is not None, module.lanes())
        state = self.seeds, self.plans, self.orders, rules if usable else ()
        return module.Subjects(*data.for_kernels, *state)

    def task(self, params: Floats, edges: Integers, *request: Any) -> ChunkKernel:
        return partial(self.kernel.evaluate, params, self.subjects.table(params), edges, *request)

    def restriction(self, params: Floats, root: Floats | None = None) -> Floats:
        """The measured rows' information on the fixed effects; or, with an upper triangular root of
        the inverse of all information, the score of minus half its log-determinant."""
        p = self.subjects.layout.n_fixed
        wide = sums.padded(self.subjects.layout.n_fixed, self.lanes)
        given = np.empty((0, 1)) if root is None else np.pad(root, [(0, 0), (0, wide - p)])
        found = np.zeros((len(self.edges) - 1, p * wide if root is None else self.size))
        weights, table = (
            NO_WEIGHTS if self.weights is None else self.weights,
            self.subjects.table(params),
        )
        given = np.ascontiguousarray(given)
        run_chunks(
            partial(self.kernel.restriction, params, table, self.edges, weights, given, found),
            len(found),
            self.threads,
        )
        return found.sum(axis=0).reshape(p, wide)[:, :p] if root is None else found.sum(axis=0)

    def describe_rows(self, params: Floats, draw: bool) -> Floats:
        """Two numbers a row, as the kernel of that name explains."""
        self._refuse_huge_sites()
        out = np.full((len(self.orders), 2), np.nan)
        task = partial(
            self.kernel.describe_rows, params, self.subjects.table(params), self.edges, draw, out
        )
        run_chunks(task, len(self.edges) - 1, self.threads)
        return out

    def _refuse_huge_sites(self) -> None:
        data = self.subjects
        hidden = np.flatnonzero(
            (data.lower != data.upper) & ~(np.isinf(data.lower) & np.isinf(data.upper))
        )
        for k in np.flatnonzero(np.diff(np.searchsorted(hidden, data.starts)) > MAX_CENSORED):
            raise InputError(
                f"site {data.labels[k]} has over {MAX_CENSORED} censored values, too many for "
                "conditional means and residuals; estimates and population predictions still work"
            )
