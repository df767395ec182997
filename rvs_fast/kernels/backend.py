"""Picks the build of the kernels that suits this processor."""

import os
import warnings
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from rvs_fast.errors import AccuracyWarning, check_choice

INSTRUCTION_SETS = ("scalar", "portable", "avx2", "avx512")
CHECKED = ("avx512",)  # at first use, since few machines that build the package can test them
VARIABLE = "RVS_FAST_SIMD"


def instruction_set() -> str:
    """Names the instruction set in use: the best available, capped by RVS_FAST_SIMD.

    Returns
    -------
    str
        "scalar", "portable", "avx2" or "avx512".

    Raises
    ------
    InputError
        If RVS_FAST_SIMD is none of those.
    """
    return _capped(os.environ.get(VARIABLE) or INSTRUCTION_SETS[-1])


@cache
def _capped(cap: str) -> str:
    from rvs_fast._cpu import instruction_sets

    check_choice(f"{VARIABLE} value", cap.lower(), INSTRUCTION_SETS)
    *narrower, best = instruction_sets()[: INSTRUCTION_SETS.index(cap.lower()) + 1]
    if best not in CHECKED or _agrees_with_portable(best):
        return best
    warnings.warn(
        f"the {best} kernels failed their check against the portable ones, so {narrower[-1]} is "
        f"used; please report this. {VARIABLE}={narrower[-1]} silences it",
        AccuracyWarning,
        stacklevel=2,
    )
    return _capped(narrower[-1])


def _agrees_with_portable(name: str) -> bool:
    from rvs_fast.kernels.selfcheck import answers

    try:
        found, expected = (
            answers(_load("kernels", own), _load("lanes", own)) for own in (name, "portable")
        )
    except (ImportError, ArithmeticError, MemoryError):
        return False
    return bool(np.allclose(found, expected, rtol=1e-7, atol=1e-9))


def kernels() -> Any:
    """All builds have the interface in _kernels_portable.pyi."""
    return _load("kernels", instruction_set())


def lane_kernels() -> Any:
    """The kernels with a subject in each lane, whose interface is _lanes_portable.pyi."""
    return _load("lanes", instruction_set())


def latent_kernels() -> Any:
    """The kernels of nonlinear and generalised models, whose interface is _latent_portable.pyi."""
    return _load("latent", "avx2" if instruction_set().startswith("avx") else "portable")


@cache
def _load(kind: str, name: str) -> Any:
    return import_module(f"rvs_fast._{kind}_{name}")
