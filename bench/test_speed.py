"""Run with `pytest bench`. Each group's table gives its ratios; nothing here fails on time."""

import jobs
import pytest


def run(benchmark, group, named_jobs, position):
    name, job = list(named_jobs.items())[position]
    benchmark.group, benchmark.name = group, name
    benchmark.pedantic(job, rounds=5, warmup_rounds=1)


@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("design", ["ar", "re"])
def test_fit(benchmark, design, position):
    run(benchmark, f"fit of paper_{design}", jobs.fit_jobs(design), position)


@pytest.mark.parametrize("position", [0, 1, -1])
@pytest.mark.parametrize("structure", ["lattice", "ar", "re"])
def test_likelihood(benchmark, structure, position):
    run(benchmark, f"likelihood, {structure}", jobs.likelihood_jobs(structure), position)


@pytest.mark.parametrize("position", range(2))
@pytest.mark.parametrize("m", [2, 20])
def test_score_kernel(benchmark, m, position):
    run(benchmark, f"score kernel, m = {m}", jobs.kernel_jobs(m), position)


@pytest.mark.parametrize("position", range(2))
def test_import(benchmark, position):
    run(benchmark, "import", jobs.import_jobs(), position)
