"""From a table and a formula to a model's rows, and the same way again for new data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.arrays import Floats, Integers, Mask, label_text, places_of
from rvs_fast.data.censoring import Censoring
from rvs_fast.data.columns import Reading, Table, missing
from rvs_fast.data.dates import DAYS, day_comes_first
from rvs_fast.data.files import as_frame
from rvs_fast.data.formula import PLACEHOLDER, Formula, placeholder, positions_in, require_column
from rvs_fast.data.terms import Terms, evaluate, is_plain
from rvs_fast.errors import InputError, listing
from rvs_fast.model.design import Layout, Rows
from rvs_fast.model.study import Origin


class Cleaned(NamedTuple):
    """The rows that have everything, with columns under their placeholders."""

    table: Table
    used: Mask
    frame: pd.DataFrame
    lower: Floats
    upper: Floats
    group: pd.Categorical | None
    noise: pd.Categorical | None

    def name_rows(self, positions: Integers) -> str:
        return self.table.name_rows(np.flatnonzero(self.used)[positions])


@dataclass(frozen=True)
class Encoder:
    formula: Formula
    reading: Reading
    kinds: tuple[str | None, ...]  # of each column that is a covariate
    residual_by: str | None
    noise_names: tuple[str, ...] = ()
    fixed: Terms | None = None
    random: tuple[Terms, ...] = ()

    @classmethod
    def for_table(cls, formula: Formula, table: Table, residual_by: str | None) -> "Encoder":
        """Knows how to read the columns, but not yet their levels or spline bases."""
        if not is_plain(formula.response, row_by_row=True):
            raise InputError(
                f"cannot use {formula.show(formula.response)!r} as the response: it must be a "
                "column, "
                "or arithmetic on one with functions such as log10 and sqrt"
            )
        covariates = positions_in(formula.covariates) + positions_in(formula.response)[1:]
        kinds = [
            table.kind(
                table.column(name), k in positions_in(formula.covariates) and formula.is_category(k)
            )
            if k in covariates
            else None
            for k, name in enumerate(formula.columns)
        ]
        timed = [
            name
            for name, kind in zip(formula.columns, kinds, strict=True)
            if kind in ("date", "duration")
        ]
        reading = table.reading
        if timed and reading.time_unit is None:
            raise InputError(
                f"column {timed[0]!r} holds dates or durations; state the unit of time, as in "
                "time_unit='days' (--time-unit days)"
            )
        if "date" in kinds:
            dated = [
                name for name, kind in zip(formula.columns, kinds, strict=True) if kind == "date"
            ]
            reading = table.reading = _with_calendar(table, [table.column(name) for name in dated])
        if reading.time_unit and not timed and len(table):
            raise InputError(
                "time_unit is given, but no column in the formula holds dates; if they were saved "
                "as a spreadsheet's serial numbers, format them as dates"
            )
        return cls(
            formula, reading, tuple(kinds), residual_by and require_column(residual_by, table.names)
        )

    @property
    def notes(self) -> list[str]:
        origin = str(self.reading.time_origin).removesuffix(" 00:00:00")
        return [f"Dates are counted in {self.reading.time_unit} since {origin}."] * (
            "date" in self.kinds
        )

    def _column(self, table: Table, position: int) -> pd.Series:
        return table.column(require_column(self.formula.columns[position], table.names))

    def _covariate(self, table: Table, position: int) -> Any:
        column, kind = self._column(table, position), self.kinds[position]
        if kind == "category":
            return table.labels(column)
        if kind in ("date", "duration"):
            elapsed: Any = (
                column
                if kind == "duration"
                else table.dates(column) - pd.Timestamp(self.reading.time_origin)
            )
            return np.asarray(elapsed / pd.Timedelta(days=1)) / DAYS[str(self.reading.time_unit)]
        return table.flags(column) if kind == "flag" else table.numbers(column)

    def clean(
        self,
        table: Table,
        positions: Iterable[int],
        grouped: bool,
        with_noise: bool,
        bounds: tuple[Floats, Floats] | None = None,
    ) -> Cleaned:
        columns = {placeholder(k): self._covariate(table, k) for k in positions}
        group = noise = None
        needed = {self.formula.show(name): values for name, values in columns.items()}
        if grouped and self.formula.group is not None:
            group = table.labels(self._column(table, self.formula.group))
            needed[self.formula.columns[self.formula.group]] = group
        if with_noise and self.residual_by:
            noise = needed[self.residual_by] = table.labels(
                table.column(require_column(self.residual_by, table.names))
            )
        gaps = {name: missing(values) for name, values in needed.items()}
        lower, upper = bounds or (np.empty(0), np.empty(0))
        if bounds:
            gaps["the response"] = (
                np.isnan(lower) | np.isnan(upper) | ((lower == -np.inf) & (upper == np.inf))
            )
        used = ~np.any([np.zeros(len(table), dtype=bool), *gaps.values()], axis=0)
        if not used.all():
            causes = listing(f"{name} {gap.sum()}" for name, gap in gaps.items() if gap.any())
            where = table.name_rows(np.flatnonzero(~used))
            table.notes[
                f"{(~used).sum()} rows were dropped for missing values ({causes}): {where}."
            ] = None

        def kept(values: Any) -> Any:
            values = values if values is None or used.all() or not len(values) else values[used]
            return _without_unused(values) if isinstance(values, pd.Categorical) else values

        frame = pd.DataFrame(
            {k: kept(v) for k, v in columns.items()}, index=range(used.sum()), copy=False
        )
        return Cleaned(table, used, frame, kept(lower), kept(upper), kept(group), kept(noise))

    def clean_for_fitting(self, table: Table, censoring: Censoring) -> Cleaned:
        response, *others = positions_in(self.formula.response)
        lower, upper = censoring.bounds(
            table, require_column(self.formula.columns[response], table.names)
        )
        if not PLACEHOLDER.fullmatch(self.formula.response):
            lower, upper = self._transform(table, response, others, lower, upper)
        return self.clean(table, positions_in(self.formula.covariates), True, True, (lower, upper))

    def _transform(
        self, table: Table, response: int, others: list[int], lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats]:
        columns = {placeholder(k): self._covariate(table, k) for k in others}

        def apply(values: Floats) -> Floats:
            given = {**columns, placeholder(response): values}
            return evaluate(self.formula.response, given, len(table), self.formula.show)

        complete = ~np.any(
            [np.isnan(lower), np.isnan(upper), *map(missing, columns.values())], axis=0
        )
        anchor = np.where(np.isfinite(upper), upper, lower)
        with np.errstate(invalid="ignore"):
            direction = np.where(
                apply(anchor + 1e-6 * np.abs(anchor) + 1e-12) < apply(anchor), -1, 1
            )
            ends = [np.where(np.isinf(end), end * direction, apply(end)) for end in (lower, upper)]
        new_lower, new_upper = np.where(direction > 0, ends, ends[::-1])
        bad = complete & ~((new_lower <= new_upper) & (new_lower < np.inf) & (new_upper > -np.inf))
        if bad.any():
            rows = np.flatnonzero(bad)
            value = lower[rows[0]] if np.isfinite(lower[rows[0]]) else upper[rows[0]]
            raise InputError(
                f"{self.formula.show(self.formula.response)} is not finite for the value "
                f"{value:g} in "
                f"{table.name_rows(rows)}. On a log scale a measured value must be above 0; "
                "if it means undetectable, censor it with lloq"
            )
        return np.where(complete, new_lower, np.nan), np.where(complete, new_upper, np.nan)

    def learn(self, cleaned: Cleaned) -> tuple["Encoder", Rows]:
        """Takes levels and spline bases from these rows."""
        if not cleaned.used.any():
            notes = "".join(f"; {note}" for note in cleaned.table.notes)
            raise InputError(f"there are no rows to fit{notes}")
        texts = [self.formula.fixed, *(term.terms for term in self.formula.random)]
        terms, matrices = zip(
            *(Terms.learn(text, cleaned.frame, self.formula.show) for text in texts), strict=True
        )
        noise_names = (
            () if cleaned.noise is None else tuple(map(label_text, cleaned.noise.categories))
        )
        encoder = replace(self, fixed=terms[0], random=terms[1:], noise_names=noise_names)
        return encoder, encoder._rows(cleaned, list(matrices), True)

    def encode(self, cleaned: Cleaned, with_random: bool = True, with_time: bool = True) -> Rows:
        assert self.fixed is not None
        matrices = [self.fixed.matrix(cleaned.frame, self.formula.show)]
        for terms in self.random:
            blank = np.zeros((len(cleaned.frame), len(terms.names)))
            matrices.append(
                terms.matrix(cleaned.frame, self.formula.show) if with_random else blank
            )
        return self._rows(cleaned, matrices, with_time)

    def _rows(self, cleaned: Cleaned, matrices: list[Floats], with_time: bool) -> Rows:
        count, formula, layout = len(cleaned.frame), self.formula, self.layout
        random = (
            matrices[1] if len(matrices) == 2 else np.hstack([np.empty((count, 0)), *matrices[1:]])
        )
        time = None
        if formula.ar_time and with_time:
            time = evaluate(
                formula.ar_time, {str(k): v for k, v in cleaned.frame.items()}, count, formula.show
            )
        named = [
            *zip(layout.fixed_names, matrices[0].T, strict=True),
            *zip(layout.random_names, random.T, strict=True),
        ]
        for name, values in named + [(formula.show(str(formula.ar_time)), time)] * (
            time is not None
        ):
            if (bad := ~np.isfinite(values)).any():
                raise InputError(
                    f"{name} is not finite in {cleaned.name_rows(np.flatnonzero(bad))}"
                )
        subject = labels = np.arange(count)  # with no grouping, each row stands alone
        if cleaned.group is not None:
            labels = np.asarray(cleaned.group.categories)
            order = np.argsort(labels, kind="stable")
            subject, labels = np.argsort(order)[cleaned.group.codes], labels[order]
        noise = None
        if cleaned.noise is not None:
            noise = places_of(cleaned.noise.categories, self.noise_names, "residual group")[
                cleaned.noise.codes
            ]
        return Rows(cleaned.lower, cleaned.upper, matrices[0], random, time, subject, labels, noise)

    @property
    def layout(self) -> Layout:
        assert self.fixed is not None
        blocks: list[int] = []
        for term, terms in zip(self.formula.random, self.random, strict=True):
            if not terms.names:
                raise InputError(
                    f"the random term ({self.formula.show(term.terms)} | ...) is empty"
                )
            first = len(blocks)
            blocks += [first + k * term.independent for k in range(len(terms.names))]
        return Layout(
            tuple(map(self.formula.show, self.fixed.names)),
            tuple(self.formula.show(name) for terms in self.random for name in terms.names),
            tuple(blocks),
            self.formula.ar_time is not None,
            self.noise_names,
        )

    def origin(self, cleaned: Cleaned) -> Origin:
        formula = self.formula
        likely_time = " ".join(
            [formula.ar_time or "", *(term.terms for term in formula.random), formula.fixed]
        )
        axes = {}
        # Where the formula subtracts two dates, the time between them is the one to plot.
        for later, earlier in re.findall(r"(\w+) *- *(\w+)", likely_time):
            if [self.kinds[k] for k in positions_in(f"{later} {earlier}")] == ["date", "date"] and (
                {later, earlier} <= set(cleaned.frame)
            ):
                elapsed = cleaned.frame[later] - cleaned.frame[earlier]
                axes[formula.show(f"{later} - {earlier}")] = elapsed.to_numpy()
        for position in positions_in(likely_time):
            column = cleaned.frame.get(placeholder(position))
            if column is not None and pd.api.types.is_numeric_dtype(
                getattr(column.dtype, "categories", column)
            ):
                axes[formula.columns[position]] = np.array(
                    column, dtype=np.float32 if len(column) > 10**6 else float
                )
        return Origin(cleaned.table.frame.index, None if cleaned.used.all() else cleaned.used, axes)

    def covariates(self, data: Any, by_subject: bool, with_noise: bool) -> tuple[Rows, Origin]:
        """For predictions."""
        formula, with_random = self.formula, by_subject or with_noise
        parts = [formula.fixed, *(term.terms for term in formula.random if with_random)]
        positions = positions_in(" ".join([*parts, (formula.ar_time or "") * by_subject]))
        cleaned = self.clean(
            Table(as_frame(data, self.reading), self.reading), positions, by_subject, with_noise
        )
        return self.encode(cleaned, with_random, by_subject), self.origin(cleaned)


def _without_unused(labels: pd.Categorical) -> pd.Categorical:
    present = np.bincount(labels.codes, minlength=len(labels.categories)) > 0
    return labels if present.all() else labels.remove_unused_categories()


def _with_calendar(table: Table, columns: list[pd.Series]) -> Reading:
    """Fixes the order of day and month, and the origin, so that new data are read the same way."""
    reading = table.reading
    if reading.dayfirst is None:
        texts = [
            text
            for column in columns
            if column.dtype.kind != "M"
            for text in table.cells(column).texts
        ]
        reading = replace(reading, dayfirst=day_comes_first(texts))
    if reading.time_origin is not None:
        columns = [pd.Series([reading.time_origin], name="time_origin")]
    earliest = pd.Series(
        [Table(table.frame, reading).dates(column).min() for column in columns]
    ).min()
    return replace(reading, time_origin=str(earliest))
