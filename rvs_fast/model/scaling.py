"""Standardised units for the kernels, so that the user's units and origins cannot matter.

The scaling follows from a small digest of the rows, and digests of shards merge.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.arrays import Floats, Integers
from rvs_fast.errors import InputError, listing
from rvs_fast.model.design import Layout, Rows

BATCH = 2**16  # rows at a time, to keep temporary arrays small
COLLINEAR = 1e-11


class Counts(NamedTuple):
    subjects: int
    rows: int
    measured: int
    left: int
    right: int
    interval: int
    dropped: int = 0


class Digest(NamedTuple):
    counts: Counts
    fixed_root: Floats  # R of the QR factorisation of [X, imputed response]
    random_root: Floats  # likewise, of [Z, 1]
    n_gaps: int  # between a subject's distinct times
    total_gap: float
    shortest_gap: float


def imputed(lower: Floats, upper: Floats) -> Floats:
    """The limit of a censored value, or an interval's middle; 0 where there is no limit."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    total = np.where(has_lower, lower, 0) + np.where(has_upper, upper, 0)
    return np.where(has_lower & has_upper, total / 2, total)


def sorted_order(rows: Rows) -> Integers:
    """By subject, then time."""
    if rows.time is None:
        return np.argsort(rows.subject, kind="stable")
    return np.lexsort((rows.time, rows.subject))


def sorted_gaps(time: Floats, subject: Integers) -> Floats:
    gaps = np.diff(time, prepend=time[:1])
    gaps[1:][subject[1:] != subject[:-1]] = 0
    return gaps


def _root(blocks: Sequence[Floats]) -> Floats:
    size = blocks[0].shape[1]
    root: Any = np.linalg.qr(np.vstack([np.zeros((size, size)), *blocks]), mode="r")
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]


def digest(rows: Rows, order: Integers, dropped: int = 0) -> Digest:
    has_lower, has_upper = np.isfinite(rows.lower), np.isfinite(rows.upper)
    measured = rows.lower == rows.upper
    kinds = (
        measured,
        has_upper & ~has_lower,
        has_lower & ~has_upper,
        has_lower & has_upper & ~measured,
    )
    counts = Counts._make([len(rows.labels), len(order), *(int(k.sum()) for k in kinds), dropped])
    batches = [slice(first, first + BATCH) for first in range(0, max(len(order), 1), BATCH)]
    fixed_roots = [
        _root([np.column_stack([rows.fixed[b], imputed(rows.lower[b], rows.upper[b])])])
        for b in batches
    ]
    random_roots = [
        _root([np.insert(rows.random[b], rows.random.shape[1], 1, axis=1)]) for b in batches
    ]
    gaps = np.empty(0) if rows.time is None else sorted_gaps(rows.time[order], rows.subject[order])
    gaps = gaps[gaps > 0]
    return Digest(
        counts,
        _root(fixed_roots),
        _root(random_roots),
        len(gaps),
        float(gaps.sum()),
        float(gaps.min(initial=math.inf)),
    )


def merge(digests: Sequence[Digest]) -> Digest:
    counts, fixed, random, n_gaps, total, shortest = zip(*digests, strict=True)
    total_counts = Counts(*map(sum, zip(*counts, strict=True)))
    return Digest(total_counts, _root(fixed), _root(random), sum(n_gaps), sum(total), min(shortest))


@dataclass(frozen=True)
class Scaling:
    """Standard X is X @ fixed; standard y is (y - X @ offset) / response; Z and time likewise."""

    layout: Layout
    offset: Floats
    response: float
    fixed: Floats
    random: Floats
    intercept: Floats  # the standard random effects that add up to a constant, if any do
    time: float
    shortest_gap: float

    @cached_property
    def kernel_places(self) -> Integers:
        """Where each parameter sits among the kernel's, which hold the whole triangle."""
        layout, (rows, columns) = self.layout, self.layout.entries
        after = layout.n_fixed + layout.n_random * (layout.n_random + 1) // 2
        triangle = layout.n_fixed + rows * (rows + 1) // 2 + columns
        rest = after + np.arange(2 * layout.has_ar + layout.n_noise)
        return np.concatenate([np.arange(layout.n_fixed), triangle, rest]).astype(np.int64)

    @cached_property
    def to_natural(self) -> Floats:
        """The natural parameters are this times the standardised ones, plus the offset."""
        layout, (rows, columns), turn = self.layout, self.layout.entries, self.random
        matrix = np.eye(len(layout.names)) * self.response**2
        matrix[: layout.n_fixed, : layout.n_fixed] = self.response * self.fixed
        direct = turn[np.ix_(rows, rows)] * turn[np.ix_(columns, columns)]
        mirrored = turn[np.ix_(rows, columns)] * turn[np.ix_(columns, rows)] * (rows != columns)
        matrix[layout.covariance, layout.covariance] = self.response**2 * (direct + mirrored)
        if layout.has_ar:
            matrix[layout.covariance.stop + 1, layout.covariance.stop + 1] = 1 / self.time
        return matrix

    @cached_property
    def origin(self) -> Floats:
        return np.pad(self.offset, (0, len(self.layout.names) - len(self.offset)))

    def standardise(self, natural: Floats) -> Floats:
        return np.linalg.solve(self.to_natural, natural - self.origin)

    def for_kernel(self, standard: Floats) -> Floats:
        params = np.zeros(self.kernel_places[-1] + 1)
        params[self.kernel_places] = standard
        return params


def make_scaling(layout: Layout, found: Digest) -> Scaling:
    """Refuses data from which the model cannot be estimated."""
    counts, p = found.counts, layout.n_fixed
    _check_counts(counts, p)
    root = found.fixed_root[:p, :p]
    _check_rank(root, layout.fixed_names, "fixed")
    _check_rank(found.random_root[:-1, :-1], layout.random_names, "random")
    if layout.has_ar and not found.n_gaps:
        raise InputError("the ar() term needs a subject with visits at two different times")
    inverse = np.linalg.inv(root)
    spread, size = found.fixed_root[p, p], np.linalg.norm(found.fixed_root[:, p])
    if spread <= 1e-13 * size:
        if counts.measured == counts.rows:
            raise InputError("the response is constant, or the fixed effects fit it exactly")
        spread = size or math.sqrt(counts.rows)
    random, intercept = np.zeros((layout.n_random, layout.n_random)), np.zeros(layout.n_random)
    time, root_n = found.total_gap / found.n_gaps if layout.has_ar else 1.0, math.sqrt(counts.rows)
    for block in set(layout.blocks):
        own = np.flatnonzero(np.equal(layout.blocks, block))
        block_root = _root([found.random_root[:, [*own, -1]]])
        random[np.ix_(own, own)] = np.linalg.inv(block_root[:-1, :-1])
        if block_root[-1, -1] < 1e-6 * root_n:
            intercept[own] = block_root[:-1, -1] / root_n
    return Scaling(
        layout,
        inverse @ found.fixed_root[:p, p],
        float(spread / root_n),
        inverse * root_n,
        random * root_n,
        intercept,
        time,
        found.shortest_gap / time,
    )


def _check_counts(counts: Counts, n_fixed: int) -> None:
    if not counts.rows:
        cause = f": all {counts.dropped} have missing values" if counts.dropped else ""
        raise InputError(f"there are no rows to fit{cause}")
    if not (counts.measured or counts.interval or (counts.left and counts.right)):
        raise InputError(
            f"all {counts.rows} rows are censored on one side "
            f"({'right' if counts.right else 'left'}), "
            "so the likelihood has no maximum; check the censoring flags and limits"
        )
    if counts.rows <= n_fixed:
        raise InputError(f"there are only {counts.rows} rows for {n_fixed} fixed effects")


def _check_rank(root: Floats, names: Sequence[str], kind: str) -> None:
    lengths = np.linalg.norm(root, axis=0)
    for k in np.flatnonzero(root.diagonal() <= COLLINEAR * lengths).tolist():
        if not lengths[k]:
            raise InputError(
                f"the {kind} effect {names[k]} is zero in every row (collinear); remove it"
            )
        shares = np.abs(np.linalg.solve(root[:k, :k], root[:k, k])) * lengths[:k] / lengths[k]
        others = listing(name for name, share in zip(names, shares, strict=False) if share > 1e-6)
        raise InputError(
            f"the {kind} effects are collinear: {names[k]} is a linear combination of {others}; "
            "remove one of them"
        )
