"""Reads the records that are not observations: doses, resets and changes of covariates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rvs_fast.data import selection
from rvs_fast.data.columns.table import Table
from rvs_fast.errors import InputError, listing
from rvs_fast.limits import MAX_DOSES
from rvs_fast.mixed.equations.graph import ZERO
from rvs_fast.mixed.equations.program import MOVING, affine_form
from rvs_fast.mixed.equations.system import System
from rvs_fast.support.arrays import Floats, Integers, Mask, label_text

MODELLED = -1.0  # a rate or a duration that the equations give
LAG_COLUMNS = ("ALAG", "ALAG1", "ALAG2", "TLAG", "LAG")
DESIGNS = ("fixed", "extra")


class DoseRecords(NamedTuple):
    """Each field has an entry for each record, but for the two designs."""

    subject: Integers
    period: Integers  # counts the times that its subject's clock has begun again
    time: Floats
    rank: Floats  # it follows this many of the observations at its time
    source: Integers  # its row of the designs, or -1 if it leaves the covariates alone
    resets: Integers
    state: Integers  # -1 unless it is a dose
    amount: Floats
    rate: Floats  # at most one of this and the duration is not 0
    duration: Floats
    interval: Floats
    repeats: Integers
    steady: Integers  # NONMEM's SS
    fixed: Floats
    extra: Floats

    def renumbered(self, places: Integers) -> Self:
        """Given each subject's new number, or -1 for one that is gone."""
        kept, moved = places[self.subject] >= 0, self._replace(subject=places[self.subject])
        return moved._replace(**{name: getattr(moved, name)[kept] for name in self._fields[:-2]})


def read_doses(table: Table, system: System, routes: Mapping[str, str]) -> dict[str, Any]:
    """The fields of `DoseRecords` from `resets` to `steady`. `routes` gives each ADM's state."""
    kinds, zeros = selection.events(table), np.zeros(len(table))

    def item(*names: str) -> Floats:
        return zeros if (found := selection.item(table, *names)) is None else found

    is_dose = selection.is_dose(kinds)
    amount, rate, duration = item("AMT", "AMOUNT"), item("RATE"), item("DUR", "TINF")
    repeats, interval, steady = item("ADDL"), item("II"), item("SS", "STEADY_STATE") * is_dose
    is_constant = (steady != 0) & (amount == 0) & (interval == 0) & ((rate > 0) | (rate == -1))
    faults = {
        "have an EVID that is not supported; it may be 0 to 4, or 101, 201, ... for a bolus": ~(
            is_dose | np.isin(kinds, (0, 2, 3))
        ),
        "have an SS that is not supported; it may be 0, 1 or 2": ~np.isin(steady, (0, 1, 2)),
        "have an amount, but an EVID that is not 1 or 4": (amount != 0) & ~is_dose,
        "have a RATE below 0 that is neither -1 nor -2": (rate < 0) & ~np.isin(rate, (-1, -2)),
        "have both a rate and a duration": (rate != 0) & (duration > 0),
        "are doses with no AMT column": is_dose & (table.optional("AMT", "AMOUNT") is None),
        "have an amount or a duration that is negative or infinite": ~(
            np.isfinite(amount + duration + rate + interval) & (amount >= 0) & (duration >= 0)
        ),
        "have an ADDL that is not a whole number": (repeats < 0) | (repeats % 1 != 0),
        "have additional doses (ADDL) but no interval (II)": (repeats > 0) & ~(interval > 0),
        "are at steady state (SS) with no interval (II)": (steady != 0)
        & ~(interval > 0)
        & ~is_constant,
    }
    read = {column.name.upper() for column in system.columns}
    for name in set(LAG_COLUMNS) - read:
        faults[f"have a lag time in {name}, which nothing reads; add 'lag(state) = {name}'"] = (
            is_dose & (item(name) != 0)
        )
    for fault, bad in faults.items():
        table.refuse_rows(bad, fault)
    if repeats.sum() > MAX_DOSES:
        raise InputError(f"ADDL asks for {repeats.sum():g} doses; the limit is {MAX_DOSES}")
    state = np.where(is_dose, _states(table, system.states, is_dose, kinds, routes), -1)
    for kind, code in (("rate", -1), ("dur", -2)):
        for k, name in enumerate(system.states):
            table.refuse_rows(
                (state == k) & (rate == code) & ((kind, k) not in system.dosing),
                f"have a modelled {'rate' if code == -1 else 'duration'} (RATE {code}); add "
                f"'{kind}({name}) = ...' to the equations",
            )
    if steady.any():
        _check_steady_states(table, system, steady)
    return {
        "resets": np.isin(kinds, (3, 4)).astype(np.int64),
        "state": state,
        "amount": amount,
        "rate": np.where(rate == -2, 0, rate),
        "duration": np.where(rate == -2, MODELLED, duration),
        "interval": interval,
        "repeats": repeats.astype(np.int64) * is_dose,
        "steady": steady.astype(np.int64),
    }


def _states(
    table: Table, states: Sequence[str], is_dose: Mask, kinds: Floats, routes: Mapping[str, str]
) -> Integers:
    places = {"None": 0, "0": 0, **{str(k + 1): k for k in range(len(states))}}
    places |= {name: k for k, name in enumerate(states)}
    numbered = listing(f"{k + 1} or {name}" for k, name in enumerate(states))
    column, fault = table.optional("CMT"), f"have a CMT that is no state ({numbered})"
    if routes:
        places = {code: places[name] for code, name in routes.items()}
        places["None"] = places.get("1", -1)
        column, fault = table.column("ADM"), f"have an ADM that is not in adm= ({listing(routes)})"
    elif (given := selection.item(table, "ADM")) is not None:
        table.refuse_rows(
            is_dose & (given > 1),
            "have an administration type (ADM); give each type's state, as in "
            f"adm={{1: {states[0]!r}, 2: {states[-1]!r}}}",
        )
    found = np.zeros(len(table), np.int64)
    if column is not None:
        cells = table.cells(column)
        found = cells.expand(
            [places.get(label_text(v).removesuffix(".0"), -1) for v in cells.values]
        )
    table.refuse_rows(is_dose & (kinds < 100) & (found < 0), fault)
    table.refuse_rows(kinds > 100 * len(states) + 1, f"have an EVID of no state ({numbered})")
    return np.where(kinds > 100, kinds // 100 - 1, found).astype(np.int64)


def _check_steady_states(table: Table, system: System, steady: Floats) -> None:
    graph, n = system.graph, len(system.states)
    read = graph.leaves(system.reached([system.mean, *system.written.values()]), "state")
    rates = [rate if k in read else ZERO for k, rate in enumerate(system.rates)]
    matrix, cure = affine_form(graph, rates), "write the doses out with II and ADDL"
    table.refuse_rows(
        (steady != 0) & any("time" in graph.kinds[rate] for rate in rates),
        f"are at steady state (SS), which rates that depend on the time do not have; {cure}",
    )
    for k in read - graph.leaves(rates, "state"):
        table.refuse_rows(
            steady != 0, f"are at steady state (SS), but {system.states[k]} only grows; {cure}"
        )
    adds_up = not any(graph.kinds[entry] & MOVING for entry in matrix) and not any(
        matrix[n :: n + 1]
    )
    table.refuse_rows(
        (steady == 2) & (not adds_up),
        f"have SS 2, which needs linear equations with no input but the doses; {cure}",
    )
