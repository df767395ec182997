"""A frame with its cells tidied, and what has been learnt about how to read its columns."""

import copy
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from rvs_fast.data.columns import text
from rvs_fast.data.columns.names import find_column, require_column
from rvs_fast.data.columns.reading import Reading
from rvs_fast.errors import InputError, listing
from rvs_fast.support.arrays import Floats, Integers, Mask, label_text

COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3  # before, a frame cached its columns
UNTIDY = re.compile(r"[^\x21-\x7e\x00 ]|  |\x00 | \x00")


class Cells(NamedTuple):
    """A column's distinct values: None where missing, tidy text, or another scalar."""

    values: list[Any]
    codes: Integers

    def expand(self, per_value: Any) -> Any:
        return np.asarray(per_value)[self.codes]

    @property
    def present(self) -> list[Any]:
        return [value for value in self.values if value is not None]

    @property
    def texts(self) -> list[str]:
        return [value for value in self.values if isinstance(value, str)]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def missing(values: Any) -> Mask:
    return np.asarray(pd.isna(values))


def name_rows(index: pd.Index, positions: Integers) -> str:
    more = f" and {len(positions) - 6} more" if len(positions) > 6 else ""
    noun = "line" if index.name == "line" else "row"
    return f"{noun}{'s' * (len(positions) > 1)} {listing(index[positions[:6]], 6)}{more}"


class Table:
    """`learnt` holds each decision about a column as plain values. One that is there is applied;
    one that is not is taken from these rows and added."""

    def __init__(
        self, frame: pd.DataFrame, reading: Reading, learnt: dict[str, Any] | None = None
    ) -> None:
        self.frame, self.attrs = frame, frame.attrs
        self.reading = replace(reading, decimal=reading.decimal or self.attrs.get("stated_decimal"))
        self.learnt = {} if learnt is None else learnt
        self.from_file = frame.index.name == "line"
        self.notes = dict.fromkeys(self.attrs.get("notes", ()))  # an ordered set
        self.warnings: dict[str, str] = {}  # by kind
        self._labels = frame.columns.tolist()
        self.names = list(map(str, self._labels))
        self._places = list(range(len(self.names)))
        for alias, name in self.attrs.get("aliases", {}).items():  # from a second header
            if name in self.names and alias not in self.names:
                self._places.append(self.names.index(name))
                self.names.append(alias)
        for item, name in reading.columns.items():
            if own := find_column(name, self.names):
                self._alias(item, own)
        self.levels = [  # of the index, which serve as columns
            name
            for name in frame.index.names
            if isinstance(name, str) and name not in self.names and not self.from_file
        ]
        self.names += self.levels
        self.private: set[str] = set()  # passages of the notes that may identify a subject
        self.bounds: tuple[Floats, Floats] | None = None  # of the response, once read
        self.doses = np.zeros(len(frame), dtype=bool)  # rows that act, though they are not fitted
        self._columns: dict[str, pd.Series] = {}
        self._read: dict[tuple[Any, int], tuple[pd.Series, Any]] = {}

    def _alias(self, item: str, name: str) -> None:
        """Lets a column answer to a convention's name too, in the place of any that has that."""
        place = self._places[self.names.index(name)]
        if (rival := find_column(item, self.names)) is None:
            self.names.append(item)
            self._places.append(place)
        else:
            self._places[self.names.index(rival)] = place

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, kept: Mask) -> "Table":
        part = Table(self.frame[kept], self.reading, self.learnt)
        part.notes, part.warnings, part.private = self.notes, self.warnings, self.private
        return part

    def narrowed(self, names: list[str]) -> "Table":
        """A view of some columns. It starts from what has been read, and adds nothing to this."""
        part = copy.copy(self)
        places = self._place_by_name
        part.names = [*names, *self.levels]
        part._places = [places[name] for name in names]
        part.bounds = None
        for held in ("learnt", "notes", "warnings", "private", "_columns", "_read"):
            setattr(part, held, getattr(self, held).copy())
        return part

    def keep_readings(self, view: "Table") -> None:
        """Takes what a view has read, so that later views need not read it again."""
        self._columns, self._read = view._columns.copy(), view._read.copy()

    @cached_property
    def _place_by_name(self) -> dict[str, int]:
        return dict(zip(self.names, self._places, strict=False))

    def column(self, name: str) -> pd.Series:
        if name not in self._columns and (own := require_column(name, self.names)) in self.levels:
            index = self.frame.index
            self._columns[name] = pd.Series(index.get_level_values(own), index, name=name)
        elif name not in self._columns:
            place = self._places[self.names.index(own)]
            is_plain = self.frame.columns.is_unique and self.frame.columns.nlevels == 1
            column = self.frame[self._labels[place]] if is_plain else self.frame.iloc[:, place]
            column = column if COPIES_ON_WRITE else column.copy(deep=False)
            column.attrs = {}  # pandas would copy them at every step
            column = _native(column)
            column.name = name
            self._columns[name] = column
        return self._columns[name]

    def replace_column(self, name: str, values: pd.Series) -> None:
        """Adds or replaces a column, and leaves the caller's frame alone."""
        self.frame = self.frame.copy(deep=False)
        if name not in self.names:
            self.names.insert(len(self._places), name)
            self._places.append(self.frame.shape[1])
            self._labels = [*self._labels, name]
            self.frame[name] = values
        self.frame.isetitem(self._places[self.names.index(name)], values)
        self._columns = {}

    def fill_blanks(self, name: str, among: Any) -> None:
        """Gives a column that is absent, or blank on these rows, a value that it is known to
        take."""
        usual = (self.learnt.get(f"levels: {name}") or [1.0])[0]
        if (column := self.optional(name)) is None:
            self.replace_column(name, pd.Series(usual, self.frame.index))
            return
        cells = self.cells(column)
        if (blank := cells.expand([value is None for value in cells.values])).all():
            self.replace_column(
                str(column.name), pd.Series(usual, self.frame.index).where(blank & among)
            )
        elif (blank & among).any():
            places = np.where(blank & among, blank.argmin(), np.arange(len(self)))
            self.replace_column(str(column.name), column.iloc[places].set_axis(column.index))

    def optional(self, *names: str) -> pd.Series | None:
        """The first of these columns that there is."""
        found = next(filter(None, (find_column(name, self.names) for name in names)), None)
        return None if found is None else self.column(found)

    def given(self, values: Any, option: str) -> pd.Series:
        """An option's column by its name, or its one value for each row."""
        if isinstance(values, str):
            return self.column(values)
        index = self.frame.index
        if isinstance(values, pd.Series) and not (self.from_file or values.index.equals(index)):
            if values.index.is_unique and index.isin(values.index).all():
                values = values.loc[index]
            elif not values.index.equals(pd.RangeIndex(len(values))):
                raise InputError(
                    f"{option} is a Series whose index does not match the data's rows. Make it a "
                    "column of the data, or pass its .to_numpy() to go by position"
                )
        if np.ndim(values) != 1 or len(values) != len(self):
            raise InputError(
                f"{option} must be a column's name or have one value for each of the {len(self)} "
                "rows"
            )
        series = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
        return series.rename(option)

    def once(self, question: str, column: pd.Series, decide: Callable[[], Any]) -> Any:
        key = f"{question}: {column.name}"
        if key not in self.learnt:
            self.learnt[key] = decide()
        return self.learnt[key]

    def known(self, question: str, column: pd.Series) -> Any:
        return self.learnt.get(f"{question}: {column.name}")

    def name_rows(self, positions: Integers) -> str:
        index, named = self.frame.index, name_rows(self.frame.index, positions)
        is_numbering = self.from_file or (index.name is None and index.dtype.kind == "i")
        return named if is_numbering else self.confide(named)

    def confide(self, passage: str) -> str:
        """Notes a passage that a fit saved without its data must leave out."""
        self.private.add(passage)
        return passage

    def refuse(self, column: pd.Series, bad: Collection[Any], fault: str, cure: str) -> None:
        """Raises if any values are bad, listing them with their rows."""
        if not bad:
            return
        cells, wanted = self.cells(column), set(bad)
        codes = [code for code, value in enumerate(cells.values) if value in wanted]
        places = [
            f"{cells.values[code]!r} ({self.name_rows(np.flatnonzero(cells.codes == code))})"
            for code in codes[:6]
        ]
        more = f"; and {len(codes) - 6} other values" if len(codes) > 6 else ""
        if self.attrs.get("guessed_encoding") and not all(str(value).isascii() for value in bad):
            cure += ". The file is not UTF-8; if these look garbled, state its encoding"
        raise InputError(f"column {column.name!r} has {fault}: {'; '.join(places)}{more}. {cure}")

    def refuse_rows(self, bad: Mask, fault: str) -> None:
        """`fault` starts with "are" or "have"."""
        if bad.any():
            rows, (verb, rest) = np.flatnonzero(bad), fault.split(" ", 1)
            verb = verb if len(rows) > 1 else {"are": "is", "have": "has"}[verb]
            raise InputError(f"{self.name_rows(rows)} {verb} {rest}")

    def read(self, reader: Callable[["Table", pd.Series], Any], column: pd.Series) -> Any:
        """The reader's answer, which is worked out once for each column."""
        if (key := (reader, id(column))) not in self._read:
            self._read[key] = column, reader(self, column)  # held, so that its id is not reused
        return self._read[key][1]

    def cells(self, column: pd.Series) -> Cells:
        return self.read(Table.tidied, column)

    def tidied(self, column: pd.Series, labels: Collection[str] = ()) -> Cells:
        """`labels` are not missing, whatever they look like."""
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:
            raise InputError(f"column {column.name!r} must hold single values, not lists") from None
        values = distinct.tolist()
        if types.infer_dtype(values) != "string" or UNTIDY.search("\0".join(["", *values, ""])):
            values = [_tidy(value) for value in values]
        if self.reading.recode:
            recode = {text.tidy(str(k)).casefold(): v for k, v in self.reading.recode.items()}
            values = [recode.get(label_text(value).casefold(), value) for value in values]
        values = [
            None if type(v) is str and len(v) < 5 and text.is_missing(v) and v not in labels else v
            for v in values
        ]
        return Cells([*values, None], np.where(codes < 0, len(values), codes))

    def is_numeric(self, column: pd.Series) -> bool:
        """Whether the column holds numbers that `recode` leaves alone."""
        if column.dtype.kind not in "fiub" and not _is_decimal(column):
            return False
        if not self.reading.recode:
            return True
        keys = pd.to_numeric(pd.Series(list(self.reading.recode), dtype=object), errors="coerce")
        return not column.isin(keys.dropna()).any()

    def value_labels(self, column: pd.Series, which: str = "value_labels") -> dict[Any, str]:
        known = self.attrs.get(which, {})
        return known.get(find_column(str(column.name), list(known)), {})

    def as_codes(self, column: pd.Series) -> pd.Series:
        """A labelled column of Stata or SPSS as its numbers; any other as it is."""
        labels = self.value_labels(column)
        if not labels or not isinstance(column.dtype, pd.CategoricalDtype):
            return column
        return column.astype(object).map({v: k for k, v in labels.items()}).astype(float)


def _tidy(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    return text.tidy(unicodedata.normalize("NFC", value)) if isinstance(value, str) else value


def _native(column: pd.Series) -> pd.Series:
    """Arrow's durations and timestamps as NumPy's."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "m":
        return column.astype(column.dtype.numpy_dtype)
    return column


def _is_decimal(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype) and types.is_numeric_dtype(column)
