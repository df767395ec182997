"""One process's share of a likelihood: its subjects, and the plans of their integrals."""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from rvs_fast.engine.objectives.base import Differences, Stencil, stencil_scores
from rvs_fast.engine.objectives.fused import NO_WEIGHTS
from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.errors import listing
from rvs_fast.kernels import sums
from rvs_fast.kernels.backend import kernels
from rvs_fast.mixed.likelihood.subjects import Subjects
from rvs_fast.support.arrays import Floats, Integers, Labels
from rvs_fast.support.threads import ChunkKernel, chunk_edges, run_chunks


class Tolerances(NamedTuple):
    """For one subject's integral. With both, a pass revises the plans. With the lattice's alone,
    it gives what finer lattices add. With neither, it follows the plans."""

    rule: float
    lattice: float


FROZEN = Tolerances(0.0, 0.0)
ROUGHER_PLAN = 10  # than its correction, so that it costs a small share of that


class QuadraturePlan(NamedTuple):
    """A re-planning of every subject's integral, with tolerances for one subject."""

    params: Floats
    rule_tolerance: float
    lattice_tolerance: float

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.rule_tolerance, self.lattice_tolerance)

    @property
    def in_two_passes(self) -> tuple[Tolerances, Tolerances]:
        """A rougher plan, and its correction to these tolerances. A plan alone may fall short of
        them, since its lattices are limited in size."""
        rough = Tolerances(self.rule_tolerance, ROUGHER_PLAN * self.lattice_tolerance)
        return rough, Tolerances(0.0, self.lattice_tolerance)


QuadraturePlans = tuple[QuadraturePlan, ...]


class Request(NamedTuple):
    """What a kernel is asked for in one pass, in the order of its arguments."""

    weights: Floats
    rule_tolerance: float
    lattice_tolerance: float
    wanted: int
    values: Floats  # receives each subject's
    sums: Floats  # receives a row for each chunk


class Evaluator(ABC):
    """Runs a kernel over one process's subjects, in chunks that threads share.

    The plans follow from the list of revisions alone, so a copy rebuilt after a worker's death
    catches up and gives the same answers.
    """

    state: tuple[str, ...]  # the arrays that hold the plans
    module = staticmethod(kernels)

    def __init__(self, subjects: Subjects, threads: int, weights: Floats | None) -> None:
        count = len(subjects.labels)
        self.subjects = subjects
        self.threads = threads
        self.weights = weights
        self.size = len(subjects.layout.names)
        self.lanes = self.module().lanes()
        self.applied = 0  # how many of the revisions the plans follow
        self.values: Floats = np.zeros(count)  # each subject's, from the last pass
        # Each chunk has square matrices of its own, so it must be worth them.
        least_chunk = max(16 if count > 64 else 2, self.size**2 // 32)
        self.edges = chunk_edges(count, least_chunk, self.size)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Copies the plans: a fork needs its own, and unpickled ones may be read-only."""
        vars(self).update(state, **{name: np.array(state[name]) for name in self.state})
        self.lanes = self.module().lanes()

    def __sizeof__(self) -> int:
        return self.subjects.__sizeof__()

    def fork(self) -> Self:
        return copy.copy(self)

    def unweighted(self) -> Self:
        twin = self.fork()
        twin.weights = None
        return twin

    @abstractmethod
    def task(self, params: Floats, edges: Integers, request: Request) -> ChunkKernel:
        """The kernel's call, less the chunks that it is to do."""

    def run(
        self,
        params: Floats,
        wanted: int,
        tolerances: Tolerances = FROZEN,
        edges: Integers | None = None,
    ) -> Floats:
        """A row of sums for each chunk."""
        edges = self.edges if edges is None else edges
        found = np.zeros((len(edges) - 1, sums.length(self.size, wanted, self.lanes)))
        weights = NO_WEIGHTS if self.weights is None else self.weights
        self.values = np.empty(len(self.values))
        request = Request(weights, *tolerances, wanted, self.values, found)
        run_chunks(self.task(params, edges, request), len(found), self.threads)
        return found

    def _totals(self, params: Floats, wanted: int, tolerances: Tolerances = FROZEN) -> sums.Totals:
        found = self.run(params, wanted | sums.TOTALS_ONLY, tolerances)
        return sums.unpack(np.add.reduce(found), self.size, self.lanes)

    def catch_up(self, revisions: QuadraturePlans) -> None:
        for revision in revisions[self.applied :]:
            self.run(revision.params, sums.VALUES, revision.tolerances)
            self.applied += 1

    def revise(self, revisions: QuadraturePlans, wanted: int) -> sums.Totals:
        self.catch_up(revisions[:-1])
        totals = self._totals(revisions[-1].params, wanted, revisions[-1].tolerances)
        self.applied = len(revisions)
        return totals

    def evaluate(self, revisions: QuadraturePlans, params: Floats, wanted: int) -> sums.Totals:
        self.catch_up(revisions)
        return self._totals(params, wanted)

    def correct(
        self, revisions: QuadraturePlans, params: Floats, tolerance: float, wanted: int = sums.SCORE
    ) -> sums.Totals:
        """What lattices within this tolerance add to the planned ones' value and score."""
        self.catch_up(revisions)
        return self._totals(params, wanted, Tolerances(0.0, tolerance))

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

    def subject_values(self, goal: QuadraturePlan, log_scale: float) -> tuple[Labels, Floats]:
        """Labels, and log-likelihoods in the response's own units."""
        values = -log_scale * self.subjects.n_measured
        for tolerances in goal.in_two_passes:
            self.run(goal.params, sums.VALUES, tolerances)
            values += self.values
        return self.subjects.labels, np.where(np.isnan(values), -math.inf, values)

    def subject_scores(self, goal: QuadraturePlan) -> tuple[Labels, Floats]:
        each = np.arange(len(self.values) + 1)
        planned, added = (
            self.run(goal.params, sums.SCORE, own, each) for own in goal.in_two_passes
        )
        return self.subjects.labels, (planned + added)[:, sums.HEAD : sums.HEAD + self.size]


Evaluators = Partitions[Evaluator]
