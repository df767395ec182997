"""Turns dates and clock times into the time since each subject's first record."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data import selection
from rvs_fast.data.columns import covariates, dates, quantities
from rvs_fast.data.columns.table import Table, is_number
from rvs_fast.data.request import DataRequest
from rvs_fast.support.arrays import Floats, label_text

CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
DATE_COLUMNS = ("DATE", "DAT1", "DAT2", "DAT3")


def settle_times(whole: Table, request: DataRequest, name: str) -> None:
    """Replaces the column of times with durations, where it is not plain numbers already."""
    is_dated = (day := whole.optional(*DATE_COLUMNS)) is not None and day.name != name
    column, unit = whole.column(name), whole.reading.time_unit
    if column.dtype.kind == "m" or whole.reading.time_origin is not None:
        return
    if whole.is_numeric(column) and not (is_dated or unit):
        return
    live = ~selection.commented(whole)
    table, column = (part := whole.take(live)), part.column(name)
    has_doses = table.optional("EVID", "AMT", "AMOUNT") is not None
    values = [] if table.is_numeric(column) else table.cells(column).present
    is_clock = any(isinstance(v, datetime.time) or CLOCK.fullmatch(str(v)) for v in values)
    is_date = column.dtype.kind == "M" or any(
        isinstance(v, datetime.date) or dates.looks_like_date(str(v)) for v in values
    )
    if not (is_clock or is_date or (is_dated and has_doses)):
        if whole.known("kind", column) == "duration":  # new rows may give the time that has passed
            _replace(whole, name, live, quantities.numbers(table, column) * dates.DAYS[str(unit)])
        return
    table.refuse_rows(
        np.full(len(table), not has_doses),
        "are dated, but the time counts from a subject's first record; give the doses too, or "
        "the time that has passed as a number",
    )
    (labels,) = request.tags(table, request.formula.groupings, False, False).values()
    if is_date:
        days = _days(table, column)
    elif is_clock:
        cells = table.cells(column)
        hours = [_hours(value) for value in cells.values]
        wrong = [v for v, h in zip(cells.values, hours, strict=True) if v is not None and h != h]
        table.refuse(column, wrong, "values that are not clock times", "Write each as 08:30")
        days = cells.expand(hours) / 24
    elif unit is None:
        _warn_of_dates(table, quantities.numbers(table, column), labels.codes)
        return
    else:
        days = quantities.numbers(table, column) * dates.DAYS[unit]
        table.refuse_rows(days > 1, "have a DATE and a time beyond one day; drop one of the two")
    if is_dated and not is_date:
        days = days + _days(table, table.optional(*DATE_COLUMNS))
    by_subject = pd.Series(days).groupby(labels.codes)
    if is_clock and not is_dated:
        falls = (by_subject.diff() < 0).to_numpy() & ~np.isin(selection.events(table), (3, 4))
        table.refuse_rows(falls, "have a clock time before the last one; add a DATE column")
    whole.reading = table.reading
    whole.notes[f"{name} is counted from each subject's first record."] = None
    _replace(whole, name, live, days - by_subject.transform("min").to_numpy())


def _replace(whole: Table, name: str, live: Any, days: Floats) -> None:
    milliseconds = np.full(len(whole), np.nan)
    milliseconds[live] = np.round(days * 864e5)
    whole.replace_column(name, pd.Series(pd.to_timedelta(milliseconds, "ms"), whole.frame.index))


def _hours(value: Any) -> float:
    """A plain number among clock times is hours, as in NONMEM."""
    if found := CLOCK.fullmatch(text := label_text(value)):
        return int(found[1]) + int(found[2]) / 60 + float(found[3] or 0) / 3600
    return float(value) if is_number(value) or re.fullmatch(r"\d+\.?\d*", text) else np.nan


def _days(table: Table, column: Any) -> Floats:
    if covariates.kind_of(table, column) == "number":  # days of the study
        return quantities.numbers(table, column)
    if table.reading.dayfirst is None and column.dtype.kind != "M":
        first = dates.day_comes_first(table.cells(column).texts)
        table.reading = replace(table.reading, dayfirst=first)
    found = covariates.calendar_dates(table, column)
    return np.asarray((found - found.min()) / pd.Timedelta(days=1), float)


def _warn_of_dates(table: Table, times: Floats, subjects: Any) -> None:
    column = table.optional(*DATE_COLUMNS)
    assert column is not None
    days = pd.Series(table.cells(column).codes).groupby(subjects).nunique()
    if days.max() > 1 and np.nanmax(times) <= 24:
        table.warnings["dates"] = (
            f"{column.name} changes within subjects and was not used, though no time is above 24. "
            "If the times are hours of the day, pass time_unit='hours' to count the days too."
        )
