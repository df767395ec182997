"""Independent answers, by brute force, that share no code with the package."""

import numpy as np
from scipy import special, stats


def log_interval(lower, upper):
    """log P(lower < Z <= upper), taken in the smaller tail."""
    with np.errstate(invalid="ignore", divide="ignore"):
        flip = lower + upper > 0
        top = special.log_ndtr(np.where(flip, -lower, upper))
        bottom = special.log_ndtr(np.where(flip, -upper, lower))
        return top + np.log(-np.expm1(bottom - top))


def one_factor_cov(loadings):
    cov = np.outer(loadings, loadings)
    np.fill_diagonal(cov, 1)
    return cov


def one_factor_logprob(lower, upper, loadings, nodes=4001):
    """The trapezoid rule over the factor, on a grid that closes in on the integrand."""
    lower, upper, loadings = (np.asarray(v, float)[:, None] for v in (lower, upper, loadings))
    rest = np.sqrt((1 - loadings) * (1 + loadings))
    grid = np.linspace(-2000, 2000, nodes)
    for _ in range(5):
        step = grid[1] - grid[0]
        sites = log_interval((lower - loadings * grid) / rest, (upper - loadings * grid) / rest)
        values = stats.norm.logpdf(grid) + sites.sum(axis=0)
        kept = grid[values >= values.max() - 45]
        grid = np.linspace(kept[0] - step, kept[-1] + step, nodes)
    return special.logsumexp(values) + np.log(step)


def random_box(rng, size, depth=0.0):
    loadings = rng.uniform(0.2, 0.9, size) * rng.choice([1, 1, -1], size)
    centre = rng.normal(size=size) * 0.8 - depth
    kind = rng.integers(3, size=size)
    lower = np.where(kind == 0, -np.inf, centre - rng.uniform(0.2, 2, size))
    upper = np.where(kind == 1, np.inf, centre + rng.uniform(0.2, 1, size))
    return lower, upper, loadings


def posterior_grid(lower, upper, mean, Z, D, noise, nodes=241):
    """Random effects on a grid, and the log of the joint density times the cell's volume."""
    q = Z.shape[1]
    axis = np.linspace(-8, 8, nodes)
    standard = np.stack(np.meshgrid(*[axis] * q), axis=-1).reshape(-1, q)
    effects = standard @ np.linalg.cholesky(D).T
    fitted, sd = mean + effects @ Z.T, np.sqrt(noise)
    sites = np.where(
        lower == upper,
        stats.norm.logpdf(np.where(lower == upper, lower, 0), fitted, sd),
        log_interval((lower - fitted) / sd, (upper - fitted) / sd),
    )
    prior = stats.norm.logpdf(standard).sum(axis=1) + q * np.log(axis[1] - axis[0])
    return effects, fitted, prior + sites.sum(axis=1)


def ar_grid_loglike(lower, upper, mean, time, variance, decay, noise, nodes=401):
    """A filter on a grid of the AR process; times must be sorted and distinct."""
    grid = np.linspace(-8, 8, nodes) * np.sqrt(variance)
    step, sd = grid[1] - grid[0], np.sqrt(noise)
    mass, total = stats.norm.pdf(grid, scale=np.sqrt(variance)) * step, 0.0
    for j in range(len(time)):
        if j:
            rho = np.exp(-decay * (time[j] - time[j - 1]))
            spread = np.sqrt(variance * (1 - rho**2))
            mass = np.exp(-0.5 * ((grid[:, None] - rho * grid) / spread) ** 2) @ mass
            mass *= step / spread / np.sqrt(2 * np.pi)
        fitted = mean[j] + grid
        if lower[j] == upper[j]:
            mass = mass * stats.norm.pdf(lower[j], fitted, sd)
        else:
            mass = mass * np.exp(log_interval((lower[j] - fitted) / sd, (upper[j] - fitted) / sd))
        total += np.log(mass.sum())
        mass /= mass.sum()
    return total
