"""Reads responses that are not quantities: yes or no, ordered categories and counts."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.columns import labels, quantities
from rvs_fast.data.columns.table import Table, is_number
from rvs_fast.errors import InputError, listing
from rvs_fast.support.arrays import Floats, label_text

MOST_CATEGORIES = 200
NO_AND_YES = (("false", "true"), ("no", "yes"), ("n", "y"), ("0", "1"))
STRICT = re.compile(r"\s*[<>](?!\s*=)")


def category_scores(levels: Sequence[Any]) -> list[float]:
    numeric = all(map(is_number, levels)) and list(levels) == sorted(levels)
    return [float(level if numeric else k + 1) for k, level in enumerate(levels)]


def ordered(given: Sequence[Any] | None, table: Table, column: pd.Series) -> Floats:
    levels = table.once("order", column, lambda: list(given or _own_order(table, column)))
    return _coded(table, column, levels, category_scores(levels))


def successes(given: Sequence[Any] | None, table: Table, column: pd.Series) -> Floats:
    if given is None and table.is_numeric(table.as_codes(column)):
        return quantities.numbers(table, column)
    if given is not None:
        return _coded(table, column, given, [0.0, 1.0])
    cells = table.cells(column)
    words = {word: float(k) for pair in NO_AND_YES for k, word in enumerate(pair)}
    found = [words.get(label_text(value).lower()) for value in cells.values]
    if all(
        value is not None or raw is None for value, raw in zip(found, cells.values, strict=True)
    ):
        return cells.expand([np.nan if value is None else value for value in found])
    if any(isinstance(value, str) and value[:1].isalpha() for value in cells.values):
        raise InputError(
            f"column {column.name!r} holds {listing(map(repr, cells.texts), 4)}; say which is the "
            "failure and which the success, as in levels=['cured', 'ill'] (--levels)"
        )
    return quantities.numbers(table, column, "A binomial response cannot be censored")


def whole_limits(
    table: Table, column: pd.Series, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Counts between limits, both included: "<5" is at most 4, and "<=5" at most 5."""
    strict: Any = False
    if not table.is_numeric(column):
        cells, values = table.cells(column), quantities.results(table, column)[0]
        strict = cells.expand([bool(STRICT.match(str(value))) for value in cells.values])
        strict &= (values == upper) | (values == lower)
    low = np.where(strict, np.floor(lower) + 1, np.ceil(lower))
    high = np.where(strict, np.ceil(upper) - 1, np.floor(upper))
    low, high = (np.where(lower < upper, end, lower) for end in (low, high))
    table.refuse_rows(
        (lower < upper) & (np.maximum(low, 0) > high), "have limits that leave no count"
    )
    return np.where((high == 0) & (low < 0), 0, low), high


def _own_order(table: Table, column: pd.Series) -> list[Any]:
    if codes := table.value_labels(column):
        present = np.unique(table.as_codes(column).dropna())
        return [codes.get(code, code) for code in present.tolist()]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.categories.tolist()
    levels = labels.categories(table, column).categories.tolist()
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    if numbers.isna().any():
        raise InputError(
            f"the order of {listing(map(repr, levels))} in column {column.name!r} is not guessed; "
            "give it from lowest to highest with levels= (--levels), or use an ordered categorical"
        )
    if len(levels) > MOST_CATEGORIES:
        raise InputError(f"{column.name} has {len(levels)} values; the limit is {MOST_CATEGORIES}")
    ranked = np.sort(numbers.to_numpy())
    if len(gaps := np.diff(ranked)) and gaps.min() == 1 < gaps.max() and not (gaps % 1).any():
        table.warnings["empty category"] = (
            f"The category {ranked[(gaps > 1).argmax()] + 1:g} of {column.name} is empty, so its "
            "neighbours count as adjacent. If that is meant, list the categories with levels=."
        )
    return ranked.tolist()


def _coded(table: Table, column: pd.Series, levels: Sequence[Any], scores: list[float]) -> Floats:
    def key(value: Any) -> Any:
        text = label_text(value)
        return text if pd.isna(number := pd.to_numeric(text, errors="coerce")) else float(number)

    if len(known := dict(zip(map(key, levels), scores, strict=False))) != max(
        len(levels), len(scores)
    ):
        raise InputError(f"levels must name {len(scores)} different values, not {listing(levels)}")
    cells = table.cells(column)
    strange = [value for value in cells.values if value is not None and key(value) not in known]
    table.refuse(column, strange, "values that are not among the levels", "List them in levels=")
    return cells.expand([np.nan if value is None else known[key(value)] for value in cells.values])
