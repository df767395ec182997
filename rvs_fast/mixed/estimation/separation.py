"""Cells whose estimate is infinite: all censored on one side, all zeros or all successes.

At the limit such rows have probability 1, and the other estimates are those without them. So the
fit is repeated with those directions held far out.
"""

from typing import NamedTuple

import numpy as np

from rvs_fast.mixed.likelihood.curves import Response
from rvs_fast.mixed.likelihood.model_data import ModelData
from rvs_fast.mixed.likelihood.sample import Sample
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import is_definite

FAR_OUT = 60.0  # deviations of the response, or units of the link; far beyond any random effect
EXTREME = 2.5  # on the link's scale: a row that is fitted less surely is not on its way out
NULL = 1e-10  # a mean square, in standard units, that is only rounding
NO_MOVE = 1e-7  # a move of a row's mean, in standard units, that is only rounding
MOST_PATTERNS = 2000  # distinct rows in the linear program; cells have few, and covariates many


class Separation(NamedTuple):
    """The directions in which the maximum is at infinity, and how to refit without them."""

    directions: Floats  # natural; each moves the lost rows by at most 1, and no other row
    start: Floats
    held: dict[int, float]
    n_rows: int


def _sides(sample: Sample, response: Response | None, params: Floats) -> Floats:
    """For the sorted rows: -1 if a row only gains as its mean falls, 1 as it rises, and else 0."""
    rows = sample.rows
    gains_above, gains_below = np.isinf(rows.upper), np.isinf(rows.lower)
    if response is None or not response.family.is_discrete:
        return np.subtract(gains_above, gains_below, dtype=float)[sample.order]
    least, most = response.family.extremes(rows)
    sides = np.subtract(
        gains_above | (rows.lower >= most), gains_below | (rows.upper <= least), dtype=float
    )
    coefficients = params[: sample.scaling.layout.n_fixed]
    fitted = sample.full_rows().mean(coefficients) - response.family.centre(params)
    return np.where(sides * fitted > EXTREME, sides, 0.0)[sample.order]


def _firm_products(sample: Sample, response: Response | None, params: Floats) -> Floats:
    """X'X over the rows that lose by a move either way."""
    is_firm = _sides(sample, response, params) == 0
    if sample.rows.weight is not None:
        is_firm &= sample.rows.weight[sample.order] > 0
    firm = sample.subjects.fixed[is_firm]
    return firm.T.dot(firm)


def _pushes(sample: Sample, response: Response | None, params: Floats, free: Floats) -> Floats:
    """How each free direction moves each row that it moves at all, towards its open side."""
    moves = (sample.subjects.fixed @ free) * _sides(sample, response, params)[:, None]
    return moves[np.abs(moves).max(axis=1) > NO_MOVE]


def _furthest_push(pushes: Floats) -> tuple[Floats, Mask] | None:
    """A direction that moves as many rows as it can by 1 or more, and none the wrong way."""
    from scipy.optimize import linprog

    count, size = pushes.shape
    bounds = np.array([(-np.inf, np.inf)] * size + [(0, 1)] * count)
    costs = np.append(np.zeros(size), -np.ones(count))
    best = linprog(costs, np.hstack([-pushes, np.identity(count)]), np.zeros(count), bounds=bounds)
    return (best.x[:size], best.x[size:] > 0.5) if best.success else None


def find_separation(model_data: ModelData, params: Floats) -> Separation | None:
    counts, response, p = model_data.counts, model_data.response, model_data.layout.n_fixed
    has_open_rows = counts.left or counts.right or model_data.is_discrete
    if not (has_open_rows and p) or model_data.nonlinear:
        return None
    samples, scaling = model_data.likelihood.samples, model_data.likelihood.scaling

    # First, the directions that move no firm row.
    firm = samples.add(_firm_products, response, params)
    if is_definite(firm - NULL * counts.rows * np.identity(p), np.ones(p, dtype=bool)):
        return None
    values, vectors = np.linalg.eigh(firm)
    free = vectors[:, values < NULL * counts.rows]
    if not 0 < free.shape[1] < p:
        return None
    from scipy.linalg import null_space, qr

    # Second, the rows that those can send to infinity.
    every = np.vstack(samples.gather(_pushes, response, params, free))
    pushes, sizes = np.unique(every.round(9), axis=0, return_counts=True)
    if not 0 < len(pushes) <= MOST_PATTERNS or (furthest := _furthest_push(pushes)) is None:
        return None
    push, is_lost = furthest
    n_lost = int(sizes[is_lost].sum())
    if not 0 < n_lost <= counts.rows / 2:
        return None

    # Third, the directions that move no other row, and a parameter to hold for each.
    open_part = np.identity(len(push)) if is_lost.all() else null_space(pushes[~is_lost], NO_MOVE)
    turn = scaling.to_natural[:p, :p] @ free
    directions = turn @ open_part / np.abs(pushes @ open_part).max(axis=0) / scaling.units.response
    start = np.array(params)
    start[:p] += FAR_OUT * turn @ push
    units = np.linalg.norm(turn, axis=1).clip(1e-300)
    scaled = np.where(np.abs(directions) > 1e-8, directions / units[:, None], 0)
    # The weights break ties for the later columns, which are those that R drops.
    _, _, pivots = qr(scaled.T * 1.01 ** np.arange(p), pivoting=True)
    held = {int(k): float(start[k]) for k in pivots[: directions.shape[1]]}
    return Separation(directions, start, held, n_lost)
