"""How often the intervals for shares, marginal means, slopes and risks cover the truth."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import parser, print_table
from scipy import special, stats
from trial_coverage import BETA, MODELS, trial

import rvs_fast as rvs

Verdicts = Iterator[tuple[str, float]]
NODES, WEIGHTS = special.roots_hermitenorm(40)
LAST = {"t": 3}


def covers(table: pd.DataFrame, truth: object) -> float:
    hits = (table.lower <= truth) & (truth <= table.upper)
    return hits[table.se.notna()].mean()


def censored(model: str, n: int, rng: np.random.Generator) -> Verdicts:
    """Three results in ten are below the limit, and over half at the last visit."""
    data, limit = trial(model, n, 0.3, rng)
    formula = f"log(v) ~ t * factor(arm) + {MODELS[model][0]}"
    fit = rvs.CensoredLMM(formula, data.assign(v=np.exp(data.y)), lloq=np.exp(limit)).fit(reml=True)
    if not fit.converged:
        return
    centres = BETA[0] + 3 * BETA[1] + np.array([0, BETA[2] + 3 * BETA[3]])
    variance = MODELS[model][1][3, 3]
    for name, asked, truth in (
        ("share below", {"below": np.exp(limit)}, stats.norm.cdf(limit, centres, variance**0.5)),
        ("marginal mean", {"marginal": True}, np.exp(centres + variance / 2)),
        ("slope", {"slope": "t"}, BETA[1] + np.array([0, BETA[3]])),
    ):
        yield name, covers(fit.means("arm", at=LAST, **asked), truth)
        gap = fit.contrasts("arm", at=LAST, reference=0, **asked)
        yield f"{name}: difference", covers(gap, truth[1] - truth[0])


def binary(n: int, rng: np.random.Generator) -> Verdicts:
    data = pd.DataFrame({"id": np.arange(4 * n) // 4, "t": np.arange(4 * n) % 4})
    data["arm"] = data.id % 2
    odds = -0.5 + 0.2 * data.t + 0.8 * data.arm + rng.normal(0, 1.5, n)[data.id]
    data["y"] = (rng.random(4 * n) < special.expit(odds)) * 1
    fit = rvs.GeneralizedMM("y ~ t + factor(arm) + (1 | id)", data, "binomial").fit(threads=1)
    if not fit.converged:
        return
    risks = special.expit(np.add.outer([0.1, 0.9], 1.5 * NODES)) @ WEIGHTS / WEIGHTS.sum()
    yield "log odds ratio", covers(fit.contrasts("arm", reference=0), 0.8)
    yield "risk", covers(fit.means("arm", at=LAST, marginal=True), risks)
    gap = fit.contrasts("arm", at=LAST, reference=0, marginal=True)
    yield "risk difference", covers(gap, risks[1] - risks[0])


def main() -> None:
    samples = 2 if parser(__doc__).parse_args().quick else 1000
    warnings.simplefilter("ignore")
    studies = {
        "slopes, 40": lambda rng: censored("slopes", 40, rng),
        "unstructured, 40": lambda rng: censored("unstructured", 40, rng),
        "binary, 40": lambda rng: binary(40, rng),
        "binary, 100": lambda rng: binary(100, rng),
    }
    rows = []
    for title, study in studies.items():
        found = pd.DataFrame(dict(study(np.random.default_rng(k))) for k in range(samples))
        rows += [[title, name, f"{100 * hits.mean():.1f}"] for name, hits in found.items()]
    print_table(["model, subjects", "interval for", "coverage, %"], rows)


if __name__ == "__main__":
    main()
