"""The rows at which a nonlinear model's curve is drawn between a subject's observations."""

from dataclasses import replace

import numpy as np

from rvs_fast.data.rows import Rows
from rvs_fast.mixed.equations import events
from rvs_fast.mixed.likelihood.curves import NonlinearMean
from rvs_fast.support.arrays import Floats

POINTS, MOST_DOSES = 120, 200  # in each period; more doses than that are not drawn one by one
AFTER_A_DOSE = (0.01, 0.03, 0.08)  # shares of the time until the next, where a curve is steep


def fine_rows(rows: Rows, subject: int, nonlinear: NonlinearMean) -> Rows | None:
    """In the order of time, each with the covariates that hold there. None if the mean reads a
    column that changes from one observation to the next, since then there is no one curve."""
    system, own = nonlinear.system, rows.take(np.flatnonzero(rows.subject == subject))
    assert own.extra is not None
    direct = [1 + k for k in system.graph.leaves([system.mean], "column")]
    if np.ptp(own.extra[:, direct], axis=0).any() or np.ptp(own.groups):
        return None
    period = np.zeros(len(own.subject), np.int64) if own.period is None else own.period
    fixed, extra = own.fixed, own.extra
    doses: Floats = np.empty((events.FIELDS, 0))
    if rows.records is not None:
        records = rows.records.renumbered(np.where(np.arange(len(rows.labels)) == subject, 0, -1))
        sources, doses = records.source[records.source >= 0], events.written_out(records)
        fixed, extra = (
            np.vstack([fixed, records.fixed[sources]]),
            np.vstack([extra, records.extra[sources]]),
        )
        period = np.append(period, records.period[records.source >= 0])
    places, times = [], []
    for k in np.unique(period[: len(own.subject)]):
        known = np.flatnonzero(period == k)
        known = known[np.argsort(extra[known, 0], kind="stable")]
        seen = extra[known, 0]
        first, last = seen[0], seen[known < len(own.subject)][-1]
        given = np.unique(doses[events.TIME, doses[events.PERIOD] == k])
        given = given[given < last] if len(given) <= MOST_DOSES else given[:0]
        gaps = np.diff(given, append=last)
        near = given + np.outer([0, 1e-6, *AFTER_A_DOSE], gaps)
        grid = np.unique([*np.linspace(first, last, POINTS), *near.ravel(), *seen[seen <= last]])
        holder = np.searchsorted(seen, grid, "left" if nonlinear.holds_next else "right")
        places.append(known[holder - (not nonlinear.holds_next)])
        times.append(grid)
    chosen = np.concatenate(places)
    extra = extra[chosen]
    extra[:, 0], extra[:, direct] = np.concatenate(times), own.extra[0, direct]
    like = own.take(np.zeros(len(chosen), np.int64))
    return replace(like, fixed=fixed[chosen], extra=extra, period=period[chosen])
