"""Points that look like a maximum and are not, and the reverse."""

import numpy as np
import pytest
from problems import count_data, design, least_squares, logit, logit_data, normal, poisson
from scipy import optimize

import rvs_fast as rvs

METHODS = ["auto", "rvs", "bhhh", "marquardt"]
CLUSTERS = np.concatenate([np.linspace(-6, -4, 50), np.linspace(4, 6, 50)])


def mixture(p):
    return np.logaddexp(normal(CLUSTERS, p[0], 1.0), normal(CLUSTERS, p[1], 1.0))


def cauchy(p):
    return -np.log1p((CLUSTERS - p[0]) ** 2)


def test_auto_leaves_a_symmetric_saddle():
    result = rvs.maximize(mixture, [0.0, 0.0])
    assert result.converged
    np.testing.assert_allclose(np.sort(result.params), [-5, 5], atol=0.01)


def test_auto_leaves_a_minimum():
    result = rvs.maximize(cauchy, [0.0])
    assert result.converged
    assert abs(result.params[0]) > 4


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("loglike", "start"), [(mixture, [0.0, 0.0]), (cauchy, [0.0])])
def test_no_method_converges_at_a_saddle(method, loglike, start):
    result = rvs.maximize(loglike, start, method=method)
    assert not result.converged or abs(result.params[0]) > 4


@pytest.mark.parametrize("analytic", [False, True])
def test_a_saddle_among_many_parameters_is_found(analytic):
    rng, x = design(200, 24)
    y = rng.normal(size=200)
    both = np.concatenate([CLUSTERS, CLUSTERS])

    def loglike(p):
        return least_squares(p[1:], x, y) - np.log1p((both - p[0]) ** 2)

    def score(p):
        first = 2 * (both - p[0]) / (1 + (both - p[0]) ** 2)
        return np.column_stack([first, (y - x @ p[1:])[:, None] * x])

    start = np.append(0, np.linalg.lstsq(x, y)[0])
    result = rvs.maximize(loglike, start, score=score if analytic else None)
    assert result.converged
    assert abs(result.params[0]) > 4


@pytest.mark.parametrize("bounds", [None, [(None, None), (0, None)]])
def test_a_standard_deviation_started_at_zero_moves(bounds):
    result = rvs.maximize(lambda p: normal(CLUSTERS, p[0], 1 + p[1] ** 2), [0, 0], bounds=bounds)
    assert result.converged
    assert result.params[1] ** 2 + 1 == pytest.approx(CLUSTERS.var(), rel=0.01)


def test_a_standard_deviation_whose_maximum_is_zero_converges():
    result = rvs.maximize(lambda p: normal(CLUSTERS, p[0], 99 + p[1] ** 2), [1, 3])
    assert result.converged
    assert result.loglike == pytest.approx(normal(CLUSTERS, 0, 99).sum(), abs=1e-3)


@pytest.mark.parametrize("start", [-15.0, -30.0, -80.0])
def test_auto_crosses_a_plateau(start):
    result = rvs.maximize(lambda p: normal(CLUSTERS, p[0], 1 + np.exp(p[1])), [1.0, start])
    assert result.converged
    assert 1 + np.exp(result.params[1]) == pytest.approx(CLUSTERS.var(), rel=0.01)


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1e2, 1e4])
def test_auto_is_not_fooled_when_g_misjudges_the_curvature(scale):
    rng, x = design()
    y = x @ [1, 2, 3] + scale * rng.normal(size=len(x))
    result = rvs.maximize(least_squares, np.zeros(3), args=(x, y))
    assert result.converged
    assert least_squares(np.linalg.lstsq(x, y)[0], x, y).sum() - result.loglike < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_overdispersion_never_stops_a_method_short(method):
    x, y = count_data(shape=0.2)
    best = -optimize.minimize(lambda p: -poisson(p, x, y).sum(), np.zeros(3), tol=1e-9).fun
    result = rvs.maximize(poisson, np.zeros(3), args=(x, y), method=method)
    assert result.converged
    assert best - result.loglike < 0.005


@pytest.mark.parametrize("method", METHODS)
def test_collinear_parameters_are_named(method):
    x, y = logit_data()
    x = np.column_stack([x, 2 * x[:, 1]])
    start = {"const": 0, "age": 0, "dose": 0, "age_again": 0}
    result = rvs.maximize(logit, start, args=(x, y), method=method)
    assert not result.converged
    assert "age, age_again are not identified" in result.message
    with pytest.warns(rvs.AccuracyWarning, match="not positive definite"):
        assert np.isnan(result.se()).all()


def test_an_unused_parameter_is_named():
    x, y = logit_data()
    result = rvs.maximize(lambda p: logit(p[:3], x, y), {"a": 0, "b": 0, "c": 0, "spare": 1})
    assert not result.converged
    assert result.message.startswith("spare is not identified")


def test_a_curved_ridge_is_named():
    x, y = logit_data()
    result = rvs.maximize(
        lambda p: logit([p[0], p[1], p[2] * p[3]], x, y), {"a": 0, "b": 0, "c": 1, "d": 2}
    )
    assert not result.converged
    assert "c, d are not identified" in result.message


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("complete", [True, False])
def test_separation_has_no_finite_maximum(method, seed, complete):
    x, y = logit_data(80, seed=seed)
    if complete:
        y = (x[:, 2] > 0.3) * 1.0
    else:
        x[:, 2] = (np.arange(80) < 20) * y
    result = rvs.maximize(logit, {"const": 0, "age": 0, "marker": 0}, args=(x, y), method=method)
    assert not result.converged
    assert "no finite maximum" in result.message
    assert "marker" in result.message
    assert "penalty" in result.message


@pytest.mark.parametrize(
    "loglike",
    [
        lambda p: p[0] + np.arange(10.0) * p[1] - p[1] ** 2,
        lambda p: normal(np.ones(10), p[0], np.exp(p[1])),
    ],
)
def test_an_unbounded_likelihood_does_not_converge(loglike):
    result = rvs.maximize(loglike, [0.0, 0.0])
    assert not result.converged
    assert "no finite maximum" in result.message


def test_a_subject_with_its_own_parameter_is_no_obstacle():
    rng, x = design(50)
    x, y = np.column_stack([x, np.arange(50) == 7]), rng.normal(size=50)
    result = rvs.maximize(least_squares, np.zeros(4), args=(x, y))
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(x, y)[0], atol=0.01)


@pytest.mark.parametrize("n", [1, 3, 8, 9])
def test_fewer_subjects_than_parameters(n):
    rng, x = design(30 * n, 8)
    y = rng.normal(size=len(x)) + x.sum(axis=1)
    result = rvs.maximize(lambda p: least_squares(p, x, y).reshape(n, -1).sum(axis=1), np.zeros(8))
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(x, y)[0], atol=0.005)


def test_a_perfect_fit_converges():
    _, x = design(20)
    result = rvs.maximize(least_squares, np.zeros(3), args=(x, x @ [1, 2, 3]))
    assert result.converged
    np.testing.assert_allclose(result.params, [1, 2, 3], atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "rvs", "marquardt"])
@pytest.mark.parametrize("kind", ["ripples", "rounding"])
@pytest.mark.parametrize("noise", [1e-8, 1e-7, 1e-6, 1e-5])
def test_a_rough_function_is_stepped_over(noise, kind, method):
    x, y = logit_data()
    exact = rvs.maximize(logit, np.zeros(3), args=(x, y))

    def rough(p):
        if kind == "rounding":
            return noise * np.round(logit(p, x, y) / noise)
        return logit(p, x, y) + noise * np.sin(1e9 * (x @ p) + np.arange(len(y)))

    result = rvs.maximize(rough, np.zeros(3), method=method)
    assert result.converged
    np.testing.assert_allclose(result.se(), exact.se(), rtol=0.02)
    assert np.abs((result.params - exact.params) / exact.se()).max() < 0.1


def test_a_wrong_score_is_not_called_converged():
    x, y = logit_data()
    result = rvs.maximize(logit, np.zeros(3), args=(x, y), score=lambda p, x, y: -y[:, None] * x)
    assert not result.converged
    assert "score does not match" in result.message


def test_an_undeclared_edge_is_backed_away_from():
    for start in ([0, 1e-9], [50, 1e4], [-3, 0.01]):
        result = rvs.maximize(lambda p: normal(CLUSTERS / 100, p[0], p[1]), start)
        assert result.converged
        assert result.params[1] == pytest.approx(CLUSTERS.var() / 1e4, rel=0.01)


def test_a_score_that_is_off_by_a_factor_names_its_column():
    x = np.random.default_rng(0).normal(size=(100, 2))
    result = rvs.maximize(
        lambda p: -((x - p) ** 2).sum(axis=1) / 2,
        {"a": 1, "b": 1},
        score=lambda p: (x - p) * [1, 2],
    )
    assert not result.converged and "1 (b)" in result.message and "(a)" not in result.message


def test_zeros_and_ones_are_no_positions_to_fix():
    with pytest.raises(rvs.InputError, match="fixed"):
        rvs.maximize(lambda p: -((np.eye(3) - p) ** 2).sum(axis=1), np.zeros(3), fixed=[0, 0, 1])
