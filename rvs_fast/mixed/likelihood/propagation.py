"""One process's share of a linear model's likelihood, by expectation propagation."""

import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from rvs_fast.engine.objectives.fused import NO_WEIGHTS
from rvs_fast.kernels import sums
from rvs_fast.kernels.backend import lane_kernels
from rvs_fast.mixed.likelihood.condensing import is_projectable
from rvs_fast.mixed.likelihood.subjects import Subjects
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.threads import MOST_CHUNKS, MOST_SUMS, run_chunks

# A subject costs the cube of its rows, and beyond these the filter is the faster.
MOST_ROWS, MOST_SLOPES, MOST_PARAMETERS = 60, 200_000, 300
LEAST_CHUNK = 128  # subjects
SITE_TOLERANCE = 3e-3  # a sweep that moves the sites less leaves them far closer than this
MEASURED_ONLY = 0.0
TABLE_STEP = 1e-6
DOUBTS = 2.0 ** np.arange(-30, 0.1, 0.25)  # the edges of a histogram that shards can add up


class Derivatives(NamedTuple):
    """Sums over subjects, which add up over shards."""

    value: float
    score: Floats
    outer: Floats  # the scores' products
    observed: Floats  # minus the Hessian
    expected: Floats
    changes: Floats  # for REML's term: minus the slopes of the whitened information


def fits_the_lanes(data: Subjects, is_censored: bool) -> bool:
    layout, sizes = data.layout, data.starts[1:] - data.starts[:-1]
    longest, count = int(sizes.max(initial=0)), len(layout.names)
    if is_projectable(data) and not is_censored:
        longest = longest if sizes.sum() <= layout.n_random * len(sizes) else layout.n_random
    slopes = (count - layout.n_fixed) * max(longest, layout.n_fixed) ** 2
    return longest <= MOST_ROWS and slopes <= MOST_SLOPES and count <= MOST_PARAMETERS


class Propagator:
    """It keeps nothing that an answer depends on, so a copy rebuilt on a cluster agrees with it."""

    def __init__(self, subjects: Subjects, threads: int, weights: Floats | None) -> None:
        self.subjects, self.weights = subjects, weights
        self.threads, self.chosen = threads, self.subjects.by_shape
        if self.weights is not None:
            self.chosen = self.chosen[self.weights[self.chosen] > 0]
        self._doubts: tuple[bytes, Floats] = b"", NO_WEIGHTS

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __sizeof__(self) -> int:
        return self.subjects.__sizeof__()

    @cached_property
    def kernel(self) -> Any:
        weights = NO_WEIGHTS if self.weights is None else self.weights
        return lane_kernels().Subjects(*self.subjects.for_kernels, weights)

    def _run(
        self, params: Floats, wanted: int, tolerance: float, root: Floats | None = None
    ) -> tuple[Derivatives, Floats]:
        data, m, p = self.subjects, len(params), self.subjects.layout.n_fixed
        end, doubts = 1 + m + 3 * m * m, np.zeros(len(data.labels))
        width = end + (root is not None) * (m - p) * p * p
        most = min(MOST_CHUNKS, max(MOST_SUMS // width, 2))
        size = LEAST_CHUNK * (1 + len(self.chosen) // (LEAST_CHUNK * most))
        out = np.zeros((max(-(-len(self.chosen) // size), 1), width))
        table = data.table(params)
        is_bent = table is not None and wanted & sums.SCORE and not data.layout.is_linear
        by_pair = np.zeros(len(data.pair_index)) if is_bent else None
        task = partial(self.kernel.evaluate, params, table, self.chosen, size, wanted, tolerance)
        run_chunks(partial(task, root, doubts, by_pair, out), len(out), self.threads)
        flat = out[0] if len(out) == 1 else out.sum(axis=0)
        matrices = flat[1 + m : end].reshape(3, m, m)
        found = Derivatives(flat.item(0), flat[1 : 1 + m], *matrices, flat[end:])  # type: ignore[call-arg]
        if by_pair is not None:
            place = data.layout.places[1]
            found.observed[place, place] -= _table_bends(data, params, by_pair)
        return found, doubts

    def evaluate(self, params: Floats) -> Derivatives:
        found, doubts = self._run(params, sums.SCORE | sums.OUTER, SITE_TOLERANCE)
        self._doubts = params.tobytes(), doubts
        return found

    def information(self, params: Floats, tolerance: float) -> Floats:
        """Minus the Hessian in the fixed effects."""
        p = self.subjects.layout.n_fixed
        return self._run(params, sums.VALUES, tolerance)[0].observed[:p, :p]

    def reml_term(self, params: Floats, root: Floats) -> Derivatives:
        """`root` is the inverse of the lower Cholesky factor of all information."""
        return self._run(params, sums.SCORE, MEASURED_ONLY, root)[0]

    def doubts(self, params: Floats) -> Floats:
        """The size of each subject's correction, of which its error is a small share."""
        if self._doubts[0] != params.tobytes():
            self.evaluate(params)
        return self._doubts[1]

    def doubt_histogram(self, params: Floats) -> Floats:
        """The sum of the doubts in each bin, and the number of subjects."""
        doubts, size = self.doubts(params), len(DOUBTS) + 1
        bins = np.searchsorted(DOUBTS, doubts)
        weighted = doubts if self.weights is None else doubts * self.weights
        return np.array([np.bincount(bins, weighted, size), np.bincount(bins, self.weights, size)])

    def in_doubt(self, params: Floats, low: float, high: float) -> Integers:
        doubts = self.doubts(params)[self.chosen]
        return self.chosen[(doubts > low) & (doubts <= high)]

    def part(self, params: Floats, low: float, high: float) -> Self:
        """Of the subjects whose doubts lie between these."""
        twin = copy.copy(self)
        twin.kernel, twin.chosen = self.kernel, self.in_doubt(params, low, high)
        return twin


def _table_bends(data: Subjects, params: Floats, by_pair: Floats) -> Floats:
    """The part of the Hessian that comes from a table's second derivatives, by differences."""
    place, by_key = data.layout.places[1], np.bincount(data.pair_index, by_pair, len(data.keys))

    def score(at: Floats) -> Any:
        table = data.table(at)
        assert table is not None
        slopes = (table.slopes * by_key[:, None]).ravel()
        return np.bincount(table.places.ravel(), slopes, place.stop - place.start)

    steps = TABLE_STEP * np.maximum(np.abs(params), 0.01)
    moved = np.array([score(params + move) for move in np.diag(steps)[place]])
    bends = (moved - score(params)) / steps[place, None]
    return (bends + bends.T) / 2
