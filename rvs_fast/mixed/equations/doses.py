"""Reads the records that are not observations: doses, and changes of covariates."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rvs_fast.data import selection
from rvs_fast.data.columns.table import Table
from rvs_fast.errors import InputError, listing
from rvs_fast.limits import MAX_DOSES
from rvs_fast.support.arrays import Floats, Integers, Mask, label_text

UNSUPPORTED = {
    ("SS", "STEADY_STATE"): "are steady-state doses (SS), which are not supported; write the "
    "doses out with II and ADDL",
    ("ALAG", "ALAG1", "TLAG", "LAG"): "have a lag time, which is not supported; add it to the time",
}


class DoseRecords(NamedTuple):
    """Repeated doses are written out, and an infusion is a change of rate at each end."""

    subject: Integers
    time: Floats
    rank: Floats  # it follows this many of the observations at its time
    state: Integers
    amount: Floats
    rate: Floats
    source: Integers  # its row of the designs, or -1 if it leaves the covariates alone
    fixed: Floats
    extra: Floats

    def renumbered(self, places: Integers) -> Self:
        """Given each subject's new number, or -1 for one that is gone."""
        kept, moved = places[self.subject] >= 0, self._replace(subject=places[self.subject])
        return moved._replace(**{name: getattr(moved, name)[kept] for name in self._fields[:7]})


def read_doses(table: Table, states: Sequence[str]) -> dict[str, Any]:
    """For each record: its amount, state, duration, repeats and the interval between them."""
    kinds, zeros = selection.events(table), np.zeros(len(table))

    def item(*names: str) -> Floats:
        return zeros if (found := selection.item(table, *names)) is None else found

    amount, rate, duration = item("AMT", "AMOUNT"), item("RATE"), item("DUR", "TINF")
    repeats, interval, is_dose = item("ADDL"), item("II"), kinds == 1
    faults = {
        "are resets (EVID 3 or 4), which are not supported; start a new subject there": np.isin(
            kinds, (3, 4)
        ),
        "have an EVID that is not supported; it may be 0, 1 or 2": ~np.isin(kinds, (0, 1, 2)),
        **{fault: is_dose & (item(*names) != 0) for names, fault in UNSUPPORTED.items()},
        "have an administration type (ADM), which is not supported; give the state in CMT": is_dose
        & (item("ADM") > 1),
        "have a modelled rate or duration (RATE below 0), which is not supported": rate < 0,
        "have both a rate and a duration": (rate > 0) & (duration > 0),
        "have an amount, but an EVID that is not 1": (amount != 0) & ~is_dose,
        "are doses with no AMT column": is_dose & (table.optional("AMT", "AMOUNT") is None),
        "have an amount or a duration that is negative or infinite": ~(
            np.isfinite(amount + duration + rate + interval) & (amount >= 0) & (duration >= 0)
        ),
        "have an ADDL that is not a whole number": (repeats < 0) | (repeats % 1 != 0),
        "have additional doses (ADDL) but no interval (II)": (repeats > 0) & ~(interval > 0),
    }
    for fault, bad in faults.items():
        table.refuse_rows(bad, fault)
    if repeats.sum() > MAX_DOSES:
        raise InputError(f"ADDL asks for {repeats.sum():g} doses; the limit is {MAX_DOSES}")
    return {
        "amount": amount,
        "state": _states(table, states, is_dose),
        "duration": np.where(rate > 0, amount / np.where(rate > 0, rate, 1), duration),
        "repeats": repeats.astype(np.int64) * is_dose,
        "interval": interval,
    }


def _states(table: Table, states: Sequence[str], is_dose: Mask) -> Integers:
    if (column := table.optional("CMT")) is None:
        return np.zeros(len(table), np.int64)
    places = {"None": 0, "0": 0, **{str(k + 1): k for k in range(len(states))}}
    places |= {name: k for k, name in enumerate(states)}
    cells = table.cells(column)
    found = cells.expand([places.get(label_text(v).removesuffix(".0"), -1) for v in cells.values])
    numbered = listing(f"{k + 1} or {name}" for k, name in enumerate(states))
    table.refuse_rows(is_dose & (found < 0), f"have a CMT that is no state ({numbered})")
    return np.where(is_dose, found, 0)


def written_out(
    doses: dict[str, Any],
    subject: Integers,
    time: Floats,
    rank: Floats,
    fixed: Floats,
    extra: Floats,
) -> DoseRecords:
    """An additional dose follows the observations at its time, as in NONMEM."""
    counts = doses["repeats"] + 1
    origin = np.repeat(np.arange(len(counts)), counts)
    turn = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
    begins = time[origin] + turn * doses["interval"][origin]
    amount, duration = doses["amount"][origin], doses["duration"][origin]
    infused = duration > 0
    rate = infused * amount / np.where(infused, duration, 1)
    origin = np.append(origin, origin[infused])
    written, nothing = np.append(turn == 0, np.zeros(infused.sum(), bool)), np.zeros(infused.sum())
    return DoseRecords(
        subject[origin],
        np.append(begins, (begins + duration)[infused]),
        np.where(written, rank[origin], MAX_DOSES),
        doses["state"][origin],
        np.append(amount * ~infused, nothing),
        np.append(rate, -rate[infused]),
        np.where(written, origin, -1),
        fixed,
        extra,
    )
