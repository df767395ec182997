"""A linear model's start, from the fit that takes its rows to be independent."""

import numpy as np
from scipy.special import erfcx

from rvs_fast.mixed.likelihood.study import Likelihood, Sample
from rvs_fast.mixed.parameters.scaling import imputed
from rvs_fast.mixed.structures.base import COVARIANCE, VARIANCE
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve_definite

STEPS, ENOUGH_ROWS = 2, 20_000


def _rows(sample: Sample) -> tuple[Floats, Floats, float]:
    """[-X y] of the rows with an upper limit, and its negative for those with a lower one; then the
    other rows' products and their number."""
    data = sample.subjects
    kept = slice(None, None, 1 + 2 * (len(data.lower) // ENOUGH_ROWS // 2))
    lower, upper = data.lower[kept], data.upper[kept]
    table = np.concatenate([-data.fixed[kept], imputed(lower, upper)[:, None]], axis=1)
    sides = np.subtract(np.isinf(lower), np.isinf(upper), dtype=float)
    censored = sides != 0
    rest = table[~censored]
    return table[censored] * sides[censored, None], rest.T @ rest, len(rest)


def _sums(rows: tuple[Floats, Floats, float], u: Floats) -> Floats:
    """Minus the Hessian in u = (beta, 1) / sigma, above the score."""
    censored, products, count = rows
    z = censored @ u
    ratio = 0.7978845608028654 / erfcx(-0.7071067811865476 * z)
    found = np.empty((len(u) + 1, len(u)))
    found[:-1] = products + (censored.T * (ratio * (ratio + z))) @ censored
    found[-1] = ratio @ censored - products @ u
    found[-2:, -1] += count / u[-1] ** 2, count / u[-1]
    return found


def tobit_start(likelihood: Likelihood) -> Floats:
    """Standard parameters. In u the log-likelihood is concave, so Newton's steps need no care."""
    layout, start = likelihood.scaling.layout, likelihood.guesses[0].copy()
    if likelihood.digest.counts.left + likelihood.digest.counts.right == 0:
        return start
    rows, u = likelihood.samples.derive(_rows), np.zeros(layout.n_fixed + 1)
    u[-1] = 1
    for _ in range(STEPS):
        found = sum(rows.gather(_sums, u))
        step = solve_definite(found[:-1], found[-1])  # type: ignore[index]
        if step is None:
            break
        u += step * min(1, 0.6 * u[-1] / max(-step[-1], 1e-300))
    start[: layout.n_fixed] = u[:-1] / u[-1]
    start[[kind in (VARIANCE, COVARIANCE) for kind in layout.kinds]] /= u[-1] ** 2
    return start
