"""Cells whose estimate is infinite: all censored on one side, all zeros or all successes.

At the limit such rows have probability 1, and the other estimates are those without them. So the
fit is repeated with those directions held far out.
"""

from typing import Any, NamedTuple

import numpy as np

from rvs_fast.mixed.likelihood.study import Sample, Study
from rvs_fast.support.arrays import Floats

FAR = 60.0  # deviations of the response, or units of the link; far beyond any random effect
EXTREME = 2.5  # on the link's scale: a row that is fitted less surely is not on its way out
NULL = 1e-10


class Separation(NamedTuple):
    directions: Floats  # natural; each moves the lost rows by at most 1, and no other row
    start: Floats
    held: dict[int, float]
    n_rows: int


def _sides(sample: Sample, study: Study, params: Floats) -> Floats:
    """-1 for a row that only gains as its mean falls, 1 as it rises, and else 0."""
    rows, order = sample.rows, sample.order
    sides = np.isinf(rows.upper[order]) * 1.0 - np.isinf(rows.lower[order])
    if study.response is None or not study.response.family.is_discrete:
        return sides
    least, most = study.response.family.extremes(rows)
    sides = (np.isinf(rows.upper) | (rows.lower >= most)) * 1.0 - (
        (rows.upper <= least) | np.isinf(rows.lower)
    )
    p = study.layout.n_fixed
    fitted = sample.full_rows().mean(params[:p]) - study.response.family.centre(params)
    return (sides * (sides * fitted > EXTREME))[order]


def _products(sample: Sample, study: Study, params: Floats) -> Floats:
    fixed, weights = sample.subjects.fixed, sample.rows.weight
    is_firm = (_sides(sample, study, params) == 0) & (
        True if weights is None else weights[sample.order] > 0
    )
    return (firm := fixed[is_firm]).T.dot(firm)


def _pushes(sample: Sample, study: Study, params: Floats, free: Floats) -> Floats:
    """How each free direction moves each row that it moves at all, towards its open side."""
    moves = (sample.subjects.fixed @ free) * _sides(sample, study, params)[:, None]
    return moves[np.abs(moves).max(axis=1) > 1e-7]


def find_separation(study: Study, params: Floats) -> Separation | None:
    counts, response, p = study.counts, study.response, study.layout.n_fixed
    is_open = counts.left or counts.right or (response and response.family.is_discrete)
    if not (is_open and p) or (response and response.nonlinear):
        return None
    samples, scaling = study.likelihood.samples, study.likelihood.scaling
    values, vectors = np.linalg.eigh(sum(samples.gather(_products, _bare(study), params)))
    free = vectors[:, values < NULL * counts.rows]
    if not 0 < free.shape[1] < p:
        return None
    from scipy.linalg import null_space, qr
    from scipy.optimize import linprog

    every = np.vstack(samples.gather(_pushes, _bare(study), params, free))
    pushes, sizes = np.unique(every.round(9), axis=0, return_counts=True)
    count, size = pushes.shape
    if not 0 < count <= 2000:
        return None
    # As many rows as can move by 1 or more, while none moves the wrong way.
    bounds: Any = [(None, None)] * size + [(0, 1)] * count
    best = linprog(
        np.append(np.zeros(size), -np.ones(count)),
        np.hstack([-pushes, np.identity(count)]),
        np.zeros(count),
        bounds=bounds,
    )
    if (
        not best.success
        or not (lost := best.x[size:] > 0.5).any()
        or sizes[lost].sum() > counts.rows / 2
    ):
        return None
    open_part = null_space(pushes[~lost], 1e-7) if not lost.all() else np.identity(size)
    turn = scaling.to_natural[:p, :p] @ free
    directions = turn @ open_part / np.abs(pushes @ open_part).max(axis=0) / scaling.units.response
    start = np.array(params)
    start[:p] += FAR * turn @ best.x[:size]
    scaled = (
        directions
        / np.linalg.norm(turn.T, axis=0).clip(1e-300)[:, None]
        * (np.abs(directions) > 1e-8)
    )
    # The later columns are held, as R drops them.
    pivots = qr(scaled.T * 1.01 ** np.arange(p), pivoting=True)[2][: directions.shape[1]]
    return Separation(
        directions, start, {int(k): float(start[k]) for k in pivots}, int(sizes[lost].sum())
    )


def _bare(study: Study) -> Study:
    """Without its rows, to travel to a cluster."""
    return Study(study.layout, study.counts, None, None, response=study.response)
