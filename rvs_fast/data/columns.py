"""Reads a frame's columns as numbers, results, labels, flags or dates."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api import types

from rvs_fast.arrays import Floats, Integers, Mask, label_text
from rvs_fast.data import dates, text
from rvs_fast.errors import InputError, check_choice, listing

TRUTH = {"true": 1.0, "false": 0.0}
ONLY_DIGITS = re.compile(r"[0-9.eE+\-\n]*")


@dataclass(frozen=True)
class Reading:
    """The caller's answers to what text leaves open."""

    decimal: str | None = None
    recode: Mapping[Any, Any] = field(default_factory=dict)
    units: Mapping[str, float] = field(default_factory=dict)
    case: str | None = None
    time_unit: str | None = None
    time_origin: Any = None
    dayfirst: bool | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        for name in options:
            check_choice("option", name, [option.name for option in fields(cls)])
        given = {name: value for name, value in options.items() if value is not None}
        if "time_unit" in given:
            given["time_unit"] = str(given["time_unit"]).lower().removesuffix("s") + "s"
        for name, choices in (
            ("decimal", ".,"),
            ("case", ("distinct", "merge")),
            ("time_unit", dates.DAYS),
        ):
            if name in given:
                check_choice(name, given[name], list(choices))
        return cls(**given)


class Cells(NamedTuple):
    """A column's distinct values: None where missing, tidy text, or another scalar."""

    values: list[Any]
    codes: Integers

    def expand(self, per_value: Any) -> Any:
        return np.asarray(per_value)[self.codes]

    @property
    def texts(self) -> list[str]:
        return [value for value in self.values if isinstance(value, str)]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


class Table:
    def __init__(self, frame: pd.DataFrame, reading: Reading) -> None:
        self.frame = frame
        self.reading = replace(
            reading, decimal=reading.decimal or frame.attrs.get("stated_decimal")
        )
        self.names = [str(name) for name in frame.columns]
        self.from_file = frame.index.name == "line"
        self.notes: dict[str, None] = {}  # an ordered set

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self.names.index(name)]

    def name_rows(self, positions: Integers) -> str:
        labels = listing(self.frame.index[positions[:6]], 6)
        more = f" and {len(positions) - 6} more" if len(positions) > 6 else ""
        return f"{'line' if self.from_file else 'row'}{'s' * (len(positions) > 1)} {labels}{more}"

    def refuse(
        self, column: pd.Series, cells: Cells, bad: Collection[Any], fault: str, cure: str
    ) -> None:
        """Raises if any values are bad, listing them with their rows."""
        if not bad:
            return
        wanted = set(bad)
        codes = [code for code, value in enumerate(cells.values) if value in wanted]
        places = [
            f"{cells.values[code]!r} ({self.name_rows(np.flatnonzero(cells.codes == code))})"
            for code in codes[:6]
        ]
        more = f"; and {len(codes) - 6} other values" if len(codes) > 6 else ""
        if self.frame.attrs.get("guessed_encoding") and not all(
            str(value).isascii() for value in bad
        ):
            cure += ". The file is not UTF-8; if these look garbled, state its encoding"
        raise InputError(f"column {column.name!r} has {fault}: {'; '.join(places)}{more}. {cure}")

    def cells(self, column: pd.Series) -> Cells:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:
            raise InputError(f"column {column.name!r} must hold single values, not lists") from None
        recode = {
            text.tidy(str(key)).casefold(): value for key, value in self.reading.recode.items()
        }
        values = []
        for value in distinct.tolist():
            if isinstance(value, bytes):
                value = value.decode("latin-1")
            if isinstance(value, str):
                value = text.tidy(unicodedata.normalize("NFC", value))
            if recode:
                value = recode.get(label_text(value).casefold(), value)
            values.append(None if isinstance(value, str) and text.is_missing(value) else value)
        return Cells([*values, None], np.where(codes < 0, len(values), codes))

    def _is_numeric(self, column: pd.Series) -> bool:
        """And left alone by `recode`."""
        if not (types.is_numeric_dtype(column) and not types.is_complex_dtype(column)):
            return False
        keys = (
            pd.to_numeric(pd.Series(list(self.reading.recode), dtype=object), errors="coerce")
            if self.reading.recode
            else None
        )
        return keys is None or not column.isin(keys.dropna()).any()

    def results(self, column: pd.Series) -> tuple[Floats, Any]:
        """Values (NaN if missing or a bare word), and sides: -1 below, 1 above, 0 measured."""
        if self._is_numeric(column):
            return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), np.int8)
        cells = self.cells(column)
        values, sides = self._parse(column, cells)
        return cells.expand(values), cells.expand(sides)

    def _parse(self, column: pd.Series, cells: Cells) -> tuple[Floats, Any]:
        texts, hint = cells.texts, self.frame.attrs.get("decimal")
        odd = [v for v in cells.values if not (v is None or isinstance(v, str) or is_number(v))]
        self.refuse(column, cells, odd, "values that are not numbers", "Correct them")
        read = self._parse_quickly(texts) if (self.reading.decimal or hint or ".") == "." else None
        if read is None:
            read = self._parse_texts(column, cells, hint)
        pairs = [
            read[v] if isinstance(v, str) else (math.nan if v is None else float(v), 0)
            for v in cells.values
        ]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs], np.int8)

    def _parse_quickly(self, texts: list[str]) -> dict[str, tuple[float, int]] | None:
        try:
            return (
                {t: (float(t), 0) for t in texts}
                if ONLY_DIGITS.fullmatch("\n".join(texts))
                else None
            )
        except ValueError:
            return None

    def _parse_texts(
        self, column: pd.Series, cells: Cells, hint: str | None
    ) -> dict[str, tuple[float, int]]:
        parsed = {value: text.parse_result(value) for value in cells.texts}
        infinite = {
            v: (float(v), 0)
            for v in parsed
            if re.fullmatch(r"[+-]?inf(inity)?", v, re.IGNORECASE | re.ASCII)
        }
        unknown = [
            value for value, result in parsed.items() if result is None and value not in infinite
        ]
        self.refuse(
            column,
            cells,
            unknown,
            "text that is ambiguous or unknown",
            "Say what each means with recode, as in recode={'ND': 'BLQ', 'Invalid': None} "
            "(--recode ND=BLQ --recode Invalid=)",
        )
        known = {value: result for value, result in parsed.items() if result is not None}
        mark, unsure = text.settle_mark(
            (r.number for r in known.values() if r.number), self.reading.decimal, hint
        )
        doubted = set(unsure)
        self.refuse(
            column,
            cells,
            [value for value, result in known.items() if result.number in doubted],
            f"numbers that do not fit decimal={mark!r}"
            if self.reading.decimal
            else "an ambiguous comma or point, which could be the decimal mark or group thousands",
            "State the decimal mark with decimal='.' or decimal=',' (--decimal)",
        )
        factors = self._unit_factors(column, cells, known)
        read = {
            value: (
                text.to_float(r.number, mark, r.power) * factors[r.unit] if r.number else math.nan,
                r.side,
            )
            for value, r in known.items()
        }
        huge = [
            value for value, result in known.items() if result.number and math.isnan(read[value][0])
        ]
        self.refuse(column, cells, huge, "numbers too large to use", "Correct them")
        return read | infinite

    def _unit_factors(
        self, column: pd.Series, cells: Cells, known: dict[str, text.Reported]
    ) -> dict[str, float]:
        examples = {result.unit: value for value, result in known.items() if result.number}
        stated = {
            getattr(text.parse_result(f"1 {unit}"), "unit", unit): float(k)
            for unit, k in self.reading.units.items()
        }
        # A bare number shares the column's unit, unless that is a logarithm.
        named = [
            unit for unit in examples if unit or any(other.startswith("log") for other in examples)
        ]
        if len(named) > 1 and (
            set(named) - set(stated) or any(unit.startswith("log") for unit in named)
        ):
            self.refuse(
                column,
                cells,
                [examples[unit] for unit in named],
                "mixed units",
                "Give each a factor, as in units={'cp/mL': 1, 'IU/mL': 0.6} (--unit IU/mL=0.6); "
                "logarithms must be converted first",
            )
        factors = {unit: stated.get(unit, 1.0) for unit in examples}
        if "" in examples and any(factor != 1 for factor in factors.values()) and "" not in stated:
            self.refuse(
                column,
                cells,
                [examples[""]],
                "numbers with no unit",
                "Give their factor under '' in units",
            )
        return factors

    def numbers(self, column: pd.Series, cure: str = "Only the response may be censored") -> Floats:
        values, sides = self.results(column)
        if sides.any():
            cells = self.cells(column)
            bad = [cells.values[code] for code in np.unique(cells.codes[sides != 0])]
            self.refuse(column, cells, bad, "censored values", f"{cure}; replace them with recode")
        return values

    def flags(self, column: pd.Series) -> Floats:
        """0, 1 or NaN."""
        cells = self.cells(column)
        words = TRUTH | {"0": 0.0, "1": 1.0, "0.0": 0.0, "1.0": 1.0}
        values = [words.get(v.lower(), v) if isinstance(v, str) else v for v in cells.values]
        self.refuse(
            column,
            cells,
            [raw for raw, v in zip(cells.values, values, strict=True) if v not in (None, 0, 1)],
            "a censoring flag that is neither boolean nor 0/1",
            "Use an expression such as left='cens == 1', or name the convention",
        )
        return cells.expand([math.nan if value is None else float(value) for value in values])

    def labels(self, column: pd.Series) -> pd.Categorical:
        """Sorted, or in a categorical column's own order. "01" and "1" stay apart."""
        if self._is_numeric(column):
            codes, distinct = pd.factorize(column, sort=True)
            return pd.Categorical.from_codes(codes, _whole(np.asarray(distinct)), validate=False)
        cells = self.cells(column)
        texts = [None if value is None else label_text(value) for value in cells.values]
        texts = self._settle_case(column, cells, texts)
        present = [label for label in texts if label is not None]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in present):
            values: list[Any] = [None if label is None else int(label) for label in texts]
        else:
            values = list(texts)
        levels = sorted({value for value in values if value is not None})
        if isinstance(column.dtype, pd.CategoricalDtype):
            rank = {
                text.tidy(label_text(level)): k for k, level in enumerate(column.cat.categories)
            }
            levels.sort(key=lambda level: rank.get(str(level), len(rank)))
        places = {level: k for k, level in enumerate(levels)}
        if self.frame.attrs.get("guessed_encoding") and not "".join(present).isascii():
            self.notes[
                "The file is not UTF-8 and was read as Windows-1252; if labels look garbled, "
                "state its encoding."
            ] = None
        return pd.Categorical.from_codes(
            cells.expand([places.get(v, -1) for v in values]), pd.Index(levels)
        )

    def _settle_case(
        self, column: pd.Series, cells: Cells, texts: list[str | None]
    ) -> list[str | None]:
        spellings: dict[str, set[str]] = {}
        for label in filter(None, texts):
            spellings.setdefault(folded_label(label), set()).add(label)
        clashes = [
            label for group in spellings.values() if len(group) > 1 for label in sorted(group)
        ]
        if self.reading.case == "merge":
            return [label and min(spellings[folded_label(label)]) for label in texts]
        if clashes and self.reading.case is None:
            cure = "Pass case='merge' or case='distinct' (--case)"
            if self.from_file:
                self.refuse(
                    column,
                    cells,
                    clashes,
                    "labels that differ only in letter case or a final point",
                    cure,
                )
            self.notes[
                f"Labels in {column.name!r} that differ only in case were kept apart: "
                f"{listing(clashes, 4)}."
            ] = None
        return texts

    def kind(self, column: pd.Series, as_category: bool = False) -> str:
        """How a covariate is read: "number", "flag", "category", "date" or "duration"."""
        if types.is_timedelta64_dtype(column):
            return "duration"
        if types.is_datetime64_any_dtype(column):
            return "category" if as_category else "date"
        if self._is_numeric(column):
            return "category" if as_category else self._number_or_date(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "category"
        cells = self.cells(column)
        present = [value for value in cells.values if value is not None]
        if as_category:
            return "category"
        if all(str(value).lower() in TRUTH for value in present):
            return "flag"
        if any(isinstance(v, datetime.date) or dates.looks_like_date(str(v)) for v in present):
            return "date"
        numeric = [
            v for v in present if is_number(v) or getattr(text.parse_result(str(v)), "number", None)
        ]
        if len(numeric) == len(present):
            return self._number_or_date(column)
        with_digits = [value for value in present if re.match(r"\W{0,2}[0-9]", str(value))]
        if numeric or len(with_digits) > 10:
            self.refuse(
                column,
                cells,
                set(present) - set(numeric),
                "text among its numbers",
                f"Say what it means with recode (--recode), or write C({column.name}) for a "
                "category",
            )
        return "category"

    def _number_or_date(self, column: pd.Series) -> str:
        first = self.cells(column.iloc[:50]).values[:-1]
        if not all(
            dates.COMPACT.fullmatch(label_text(value)) for value in first if value is not None
        ):
            return "number"
        texts = [label_text(value) for value in self.cells(column).values if value is not None]
        return "date" if texts and all(map(dates.COMPACT.fullmatch, texts)) else "number"

    def dates(self, column: pd.Series) -> pd.DatetimeIndex:
        if types.is_datetime64_any_dtype(column):
            return pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        cells = self.cells(column)
        texts = [dates.COMPACT.sub(r"\1-\2-\3", label_text(value)) for value in cells.values]
        dayfirst = self.reading.dayfirst
        if dayfirst is None and (dayfirst := dates.day_comes_first(texts)) is None:
            self.refuse(
                column,
                cells,
                [t for t in texts if dates.YEAR_LAST.fullmatch(t)],
                "dates whose day and month are ambiguous",
                "Pass dayfirst=True or dayfirst=False (--dayfirst, --monthfirst)",
            )
        parsed = dates.parse_dates(
            [t if dates.looks_like_date(t) else "invalid" for t in texts], bool(dayfirst)
        )
        failed = [
            v for v, lost in zip(cells.values, parsed.isna(), strict=True) if lost and v is not None
        ]
        self.refuse(
            column, cells, failed, "values that are not valid dates", "Correct them, or use recode"
        )
        return parsed[cells.codes]


def folded_label(label: str) -> str:
    return label.casefold().removesuffix(".")


def _whole(values: Any) -> Any:
    is_whole = (
        values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    )
    return values.astype(np.int64) if is_whole else values


def missing(values: Any) -> Mask:
    return np.asarray(pd.isna(values))
