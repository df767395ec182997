"""Hard studies drawn by seed, and the promises of accuracy checked against exact quadrature."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from quadrature import Exact
from scipy.special import expit

import rvs_fast as rvs

PROMISES = {
    "log-likelihood": 0.01,
    "estimate": 0.02,
    "error of a fixed effect": 0.02,
    "error of a variance": 0.05,
}
# The reference's nodes on each axis, by the number of effects. A fit that seems to break a promise
# gets the next, since the fault may be the reference's.
NODES = {1: (121, 601, 3001), 2: (31, 71, 121)}


class Study(NamedTuple):
    data: pd.DataFrame
    family: str
    n_effects: int = 1
    trials: int = 1
    reml: bool = False

    def model(self):
        formula = f"y ~ t + x + ({'1 + t' if self.n_effects == 2 else '1'} | id)"
        options = {"weights": "w"} if "w" in self.data else {}
        if self.family == "normal":
            options |= {"convention": "interval2", "limit": "upper"}
            return rvs.CensoredLMM(formula, self.data, **options)
        options |= {"trials": self.trials} if self.family == "binomial" else {}
        return rvs.GeneralizedMM(formula, self.data, self.family, **options)


def draw(seed, is_linear):
    rng = np.random.default_rng([seed, is_linear])
    has_slopes = rng.random() < 0.25
    subjects = rng.choice([10, 20, 30] if has_slopes else [10, 25, 60])
    visits = rng.choice([4, 6] if has_slopes else [3, 6, 15])
    data = pd.DataFrame({"id": np.repeat(np.arange(subjects), visits)})
    data["t"], data["x"] = np.tile(np.linspace(0, 1, visits), subjects), data.id % 2
    if rng.random() < 0.2:
        data["w"] = rng.choice([1, 2, 10], subjects)[data.id]
    intercepts, slopes = rng.normal(size=(2, subjects))[:, data.id]
    effects = intercepts + has_slopes * slopes * data.t
    mean = 0.4 * data.x - 0.7 * data.t
    study = (_censored if is_linear else _generalized)(rng, data, mean, effects)
    return study._replace(n_effects=1 + has_slopes)


def _generalized(rng, data, mean, effects):
    family = str(rng.choice(["binomial", "binomial", "poisson", "negative_binomial"]))
    if family == "binomial":
        trials = int(rng.choice([1, 1, 1, 10]))
        eta = mean + rng.choice([-2, 0]) + rng.choice([0.5, 1.5, 4]) * effects
        return Study(data.assign(y=rng.binomial(trials, expit(eta))), family, trials=trials)
    rates = np.exp(mean + rng.choice([-2, 0, 7]) + rng.choice([0.3, 0.6, 1.5]) * effects)
    if family == "negative_binomial":
        rates *= rng.gamma(2, 1 / 2, len(data))
    return Study(data.assign(y=rng.poisson(rates)), family)


def _censored(rng, data, mean, effects):
    shared = rng.choice([0.3, 0.6, 0.9, 0.97])
    y = mean + shared**0.5 * effects + (1 - shared) ** 0.5 * rng.normal(size=len(data))
    low, high = np.quantile(y, [rng.choice([0.2, 0.5, 0.75]), rng.choice([0.9, 1])])
    width = rng.choice([0, 0, 0.25])
    lower = low + np.floor((y - low) / width) * width if width else y
    upper = np.where(y < low, low, np.where(y > high, np.inf, lower + width))
    lower = np.where(y < low, -np.inf, np.minimum(lower, high))
    return Study(data.assign(y=lower, upper=upper), "normal", reml=rng.random() < 0.25)


def gaps(study, fit, nodes):
    """From the nearest exact maximum. None if there is none near.

    At a bound only the fixed effects count, since the others' errors have no steady value there.
    """
    exact = Exact(study, nodes).maximum(np.array(fit.params))
    if exact is None:
        return None
    counted = slice(3 if fit.at_bound.any() else None)
    changes = np.abs(fit.se() / exact.se - 1)[counted]
    return {
        "log-likelihood": abs(exact.loglike - fit.loglike),
        "estimate": np.abs((fit.params - exact.params) / exact.se)[counted].max(),
        "error of a fixed effect": changes[:3].max(),
        "error of a variance": changes[3:].max(initial=0),
    }


def verdict(study):
    """Refused, not converged, warned, kept, not judged, no maximum, or the promise that broke."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            fit = study.model().fit(reml=study.reml, threads=1)
        except rvs.InputError:
            return "refused"
        if not fit.converged:
            return "not converged"
        doubts = [note for note in fit.se_warnings if "measured" in note or "intervals are" in note]
        if doubts or any(issubclass(own.category, rvs.AccuracyWarning) for own in caught):
            return "warned"
        found = None
        for nodes in NODES[study.n_effects]:
            rough, found = found, gaps(study, fit, nodes)
            if found and all(found[name] <= most for name, most in PROMISES.items()):
                return "kept"
    if not (rough or found):
        return "no maximum"
    if not (rough and found and all(abs(rough[k] - found[k]) < PROMISES[k] / 2 for k in found)):
        return "not judged"  # the reference itself has not settled
    return next(name for name, most in PROMISES.items() if not found[name] <= most)
