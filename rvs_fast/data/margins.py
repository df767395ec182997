"""Each covariate's mean, range and levels, which marginal means are taken at. Shards' merge."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.support.arrays import Floats, label_text

MOST_VALUES = 30  # distinct numbers that still count as a schedule of visits or doses
FIRST_ROWS = 200  # enough for several subjects, and few enough to read as a list

CELLS, JOINT = "", "\x1f"  # the name of the factors' joint margin, and what joins their labels
# The same with the numbers that have few values, and the name under which its columns are learnt.
WITH_NUMBERS, JOINT_COLUMNS = JOINT, "joint columns"
MOST_CELLS = 20_000


class Margin(NamedTuple):
    """What a table of means needs to know of one column: its mean and range, or its levels."""

    total: float
    weight: float
    low: float
    high: float
    values: list[Any] = []  # noqa: RUF012  (a category's levels, or a number's few values)
    counts: list[float] = []  # noqa: RUF012

    @property
    def mean(self) -> float:
        return self.total / self.weight


def margin_of(values: Any, weights: Floats | None) -> Margin:
    weight = len(values) if weights is None else float(weights.sum())
    if isinstance(values, pd.Categorical):
        counts = np.bincount(values.codes, weights, len(values.categories))
        return Margin(0.0, weight, 0.0, 0.0, values.categories.tolist(), (counts * 1.0).tolist())
    total = float(values.sum() if weights is None else values @ weights)
    ends = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    # The first rows most often hold every value, or show that there are too many.
    distinct = np.array(sorted(set(values[:FIRST_ROWS].tolist())))
    if len(distinct) > MOST_VALUES:
        return Margin(total, weight, *ends)
    places = distinct.searchsorted(values)
    if (is_new := distinct.take(places, mode="clip") != values).any():
        distinct = np.union1d(distinct, pd.unique(values[is_new]))
        if len(distinct) > MOST_VALUES:
            return Margin(total, weight, *ends)
        places = distinct.searchsorted(values)
    counts = np.bincount(places, weights, len(distinct))
    return Margin(total, weight, *ends, distinct.tolist(), (counts * 1.0).tolist())


def cells_of(factors: Sequence[Any], weights: Floats | None) -> Margin:
    """The combinations of levels that have rows, and their counts."""
    key, distinct, coded = np.zeros(len(factors[0]), np.int64), np.empty(0), []
    for factor in factors:
        is_coded = isinstance(factor, pd.Categorical)
        codes, levels = (factor.codes, factor.categories) if is_coded else pd.factorize(factor)
        key, distinct = pd.factorize(key * len(levels) + codes)
        coded.append((codes, list(map(label_text, levels.tolist()))))
    if len(distinct) > MOST_CELLS:
        return Margin(0.0, 1.0, 0.0, 0.0)
    examples = np.zeros(len(distinct), int)
    examples[key] = np.arange(len(key))
    labels = zip(*([texts[c] for c in codes[examples]] for codes, texts in coded), strict=True)
    counts = np.bincount(key, weights) * 1.0
    return Margin(0.0, counts.sum(), 0.0, 0.0, list(map(JOINT.join, labels)), counts.tolist())


def merged(parts: Sequence[Margin], order: Sequence[Any] | None) -> Margin:
    """`order` is a category's levels."""
    parts, counts = [part for part in parts if part.weight], dict[Any, float]()
    for part in parts if all(part.values for part in parts) else ():
        for value, count in zip(part.values, part.counts, strict=True):
            counts[value] = counts.get(value, 0.0) + count
    values = (
        [value for value in order if value in counts]
        if order
        else sorted(counts)
        * (len(counts) <= MOST_VALUES or all(isinstance(v, str) for v in counts))
    )
    totals, weights, lows, highs, *_ = zip(*parts, strict=True)
    return Margin(
        sum(totals),
        sum(weights),
        min(lows),
        max(highs),
        values,
        [counts[value] for value in values],
    )
