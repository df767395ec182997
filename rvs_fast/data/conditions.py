"""Options that pick rows: a mask, a column of flags, or an expression such as "cens == 1"."""

import ast
import re
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.columns import covariates, labels, quantities
from rvs_fast.data.columns.names import find_column, hide_columns, placeholder, show_columns
from rvs_fast.data.columns.table import Table
from rvs_fast.data.formula.expressions import explained
from rvs_fast.errors import InputError, listing
from rvs_fast.support.arrays import Floats, label_text

COMPARED = (
    r"""{0}\s*(?:[=!]=|\bin\b|not in\b|\.isin\()\s*({1}|[\[(][^])]*[])])|({1})\s*[=!]=\s*{0}"""
)
STRING = r""""[^"]*"|'[^']*'"""


def columns_of(given: Any, names: list[str]) -> tuple[str, ...]:
    """The columns that an option refers to."""
    if isinstance(given, str) and (found := find_column(given, names)):
        return (found,)
    if not isinstance(given, str) or given.lstrip("+-.<")[:1].isdigit():
        return ()
    return hide_columns(given, names)[1]


def matches(table: Table, given: Any, option: str, known: dict[str, Any] | None = None) -> Floats:
    """1, 0, or NaN where a number that it needs is missing. `known` has columns already read."""
    if not isinstance(given, str) or find_column(given, table.names):
        column = table.given(given, option)
        found = quantities.flags(table, column)
        if option != "where" and table.once("marks", column, lambda: _only_marks(found)):
            raise InputError(
                f"column {column.name!r} is 1 or blank, and a blank is a missing value, which "
                f"would leave only the flagged rows. To read the {np.isnan(found).sum()} blanks "
                "as 0, "
                f'write {option}="{column.name} == 1"'
            )
        return found
    code, used = hide_columns(given, table.names)
    frame, unknown = pd.DataFrame(index=range(len(table))), np.zeros(len(table), dtype=bool)
    for position, name in enumerate(used):
        column, words = table.column(name), _words(code, position)
        values = (known or {}).get(name)
        if values is None:
            values = _comparable(table, column, words, option)
        if values.dtype.kind == "f":
            # A blank among remarks or marks means no; a blank among numbers is unknown.
            handled = re.search(
                rf"{placeholder(position)}\.(isna|notna|isnull|notnull|fillna)", code
            )
            if not (handled or table.once("marks", column, partial(_only_marks, values))):
                unknown |= np.isnan(values)
            single = values.astype(np.float32) if is_single(values) else values
            values = single if (values % 1 > 0).any() else values
        frame[placeholder(position)] = pd.Series(values, dtype=values.dtype)
    with explained(code, lambda text: show_columns(text, used)):
        outcome: Any = frame.eval(code, engine="python", local_dict={}, global_dict={})
        result = np.broadcast_to(outcome, len(table))
    return np.where(unknown, np.nan, quantities.flags(table, pd.Series(result, name=given)))


def is_single(values: Floats) -> bool:
    """Whether these were stored with single precision, in which 0.1 is a little more than 0.1."""
    with np.errstate(over="ignore"):
        return all(((v == v.astype(np.float32)) | np.isnan(v)).all() for v in (values[:9], values))


def _only_marks(values: Floats) -> bool:
    blank = np.isnan(values)
    return bool(blank.any() and not blank.all() and (values[~blank] == 1).all())


def _words(code: str, position: int) -> list[str]:
    """The texts that a column is compared with."""
    found = re.findall(COMPARED.format(placeholder(position), STRING), code)
    return [ast.literal_eval(word) for pair in found for word in re.findall(STRING, "".join(pair))]


def _comparable(table: Table, column: pd.Series, words: list[str], option: str) -> Any:
    value_labels = table.value_labels(column)
    if value_labels and words:
        column = table.as_codes(column).map(table.value_labels(column, "plain_labels"))
    elif value_labels:
        return quantities.numbers(table, column)
    kind = table.once("compared as", column, lambda: _kind(table, column))
    if kind in ("number", "flag") and not (value_labels and words):
        if words:
            table.warnings[f"{option} quoted"] = (
                f"{option} compares {column.name!r}, which holds numbers, with the text "
                f"{words[0]!r}, so no row can equal it. Leave out the quotes."
            )
        return covariates.read(table, column, kind)
    cells = table.cells(column)
    texts = ["" if value is None else value for value in cells.values]
    if words:
        texts = _spelled_as(table, column, list(map(label_text, texts)), words, option)
    return np.array(texts, dtype=object)[cells.codes]


def _kind(table: Table, column: pd.Series) -> str:
    try:
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        kind = covariates.kind_of(table, column)
        covariates.read(table, column, kind if kind in ("number", "flag") else "flag")
        return kind
    except InputError:
        return "text"


def _spelled_as(
    table: Table, column: pd.Series, texts: list[str], words: list[str], option: str
) -> list[str]:
    wanted = {labels.folded(word): word for word in words}
    near = [text for text in texts if text not in words and labels.folded(text) in wanted]
    if table.reading.case == "merge":
        return [wanted[labels.folded(text)] if text in near else text for text in texts]
    if set(words) & set(texts):
        labels.report_case(table, column, near and [*set(words) & set(texts), *near])
    elif close := near or get_close_matches(words[0], texts, 2, 0.6):
        table.warnings[f"{option} unmatched"] = (
            f"{option} looks for {words[0]!r} in {column.name!r}, and no cell says that, but some "
            f"say {listing(map(repr, close))}. Spell it as they do."
        )
    return texts
