"""Compiled likelihoods, through ctypes so that these tests need no compiler."""

import ctypes
import pickle

import numpy as np
import pytest
from problems import logit, logit_data, logit_score
from scipy import LowLevelCallable

import rvs_fast as rvs

DOUBLES = ctypes.POINTER(ctypes.c_double)
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, DOUBLES, ctypes.c_int64, ctypes.c_void_p)
X, Y = logit_data(120)
TABLE = np.column_stack([X, Y])


@SIGNATURE
def one_subject(params, subject, data):
    *x, y = ctypes.cast(data, DOUBLES)[4 * subject : 4 * subject + 4]
    return logit(np.array(params[:3]), np.array(x), y)


def fit(function=one_subject, args=(TABLE,), **options):
    return rvs.maximize(function, np.zeros(3), args, **{"n_subjects": len(Y), **options})


def test_the_sums_are_the_scores_sums():
    first = fit(method="bhhh", max_iter=1).history[1]
    scores = logit_score(np.zeros(3), X, Y)
    np.testing.assert_allclose(
        first.params, np.linalg.solve(scores.T @ scores, scores.sum(axis=0)), rtol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": np.arange(120) % 3},
        {"clusters": np.arange(120) // 4},
        {"bounds": [None, (0, 0.01), None]},
    ],
)
def test_it_matches_the_python_path(options):
    compiled, plain = fit(**options), rvs.maximize(logit, np.zeros(3), (X, Y), **options)
    assert (compiled.converged, compiled.n_eval) == (True, plain.n_eval)
    np.testing.assert_allclose(compiled.params, plain.params, atol=1e-7)
    np.testing.assert_allclose(compiled.se("sandwich"), plain.se("sandwich"), rtol=1e-5)


def test_threads_and_bound_data_give_the_same_bits():
    bound = LowLevelCallable(one_subject, ctypes.c_void_p(TABLE.ctypes.data))
    assert fit(bound, (), workers=3).params.tobytes() == fit().params.tobytes()


def test_a_result_pickles_without_its_pointer():
    result = fit()
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.se(), result.se())
    with pytest.raises(rvs.InputError, match="could not be pickled"):
        copy.score_test(copy.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"function": ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)},
            r"signature.*has double \(double\)",
        ),
        (
            {
                "function": ctypes.CFUNCTYPE(
                    ctypes.c_double, DOUBLES, ctypes.c_int, ctypes.c_void_p
                )(max)
            },
            "int64_t",
        ),
        ({"n_subjects": None}, "pass n_subjects"),
        ({"args": (TABLE[::2],)}, "C-contiguous"),
        ({"args": (X, Y)}, "one data pointer"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(rvs.InputError, match=message):
        fit(**options)
