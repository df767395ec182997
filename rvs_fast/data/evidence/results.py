"""The response, as the rules need to see it beside an unused column."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.data.columns.table import Table
from rvs_fast.data.request import Cleaned, DataRequest
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import Floats, Integers, Mask, label_text

MOST_LABELS = 30  # a flag, a unit or a status has no more
GLANCE = 200  # rows, which show most columns to have more without reading them
MOST_ROWS = 20_000  # that are ranked; more would add time and no certainty
LEAST_ROWS = 3  # with one label, before they count as a group
SHORTEST_STEM = 3  # letters that two headers share, if one is named after the other
CENSORING_NAME = re.compile(r"cens|cen$|blq|bql|bloq|bdl|below|detect|^nd$|lo[dq]", re.IGNORECASE)

Warnings = Iterator[tuple[str, str]]  # each one's kind and text


class Groups(NamedTuple):
    """An unused column with few values."""

    name: str
    labels: list[str]  # '' for a blank
    codes: Integers


def _groups(table: Table, column: pd.Series) -> Groups | None:
    try:
        if len(pd.unique(column.values[:GLANCE])) > MOST_LABELS:
            return None
        cells = table.cells(table.as_codes(column))
    except (InputError, TypeError):
        return None
    if len(cells.values) > MOST_LABELS + 1:
        return None
    texts = ["" if value is None else label_text(value) for value in cells.values]
    seen = np.bincount(cells.codes, minlength=len(texts)) > 0
    labels = list(dict.fromkeys(t for t, is_seen in zip(texts, seen, strict=True) if is_seen))
    codes = cells.expand([labels.index(t) if t in labels else 0 for t in texts])
    return Groups(str(column.name), labels, codes)


def unused_names(request: DataRequest, cleaned: Cleaned) -> list[str]:
    table = cleaned.table
    skipped = {*request.formula.columns, *request.option_columns(table.names), *table.levels}
    counts = Counter(table.names)
    return [name for name in table.names if name not in skipped and counts[name] == 1]


def settles(keys: Floats | Integers, values: Floats | Integers | Mask) -> bool:
    """Whether equal keys have equal values."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    return not ((keys[1:] == keys[:-1]) & (values[1:] != values[:-1])).any()


def _stem(name: str, other: str) -> int:
    """How many letters two headers begin with in common."""
    pairs = zip(name.casefold(), other.casefold(), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


class Results:
    """The selected rows' results, on the column's own scale."""

    def __init__(self, request: DataRequest, cleaned: Cleaned) -> None:
        self.request = request
        self.cleaned = cleaned
        self.table = cleaned.table
        self.lower, self.upper = request.raw_bounds(self.table)
        self.measured = cleaned.used & (self.lower == self.upper)
        self.blank = cleaned.gaps.get("the response", np.zeros(len(self.table), dtype=bool))

    def groups(self, name: str) -> Groups | None:
        """None for a column with many values."""
        return self.table.read(_groups, self.table.column(name))

    def is_anothers(self, name: str) -> bool:
        """Whether a column is named after a result other than the response, as chla_flag is."""

        least = max(_stem(name, self.request.response) + 1, SHORTEST_STEM)
        ours = {name, *self.request.option_columns(self.table.names)}
        owners = (other for other in self.table.names if other not in ours)
        return any(_stem(name, other) == len(other) >= least for other in owners)

    def is_named_after(self, name: str) -> bool:
        response = self.request.response
        return _stem(name, response) >= min(len(response), SHORTEST_STEM)

    @cached_property
    def subject(self) -> Integers:
        """Each row's; -1 where it was dropped and has none."""
        groupings = self.request.formula.groupings[-1:]
        found = self.request.tags(self.table, groupings, False, False).values()
        return next((tag.codes for tag in found), np.arange(len(self.table)))

    @cached_property
    def sample(self) -> Integers:
        """The measured rows, or enough of them."""
        rows = np.flatnonzero(self.measured)
        if len(rows) < MOST_ROWS:
            return rows
        return rows[self.subject[rows] % (1 + len(rows) // MOST_ROWS) == 0]

    @cached_property
    def distinct(self) -> tuple[Floats, Integers, Integers]:
        """The sample's distinct values, each row's place among them, and how many have each."""
        return np.unique(self.lower[self.sample], return_inverse=True, return_counts=True)

    @cached_property
    def ranks(self) -> Floats:
        """The sample's results, as shares from 0 to 1."""
        _, places, counts = self.distinct
        return ((counts.cumsum() - counts / 2) / len(places))[places]

    @cached_property
    def covariates(self) -> list[Floats | Integers]:
        """The formula's, and the residual groups, on the sample."""
        cleaned, places = self.cleaned, self.cleaned.used.cumsum()[self.sample] - 1
        tags = [cleaned.tags[name] for name in ("visit", "noise") if name in cleaned.tags]
        return [getattr(own, "codes", own)[places] for own in [*cleaned.columns.values(), *tags]]

    @cached_property
    def cells(self) -> Integers:
        """On the sample: equal for rows that the model cannot tell apart."""
        keys = enumerate([self.subject[self.sample], *self.covariates])
        return pd.factorize(sum(np.sqrt(np.pi + k) * key for k, key in keys))[0]

    def is_explained(self, codes: Integers) -> bool:
        """Whether one covariate of few values settles these groups, so that the model has them."""
        return any(
            settles(values, codes) and len(pd.unique(values)) < len(values) / LEAST_ROWS
            for values in self.covariates
        )
