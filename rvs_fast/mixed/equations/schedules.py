"""Finds where a subject's clock begins again, and what is suspect in a schedule of doses."""

import numpy as np

from rvs_fast.data import selection
from rvs_fast.data.columns.table import Table
from rvs_fast.data.rows import Rows
from rvs_fast.errors import listing
from rvs_fast.mixed.equations import events
from rvs_fast.mixed.equations.doses import MODELLED, DoseRecords
from rvs_fast.mixed.equations.system import System
from rvs_fast.support.arrays import Floats, Integers, Mask

RESTART = (
    "Mark a new period with EVID 3 or 4, and give another person whose ID is used again a new one"
)


def periods(table: Table, subject: Integers, time: Floats, is_row: Mask) -> Integers:
    """How often each record's time has gone back at a reset. Rows may come in any order, so a
    time that goes back elsewhere is suspect only if it starts a second course of doses."""
    kinds, order = selection.events(table), np.argsort(subject, kind="stable")
    order = order[(subject[order] >= 0) & np.isfinite(time[order])]
    found, owner = np.zeros(len(table), np.int64), subject[order]
    is_first = np.diff(owner, prepend=-1) != 0
    falls = ~is_first & (np.diff(time[order], prepend=0) < 0)
    if not falls.any():
        return found

    def marked(chosen: Mask) -> Mask:
        return np.isin(np.arange(len(table)), order[chosen])

    restarts = falls & np.isin(kinds[order], (3, 4))
    table.refuse_rows(
        marked(falls & ~restarts & np.isin(owner, owner[restarts])),
        "are earlier than the record before, in a subject whose time also restarts at an EVID 3 "
        "or 4. Put each period's records in order, with the reset first",
    )
    counts = np.cumsum(restarts)
    found[order] = counts - np.maximum.accumulate(counts * is_first)
    run = np.cumsum(is_first | falls) - 1
    last_seen = np.zeros(run[-1] + 1, np.int64)
    last_seen[run[is_row[order]]] = np.flatnonzero(is_row[order])
    doses = np.flatnonzero(selection.is_dose(kinds[order]) & (np.arange(len(run)) < last_seen[run]))
    doses = doses[np.lexsort((time[order][doses], found[order][doses], owner[doses]))]
    own = np.array([owner, found[order], run, time[order]])[:, doses]
    is_again = (np.diff(own[:2]) == 0).all(axis=0) & (np.diff(own[2]) != 0)
    again = np.isin(np.arange(len(run)), doses[1:][is_again & (np.diff(own[3]) == 0)])
    table.refuse_rows(
        marked(again),
        f"are doses at the time of an earlier one, after the subject's time restarts. {RESTART}",
    )
    if len(suspect := np.flatnonzero(marked(falls & np.isin(owner, own[0, 1:][is_again])))):
        table.warnings["restarts"] = (
            f"The time goes backwards between a subject's doses ({table.name_rows(suspect)}). Its "
            f"records were sorted by time, as one course. If that is wrong: {RESTART}."
        )
    return found


def warn_of_schedule(table: Table, system: System, rows: Rows, used: Mask) -> None:
    """`used` marks the table's rows that became `rows`."""
    records, graph = rows.records, system.graph
    assert rows.extra is not None
    is_dose, time = records.state >= 0, rows.extra[:, 0]
    first, last = np.full(len(rows.labels), np.inf), np.full(len(rows.labels), -np.inf)
    np.minimum.at(first, records.subject[is_dose], records.time[is_dose])
    np.maximum.at(last, rows.subject, time)
    # With starting values or another input, a subject may well have no dose.
    is_driven = not any(system.initial) and not any(
        graph.copied(graph, system.rates, {("state", k): 0 for k in range(len(system.states))})
    )
    if is_driven and len(undosed := rows.labels[first > last]):
        table.warnings["no dose"] = (
            f"No dose comes before any observation of subject {table.confide(listing(undosed))}, "
            "so its states stay at 0. If it had a placebo, give it a dose with AMT 0 and EVID 1."
        )
    if (places := table.optional("CMT")) is not None and not _tells_outputs_apart(system):
        cells = table.cells(places)
        seen = {cells.values[code] for code in np.unique(cells.codes[used])} - {None, 0}
        if len(seen) > 1:
            table.warnings["pooled compartments"] = (
                f"Observations with CMT {listing(sorted(seen, key=str))} are all compared with one "
                "mean. Tell them apart, as in 'DV ~ where(CMT == 2, parent, metabolite)'."
            )
    held = {name.upper() for name in system.column_names([system.mean, *system.rates])}
    for name in held & {"AMT", "AMOUNT", "RATE", "DUR", "TINF"}:
        table.warnings[f"dose column {name}"] = (
            f"{name} in a rate or in the mean is each record's own, so it is 0 from the first "
            "observation on. Copy the dose to a column that is filled on every row."
        )
    _warn_of_idle_dosing(table, system, records)
    _warn_of_ties(table, system, rows, np.flatnonzero(used))


def _tells_outputs_apart(system: System) -> bool:
    """Whether the mean chooses between states by some column."""
    graph = system.graph
    choices = [k for k in graph.needed([system.mean]) if graph.nodes[k][0] == "less"]
    labelled = any(system.columns[k].label for k in graph.leaves([system.mean], "column"))
    named = "CMT" in {name.upper() for name in system.column_names([system.mean])}
    return named or labelled or bool(graph.leaves(choices, "column"))


def _warn_of_idle_dosing(table: Table, system: System, records: DoseRecords) -> None:
    needs = {"dur": (records.duration == MODELLED, " with RATE -2")}
    needs["rate"] = (records.rate == MODELLED, " with RATE -1")
    for kind, state in system.dosing:
        chosen, wording = needs.get(kind, (True, ""))
        if not ((records.state == state) & chosen).any():
            table.warnings[f"idle {kind} {state}"] = (
                f"{kind}({system.states[state]}) has no effect: no dose{wording} goes there."
            )


def _warn_of_ties(table: Table, system: System, rows: Rows, places: Integers) -> None:
    """Only a bolus that the mean sees at once makes the order matter."""
    records, seen = rows.records, system.graph.leaves([system.mean], "state")
    seen -= {state for kind, state in system.dosing if kind == "lag"}
    is_bolus = (records.rate == 0) & (records.duration == 0) & (records.amount > 0)
    repeats = records.repeats * (is_bolus & np.isin(records.state, list(seen)))
    if not repeats.any():
        return
    assert rows.extra is not None
    doses = events.written_out(records._replace(repeats=repeats))
    doses = doses[:, doses[events.IS_RECORD] == 0]
    period = 0 if rows.period is None else rows.period
    keys = [
        (subject + own / 1024) + 1j * time.astype(np.float32)
        for subject, own, time in (
            (rows.subject, period, rows.extra[:, 0]),
            doses[[events.SUBJECT, events.PERIOD, events.TIME]],
        )
    ]
    if len(tied := places[np.isin(*keys)]):
        table.warnings["tied doses"] = (
            f"An additional dose (ADDL) falls at the time of {table.name_rows(tied)}. Each is "
            "taken as a trough, before the dose; for a peak, make its time a little later."
        )
