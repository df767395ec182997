"""Whole fits of the paper's models by SciPy and by R, at the accuracy that we are held to.

Each peer starts from the paper's starting values, which it gets for free, and climbs a ladder
of integration settings from the cheapest. It is timed at the first whose estimates come within
0.01 of the maximum log-likelihood.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from common import ScipyLikelihood, fastest, paper_data, paper_model, parser, print_table
from scipy import optimize

ACCURACY = 0.01
Peer = Callable[[str, pd.DataFrame, np.ndarray, int], tuple[float, np.ndarray]]


def scipy_fit(
    design: str, data: pd.DataFrame, start: np.ndarray, points: int
) -> tuple[float, np.ndarray]:
    """Fixed points and seeds keep the function smooth; Cholesky coordinates keep it defined."""
    loglike = ScipyLikelihood(design, data, maxpts=points, abseps=0, releps=0)

    def natural(v: np.ndarray) -> np.ndarray:
        middle = v[4:6] ** 2 if design == "ar" else [v[4] ** 2, v[4] * v[5], v[5] ** 2 + v[6] ** 2]
        return np.array([*v[:4], *middle, v[-1] ** 2 + 1e-6])

    middle = (
        np.sqrt(start[4:6])
        if design == "ar"
        else np.linalg.cholesky(start[[[4, 5], [5, 6]]] + 1e-6 * np.eye(2))[np.tril_indices(2)]
    )
    began = perf_counter()
    result = optimize.minimize(
        lambda v: min(-loglike(natural(v)), 1e5), [*start[:4], *middle, np.sqrt(start[-1])],
        method="L-BFGS-B", options={"ftol": 2e-7, "eps": 1e-6, "maxfun": 600},
    )  # fmt: skip
    return perf_counter() - began, natural(result.x)


def r_fit(
    design: str, data: pd.DataFrame, start: np.ndarray, points: int
) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        rule = f"GenzBretz(maxpts = {points}, abseps = 0)"
        command = [
            "Rscript",
            str(Path(__file__).with_suffix(".R")),
            str(path),
            design,
            rule,
            *map(str, start),
        ]
        time, *params = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )
    return time, np.array(params)


def has_r() -> bool:
    check = ["Rscript", "-e", "library(maxLik); library(mvtnorm)"]
    return (
        bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0
    )


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    peers: dict[str, Peer] = {"SciPy, L-BFGS-B with multivariate_normal": scipy_fit}
    if has_r():
        peers["R, maxLik's BHHH with mvtnorm"] = r_fit
    else:
        print("R with maxLik and mvtnorm is not installed, so it is left out.\n")
    rows = []
    for design in ("re",) if quick else ("ar", "re"):
        data = paper_data(design).query("id <= 12" if quick else "id == id")
        model = paper_model(design, data)
        best, start = model.loglike(model.fit(tol=1e-7).params).sum(), model.start_values()
        for name, peer in peers.items():
            for points in (100,) if quick else (100, 1000, 10_000):
                time, params = peer(design, data, start, points)
                try:
                    gap = best - model.loglike(params).sum()
                except ValueError:  # the peer left the parameter space
                    gap = np.inf
                if gap < ACCURACY:
                    break
            (ours,) = fastest(partial(model.fit, threads=1), rounds=20)
            rows.append(
                [
                    f"paper_{design}: {name}",
                    points,
                    f"{gap:.4f}",
                    f"{time:.1f}",
                    f"{1e3 * ours:.1f}",
                    f"{time / ours:.0f}",
                ]
            )
    print_table(
        ["peer", "points", "log-likelihood gap", "peer, s", "rvs_fast, ms", "times faster"], rows
    )


if __name__ == "__main__":
    main()
