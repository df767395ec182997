"""Picks the build of the kernels that suits this processor."""

import os
from functools import cache
from importlib import import_module
from typing import Any

from rvs_fast.errors import check_choice

INSTRUCTION_SETS = ("scalar", "portable", "avx2", "avx512")
VARIABLE = "RVS_FAST_SIMD"


def instruction_set() -> str:
    """The instruction set in use: the best available, capped by RVS_FAST_SIMD."""
    return _capped(os.environ.get(VARIABLE) or INSTRUCTION_SETS[-1])


@cache
def _capped(cap: str) -> str:
    from rvs_fast._cpu import instruction_sets

    check_choice(f"{VARIABLE} value", cap.lower(), INSTRUCTION_SETS)
    return instruction_sets()[: INSTRUCTION_SETS.index(cap.lower()) + 1][-1]


def kernels() -> Any:
    """All builds have the interface in _kernels_portable.pyi."""
    return _load(instruction_set())


@cache
def _load(name: str) -> Any:
    return import_module(f"rvs_fast._kernels_{name}")
