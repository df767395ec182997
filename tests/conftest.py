import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from rvs_fast._cpu import instruction_sets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]

# The workers inherit this. Each has one core, and BLAS's idle threads would spin on the others'.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def reference():
    folder = ROOT.parent / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data are not in ../shared/reference")
    return folder


@pytest.fixture(scope="session")
def reference_fits(reference):
    return json.loads((reference / "fits.json").read_text())


@pytest.fixture(params=instruction_sets())
def every_build(request, monkeypatch):
    monkeypatch.setenv("RVS_FAST_SIMD", request.param)
    return request.param


@pytest.fixture(scope="session")
def cases():
    folder = ROOT.parent / "shared" / "cases"
    if not folder.is_dir():
        pytest.skip("the cases are not in ../shared/cases")
    return folder
