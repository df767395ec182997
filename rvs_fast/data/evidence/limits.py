"""Rules for unused columns that hold the limits of detection."""

import re

import numpy as np

from rvs_fast.data.columns import quantities
from rvs_fast.data.evidence.results import MOST_LABELS, Results, Warnings
from rvs_fast.support.arrays import Floats

LEAST_AT_LIMIT = 8  # rows; fewer may equal another column by chance
LIMIT_NAME = re.compile(r"lo[dq]$|^m?dl$", re.IGNORECASE)


def _possible_limits(results: Results, name: str) -> Floats | None:
    """The column's numbers, if they are few or are named as limits, and are no flags."""
    column = results.table.column(name)
    if column.dtype.kind not in "fiu" or not (LIMIT_NAME.search(name) or results.groups(name)):
        return None
    limits = results.table.read(quantities.numbers, column)
    is_flag = ((limits == 0) | (limits == 1) | np.isnan(limits)).all()
    return None if is_flag or results.is_anothers(name) else limits


def unused_limits(results: Results, name: str) -> Warnings:
    """With nothing censored, results that stop at a column's values, or at half of them, are
    censored there. So are any results at or beyond a column that is named as a limit."""
    if not (results.measured | ~results.cleaned.used).all():
        return
    if (limits := _possible_limits(results, name)) is None:
        return
    sign, option = (-1, "uloq") if name.upper().endswith("ULOQ") else (1, "lloq")
    values, own = sign * results.lower[results.measured], sign * limits[results.measured]
    beyond, at_limit = values <= own, (values == own) | (values == own / 2)
    if not beyond.any() or beyond.all():
        return
    stops_there = at_limit.sum() >= LEAST_AT_LIMIT and (at_limit == beyond).all()
    is_continuous = at_limit.mean() < 0.7 and len(results.distinct[0]) > MOST_LABELS
    if LIMIT_NAME.search(name) or (stops_there and is_continuous):
        yield (
            "unused",
            f"Column {name!r} seems to mark {beyond.sum()} rows as censored, but it is not used, "
            f"and they are fitted as measurements. Pass {option}={name!r}.",
        )


def substitutes(results: Results, name: str) -> Warnings:
    """Censored rows that hold one fixed fraction of a column, at which the measured ones begin,
    hold a substitute such as half the limit."""
    is_censored = results.cleaned.used & np.isinf(results.lower)
    if not (is_censored.any() and results.measured.any()):
        return
    if (limits := _possible_limits(results, name)) is None:
        return
    with np.errstate(all="ignore"):
        shares = (results.upper / limits)[is_censored]
    if not (np.isfinite(shares).all() and np.ptp(shares) < 0.02 and 0 <= shares[0] < 0.75):
        return
    values, own = results.lower[results.measured], limits[results.measured]
    is_floor = (values < own).mean() < 0.02 and (values < 1.5 * own).any()
    is_usual = np.isclose(shares[0], (0.5, 0.5**0.5), 0.02).any()
    if is_floor and (is_usual or LIMIT_NAME.search(name)):
        yield (
            "substitutes",
            f"The censored rows hold {shares[0]:.2g} times {name}, and are taken to lie below "
            f"that. If {name} is the limit, pass limit={name!r} with the flag, or lloq={name!r}.",
        )
