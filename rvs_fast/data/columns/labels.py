"""Reads a column as labels: of categories, subjects or visits."""

import re
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.columns import text
from rvs_fast.data.columns.table import Table
from rvs_fast.errors import listing
from rvs_fast.support.arrays import Integers, label_text

ERROR_CELL = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!)|Err:\d+")
WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
CASE_FAULT = "labels that differ only in letter case or a final point"
CASE_CURE = "Pass case='merge' or case='distinct' (--case)"


def folded(label: str) -> str:
    return label.casefold().removesuffix(".")


def categories(table: Table, column: pd.Series) -> pd.Categorical:
    """The column as a category, with the levels that were learnt, then any new ones. Labels
    match by their text."""
    own = table.read(_labels, column)
    levels = list(table.once("levels", column, own.categories.tolist))
    if list(map(repr, levels)) == list(map(repr, own.categories.tolist())):
        return own
    key = folded if table.reading.case == "merge" else str
    places = {key(label_text(level)): k for k, level in enumerate(levels)}
    numeric = not any(isinstance(level, str) for level in levels)
    for label in map(label_text, own.categories.tolist()):
        if key(label) not in places:
            value: Any = pd.to_numeric(label, errors="coerce") if numeric else np.nan
            value = label if pd.isna(value) else value.item()
            levels += [value] * (value not in levels)
            places[key(label)] = levels.index(value)
    moved = [places[key(label_text(label))] for label in own.categories.tolist()]
    return _coded(np.array([*moved, -1])[own.codes], levels)


def subjects(table: Table, column: pd.Series) -> pd.Categorical:
    """The column as subjects' labels. Only their type is learnt: there may be millions, and they
    may be confidential."""
    own = table.read(_labels, column)
    if table.reading.recode:
        raw = {text.tidy(label_text(label)).casefold() for label in column.unique().tolist()}
        table.private.update(str(k) for k in table.reading.recode if str(k).casefold() in raw)
    is_text = own.categories.dtype.kind not in "biuf"
    if table.once("text labels", column, lambda: is_text) and not is_text:
        return own.rename_categories(list(map(label_text, own.categories.tolist())))
    return own


def _labels(table: Table, column: pd.Series) -> pd.Categorical:
    """The column's labels, sorted, or in a categorical column's own order. "01" and "1" stay
    apart."""
    if table.is_numeric(column):
        codes, distinct = _factorized(column)
        return pd.Categorical.from_codes(codes, _whole(np.asarray(distinct)), validate=False)
    cells = table.cells(column)
    texts = _settle_case(table, column, [v if v is None else label_text(v) for v in cells.values])
    present = [label for label in texts if label is not None]
    if "#" in (joined := "".join(present)) or "Err:" in joined:
        errors = list(filter(ERROR_CELL.fullmatch, present))
        table.refuse(column, errors, "a spreadsheet's errors", "Restore them, or use recode")
    if cells.values.count(None) > 1:
        _report_na(table, column, present)
    values: list[Any] = list(texts)
    if all(map(WHOLE.fullmatch, present)):
        values = [None if label is None else int(label) for label in texts]
    levels = sorted({value for value in values if value is not None})
    if isinstance(column.dtype, pd.CategoricalDtype):
        rank = {text.tidy(label_text(level)): k for k, level in enumerate(column.cat.categories)}
        levels.sort(key=lambda level: rank.get(str(level), len(rank)))
    places = {level: k for k, level in enumerate(levels)}
    if table.attrs.get("guessed_encoding") and not joined.isascii():
        table.notes[
            "The file is not UTF-8 and was read as Windows-1252; if labels look garbled, "
            "state its encoding."
        ] = None
    codes = cells.expand([places.get(value, -1) for value in values])
    return _coded(codes, levels)


def _report_na(table: Table, column: pd.Series, present: list[str]) -> None:
    """NA is also North America, Namibia and sodium."""
    found = {"NA", "Na"} & set(table.tidied(column, ("NA", "Na")).texts)
    blanks = table.attrs.get("blanks", ())  # as the file's columns of numbers spell them
    are_codes = sum(label.isupper() and label.isalpha() and 1 < len(label) < 6 for label in present)
    if found and "NA" not in blanks and (blanks or "Na" in found or are_codes > len(present) / 2):
        label = min(found)
        table.warnings[f"NA {column.name}"] = (
            f"{column.name!r} holds {label}, which was read as missing. If it is a label, rename "
            f"it, as in recode={{{label!r}: '{label}_'}}; if not, pass recode={{{label!r}: None}}."
        )


def _factorized(column: pd.Series) -> tuple[Integers, Any]:
    values = column.values
    if isinstance(values, np.ndarray) and len(values) > 1 and (values[1:] >= values[:-1]).all():
        is_new = np.append(True, values[1:] != values[:-1])  # sorted, as subjects usually are
        return is_new.cumsum() - 1, values[is_new]
    return pd.factorize(column, sort=True)


def _coded(codes: Integers, levels: list[Any]) -> pd.Categorical:
    """Text stays as objects: making pandas' own strings of a few labels takes a millisecond."""
    kind = object if any(isinstance(level, str) for level in levels) else None
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=kind), validate=False)


def _settle_case(table: Table, column: pd.Series, texts: list[str | None]) -> list[str | None]:
    if len({folded(label) for label in texts if label}) == len(set(texts) - {None}):
        return texts
    spellings: dict[str, set[str]] = {}
    for label in filter(None, texts):
        spellings.setdefault(folded(label), set()).add(label)
    if table.reading.case == "merge":
        return [label and min(spellings[folded(label)]) for label in texts]
    clashes = [label for group in spellings.values() if len(group) > 1 for label in sorted(group)]
    report_case(table, column, clashes)
    return texts


def report_case(table: Table, column: pd.Series, clashes: list[str]) -> None:
    """Reports labels that differ only in case. In a file they are slips; in a frame someone may
    have meant them."""
    if table.reading.case is None and clashes:
        table.refuse(column, clashes * table.from_file, CASE_FAULT, CASE_CURE)
        table.warnings[f"case {column.name}"] = (
            f"Labels in {column.name!r} that differ only in case were kept apart: "
            f"{table.confide(listing(clashes, 4))}. {CASE_CURE}."
        )


def _whole(values: Any) -> Any:
    is_whole = (
        values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any()
    )
    return values.astype(np.int64) if is_whole else values
