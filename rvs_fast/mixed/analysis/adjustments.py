"""P-values and critical values for a family of contrasts."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import chdtri, log_ndtr, ndtr, stdtr, stdtrit

from rvs_fast.kernels.mvn import mvn_logprob
from rvs_fast.support.arrays import Floats

ADJUSTMENTS = (None, "tukey", "dunnett", "holm", "bonferroni")
SCORES = np.linspace(-7, 7, 113)  # normal scores, for integrals over an error or a mean
BOUNDS = np.array([0.05, 0.4, 0.8, 1.2, 1.6, 2, 2.3, 2.6, 2.9, 3.3, 3.8, 4.4, 5.2])
POINTS = 2**12  # of a fixed lattice, so that p falls smoothly as t grows
HALVINGS = 24


def adjusted(
    name: str | None, t: Floats, df: Floats, cov: Floats, level: float, n_means: int, sides: int
) -> tuple[Floats, Floats]:
    """The p-values, and what multiplies each standard error in its interval. With one side, large
    values of t are the evidence."""
    t, df, count = np.abs(t) if sides == 2 else t, np.minimum(df, 1e15), len(t)
    p, plain = sides * stdtr(df, -t), stdtrit(df, 1 - (1 - level) / sides)
    if name is None or count == 1:
        return p, plain
    widest = stdtrit(df, 1 - (1 - level) / sides / count)
    if name == "bonferroni":
        return np.minimum(count * p, 1), widest
    if name == "holm":  # it has no intervals of its own, so these are Bonferroni's
        order, stepped = np.argsort(p), np.empty(count)
        stepped[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
        return np.minimum(stepped, 1), widest
    beyond = _range_tail(n_means) if name == "tukey" else _largest_tail(cov, sides)
    scales = np.sqrt(
        chdtri(np.minimum(df, 1e9)[:, None], ndtr(SCORES)) / np.minimum(df, 1e9)[:, None]
    )
    weights = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
    low, high = plain, widest
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_short = beyond(middle[:, None] * scales) @ weights > 1 - level
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.clip(beyond(t[:, None] * scales) @ weights, p, np.minimum(count * p, 1)), high


def _interpolated(
    bounds: Floats, inside: Floats, sides: int, most: int
) -> Callable[[Floats], Floats]:
    """The chance that some normal contrast exceeds a bound, from the log-chances that none exceeds
    these. They act like a number of independent ones, which changes slowly with the bound."""

    def alone(c: Floats) -> Floats:
        return log_ndtr(c) if sides == 1 else np.log1p(-2 * ndtr(-np.maximum(c, 1e-12)))

    independent = PchipInterpolator(bounds, np.clip(inside / alone(bounds), 1, most))
    return lambda c: -np.expm1(independent(np.clip(c, bounds[0], bounds[-1])) * alone(c))


def _largest_tail(cov: Floats, sides: int) -> Callable[[Floats], Floats]:
    sd = np.sqrt(cov.diagonal())
    correlation = (1 - 1e-9) * cov / sd / sd[:, None] + 1e-9 * np.identity(len(sd))
    bounds = BOUNDS if sides == 2 else np.append([-3, -1.5, -0.6], BOUNDS)
    lower = -bounds[:, None] if sides == 2 else -np.inf
    inside = mvn_logprob(lower, bounds[:, None], correlation, points=POINTS, threads=1)
    return _interpolated(bounds, inside, sides, len(sd) ** (3 - sides))


def _range_tail(count: int) -> Callable[[Floats], Floats]:
    """Of the largest difference among independent means, by an integral over the least of them."""
    bounds, z = np.linspace(0.02, 7, 140), 1.3 * SCORES
    within = ndtr(z + np.sqrt(2) * bounds[:, None]) - ndtr(z)
    least = np.exp(-(z**2) / 2)
    inside = within ** (count - 1) @ least / (ndtr(-z) ** (count - 1) @ least)
    return _interpolated(bounds, np.log(np.maximum(inside, 1e-300)), 2, count * (count - 1) // 2)
