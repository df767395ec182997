"""Which rows are observations: the caller's `where`, and pharmacometric conventions."""

import re

import numpy as np
import pandas as pd

from rvs_fast.data.censoring import Censoring
from rvs_fast.data.columns import quantities
from rvs_fast.data.columns.table import Table
from rvs_fast.support.arrays import Floats, Mask, label_text

WITH_DOSES = ("nonmem", "monolix", "nlmixr2")
COLUMNS = ("EVID", "MDV", "AMT", "AMOUNT", "CENS", "BLQ", "BQL", "LIMIT")


def commented(table: Table) -> Mask:
    """NONMEM's IGNORE=C and IGNORE=#: the row starts with that character."""
    first = table.column(table.names[0]) if table.names.count(table.names[0]) == 1 else None
    if first is None or table.is_numeric(first):
        return np.zeros(len(table), dtype=bool)
    cells = table.cells(first)
    texts = ["" if value is None else label_text(value) for value in cells.values]
    marked = [bool(re.match(r"#|[Cc](?![^\W\d])", text)) for text in texts]
    # Subjects may be called C1 and C2, but not beside 3 and 4.
    rest = [text for text, mark in zip(texts, marked, strict=True) if text and not mark]
    numbered = table.once(
        "numbered", first, lambda: bool(rest) and all(re.fullmatch(r"[0-9.]+", t) for t in rest)
    )
    if str(first.name).upper() == "C":
        return cells.expand([text[:1] in ("C", "c", "#") for text in texts])
    return cells.expand([mark and numbered for mark in marked])


def item(table: Table, *names: str) -> Floats | None:
    """A data item, in which a dot or a blank is 0."""
    column = table.optional(*names)
    return None if column is None else np.nan_to_num(quantities.numbers(table, column))


def events(table: Table) -> Floats:
    """EVID: 0 for an observation and 1 for a dose. Without it, a row with an amount is a dose."""
    stated, amounts = item(table, "EVID"), item(table, "AMT", "AMOUNT")
    if stated is None:
        return np.zeros(len(table)) if amounts is None else (amounts != 0) * 1.0
    return stated


def is_dose(kinds: Floats) -> Mask:
    """By EVID. In nlmixr2's older coding, 101 is a bolus into the first state, 201 the second."""
    return (kinds == 1) | (kinds == 4) | ((kinds > 100) & (kinds < 10**4) & (kinds % 100 == 1))


def observed(table: Table, censoring: Censoring, response: pd.Series) -> Mask:
    kept, ignored = events(table) == 0, item(table, "MDV")
    if censoring.convention == "monolix" and table.optional("EVID") is None:
        # There a row may hold both a dose and a measurement.
        cells = table.cells(response)
        kept |= cells.expand([value not in (None, 0, "0", "0.0") for value in cells.values])
    if ignored is None or not (lost := kept & (ignored != 0)).any():
        return kept
    lost[lost] = censoring.flagged_low(table, lost)
    if lost.any() and censoring.lloq is None:
        table.warnings["flagged and ignored"] = (
            f"MDV leaves out {lost.sum()} rows that are flagged as below the limit "
            f"({table.name_rows(np.flatnonzero(lost))}), which biases the fit. Give lloq to use "
            "them."
        )
    elif lost.any():
        table.notes["Rows flagged as below the limit are used, whatever their MDV."] = None
        return kept & ((ignored == 0) | lost)
    return kept & (ignored == 0)
