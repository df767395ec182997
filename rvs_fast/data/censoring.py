"""Turns every way of recording censoring into one: a lower and an upper limit for each row."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.arrays import Floats, label_text
from rvs_fast.data.columns import Table, is_number
from rvs_fast.data.formula import (
    find_column,
    hide_columns,
    placeholder,
    require_column,
    show_columns,
)
from rvs_fast.data.terms import explained
from rvs_fast.errors import InputError, check_choice
from rvs_fast.model.design import check_bounds

LEFT, RIGHT, INTERVAL = -1, 1, 2
MONOLIX = {"0": 0, "1": LEFT, "-1": RIGHT}
BRMS = {"0": 0, "-1": LEFT, "1": RIGHT, "2": INTERVAL, "false": 0, "true": RIGHT}
BRMS |= {"none": 0, "left": LEFT, "right": RIGHT, "interval": INTERVAL}
CODES = {"monolix": MONOLIX, "nlmixr2": MONOLIX, "brms": BRMS}
CONVENTIONS = (*CODES, "interval2")


@dataclass(frozen=True)
class Censoring:
    left: Any = None
    right: Any = None
    lloq: Any = None
    uloq: Any = None
    convention: str | None = None
    cens: Any = None
    limit: Any = None

    def __post_init__(self) -> None:
        if self.convention is None:
            if self.cens is not None or self.limit is not None:
                raise InputError(
                    "cens and limit need a convention, since 1 is left-censored in Monolix and "
                    f"right-censored in brms; choose from {', '.join(CONVENTIONS)}"
                )
            return
        object.__setattr__(self, "convention", str(self.convention).lower())
        check_choice("convention", self.convention, CONVENTIONS)
        if self.left is not None or self.right is not None:
            raise InputError("give either a convention or left and right, not both")
        if self.convention == "interval2" and (self.limit is None or self.cens is not None):
            raise InputError(
                "with convention='interval2' the response is the lower bound and limit= the "
                "upper; there is no cens"
            )

    def bounds(self, table: Table, response: str) -> tuple[Floats, Floats]:
        """On the column's own scale; NaN marks a row that lacks something."""
        if self.convention == "interval2":
            lower, upper = self._two_columns(table, response)
        else:
            lower, upper = self._one_column(table, response)
        check_bounds(lower, upper, table.name_rows)
        return lower, upper

    def _two_columns(self, table: Table, response: str) -> tuple[Floats, Floats]:
        if self.lloq is not None or self.uloq is not None:
            raise InputError(
                "with convention='interval2' the bounds say it all; leave out lloq and uloq"
            )
        cure = "A bound must be a number, or empty for an open side"
        lower = table.numbers(table.column(response), cure)
        upper = table.numbers(_series(table, self.limit, "limit"), cure)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    def _one_column(self, table: Table, response: str) -> tuple[Floats, Floats]:
        column = table.column(response)
        values, written = table.results(column)
        coded = self._coded_sides(table, response, values)
        left, right = (written == LEFT) | (coded == LEFT), (written == RIGHT) | (coded == RIGHT)
        _refuse(table, left & right, "are flagged both left- and right-censored")
        _refuse(
            table,
            (coded == INTERVAL) & (written != 0),
            "are coded as intervals but written with < or >",
        )
        lloq, uloq = (_limits(table, getattr(self, name), name) for name in ("lloq", "uloq"))
        _refuse(table, np.broadcast_to(lloq >= uloq, len(table)), "have lloq at or above uloq")
        no_limit = np.isnan(values) & (
            ((written == LEFT) & np.isnan(lloq)) | ((written == RIGHT) & np.isnan(uloq))
        )
        if no_limit.any():
            cells = table.cells(column)
            words = [cells.values[code] for code in np.unique(cells.codes[no_limit])]
            table.refuse(
                column,
                cells,
                words,
                "censored results with no number",
                "Give their limit with lloq or uloq (--lloq, --uloq)",
            )
        plain = coded != INTERVAL
        left |= plain & ~right & (values <= lloq)
        right |= plain & ~left & (values >= uloq)
        lower = np.where(left, -np.inf, np.where(right, np.fmin(values, uloq), values))
        upper = np.where(right, np.inf, np.where(left, np.fmax(values, lloq), values))
        if lost := int((np.isnan(lower) & right).sum() + (np.isnan(upper) & left).sum()):
            table.notes[
                f"{lost} of the dropped rows are flagged as censored but have no limit."
            ] = None
        self._add_other_ends(table, coded, lower, upper)
        lower[np.isnan(coded)] = np.nan
        return lower, upper

    def _coded_sides(self, table: Table, response: str, values: Floats) -> Any:
        if self.convention is None:
            left, right = (
                _flag(table, getattr(self, side), side, response, values)
                for side in ("left", "right")
            )
            _refuse(table, left + right == 2, "are flagged both left- and right-censored")
            return right - left
        if self.cens is None and not find_column("CENS", table.names):
            raise InputError(f"convention={self.convention!r} needs cens=, the column of codes")
        column = _series(table, "CENS" if self.cens is None else self.cens, "cens")
        cells, codes = table.cells(column), CODES[self.convention]
        keys = [
            label_text(value).lower().removesuffix(".0").removeprefix("+") for value in cells.values
        ]
        unknown = [
            v
            for v, key in zip(cells.values, keys, strict=True)
            if v is not None and key not in codes
        ]
        table.refuse(
            column,
            cells,
            unknown,
            f"codes that {self.convention} does not use",
            f"Its codes are {', '.join(codes)}",
        )
        return cells.expand(
            [np.nan if v is None else codes[key] for v, key in zip(cells.values, keys, strict=True)]
        )

    def _add_other_ends(self, table: Table, coded: Any, lower: Floats, upper: Floats) -> None:
        if self.convention is None:
            return
        limit = self.limit
        if limit is None and self.convention != "brms":
            limit = find_column("LIMIT", table.names)
        other = np.broadcast_to(_limits(table, limit, "limit"), len(table))
        if self.convention == "brms":
            _refuse(
                table,
                (coded == INTERVAL) & np.isnan(other),
                "are intervals with no upper end; name its column with limit=",
            )
            np.copyto(upper, other, where=coded == INTERVAL)
            return
        np.copyto(lower, other, where=(coded == LEFT) & ~np.isnan(other))
        np.copyto(upper, other, where=(coded == RIGHT) & ~np.isnan(other))
        _refuse(
            table,
            (np.abs(coded) == 1) & (lower == upper),
            "have LIMIT equal to the censoring limit",
        )
        if self.convention == "nlmixr2" and ((coded == 0) & np.isfinite(other)).any():
            table.notes[
                "LIMIT on measured rows was not used: truncation (nlmixr2's M2) is not supported."
            ] = None


def _refuse(table: Table, bad: Any, fault: str) -> None:
    if bad.any():
        rows = np.flatnonzero(bad)
        verb = {"are": "is", "have": "has"}[fault.split()[0]]
        raise InputError(
            f"{table.name_rows(rows)} "
            f"{fault if len(rows) > 1 else verb + fault[fault.index(' ') :]}"
        )


def _series(table: Table, given: Any, name: str) -> pd.Series:
    """A column by its name, or one value for each row."""
    if isinstance(given, str):
        return table.column(require_column(given, table.names))
    if np.ndim(given) != 1 or len(given) != len(table):
        raise InputError(
            f"{name} must be a column's name or have one value for each of the {len(table)} rows"
        )
    index = table.frame.index
    labelled = isinstance(given, pd.Series) and not table.from_file and given.index.is_unique
    if labelled and not given.index.equals(index) and index.isin(given.index).all():
        given = given.loc[index]
    return pd.Series(
        given if isinstance(given, pd.Series) else np.asarray(given), name=name
    ).rename(name)


def _limits(table: Table, given: Any, name: str) -> Any:
    if given is None:
        return np.float64(np.nan)
    if (
        isinstance(given, str)
        and not find_column(given, table.names)
        and given.lstrip("+-.")[:1].isdigit()
    ):
        return table.numbers(pd.Series([given], name=name))[0]
    if is_number(given):
        if np.isnan(float(given)):
            raise InputError(f"{name} is NaN; give a number, or leave it out")
        return np.float64(given)
    return table.numbers(_series(table, given, name), "A limit must be a plain number")


def _flag(table: Table, given: Any, name: str, response: str, values: Floats) -> Any:
    if given is None:
        return np.zeros(len(table), np.int8)
    if not isinstance(given, str) or find_column(given, table.names):
        return table.flags(_series(table, given, name))
    code, used = hide_columns(given, table.names)
    columns = {
        placeholder(k): values if c == response else _comparable(table, c)
        for k, c in enumerate(used)
    }
    frame = pd.DataFrame(columns, index=range(len(table)))
    with explained(code, partial(show_columns, columns=used)):
        outcome: Any = frame.eval(code, engine="python", local_dict={}, global_dict={})
        result = np.broadcast_to(outcome, len(table))
    flags = table.flags(pd.Series(result, name=given))
    # An empty cell in a column of remarks means no remark; an empty number is unknown.
    return np.where(frame.select_dtypes("number").isna().any(axis=1), np.nan, flags)


def _comparable(table: Table, name: str) -> Any:
    column = table.column(name)
    try:
        if table.kind(column) == "number":
            return table.numbers(column)
        return table.flags(column) if table.kind(column) == "flag" else _texts(table, column)
    except InputError:
        return _texts(table, column)


def _texts(table: Table, column: pd.Series) -> Any:
    cells = table.cells(column)
    values = np.array(["" if value is None else value for value in cells.values], dtype=object)
    return pd.Series(values[cells.codes], dtype=object)
