"""Numba, cffi and Cython as sources of compiled likelihoods."""

import ctypes
import math
import subprocess
import sys

import numpy as np
import pytest
from problems import normal

import rvs_fast as rvs

Y = np.random.default_rng(0).normal(3, 2, 500)
DOWNSTREAM = """
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from rvs_fast.api cimport mvn_logprob, score_sums

cdef double loglike(const double* params, int64_t subject, void* data) noexcept nogil:
    return -(params[0] + params[1] * subject - (<double*>data)[subject]) ** 2

def sums():
    cdef double[2] params = [1, 2], steps = [1e-3, 1e-3], score
    cdef double[4] outer
    cdef double[3] data = [0, 5, 4]
    return score_sums(loglike, data, 0, 3, 2, params, steps, score, outer), score, outer

def orthant(double rho):
    cdef double[2] lower = [-INFINITY, -INFINITY], upper = [0, 0]
    cdef double[4] cov = [1, rho, rho, 1]
    cdef double logprob, error
    return mvn_logprob(2, lower, upper, cov, 1e-6, 0, &logprob, &error), logprob
"""
BUILD = """
import rvs_fast
from Cython.Build import cythonize
from setuptools import setup
setup(ext_modules=cythonize("downstream.pyx", include_path=[rvs_fast.get_include()]))
"""


def assert_fits(function, data):
    result = rvs.maximize(
        function, [0, 1], data, bounds=[None, (1e-6, None)], n_subjects=len(Y), workers=2
    )
    assert result.converged
    assert result.loglike == pytest.approx(normal(Y, Y.mean(), Y.var()).sum(), abs=1e-3)


@pytest.mark.parametrize("pointer", ["voidptr", "CPointer(float64)"])
def test_a_numba_cfunc(pointer):
    numba = pytest.importorskip("numba")

    @numba.cfunc(f"float64(CPointer(float64), int64, {pointer})")
    def loglike(params, subject, data):
        y = numba.carray(data, subject + 1, np.float64)[subject]
        return -0.5 * ((y - params[0]) ** 2 / params[1] + math.log(2 * math.pi * params[1]))

    assert_fits(loglike, Y)


def test_a_cffi_function():
    ffi = pytest.importorskip("cffi").FFI()

    @ffi.callback("double(double *, int64_t, void *)")
    def loglike(params, subject, data):
        return normal(ffi.cast("double *", data)[subject], params[0], params[1])

    assert_fits(loglike, (ffi.from_buffer("double[]", Y),))


def test_a_downstream_cython_module(tmp_path):
    pytest.importorskip("Cython")
    (tmp_path / "downstream.pyx").write_text(DOWNSTREAM)
    (tmp_path / "setup.py").write_text(BUILD)
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if "Microsoft Visual C++ 14.0 or greater is required" in built.stderr:
        pytest.skip("needs a C compiler")
    assert built.returncode == 0, built.stderr
    check = """
import downstream, numpy as np
status, score, outer = downstream.sums()
assert status == 0 and np.allclose(score, [0, 0], atol=1e-9)
assert np.allclose(outer, [24, 24, 24, 32])
assert np.allclose(downstream.orthant(0.5), [0, np.log(1 / 3)], atol=1e-6)
assert downstream.orthant(2)[0] == 6
"""
    subprocess.run([sys.executable, "-c", check], cwd=tmp_path, check=True)


def poisson_cfunc(element):
    numba = pytest.importorskip("numba")

    @numba.cfunc(f"float64(CPointer(float64), int64, CPointer({element}))")
    def loglike(params, subject, data):
        return data[subject] * params[0] - math.exp(params[0])

    return loglike


@pytest.mark.parametrize("declared", ["float64", "int64", "int32", "float32", "uint8"])
def test_the_data_must_have_the_declared_type(declared):
    function, counts = poisson_cfunc(declared), np.arange(50) % 7
    result = rvs.maximize(function, [0.0], counts.astype(declared), n_subjects=50)
    assert np.exp(result.params[0]) == pytest.approx(counts.mean(), rel=1e-3)
    other = "float64" if declared == "int64" else "int64"
    for data in (counts.astype(other), np.ctypeslib.as_ctypes(counts.astype(other))):
        with pytest.raises(rvs.InputError, match=f"declares its data as .*{declared}.*{other}"):
            rvs.maximize(function, [0.0], (data,), n_subjects=50)


def raising_normal(params, subject, data):
    if params[1] <= 0 or (params[0] == 99 and subject == 7):
        raise ValueError("bad variance")
    return -0.5 * ((data[subject] - params[0]) ** 2 / params[1] + math.log(params[1]))


@pytest.mark.parametrize("tool", ["numba", "ctypes", "cffi"])
def test_a_callback_that_raises_is_not_taken_for_a_likelihood_of_one(tool):
    y, hook = Y[:60] / 10 + 0, sys.unraisablehook
    if tool == "numba":
        signature = "float64(CPointer(float64), int64, CPointer(float64))"
        function = pytest.importorskip("numba").cfunc(signature)(raising_normal)
    elif tool == "cffi":
        ffi = pytest.importorskip("cffi").FFI()
        function = ffi.callback("double(double *, int64_t, double *)")(raising_normal)
    else:
        doubles = ctypes.POINTER(ctypes.c_double)
        function = ctypes.CFUNCTYPE(ctypes.c_double, doubles, ctypes.c_int64, doubles)(
            raising_normal
        )
    result = rvs.maximize(function, [0, 9], y, n_subjects=60, workers=2)
    np.testing.assert_allclose(result.params, [y.mean(), y.var()], rtol=0.01)
    with pytest.raises(rvs.InputError, match=r"subject 7 gives nan.*bad variance"):
        rvs.maximize(function, [99, 1], y, n_subjects=60)
    assert sys.unraisablehook is hook
