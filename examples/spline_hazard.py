"""A penalised spline hazard from simulated interval-censored, left-truncated times."""

import numpy as np
from scipy.interpolate import BSpline

import rvs_fast as rvs

# Subjects enter event-free at different ages and are then seen every two years.
rng = np.random.default_rng(1)
onset, entry = 12 * rng.weibull(2.5, 900), rng.uniform(0, 6, 900)
onset, entry = onset[onset > entry], entry[onset > entry]
visits = entry[:, None] + np.arange(0, 11, 2)
last_healthy = np.where(visits < onset[:, None], visits, 0).max(axis=1)
ill = onset <= visits[:, -1]

# The log-hazard is a cubic spline, integrated on a grid.
grid = np.linspace(0, 16, 321)
basis = BSpline.design_matrix(grid, np.linspace(-6, 22, 15), 3).toarray()
second_differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)


def loglike(coefficients: np.ndarray) -> np.ndarray:
    hazard = np.exp(basis @ coefficients)
    cumulative = np.append(0, np.cumsum((hazard[1:] + hazard[:-1]) / 2 * np.diff(grid)))
    at_entry, before, after = (
        np.interp(t, grid, cumulative) for t in (entry, last_healthy, last_healthy + 2)
    )
    return at_entry - before + np.log(np.where(ill, -np.expm1(before - after), 1))


fits = {
    weight: rvs.maximize(
        loglike,
        np.zeros(basis.shape[1]),
        penalty=weight * second_differences.T @ second_differences,
    )
    for weight in (0.1, 1, 10, 100, 1000)
}
for weight, fit in fits.items():
    print(f"weight {weight:6g}: {fit.edf:.1f} degrees of freedom, CV score {fit.cv_score:.4f}")

best = min(fits.values(), key=lambda fit: fit.cv_score)
ages = np.array([4.0, 8.0, 12.0])
log_hazard = best.delta_method(lambda coefficients: np.interp(ages, grid, basis @ coefficients))
truth = 2.5 / 12 * (ages / 12) ** 1.5
for age, estimate, _, lower, upper, true in zip(ages, *np.exp(log_hazard), truth, strict=True):
    print(f"hazard at {age:2.0f}: {estimate:.3f} ({lower:.3f} to {upper:.3f}); truth {true:.3f}")
