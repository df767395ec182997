"""Are the stated errors kept? The tables of docs/evidence.md on fits, integrals and clusters."""

import logging
import os
import sys
import tempfile
from collections import Counter
from functools import partial

import numpy as np
from common import FORMULAS, fastest, paper_model, print_table, run
from distributed import Client, LocalCluster
from scipy.stats import multivariate_normal

import rvs_fast as rvs

# isort: split
# These are the tests' modules, which `common` has put on the path.
import sweep
from oracles import one_factor_cov, one_factor_logprob, random_box

VERDICTS = ("kept", "warned", "not converged", "refused", "not judged")
FIRST_SEED = 20_000  # the tests use lower ones
STUDIES = {"linear": 2000, "generalised": 500}  # their references take about half a second each


def promises(quick: bool) -> None:
    """How often a fit of a hard study breaks the stated accuracy, and whether it says so."""
    rows = []
    for kind, count in STUDIES.items():
        seeds = range(FIRST_SEED, FIRST_SEED + (3 if quick else count))
        found = {seed: sweep.verdict(sweep.draw(seed, kind == "linear")) for seed in seeds}
        broken = {seed: name for seed, name in found.items() if name not in VERDICTS}
        for seed, name in broken.items():
            print(f"{kind} study {seed} is off: {name}", file=sys.stderr)
        tally = Counter(found.values())
        rows.append([kind, len(seeds), *(tally[name] for name in VERDICTS), len(broken)])
    print_table(["models", "studies", *VERDICTS, "broken in silence"], rows)


def ours(boxes: list, rtol: float) -> np.ndarray:
    return np.array([rvs.mvn_logprob(*box, rtol=rtol, seed=k) for k, box in enumerate(boxes)])


def theirs(boxes: list, tolerances: np.ndarray) -> np.ndarray:
    """SciPy's tolerance is absolute, so it is told each true probability."""
    return np.log(
        [
            multivariate_normal.cdf(
                upper, cov=cov, lower_limit=lower, abseps=tolerance, releps=0, rng=k
            )
            for k, ((lower, upper, cov), tolerance) in enumerate(
                zip(boxes, tolerances, strict=True)
            )
        ]
    )


def draw(size: int, count: int, depth: float = 0.0) -> tuple[list, np.ndarray]:
    rng = np.random.default_rng(size)
    drawn = [random_box(rng, size, depth) for _ in range(count)]
    truth = np.array([one_factor_logprob(*box, nodes=801) for box in drawn])
    return [(lower, upper, one_factor_cov(loadings)) for lower, upper, loadings in drawn], truth


def speed_row(size: int, count: int, rtol: float) -> list[object]:
    boxes, truth = draw(size, count)

    def error(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - truth) ** 2)))

    rival = partial(theirs, boxes, rtol * np.exp(truth))
    their_error, our_rtol = error(rival()), 4 * rtol
    while (our_error := error(ours(boxes, our_rtol))) > their_error:
        our_rtol /= 1.3
    stacked = [np.array(part) for part in zip(*boxes, strict=True)]
    batch = partial(rvs.mvn_logprob, *stacked, rtol=our_rtol, seed=np.arange(count), threads=1)
    slow, single, batched = fastest(rival, partial(ours, boxes, our_rtol), batch, rounds=3) / count
    errors = f"{their_error:.1e}", f"{our_error:.1e}"
    return [size, *errors, f"{1e3 * slow:.3g}", f"{slow / single:.0f}", f"{slow / batched:.0f}"]


def coverage(size: int, count: int, depth: float) -> str:
    boxes, truth = draw(size, count, depth)
    stacked = [np.array(part) for part in zip(*boxes, strict=True)]
    values, errors = rvs.mvn_logprob(*stacked, seed=np.arange(count), return_error=True)
    return f"{100 * np.mean(np.abs(values - truth) <= errors):.1f}%"


def integrals(quick: bool) -> None:
    """mvn_logprob against SciPy at equal error, and how often its error estimate holds.

    The boxes have one-factor correlations, so quadrature gives the truth; neither method uses that.
    """
    sizes, count = ((5,), 5) if quick else ((5, 10, 20), 40)
    header = [
        "dimensions",
        "SciPy's rms error",
        "ours",
        "SciPy's ms a box",
        "times faster, one call a box",
        "batched",
    ]
    print_table(header, [speed_row(size, count, rtol) for size in sizes for rtol in (1e-3, 1e-4)])
    sizes = (3,) if quick else (2, 3, 5, 10, 20, 50)
    rows = [
        [name, *(coverage(size, 10 * count, depth) for size in sizes)]
        for name, depth in (("central", 0), ("tail", 5))
    ]
    print_table(["errors within the estimate", *(f"{size} dimensions" for size in sizes)], rows)


def on_a_cluster(quick: bool) -> None:
    """A fit on two local Dask workers against the same fit here, also when one of them dies."""
    n = 400 if quick else 200_000
    data = rvs.simulate_paper("ar", n)
    local = paper_model("ar", data).fit()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for part, rows in data.groupby(data.id % 8):
            rows.to_parquet(os.path.join(folder, f"{part}.parquet"))
        model = rvs.CensoredLMM(FORMULAS["ar"], folder, left="cens", client=client)
        victim = next(iter(client.run(os.getpid).values()))

        def kill(entry: object) -> None:
            if getattr(entry, "iteration") == 2:  # noqa: B009
                os.kill(victim, 9)

        fits = {"two workers": model.fit(), "one killed mid-fit": model.fit(callback=kill)}
    rows = [
        [
            name,
            fit.converged,
            f"{np.abs((fit.params - local.params) / local.se()).max():.0e}",
            f"{fit.loglike - local.loglike:.0e}",
        ]
        for name, fit in fits.items()
    ]
    print_table(
        [f"{n} subjects", "converged", "largest gap, in standard errors", "log-likelihood gap"],
        rows,
    )


if __name__ == "__main__":
    run(__doc__, {"promises": promises, "integrals": integrals, "cluster": on_a_cluster})
