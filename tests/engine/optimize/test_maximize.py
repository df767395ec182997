import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    count_data,
    design,
    least_squares,
    logit,
    logit_data,
    logit_information,
    logit_score,
    normal,
    poisson,
)
from scipy import optimize

import rvs_fast as rvs

X, Y = logit_data()
ZEROS = np.zeros(3)
NAMED = {"const": 0.0, "age": 0.0, "dose": 0.0}
seeds = st.integers(0, 10_000)


def fit(start=NAMED, **options):
    return rvs.maximize(logit, start, args=(X, Y), **options)


@pytest.mark.parametrize("score", [None, logit_score])
@pytest.mark.parametrize("method", ["auto", "rvs", "bhhh", "marquardt", "fisher"])
def test_every_method_matches_statsmodels(method, score):
    information = logit_information if method == "fisher" else None
    result = fit(method=method, score=score, information=information, tol=1e-10)
    expected = sm.Logit(Y, X).fit(disp=0)
    assert result.converged
    assert result.criterion < 1e-10
    np.testing.assert_allclose(result.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(result.se(), expected.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "eta"), [("rvs", 1.0), ("rvs", 0.4), ("rvs", None), ("bhhh", None)]
)
def test_the_first_step_and_criterion_are_the_papers(method, eta):
    scores = logit_score(ZEROS, X, Y)
    total = scores.sum(axis=0)
    weight = 0 if method == "bhhh" else eta or 1
    step = np.linalg.solve(scores.T @ scores - weight * np.outer(total, total) / len(Y), total)
    result = fit(method=method, eta=eta)
    np.testing.assert_allclose(result.history[1].params, step, rtol=1e-6)
    assert result.history[0].criterion == pytest.approx(total @ step / 3, rel=1e-6)
    assert [entry.criterion < 1e-4 for entry in result.history] == [False] * result.n_iter + [True]


@pytest.mark.parametrize(("method", "cost"), [("rvs", 2 * 8), ("marquardt", 8 * 13 // 2)])
def test_evaluations_per_iteration(method, cost):
    calls = []
    x, y = logit_data(1000, 8)
    result = rvs.maximize(lambda p: calls.append(1) or logit(p, x, y), np.zeros(8), method=method)
    assert result.n_eval == len(calls)
    assert result.history[2].n_eval - result.history[1].n_eval == cost + 1


@given(seeds)
def test_rvs_iterates_are_affine_invariant(seed):
    rng = np.random.default_rng(seed)
    x, y = count_data(seed=seed, shape=20)
    matrix = (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) * 10 ** rng.uniform(-3, 3, 3)
    offset, start = rng.normal(size=3), np.array([1.0, 0, 0])
    plain = rvs.maximize(poisson, start, args=(x, y), method="rvs")
    moved = rvs.maximize(
        lambda q: poisson(matrix @ q + offset, x, y),
        np.linalg.solve(matrix, start - offset),
        method="rvs",
    )
    assert moved.n_iter == plain.n_iter
    for ours, theirs in zip(moved.history, plain.history, strict=True):
        np.testing.assert_allclose(matrix @ ours.params + offset, theirs.params, atol=1e-4)


@given(seeds)
def test_a_frequency_weight_equals_copies(seed):
    x, y = logit_data(100, seed=seed)
    counts = np.random.default_rng(seed).choice([0, 1, 3], 100)
    weighted = rvs.maximize(logit, ZEROS, args=(x, y), weights=counts)
    copied = rvs.maximize(logit, ZEROS, args=(x.repeat(counts, 0), y.repeat(counts)))
    np.testing.assert_allclose(weighted.params, copied.params, atol=1e-6)
    assert weighted.bic == pytest.approx(copied.bic)
    for kind in ("hessian", "scores", "sandwich"):
        np.testing.assert_allclose(weighted.se(kind), copied.se(kind), rtol=1e-5)


@given(seeds, st.floats(-6, 6))
def test_rescaled_sampling_weights_leave_the_sandwich(seed, power):
    weights = np.random.default_rng(seed).uniform(0.2, 5, len(Y))
    first, second = (fit(weights=w, weight_kind="sampling") for w in (weights, weights * 10**power))
    np.testing.assert_allclose(first.cov("sandwich"), second.cov("sandwich"), rtol=1e-5)
    scores = weights[:, None] * logit_score(first.params, X, Y)
    p = 1 / (1 + np.exp(-X @ first.params))
    bread = np.linalg.inv(X.T @ (X * (weights * p * (1 - p))[:, None]))
    np.testing.assert_allclose(
        first.se() ** 2, np.diag(bread @ scores.T @ scores @ bread), rtol=1e-3
    )


@given(
    seeds,
    st.floats(-2, 4),
    st.sampled_from(["matrix", "function", "derivatives"]),
    st.sampled_from(["auto", "rvs", "marquardt"]),
)
def test_penalised_gaussian_regression_is_ridge(seed, power, form, method):
    rng, x = design(60, 4, seed)
    y = x @ [1, 2, 0, -1] + rng.normal(size=60)
    matrix = np.diag([0, 1, 1, 1.0]) * 10**power
    penalty = {
        "matrix": matrix,
        "function": lambda p: p @ matrix @ p / 2,
        "derivatives": lambda p: (p @ matrix @ p / 2, matrix @ p, matrix),
    }[form]
    result = rvs.maximize(least_squares, np.zeros(4), (x, y), method, penalty=penalty, tol=1e-9)
    inverse = np.linalg.inv(x.T @ x + matrix)
    assert result.converged
    np.testing.assert_allclose(result.params, inverse @ x.T @ y, atol=1e-4)
    assert result.edf == pytest.approx(np.trace(inverse @ x.T @ x), rel=1e-4)
    assert result.loglike == pytest.approx(least_squares(result.params, x, y).sum())


def test_the_cv_score_is_close_to_leaving_each_subject_out():
    rng, x = design(200, 10)
    y, matrix = x[:, 1] + rng.normal(size=200), 20 * np.eye(10)
    result = rvs.maximize(least_squares, np.zeros(10), args=(x, y), penalty=matrix)
    hat = x @ np.linalg.solve(x.T @ x + matrix, x.T)
    exact = -normal((y - hat @ y) / (1 - hat.diagonal()), 0, 1).mean()
    assert abs(result.cv_score - exact) < 0.15 * (exact + result.loglike / 200)


def test_a_penalty_allows_more_parameters_than_subjects():
    rng, x = design(15, 40)
    y = rng.normal(size=15)
    result = rvs.maximize(least_squares, np.zeros(40), args=(x, y), penalty=np.eye(40))
    assert result.converged
    np.testing.assert_allclose(
        result.params, np.linalg.solve(x.T @ x + np.eye(40), x.T @ y), atol=0.01
    )


@given(seeds, st.sampled_from(["auto", "rvs", "marquardt"]))
def test_bounds_match_scipy_and_are_never_crossed(seed, method):
    rng = np.random.default_rng(seed)
    x, y = logit_data(200, 5, seed)
    lower, upper = -rng.choice([0, 0.1, np.inf], 5), rng.choice([1e-3, 0.3, np.inf], 5)

    def loglike(p):
        assert ((lower <= p) & (p <= upper)).all()
        return logit(p, x, y)

    bounds = optimize.Bounds(lower, upper)
    result = rvs.maximize(loglike, np.zeros(5), bounds=bounds, method=method, tol=1e-7)
    expected = optimize.minimize(lambda p: -loglike(p).sum(), np.zeros(5), bounds=bounds, tol=1e-13)
    assert result.converged
    assert result.loglike == pytest.approx(-expected.fun, abs=1e-5)
    np.testing.assert_array_equal(
        result.at_bound, (result.params == lower) | (result.params == upper)
    )
    free = ~result.at_bound
    inverse = np.linalg.inv(logit_information(result.params, x, y)[np.ix_(free, free)])
    np.testing.assert_allclose(result.se()[free] ** 2, inverse.diagonal(), rtol=5e-3)
    assert np.isnan(result.se()[~free]).all()


@pytest.mark.parametrize("fixed", [["age"], [1], [False, True, False], {"age": 0.0}, "age"])
def test_fixed_parameters(fixed):
    result, smaller = fit(fixed=fixed, tol=1e-9), sm.Logit(Y, X[:, [0, 2]]).fit(disp=0)
    np.testing.assert_allclose(result.params, np.insert(smaller.params, 1, 0), atol=1e-4)
    np.testing.assert_allclose(result.se(), np.insert(smaller.bse, 1, 0), rtol=1e-3)
    assert result.aic == pytest.approx(smaller.aic)


def test_a_callback_sees_the_history_and_can_stop():
    seen = []
    result = fit(callback=lambda entry: seen.append(entry) or entry.iteration == 2)
    assert (result.converged, result.n_iter) == (False, 2)
    assert "callback" in result.message
    assert [entry.loglike for entry in seen] == [entry.loglike for entry in result.history[1:]]


def test_the_iteration_limit_is_reported():
    result = fit(max_iter=1, method="rvs")
    assert (result.converged, result.n_iter) == (False, 1)
    assert "max_iter=1" in result.message


def test_the_last_iterate_survives_an_interrupt():
    calls = []

    def loglike(p):
        calls.append(1)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return logit(p, X, Y)

    with pytest.raises(KeyboardInterrupt) as caught:
        rvs.maximize(loglike, ZEROS)
    last = caught.value.result
    assert not last.converged
    assert last.loglike == pytest.approx(logit(last.params, X, Y).sum())
    assert last.loglike > logit(ZEROS, X, Y).sum()


@pytest.mark.parametrize("kind", [ValueError, np.linalg.LinAlgError, StopIteration, OverflowError])
@pytest.mark.parametrize("call", [1, 3, 9])
def test_the_callers_exception_arrives_intact(kind, call):
    error, calls = kind("mine"), []

    def loglike(p):
        calls.append(1)
        if len(calls) == call:
            raise error
        return logit(p, X, Y)

    with pytest.raises(kind) as caught:
        rvs.maximize(loglike, ZEROS)
    assert caught.value is error


def test_progress_is_silent_unless_asked(capfd):
    fit()
    assert capfd.readouterr() == ("", "")
    fit(progress=True)
    assert "loglike" in capfd.readouterr().err


def test_a_function_may_reuse_its_buffer_and_spoil_its_argument():
    buffer = np.empty(len(Y))

    def loglike(p):
        buffer[:] = logit(p, X, Y)
        p[:] = np.nan
        return buffer

    np.testing.assert_array_equal(rvs.maximize(loglike, ZEROS).params, fit().params)


def test_results_are_immutable_and_pickle_with_a_lambda():
    result = rvs.maximize(lambda p: logit(p, X, Y), NAMED)
    for copy in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.se(), fit().se())
        with pytest.raises(AttributeError, match="immutable"):
            copy.loglike = 0
        with pytest.raises(ValueError, match="read-only"):
            copy.params[0] = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loglike": lambda p: logit(p, X, Y).sum()}, "scalar.*leave out the sum"),
        ({"loglike": lambda p: X * p}, r"one value per subject.*\(300, 3\)"),
        ({"loglike": lambda p: None}, "returned None"),
        ({"loglike": lambda p: np.empty(0)}, "no values"),
        ({"loglike": lambda p: np.where(np.arange(9) == 7, np.nan, p[0])}, "subject 7 gives nan"),
        ({"bounds": {"age": (1, 2)}}, r"age, 0, is outside its bounds \[1, 2\]"),
        ({"bounds": {"age": (2, 1)}}, "lower bound of age"),
        ({"bounds": [(0, 1)]}, "bounds must be 3"),
        ({"fixed": ["agee"]}, "did you mean 'age'"),
        ({"fixed": [0, 1, 2]}, "every parameter is fixed"),
        ({"start": [0, np.nan, 0]}, "start for x1 is nan"),
        ({"start": np.zeros(1001)}, "limit is 1000"),
        ({"method": "newton"}, "unknown method"),
        ({"method": "fisher"}, "needs information"),
        ({"eta": 0.5}, "belongs to method='rvs'"),
        ({"method": "rvs", "eta": 2}, "between 0 and 1"),
        ({"tol": 0}, "tol must be"),
        ({"weights": np.ones(5)}, "5 entries but loglike returns 300"),
        ({"weights": -np.arange(300)}, "subject 1 has -1"),
        ({"clusters": [None] * 300}, "missing for subject 0"),
        ({"penalty": -np.eye(3)}, "check its sign"),
        ({"penalty": np.eye(2)}, "3 by 3"),
        ({"score": lambda p: p}, "do not sum"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(rvs.InputError, match=message):
        rvs.maximize(**{"loglike": lambda p: logit(p, X, Y), "start": NAMED, **options})
