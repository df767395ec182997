"""Merges each subject's observations and other records into one list, in the order of time."""

from typing import Any, NamedTuple

import numpy as np

from rvs_fast.mixed.equations.doses import DoseRecords
from rvs_fast.support.arrays import Floats, Integers

SAME_TIME = 1e-12  # relative; a dose at 0.1 + 0.2 coincides with an observation at 0.3


class Events(NamedTuple):
    """src/rvs_fast/curves/curves.pxi explains them."""

    starts: Integers
    time: Floats
    row: Integers
    source: Integers
    state: Integers
    amount: Floats
    rate: Floats
    columns: Floats


def merge_events(
    subject: Integers, time: Floats, columns: Floats, other: DoseRecords | None, switches: list[Any]
) -> Events:
    """`columns` has the observations' rows, and then those of the other records' sources."""
    count, zeros = len(subject), np.zeros(len(subject))
    rows = np.arange(count)
    parts: list[tuple[Any, ...]] = [
        (subject, time, ranks_among_ties(subject, time) + 0.5, rows, rows, zeros, zeros, zeros)
    ]
    if other is not None:
        source = np.where(other.source < 0, -1, other.source + count)
        none = np.full(len(source), -1)
        parts.append((*other[:3], none, source, other.state, other.amount, other.rate))
    for kind, value in switches:  # the solver stops there, and so meets no jump within a step
        at = columns[:count, value] if kind == "column" else zeros + value
        own, at = np.unique([subject[at > 0], at[at > 0]], axis=1)
        parts.append((own, at, 0 * at, 0 * at - 1, 0 * at - 1, 0 * at, 0 * at, 0 * at))
    table = np.hstack([np.array(part, float) for part in parts])
    table = table[:, np.lexsort(table[[1, 0]])]
    apart = np.append(True, np.abs(np.diff(table[1])) > SAME_TIME * np.abs(table[1, 1:]))
    table[1] = table[1, _latest(apart)]
    table = table[:, np.lexsort(table[2::-1])]
    last = np.zeros(subject.max() + 1, np.int64)
    last[table[0, table[3] >= 0].astype(int)] = np.flatnonzero(table[3] >= 0)
    table = np.ascontiguousarray(table[:, np.arange(table.shape[1]) <= last[table[0].astype(int)]])
    owner, row, source, state = table[[0, 3, 4, 5]].astype(np.int64)
    starts = np.append(0, np.cumsum(np.bincount(owner)))
    known = np.flatnonzero(source >= 0)
    first = known[np.searchsorted(known, starts[:-1])]
    source = source[np.maximum(_latest(source >= 0), first[owner])]
    changes = np.append(True, (columns[source[1:]] != columns[source[:-1]]).any(axis=1))
    return Events(
        starts, table[1], row, source[_latest(changes)], state, table[6], table[7], columns.ravel()
    )


def ranks_among_ties(subject: Integers, time: Floats, counted: Any = True) -> Floats:
    """How many earlier rows that are `counted` have the same subject and time."""
    order = np.lexsort((time, subject))
    counts = np.broadcast_to(counted, len(order))[order] * 1.0
    before = np.cumsum(counts) - counts
    begins = (np.diff(subject[order], prepend=-1) != 0) | (np.diff(time[order], prepend=0) != 0)
    ranks = np.empty(len(order))
    ranks[order] = before - before[_latest(begins)]
    return ranks


def _latest(marked: Any) -> Integers:
    """The last marked place, up to each."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))
