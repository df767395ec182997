"""Reads a column as numbers, or as results such as "<50"."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.data.columns import text
from rvs_fast.data.columns.table import Table, is_number
from rvs_fast.support.arrays import Floats, Integers

ALIKE = str.maketrans("23456789", "1" * 8)  # a zero may lead, which rules out thousands
DIGITS_MATTER = re.compile(r"[\^:]|[a-df-z] ?[01]", re.IGNORECASE)  # 10^5, 1:80, log10, mm3
INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
TRUTH = {"true": 1.0, "false": 0.0}


class Shapes(NamedTuple):
    """Texts that differ only in their digits are parsed once."""

    texts: list[str]
    codes: Integers
    parsed: list[text.Reported | None]

    def having(self, flags: list[bool]) -> list[str]:
        return [self.texts[k] for k in np.flatnonzero(np.array(flags, dtype=bool)[self.codes])]


def shapes_of(texts: list[str], titres: bool = False) -> Shapes:
    alike = np.array("\0".join(texts).translate(ALIKE).split("\0")[: len(texts)], dtype=object)
    codes, distinct = pd.factorize(alike)
    apart = np.array([bool(DIGITS_MATTER.search(shape)) for shape in distinct], dtype=bool)
    if apart.any():
        codes, distinct = pd.factorize(np.where(apart[codes], np.array(texts, dtype=object), alike))
    return Shapes(texts, codes, [text.parse_result(shape, titres) for shape in distinct])


def results(table: Table, column: pd.Series, titres: bool = True) -> tuple[Floats, Any]:
    """Values (NaN if missing or a bare word), and sides: -1 below, 1 above, 0 measured."""
    column = table.as_codes(column)
    if table.is_numeric(column):
        return _floats(column), np.zeros(len(column), np.int8)
    cells = table.cells(column)
    is_text = np.array([type(value) is str for value in cells.values])
    others = [cells.values[k] for k in np.flatnonzero(~is_text)]
    odd = [value for value in others if not (value is None or is_number(value))]
    table.refuse(column, odd, "values that are not numbers", "Correct them")
    values, sides = np.empty(len(is_text)), np.zeros(len(is_text), np.int8)
    values[~is_text] = [math.nan if value is None else float(value) for value in others]
    if is_text.any():
        values[is_text], sides[is_text] = _parse(table, column, shapes_of(cells.texts, titres))
    return cells.expand(values), cells.expand(sides)


def _floats(column: pd.Series) -> Floats:
    """A copy, so that editing the caller's frame changes no model."""
    if isinstance(values := column.values, np.ndarray):
        return values.astype(float)
    return column.to_numpy(float, copy=True, na_value=np.nan)


def numbers(
    table: Table,
    column: pd.Series,
    cure: str = "Only the response may be censored",
    titres: bool = False,
) -> Floats:
    values, sides = results(table, column, titres)
    if sides.any():
        cells = table.cells(column)
        bad = [cells.values[code] for code in np.unique(cells.codes[sides != 0])]
        table.refuse(column, bad, "censored values", f"{cure}; replace them with recode")
    return values


def flags(table: Table, column: pd.Series) -> Floats:
    """0, 1 or NaN."""
    column = table.as_codes(column)
    if table.is_numeric(column) and not ((plain := _floats(column)) * (plain - 1)).any():
        return plain
    cells, words = table.cells(column), TRUTH | {"0": 0.0, "1": 1.0, "0.0": 0.0, "1.0": 1.0}
    words |= {"y": 1.0, "yes": 1.0, "n": 0.0, "no": 0.0}
    values = [words.get(v.lower(), v) if isinstance(v, str) else v for v in cells.values]
    if cells.present and {str(value).lower() for value in cells.present} <= {"y", "yes"}:
        values = [value or 0.0 for value in values]  # CDISC's flags are Y or blank
    table.refuse(
        column,
        [raw for raw, v in zip(cells.values, values, strict=True) if v not in (None, 0, 1)],
        "a censoring flag that is neither boolean, 0/1 nor Y/N",
        "Use an expression such as left='cens == 1', or name the convention",
    )
    return cells.expand([math.nan if value is None else float(value) for value in values])


def _parse(table: Table, column: pd.Series, shapes: Shapes) -> tuple[Floats, Any]:
    unparsed = shapes.having([result is None for result in shapes.parsed])
    table.refuse(
        column,
        [value for value in unparsed if not INFINITY.fullmatch(value)],
        "text that is ambiguous or unknown",
        "Say what each means with recode, as in recode={'ND': 'BLQ', 'Invalid': None} "
        "(--recode ND=BLQ --recode Invalid=)",
    )
    known = [result or text.Reported(0, None) for result in shapes.parsed]
    mark = _decimal_mark(table, column, shapes, known)
    factors = _factors(table, column, shapes, known)
    spans = [result.span for result in known]
    digits = "\0".join(
        [t[spans[k]] or "nan" for t, k in zip(shapes.texts, shapes.codes.tolist(), strict=True)]
    )
    plain = str.maketrans({**dict.fromkeys(".,' "), mark: "."})
    values = np.array(digits.translate(plain).split("\0"), dtype=float)
    with np.errstate(over="ignore", invalid="ignore"):
        scales = np.array([np.float64(10) ** r.power * factors.get(r.unit, 1.0) for r in known])
        values *= scales[shapes.codes]
    numbered = np.array([result.number is not None for result in known])[shapes.codes]
    huge = [shapes.texts[k] for k in np.flatnonzero(numbered & ~np.isfinite(values))]
    table.refuse(column, huge, "numbers too large to use", "Correct them")
    for value in unparsed:
        values[shapes.texts.index(value)] = float(value)
    return values, np.array([result.side for result in known], np.int8)[shapes.codes]


def _decimal_mark(
    table: Table, column: pd.Series, shapes: Shapes, known: list[text.Reported]
) -> str:
    written = [result.number for result in known if result.number]
    stated = table.reading.decimal or table.known("decimal mark", column)
    mark, unsure = text.settle_mark(written, stated, table.attrs.get("decimal"))
    doubted = set(unsure)
    table.refuse(
        column,
        shapes.having([result.number in doubted for result in known]),
        f"numbers that do not fit decimal={mark!r}"
        if stated
        else "an ambiguous comma or point, which could be the decimal mark or group thousands",
        "State the decimal mark with decimal='.' or decimal=',' (--decimal)",
    )
    if any("." in number or "," in number for number in written):
        table.once("decimal mark", column, lambda: mark)
    return mark


def _factors(
    table: Table, column: pd.Series, shapes: Shapes, known: list[text.Reported]
) -> dict[str, float]:
    here = list(dict.fromkeys(result.unit for result in known if result.number))
    units = list(dict.fromkeys([*table.once("units", column, lambda: here), *here]))
    stated = {
        getattr(text.parse_result(f"1 {unit}"), "unit", unit): float(factor)
        for unit, factor in table.reading.units.items()
    }

    def examples(wanted: list[str]) -> list[str]:
        found = (shapes.having([bool(r.number) and r.unit == u for r in known]) for u in wanted)
        return [values[-1] for values in found if values]

    # A bare number shares the column's unit, unless that is a logarithm.
    logs = any(unit.startswith("log") for unit in units)
    named = [unit for unit in units if unit or logs]
    if len(named) > 1 and (logs or set(named) - set(stated)):
        table.refuse(
            column,
            examples(named),
            f"mixed units ({', '.join(filter(None, named))})",
            "Give each a factor, as in units={'cp/mL': 1, 'IU/mL': 0.6} (--unit IU/mL=0.6); "
            "logarithms must be converted first",
        )
    factors = {unit: stated.get(unit, 1.0) for unit in units}
    if "" not in stated and any(factor != 1 for factor in factors.values()):
        cure = "Give their factor under '' in units"
        table.refuse(column, examples([""]), "numbers with no unit", cure)
    return factors
