"""The timed jobs behind both the pytest-benchmark suite and the table of ratios."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from common import ROOT, TRUTH, ScipyLikelihood, instruction_set, paper_data, paper_model

import rvs_fast as rvs
from rvs_fast.engine.objectives.base import Stencil
from rvs_fast.engine.objectives.compiled import CompiledObjective
from rvs_fast.engine.objectives.weights import Weighting

Job = Callable[[], object]


def fit_jobs(design: str) -> dict[str, Job]:
    model = paper_model(design)
    return {
        "one SciPy evaluation": partial(
            ScipyLikelihood(design, paper_data(design)), model.fit().params
        ),
        "default fit": partial(model.fit, threads=1),
        "fit by differences": partial(model.fit, scores="differences", threads=1),
        "fit and standard errors": lambda: model.fit(threads=1).se(),
    }


def likelihood_jobs(structure: str) -> dict[str, Job]:
    """One evaluation in each build. An AR term with an intercept runs on the Genz lattice."""
    if structure == "lattice":
        model = rvs.CensoredLMM("y ~ t * x + (1 | id) + ar(t | id)", paper_data("ar"), left="cens")
        params = np.insert(TRUTH["ar"], 4, 0.1)
    else:
        model, params = paper_model(structure), TRUTH[structure]

    def evaluate(build: str) -> None:
        with instruction_set(build):
            model.loglike(params, threads=1)

    return {
        build: partial(evaluate, build) for build in ("scalar", "portable", rvs.instruction_set())
    }


def kernel_jobs(m: int, n: int = 5000) -> dict[str, Job]:
    """A compiled likelihood that takes about a microsecond for one subject."""

    @numba.cfunc("float64(CPointer(float64), int64, voidptr)")
    def loglike(params, subject, data):
        total = 0.0
        for k in range(110):
            total -= np.log1p((params[k % m] - 1e-3 * subject) ** 2 + k)
        return total

    function = loglike.ctypes
    centre = np.linspace(0, 1, m)
    points = centre + 1e-5 * np.array([np.eye(m), -np.eye(m)])

    @numba.njit
    def bare(points):
        total = 0.0
        for subject in range(n):
            for side in range(2):
                for k in range(m):
                    total += function(points[side, k].ctypes, subject, 0)
        return total

    objective = CompiledObjective(loglike, (), n, 1, Weighting(), None)
    stencil = Stencil(centre, points, np.repeat([[0.5], [-0.5]], m, axis=1))
    jobs = {
        "bare 2m evaluations": partial(bare, points),
        "fused kernel": partial(objective.differences, stencil),
    }
    for job in jobs.values():
        job()
    return jobs


def import_jobs() -> dict[str, Job]:
    statements = ("import numpy, scipy.linalg", "import rvs_fast")
    return {
        code: partial(subprocess.run, [sys.executable, "-c", code], check=True, cwd=ROOT / "bench")
        for code in statements
    }
