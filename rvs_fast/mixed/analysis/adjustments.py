"""P-values and critical values for a family of contrasts."""

import numpy as np
from scipy.special import chdtri, ndtr

from rvs_fast.engine.inference.hypotheses import t_quantile, t_tail
from rvs_fast.kernels.mvn import mvn_logprob
from rvs_fast.support.arrays import Floats

ADJUSTMENTS = (None, "tukey", "dunnett", "holm", "bonferroni")
SCALES = np.linspace(-6, 6, 49)  # normal scores of the standard error's own distribution
POINTS = 2**12  # of a fixed lattice, so that p falls smoothly as t grows


def adjusted(
    name: str | None, t: Floats, df: Floats, cov: Floats, level: float, n_means: int
) -> tuple[Floats, Floats]:
    """The p-values, and what multiplies each standard error in its interval."""
    p, count = t_tail(t, df), len(t)
    if name is None or count == 1:
        return p, t_quantile(level, df)
    widest = t_quantile(1 - (1 - level) / count, df)
    if name == "bonferroni":
        return np.minimum(count * p, 1), widest
    if name == "holm":  # it has no intervals of its own, so these are Bonferroni's
        order, stepped = np.argsort(p), np.empty(count)
        stepped[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
        return np.minimum(stepped, 1), widest
    if name == "tukey":
        from scipy.stats import studentized_range

        tail = studentized_range.sf(np.sqrt(2) * np.abs(t), n_means, df)
        distinct, places = np.unique(df.round(3), return_inverse=True)
        critical = studentized_range.ppf(level, n_means, distinct)[places] / np.sqrt(2)
    else:
        from scipy.optimize import brentq

        sd = np.sqrt(cov.diagonal())
        correlation = cov / sd / sd[:, None]
        tail = np.array(
            [_largest_tail(abs(own), d, correlation) for own, d in zip(t, df, strict=True)]
        )
        critical = np.array(
            [
                brentq(
                    lambda c, d=d: _largest_tail(c, d, correlation) - 1 + level,
                    0.5 * top,
                    1.1 * top,
                    xtol=1e-5,
                )
                for d, top in zip(df, widest, strict=True)
            ]
        )
    return np.clip(tail, p, np.minimum(count * p, 1)), critical


def _largest_tail(t: float, df: float, correlation: Floats) -> float:
    """That the largest of correlated |t| exceeds this one."""
    scales = np.sqrt(chdtri(df, ndtr(SCALES)) / df) if df < 1e6 else np.ones(len(SCALES))
    limits, weights = (t * scales)[:, None], np.exp(-(SCALES**2) / 2)
    inside = mvn_logprob(-limits, limits, correlation, points=POINTS, threads=1)
    return float(-np.expm1(inside) @ weights / weights.sum())
