"""One process's share of a likelihood: its subjects, and the plans of their integrals."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rvs_fast.engine.objectives.base import Differences, Stencil, stencil_scores
from rvs_fast.engine.objectives.fused import NO_WEIGHTS
from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.errors import listing
from rvs_fast.kernels import sums
from rvs_fast.kernels.backend import kernels
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.threads import ChunkKernel, chunk_edges, run_chunks

FROZEN = (0.0, 0.0)


class QuadraturePlan(NamedTuple):
    """A re-planning of every subject's integral, with tolerances for one subject."""

    params: Floats
    rule_tolerance: float
    lattice_tolerance: float


QuadraturePlans = tuple[QuadraturePlan, ...]


class Evaluator(ABC):
    """The plans follow from the list of revisions alone, so a copy rebuilt after a worker's
    death catches up and gives the same answers."""

    values: Floats  # each subject's, from the last pass
    state: tuple[str, ...]  # the arrays that hold the plans
    module = staticmethod(kernels)

    def __init__(self, subjects: Any, threads: int, weights: Floats | None) -> None:
        self.subjects, self.threads, self.weights = subjects, threads, weights
        self.size, count = len(subjects.layout.names), len(subjects.labels)
        self.applied, self.values, self.lanes = 0, np.zeros(count), self.module().lanes()
        # Each chunk has square matrices of its own, so it must be worth them.
        self.edges = chunk_edges(count, max(16 if count > 64 else 2, self.size**2 // 32), self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copies the plans: a fork needs its own, and unpickled ones may be read-only."""
        vars(self).update(state, **{name: np.array(state[name]) for name in self.state})
        self.lanes = self.module().lanes()

    def __sizeof__(self) -> int:
        return int(self.subjects.__sizeof__())

    def fork(self) -> Self:
        return copy.copy(self)

    def unweighted(self) -> Self:
        twin = self.fork()
        twin.weights = None
        return twin

    @abstractmethod
    def task(self, params: Floats, edges: Integers, *request: Any) -> ChunkKernel:
        """`request` is the weights, the tolerances, what is wanted, and room for values and
        sums."""

    def run(
        self, params: Floats, wanted: int, tolerances: Any = FROZEN, edges: Any = None
    ) -> Floats:
        """A row of sums for each chunk."""
        edges = self.edges if edges is None else edges
        found = np.zeros((len(edges) - 1, sums.length(self.size, wanted, self.lanes)))
        weights = NO_WEIGHTS if self.weights is None else self.weights
        self.values = np.empty(len(self.values))
        task = self.task(params, edges, weights, *tolerances, wanted, self.values, found)
        run_chunks(task, len(found), self.threads)
        return found

    def _totals(self, params: Floats, wanted: int, tolerances: Any = FROZEN) -> sums.Totals:
        found = self.run(params, wanted | sums.TOTALS_ONLY, tolerances)
        return sums.unpack(np.add.reduce(found), self.size, self.lanes)

    def catch_up(self, revisions: QuadraturePlans) -> None:
        for revision in revisions[self.applied :]:
            self.run(revision.params, sums.VALUES, revision[1:])
            self.applied += 1

    def revise(self, revisions: QuadraturePlans, wanted: int) -> sums.Totals:
        self.catch_up(revisions[:-1])
        totals = self._totals(revisions[-1].params, wanted, revisions[-1][1:])
        self.applied = len(revisions)
        return totals

    def evaluate(self, revisions: QuadraturePlans, params: Floats, wanted: int) -> sums.Totals:
        self.catch_up(revisions)
        return self._totals(params, wanted)

    def correct(self, revisions: QuadraturePlans, params: Floats, tolerance: float) -> sums.Totals:
        """What lattices within this tolerance add to the planned ones' value and score."""
        self.catch_up(revisions)
        return self._totals(params, sums.SCORE, (0.0, tolerance))

    def differences(
        self, revisions: QuadraturePlans, stencil: Stencil, squared: bool
    ) -> Differences:
        self.catch_up(revisions)

        def values(params: Floats) -> Floats:
            self.run(params, sums.VALUES)
            return self.values

        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        points = stencil.points.reshape(-1, self.size)
        scores, squares = stencil_scores(
            stencil, values(stencil.centre), map(values, points), weights
        )
        weighted = scores * weights
        return Differences(
            weighted.sum(axis=1), weighted @ (weighted if squared else scores).T, squares
        )

    def failures(self, revisions: QuadraturePlans, params: Floats) -> str:
        self.catch_up(revisions)
        self.run(params, sums.VALUES)
        return listing(
            f"subject {label}" for label in self.subjects.labels[~np.isfinite(self.values)]
        )

    def subject_values(
        self, revision: QuadraturePlan, log_scale: float
    ) -> tuple[NDArray[Any], Floats]:
        """Labels, and log-likelihoods in the response's own units."""
        self.run(revision.params, sums.VALUES, revision[1:])
        values = self.values - log_scale * self.subjects.n_measured
        return self.subjects.labels, np.where(np.isnan(values), -math.inf, values)

    def subject_scores(self, revision: QuadraturePlan) -> tuple[NDArray[Any], Floats]:
        found = self.run(revision.params, sums.SCORE, revision[1:], np.arange(len(self.values) + 1))
        return self.subjects.labels, found[:, sums.HEAD : sums.HEAD + self.size]


Evaluators = Partitions[Evaluator]
