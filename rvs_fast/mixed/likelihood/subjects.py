"""Rows in the kernels' form: standardised, and sorted by subject, member and time."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvs_fast.data.rows import Rows
from rvs_fast.errors import InputError
from rvs_fast.limits import MAX_CENSORED, MAX_DENSE_VISITS, MAX_VISITS, MAX_VISITS_TIMES_CENSORED
from rvs_fast.mixed.parameters.layout import Layout
from rvs_fast.mixed.parameters.scaling import BATCH, Scaling, imputed
from rvs_fast.support.arrays import Floats, Integers, Mask, label_text

APART = -1  # the key of two rows that share no process


@dataclass(frozen=True)
class Subjects:
    layout: Layout
    labels: NDArray[Any]
    starts: Integers
    lower: Floats
    upper: Floats
    fixed: Floats
    loadings: Floats  # the random effects' columns, then a Markov process's
    gap: Floats
    noise_group: NDArray[np.int32]
    fresh: NDArray[np.uint8]  # rows that begin a member
    # For a process with a table: each subject's lower triangle, as places among the keys.
    pair_starts: Integers
    pair_index: NDArray[np.int32]
    keys: NDArray[Any]

    def __sizeof__(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    @cached_property
    def seeds(self) -> NDArray[np.uint64]:
        """The lattices' seeds follow the label, so row order, threads and shards cannot change
        them."""
        if (self.n_measured >= np.diff(self.starts)).all():
            return np.zeros(len(self.labels), np.uint64)
        return label_seeds(self.labels)

    @cached_property
    def n_measured(self) -> Integers:
        return np.diff(np.searchsorted(np.flatnonzero(self.lower == self.upper), self.starts))

    def with_values(self, values: Floats) -> "Subjects":
        """A copy, as if each row with a limit had been measured."""
        open_rows = np.isinf(self.lower) & np.isinf(self.upper)
        if not open_rows.any():
            return replace(self, lower=values, upper=values)
        lower, upper = (np.where(open_rows, end, values) for end in (-np.inf, np.inf))
        return replace(self, lower=lower, upper=upper)

    def with_limits_imputed(self) -> "Subjects":
        return self.with_values(imputed(self.lower, self.upper))


def label_seeds(labels: NDArray[Any]) -> NDArray[np.uint64]:
    texts = map(str if labels.dtype.kind in "iu" else label_text, labels.tolist())
    return np.fromiter(
        (zlib.crc32(text.encode(errors="replace")) for text in texts), np.uint64, len(labels)
    )


def standardise(
    rows: Rows, order: Integers, scaling: Scaling, in_process: Mask | None = None
) -> Subjects:
    """`in_process` leaves some rows out of the process, which predictions need."""
    layout, units, count = scaling.layout, scaling.units, len(order)
    markov = layout.process is not None and layout.process.is_markov
    lower, upper, fixed = np.empty(count), np.empty(count), np.empty((count, layout.n_fixed))
    loadings = np.ones((count, layout.n_random + markov))
    for first in range(0, count, BATCH):
        batch = slice(first, first + BATCH)
        part = rows.take(order[batch])
        fitted = part.mean(scaling.offset)
        lower[batch], upper[batch] = (
            (end - fitted) / units.response for end in (part.lower, part.upper)
        )
        fixed[batch] = part.fixed @ scaling.fixed
        loadings[batch, : layout.n_random] = part.random @ units.random
    if markov and in_process is not None:
        loadings[:, -1] = in_process[order]
    starts = np.append(0, np.cumsum(np.bincount(rows.subject, minlength=len(rows.labels))))
    noise = np.empty(0) if rows.noise_group is None else rows.noise_group[order]
    fresh = np.empty(0) if rows.member is None else np.diff(rows.member[order], prepend=-1) != 0
    return Subjects(
        layout,
        rows.labels,
        starts,
        lower,
        upper,
        fixed,
        loadings,
        rows.gaps(order) if markov else np.empty(0),
        noise.astype(np.int32),
        fresh.astype(np.uint8),
        *_pairs(rows, order, starts, None if markov else layout.process, in_process),
    )


def _pairs(
    rows: Rows, order: Integers, starts: Integers, process: Any, in_process: Mask | None
) -> Any:
    if process is None:
        return np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0)
    sizes = np.diff(starts)
    _refuse_over(rows.labels, f"rows under {process.kind}()", sizes, MAX_DENSE_VISITS)
    place = np.arange(len(order)) - np.repeat(starts[:-1], sizes) + 1  # its pairs with earlier rows
    later = np.repeat(np.arange(len(order)), place)
    earlier = later - (np.repeat(np.cumsum(place), place) - 1 - np.arange(len(later)))
    j, k = order[later], order[earlier]
    together = rows.series[j] == rows.series[k]
    together &= True if in_process is None else in_process[j] & in_process[k]
    keys, index = np.unique(
        np.append(APART, np.where(together, process.keys(rows, j, k), APART)), return_inverse=True
    )
    return np.append(0, np.cumsum(sizes * (sizes + 1) // 2)), index[1:].astype(np.int32), keys


def check_sizes(subjects: Subjects) -> Subjects:
    visits = np.diff(subjects.starts)
    censored = visits - subjects.n_measured
    _refuse_over(subjects.labels, "visits", visits, MAX_VISITS)
    _refuse_over(subjects.labels, "censored values", censored, MAX_CENSORED)
    _refuse_over(
        subjects.labels,
        "visits times censored values",
        visits * censored,
        MAX_VISITS_TIMES_CENSORED,
    )
    return subjects


def _refuse_over(labels: NDArray[Any], what: str, sizes: Integers, limit: int) -> None:
    for k in np.flatnonzero(sizes > limit):
        raise InputError(
            f"subject {labels[k]} has {sizes[k]} {what}; the limit is {limit}. "
            "Check that the grouping column identifies subjects"
        )
