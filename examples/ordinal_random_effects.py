"""A random-intercept ordinal probit regression on simulated ratings, by quadrature."""

import numpy as np
from scipy.special import logsumexp, ndtr

import rvs_fast as rvs

truth = {"week": -0.3, "treated": 0.8, "variance": 1.0, "cut1": -1.0, "cut2": 0.0, "cut3": 1.2}
rng = np.random.default_rng(2)
week, treated = np.arange(5.0), rng.integers(0, 2, (200, 1))
latent = -0.3 * week + 0.8 * treated + rng.normal(size=(200, 1)) + rng.normal(size=(200, 5))
rating = np.searchsorted([-1.0, 0.0, 1.2], latent)
nodes, weights = np.polynomial.hermite_e.hermegauss(25)


def loglike(params: np.ndarray) -> np.ndarray:
    """One value per subject: the ratings are independent given the intercept."""
    slope, effect, variance, *cuts = params
    mean = slope * week + effect * treated + np.sqrt(variance) * nodes[:, None, None]
    edges = np.array([-np.inf, *cuts, np.inf])
    chances = ndtr(edges[rating + 1] - mean) - ndtr(edges[rating] - mean)
    return logsumexp(np.log(chances).sum(axis=2), b=weights[:, None] / weights.sum(), axis=0)


start = {"week": 0, "treated": 0, "variance": 0.5, "cut1": -1, "cut2": 0, "cut3": 1}
result = rvs.maximize(loglike, start, bounds={"variance": (0, None)})
print(result.summary())
print("robust interval for treated: {:.2f} to {:.2f}".format(*result.score_interval("treated")))
