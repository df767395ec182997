"""Small seeded likelihoods with known answers."""

import numpy as np
from scipy.special import expit, gammaln


def design(n=300, m=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng, np.column_stack([np.ones(n), rng.normal(size=(n, m - 1))])


def logit_data(n=300, m=3, seed=0):
    rng, x = design(n, m, seed)
    return x, (rng.random(n) < expit(x @ np.linspace(-0.5, 0.8, m) / np.sqrt(m / 3))) * 1.0


def count_data(n=300, m=3, seed=0, shape=1.0):
    """Negative binomial counts; a small shape means much overdispersion."""
    rng, x = design(n, m, seed)
    mean = np.exp(1.5 + x @ np.linspace(0, 0.4, m))
    return x, rng.poisson(mean * rng.gamma(shape, 1 / shape, n)) * 1.0


def logit(params, x, y):
    eta = x @ params
    return y * eta - np.logaddexp(0, eta)


def logit_score(params, x, y):
    return (y - expit(x @ params))[:, None] * x


def logit_information(params, x, y):
    p = expit(x @ params)
    return x.T @ (x * (p * (1 - p))[:, None])


def poisson(params, x, y):
    eta = x @ params
    return y * eta - np.exp(eta) - gammaln(y + 1)


def normal(y, mean, variance):
    return -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def least_squares(params, x, y):
    return normal(y, x @ params, 1.0)
