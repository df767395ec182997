"""Finds a table's dose records, and gives them their subjects and covariates."""

from dataclasses import replace
from typing import Any

import numpy as np

from rvs_fast.data import selection
from rvs_fast.data.columns.table import Table
from rvs_fast.data.request import carry
from rvs_fast.data.rows import Rows, check_finite
from rvs_fast.data.schema import Schema
from rvs_fast.errors import InputError
from rvs_fast.mixed.equations.doses import DoseRecords, read_doses, written_out
from rvs_fast.mixed.equations.events import ranks_among_ties
from rvs_fast.mixed.equations.system import System
from rvs_fast.support.arrays import Mask, label_text

HOW_RECORDS_ACT = (
    "Dose records act on the states. A covariate holds its value until the subject's next record."
)


def _has_doses(table: Table, convention: str | None) -> bool:
    marked = table.optional("EVID", "AMT", "AMOUNT") is not None
    return marked and str(convention).lower() in selection.WITH_DOSES


def without_doses(whole: Table, convention: str | None) -> tuple[Table, Mask]:
    """The rows of new data that get a prediction."""
    if not _has_doses(whole, convention):
        return whole, np.ones(len(whole), dtype=bool)
    chosen = ~selection.commented(whole)
    chosen[chosen] = np.isin(selection.events(whole.take(chosen)), (0, 2))
    return whole.take(chosen), chosen


def read_records(
    system: System, convention: str | None, rows: Rows, schema: Schema, whole: Table, used: Mask
) -> DoseRecords | None:
    """`used` marks the table's rows that became `rows`."""
    if (
        system.states
        and rows.extra is not None
        and any(system.initial)
        and (rows.extra[:, 0] < 0).any()
    ):
        raise InputError("the states' starting values are at time 0, and some times are negative")
    if not _has_doses(whole, convention):
        names = {name.upper() for name in schema.formula.columns}
        if system.states and whole.optional("AMT") is not None and "AMT" not in names:
            raise InputError("the data have doses in AMT; pass convention='nonmem' to use them")
        return None
    censoring = replace(schema.request.censoring, convention=convention)
    request = replace(schema.request, censoring=censoring)
    request, table, chosen = request.select(whole, doses_too=True)
    if not system.states:
        if (selection.events(table) == 1).any():
            whole.notes["The dose records were not used, since the model has no equations."] = None
        return None
    whole.notes[HOW_RECORDS_ACT] = None
    (labels,) = request.tags(table, schema.groupings, False, False).values()
    amounts = selection.item(table, "AMT", "AMOUNT")
    is_event = (selection.events(table) != 0) | (False if amounts is None else amounts != 0)
    table.refuse_rows(is_event & (labels.codes < 0), "have no subject")
    places = {label_text(label): k for k, label in enumerate(rows.labels.tolist())}
    subject = np.array([*(places.get(label_text(k), -1) for k in labels.categories), -1])[
        labels.codes
    ]
    _warn_of_lost_doses(request, schema, whole, chosen, places)
    time_place = schema.formula.extras[0].columns[0]
    time = np.asarray(request.covariate(table, time_place), float)
    table.refuse_rows(is_event & ~np.isfinite(time), "have no time")
    if any(system.initial):
        table.refuse_rows(is_event & (time < 0), "are before time 0, at which the states start")
    is_row = used[chosen]
    kept = (is_event | ~is_row) & (subject >= 0) & np.isfinite(time)
    rank = ranks_among_ties(subject, np.nan_to_num(time), is_row & ~is_event)
    expressions = request.expressions()
    names = {schema.formula.columns[k] for e in expressions for k in e.columns if k != time_place}
    table = table.take(np.ones(len(table), dtype=bool))
    carry(table, replace(request, carry=tuple(names)))
    table = table.take(kept)
    cleaned = request.complete(table, expressions, {})
    table.refuse_rows(~cleaned.used, "have a missing covariate")
    designs = schema.encode(cleaned, False, False)
    assert designs.extra is not None
    doses = read_doses(table, system.states)
    return written_out(doses, subject[kept], time[kept], rank[kept], designs.fixed, designs.extra)


def _warn_of_lost_doses(
    request: Any, schema: Schema, whole: Table, chosen: Mask, known: Any
) -> None:
    lost = whole.take(~chosen & ~selection.commented(whole))
    if not len(lost):
        return
    (labels,) = request.tags(lost, schema.groupings, False, False).values()
    remains = np.array([*(label_text(k) in known for k in labels.categories), False])[labels.codes]
    if len(rows := np.flatnonzero(remains & (selection.events(lost) == 1))):
        whole.warnings["lost doses"] = (
            f"where= leaves out {len(rows)} doses of fitted subjects: {lost.name_rows(rows)}. To "
            "keep them, add 'or EVID == 1' to it."
        )


def borrowed_doses(rows: Rows, fitted: Rows | None, schema: Schema) -> DoseRecords | None:
    """The doses that new rows' subjects had in the fitted data."""
    advice = "; give its doses in the new data, with EVID and AMT"
    if fitted is None:
        raise InputError(f"the fitted doses of a subject are not at hand{advice}")
    if fitted.records is None:
        return None
    places = np.full(len(fitted.labels), -1)
    places[schema.subject_places(rows.labels, fitted.labels, advice)] = range(len(rows.labels))
    return fitted.records.renumbered(places)


def restored_records(rows: Rows, system: System) -> DoseRecords:
    """Rebuilds dose records from a saved fit's lists. The kernels trust their arrays, so every
    shape and code is checked."""
    saved, count = rows.records, len(rows.records["time"])
    fields: dict[str, Any] = {
        k: np.array(saved[k], float).reshape(count) for k in DoseRecords._fields[:7]
    }
    for name in ("fixed", "extra"):
        width = getattr(rows, name).shape[1]
        fields[name] = np.array(saved[name], float).reshape(len(saved["fixed"]), width)
    for name, values in fields.items():
        check_finite(values, name)
    ends = {
        "subject": len(rows.labels),
        "state": len(system.states),
        "source": len(fields["fixed"]),
    }
    for name, end in ends.items():
        if not np.isin(fields[name], np.arange(-(name == "source"), end)).all():
            raise ValueError(f"a record's {name} is out of range")
        fields[name] = fields[name].astype(np.int64)
    return DoseRecords(**fields)
