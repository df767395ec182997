"""Likelihoods given as C function pointers: Numba, ctypes, cffi or a LowLevelCallable."""

import ctypes
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from rvs_fast import _score
from rvs_fast.arrays import Floats, as_count
from rvs_fast.errors import InputError
from rvs_fast.objectives.base import Differences, Stencil
from rvs_fast.objectives.fused import fused_differences
from rvs_fast.objectives.local import LocalObjective
from rvs_fast.objectives.weights import Weighting
from rvs_fast.threads import chunk_edges, run_chunks

SIGNATURE = "double (double *params, int64_t subject, void *data)"
CTYPES_FUNCTION = ctypes.CFUNCTYPE(None).__mro__[1]
INDEX_TYPES = ["int64_t", "longlong", "Py_ssize_t", "ssize_t", "intptr_t", "npy_intp", "npy_int64"]
INDEX_TYPES += ["long"] * (ctypes.sizeof(ctypes.c_long) == 8)


def is_compiled(function: object) -> bool:
    return (
        isinstance(function, LowLevelCallable | CTYPES_FUNCTION)
        or _is_cffi(function)
        or (hasattr(function, "ctypes") and hasattr(function, "address"))
    )


def _is_cffi(value: object) -> bool:
    backend = sys.modules.get("_cffi_backend")
    return backend is not None and isinstance(value, backend._CDataBase)


class CompiledObjective(LocalObjective):
    def __init__(
        self,
        function: Any,
        args: tuple[Any, ...],
        n_subjects: int | None,
        threads: int,
        weighting: Weighting,
        score: Callable[[Floats], Any] | None,
    ) -> None:
        super().__init__(weighting, score)
        self.function, self.args = function, args  # keeps what the addresses point to alive
        self.address, bound_data = _unwrap(function)
        if n_subjects is None:
            raise InputError("a compiled loglike is called for one subject, so pass n_subjects")
        if len(args) > (0 if bound_data else 1):
            raise InputError(
                "a compiled loglike has one data pointer: pass one array in args, or "
                "user_data in the LowLevelCallable"
            )
        self.data = _data_address(args[0]) if args else bound_data
        self.edges = chunk_edges(as_count(n_subjects, "n_subjects"))
        self.threads = threads

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("addresses mean nothing in another process")

    def evaluate(self, points: Sequence[Floats]) -> list[Floats]:
        return [self._evaluate(params.copy()) for params in points]

    def _evaluate(self, params: Floats) -> Floats:
        values = np.empty(self.edges[-1])
        task = partial(_score.subject_values, self.address, self.data, params, self.edges, values)
        run_chunks(task, len(self.edges) - 1, self.threads)
        return values

    def differences(self, stencil: Stencil, robust: bool = False) -> Differences:
        if robust and self.needs_sandwich:
            return super().differences(stencil, robust)
        centres = self.values(stencil.centre)
        self.n_eval += stencil.coefficients.size
        return fused_differences(
            lambda stop: nullcontext((self.address, self.data)),
            stencil,
            centres,
            self.weighting.weights,
            chunk_edges(len(centres), n_params=len(stencil.centre)),
            self.threads,
        )


def _unwrap(function: Any) -> tuple[int, int]:
    """The addresses of the function and of any data bound to it."""
    if not isinstance(function, LowLevelCallable):
        try:
            function = LowLevelCallable(getattr(function, "ctypes", function))
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"a compiled loglike must declare the signature {SIGNATURE} ({error})"
            ) from None
    bare = re.sub(r"const|\s|c_", "", function.signature)
    if bare not in {
        f"double(double*,{i},{data}*)" for i in INDEX_TYPES for data in ("void", "double")
    }:
        raise InputError(
            f"a compiled loglike must have the signature {SIGNATURE}, "
            f"but this one has {function.signature}"
        )
    return _score.capsule_addresses(tuple.__getitem__(function, 0))


def _data_address(data: Any) -> int:
    if isinstance(data, np.ndarray):
        if not data.flags.c_contiguous or data.dtype.hasobject:
            raise InputError(
                "a compiled loglike reads the array in args as raw memory, so it must be "
                "numeric and C-contiguous; use numpy.ascontiguousarray"
            )
        return int(data.ctypes.data)
    if isinstance(data, ctypes.Structure):
        return ctypes.addressof(data)
    if isinstance(data, ctypes.c_void_p | ctypes._Pointer | ctypes.Array):
        return ctypes.cast(data, ctypes.c_void_p).value or 0
    if _is_cffi(data):
        import cffi

        return int(cffi.FFI().cast("uintptr_t", data))
    raise InputError(
        "args for a compiled loglike must be one NumPy array, ctypes object or cffi pointer, "
        f"not {type(data).__name__}"
    )
