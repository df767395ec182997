"""Viral decay under treatment: an ODE solved for each simulated patient, with a detection limit."""

import math

import numpy as np
from scipy.integrate import odeint
from scipy.stats import norm

import rvs_fast as rvs

DAYS = np.array([0, 0.25, 0.5, 1, 2, 4, 7, 10, 14, 21, 28])
LIMIT = np.log10(50)
truth = {
    "log10_v0": 5.0,
    "log_clearance": np.log(3.0),
    "log_death": np.log(0.6),
    "log_slow_death": np.log(0.06),
    "log_ec50": np.log(0.02),
    "log_sd": np.log(0.15),
}


def log_load(params: np.ndarray, dose: float) -> np.ndarray:
    """Short- and long-lived infected cells and free virus, relative to their steady state."""
    clearance, death, slow_death, ec50 = np.exp(params[1:5]).tolist()

    def rates(state: np.ndarray, day: float) -> list[float]:
        short, long, virus = state.tolist()
        drug = dose * (1 - math.exp(-4 * day))  # it builds up over the first day
        infection = virus * ec50 / (ec50 + drug)
        production = 0.99 * short + 0.01 * long
        return [
            death * (infection - short),
            slow_death * (infection - long),
            clearance * (production - virus),
        ]

    return params[0] + np.log10(odeint(rates, np.ones(3), DAYS, rtol=1e-8, atol=1e-12)[:, 2])


def loglike(params: np.ndarray, doses: np.ndarray, loads: np.ndarray) -> np.ndarray:
    mean, sd = np.array([log_load(params, dose) for dose in doses]), np.exp(params[5])
    return np.where(loads > LIMIT, norm.logpdf(loads, mean, sd), norm.logcdf(LIMIT, mean, sd)).sum(
        axis=1
    )


def simulate(n: int = 20) -> tuple[np.ndarray, np.ndarray]:
    doses, params = np.geomspace(0.02, 1, n), np.array(list(truth.values()))
    noise = np.random.default_rng(3).normal(0, np.exp(params[5]), (n, len(DAYS)))
    return doses, np.maximum([log_load(params, dose) for dose in doses] + noise, LIMIT)


start = dict(zip(truth, [4.5, 0.5, -1.0, -2.0, -3.0, -1.0], strict=True))
# Bounds keep trial steps away from rates at which the solver would struggle.
bounds = [None, *[(-7, 4)] * 4, None]

if __name__ == "__main__":
    result = rvs.maximize(loglike, start, args=simulate(), bounds=bounds, workers=2)
    print(result.summary(kind="scores"))
