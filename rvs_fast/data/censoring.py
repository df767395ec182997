"""Turns every way of recording censoring into one: a lower and an upper limit for each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data import conditions
from rvs_fast.data.columns import quantities
from rvs_fast.data.columns.names import find_column
from rvs_fast.data.columns.table import Table, is_number
from rvs_fast.data.rows import check_bounds
from rvs_fast.errors import InputError, check_choice
from rvs_fast.support.arrays import Floats, Mask, label_text

LEFT, RIGHT, INTERVAL = -1, 1, 2
MONOLIX = {"0": 0, "1": LEFT, "-1": RIGHT, "none": 0}
BRMS = {"0": 0, "-1": LEFT, "1": RIGHT, "2": INTERVAL, "false": 0, "true": RIGHT}
BRMS |= {"none": 0, "left": LEFT, "right": RIGHT, "interval": INTERVAL}
CODES = {"nonmem": MONOLIX, "monolix": MONOLIX, "nlmixr2": MONOLIX, "brms": BRMS}
CONVENTIONS = (*CODES, "interval2")


@dataclass(frozen=True)
class Censoring:
    """The caller's options that say which rows are censored, and at what limits."""

    left: Any = None
    right: Any = None
    lloq: Any = None
    uloq: Any = None
    convention: str | None = None
    cens: Any = None
    limit: Any = None

    def __post_init__(self) -> None:
        sides = (self.left is not None) + (self.right is not None)
        if self.convention is None:
            if self.cens is not None or (self.limit is not None and not sides):
                raise InputError(
                    "cens and limit need a convention, since 1 is left-censored in Monolix and "
                    f"right-censored in brms; choose from {', '.join(CONVENTIONS)}. Or give limit "
                    "with left or right, as the flagged rows' limit"
                )
            return
        object.__setattr__(self, "convention", str(self.convention).lower())
        check_choice("convention", self.convention, CONVENTIONS)
        # NONMEM has no censoring column of its own, so its users' flags vary.
        if sides and (self.convention != "nonmem" or self.cens is not None):
            raise InputError("give either a convention or left and right, not both")
        if self.convention == "interval2" and (self.limit is None or self.cens is not None):
            raise InputError(
                "with convention='interval2' the response is the lower bound and limit= the "
                "upper; there is no cens"
            )

    @property
    def is_flagged(self) -> bool:
        return self.left is not None or self.right is not None

    def describe(self) -> list[str]:
        """The options, as the summary shows them."""
        return [
            f"{name}={value!r}" if isinstance(value, str) else f"{name}={_shown(value)}"
            for name, value in vars(self).items()
            if value is not None
        ]

    def flagged_low(self, table: Table, among: Mask) -> Mask:
        """Which of some rows are flagged as left-censored, by a column and not by their result."""
        flags = [v for v in (self.left, self.cens) if v is not None]
        if any(np.ndim(v) for v in flags):
            return (self._coded_sides(table, {}) == LEFT)[among]
        if any(not find_column(v, table.names) for v in flags):
            return np.zeros(among.sum(), dtype=bool)
        return replace(self, right=None)._coded_sides(table.take(among), {}) == LEFT

    def bounds(self, table: Table, response: str, exempt: Any = False) -> tuple[Floats, Floats]:
        """Each row's lower and upper limit, on the column's own scale; NaN marks a row that
        lacks something. `lloq` and `uloq` do not apply to `exempt` rows."""
        if self.convention == "interval2":
            lower, upper = self._two_columns(table, response)
        else:
            lower, upper = self._one_column(table, table.column(response), exempt)
        check_bounds(lower, upper, table.name_rows)
        return lower, upper

    def _two_columns(self, table: Table, response: str) -> tuple[Floats, Floats]:
        if self.lloq is not None or self.uloq is not None:
            raise InputError(
                "with convention='interval2' the bounds say it all; leave out lloq and uloq"
            )
        cure = "A bound must be a number, or empty for an open side"
        lower = quantities.numbers(table, table.column(response), cure)
        upper = quantities.numbers(table, table.given(self.limit, "limit"), cure)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    def _one_column(self, table: Table, column: pd.Series, exempt: Any) -> tuple[Floats, Floats]:
        values, written = quantities.results(table, column)
        coded = self._coded_sides(table, {str(column.name): values})
        if self.is_flagged and self.limit is not None:
            values = np.where(np.abs(coded) == 1, _limits(table, self.limit, "limit"), values)
        left, right = (written == LEFT) | (coded == LEFT), (written == RIGHT) | (coded == RIGHT)
        table.refuse_rows(left & right, "are flagged both left- and right-censored")
        mixed = (coded == INTERVAL) & (written != 0)
        table.refuse_rows(mixed, "are coded as intervals but written with < or >")
        lloq, uloq = (_limits(table, getattr(self, name), name) for name in ("lloq", "uloq"))
        table.refuse_rows(np.full(len(table), lloq >= uloq), "have lloq at or above uloq")
        no_limit = np.isnan(values) & ((left & np.isnan(lloq)) | (right & np.isnan(uloq)))
        if (worded := no_limit & (written != 0)).any():
            cells = table.cells(column)
            words = [cells.values[code] for code in np.unique(cells.codes[worded])]
            cure = "Give their limit with lloq or uloq (--lloq, --uloq)"
            table.refuse(column, words, "censored results with no number", cure)
        if no_limit.any():
            table.warnings["no limit"] = (
                f"{no_limit.sum()} of the dropped rows are flagged as censored but have no limit "
                f"({table.name_rows(np.flatnonzero(no_limit))}), and leaving them out biases the "
                "fit. Give their limit with lloq, uloq or limit."
            )
        if np.ndim(lloq) and not np.isnan(lloq).all():
            blank = np.isnan(lloq) & ~(left | exempt)
            _report_gaps(table, self.lloq, blank, values, lloq, self.is_flagged)
        plain = np.logical_not((coded == INTERVAL) | exempt)
        left |= plain & ~right & ((values <= lloq) | _is_at(values, lloq))
        right |= plain & ~left & ((values >= uloq) | _is_at(values, uloq))
        lower = np.where(left, -np.inf, np.where(right, np.fmin(values, uloq), values))
        upper = np.where(right, np.inf, np.where(left, np.fmax(values, lloq), values))
        if self.convention is not None and not self.is_flagged:
            self._add_other_ends(table, coded, lower, upper)
        lower[np.isnan(coded)] = np.nan
        return lower, upper

    def _coded_sides(self, table: Table, known: dict[str, Floats]) -> Any:
        if self.convention is None or self.is_flagged:
            left, right = (
                np.zeros(len(table), np.int8)
                if getattr(self, side) is None
                else conditions.matches(table, getattr(self, side), side, known)
                for side in ("left", "right")
            )
            table.refuse_rows(left + right == 2, "are flagged both left- and right-censored")
            return right - left
        defaults = ("CENS", "BLQ", "BQL") if self.convention == "nonmem" else ("CENS",)
        column = table.optional(*defaults) if self.cens is None else table.given(self.cens, "cens")
        if column is None and (
            self.convention == "nonmem"
            or (
                self.convention in CODES
                and (table.optional("EVID", "AMT", "AMOUNT", "MDV") is not None)
            )
        ):
            return np.zeros(len(table), np.int8)
        if column is None:
            raise InputError(f"convention={self.convention!r} needs cens=, the column of codes")
        column, codes = table.as_codes(column), CODES[self.convention]
        cells = table.cells(column)
        keys = [label_text(v).lower().removesuffix(".0").removeprefix("+") for v in cells.values]
        table.refuse(
            column,
            [v for v, key in zip(cells.values, keys, strict=True) if key not in codes],
            f"codes that {self.convention} does not use",
            f"Its codes are {', '.join(code for code in codes if code != 'none' or codes is BRMS)}",
        )
        blank = np.nan if codes is BRMS else 0  # as Monolix and NONMEM read a dot
        return cells.expand(
            [blank if v is None else codes[key] for v, key in zip(cells.values, keys, strict=True)]
        )

    def _add_other_ends(self, table: Table, coded: Any, lower: Floats, upper: Floats) -> None:
        limit = self.limit
        if limit is None and self.convention != "brms":
            limit = find_column("LIMIT", table.names)
        other = np.broadcast_to(_limits(table, limit, "limit"), len(table))
        if self.convention == "brms":
            endless = (coded == INTERVAL) & np.isnan(other)
            table.refuse_rows(
                endless, "are intervals with no upper end; name its column with limit="
            )
            np.copyto(upper, other, where=coded == INTERVAL)
            return
        np.copyto(lower, other, where=(coded == LEFT) & ~np.isnan(other))
        np.copyto(upper, other, where=(coded == RIGHT) & ~np.isnan(other))
        empty = (np.abs(coded) == 1) & (lower == upper)
        table.refuse_rows(empty, "have LIMIT equal to the censoring limit")
        if self.convention == "nlmixr2" and ((coded == 0) & np.isfinite(other)).any():
            table.notes[
                "LIMIT on measured rows was not used: truncation (nlmixr2's M2) is not supported."
            ] = None


def _report_gaps(
    table: Table, name: Any, blank: Mask, values: Floats, limits: Floats, is_flagged: bool
) -> None:
    least = np.nanmin(limits)
    is_open = values < least if is_flagged else values <= least
    # A column that holds a limit on censored rows alone is blank elsewhere by design.
    if not is_flagged and (values > limits).any():
        is_open = ~np.isnan(values)
    if len(rows := np.flatnonzero(blank & is_open)):
        name = name if isinstance(name, str) else "lloq"
        table.warnings["limit gaps"] = (
            f"{name} is blank on {len(rows)} rows that have a result "
            f"({table.name_rows(rows)}), so they count as measured. Fill it in, or pass "
            f"carry={name!r} if it is recorded once for each subject."
        )


def _shown(value: Any) -> str:
    return f"{value:.6g}" if is_number(value) else "(an array)"


def _is_at(values: Floats, limits: Any) -> Mask | bool:
    """Whether values equal their limits, at the precision of the less precise column."""
    if np.isnan(limits).all():
        return False
    if conditions.is_single(values) or (np.ndim(limits) and conditions.is_single(limits)):
        with np.errstate(over="ignore"):
            return values.astype(np.float32) == np.float32(limits)
    return np.abs(values - limits) <= 4 * np.spacing(np.abs(limits))


def _limits(table: Table, given: Any, name: str) -> Any:
    if given is None:
        return np.float64(np.nan)
    if isinstance(given, str) and not conditions.columns_of(given, table.names):
        return quantities.numbers(table, pd.Series([given], name=name), titres=True)[0]
    if is_number(given):
        if np.isnan(float(given)):
            raise InputError(f"{name} is NaN; give a number, or leave it out")
        return np.float64(given)
    return quantities.numbers(
        table, table.given(given, name), "A limit must be a plain number", True
    )
