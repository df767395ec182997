"""Simulated longitudinal data, drawn from dense covariance matrices."""

import numpy as np
import pandas as pd
import scipy

# Before 1.16, SciPy's normal integral took no seed.
SEEDED = {"rng": 0} if np.lib.NumpyVersion(scipy.__version__) >= "1.16.0" else {}


def covariance(t, D=None, ar=None, noise=1.0):
    """Random effects on 1, t and t^2, as far as D goes; `ar` is (variance, decay)."""
    cov = np.diag(np.broadcast_to(noise, len(t)).astype(float))
    if D is not None:
        Z = np.vander(t, len(D), increasing=True)
        cov += Z @ np.asarray(D) @ Z.T
    if ar is not None:
        cov += ar[0] * np.exp(-ar[1] * np.abs(t[:, None] - t))
    return cov


def simulate(n=60, visits=(3, 8), D=None, ar=None, noise=0.5, seed=0, span=4.0):
    """Uncensored, with mean 3 - 0.5 t + 0.5 x."""
    rng, parts = np.random.default_rng(seed), []
    for subject in range(n):
        t = np.sort(rng.uniform(0, span, rng.integers(visits[0], visits[1] + 1)))
        x = subject % 2
        y = (
            3
            - 0.5 * t
            + 0.5 * x
            + rng.multivariate_normal(0 * t, covariance(t, D, ar, noise), method="eigh")
        )
        parts.append(np.column_stack([np.full(len(t), subject), t, np.full(len(t), x), y]))
    return pd.DataFrame(np.vstack(parts), columns=["id", "t", "x", "y"]).astype(
        {"id": int, "x": int}
    )


def censor(y, left=1.5, right=3.8, coarse=(2.2, 2.6)):
    """Limits for all three kinds of censoring."""
    y = np.asarray(y)
    inside = (y > coarse[0]) & (y < coarse[1])
    lower = np.select([y < left, y > right, inside], [-np.inf, right, coarse[0]], y)
    upper = np.select([y < left, y > right, inside], [left, np.inf, coarse[1]], y)
    return lower, upper


def fixed_columns(data):
    return np.column_stack([np.ones(len(data)), data.t, data.x])
