"""The likelihood and its scores against brute force, for every structure."""

import numpy as np
import pytest
from oracles import ar_grid_loglike, log_interval, posterior_grid
from scipy import special, stats
from studies import SEEDED, censor, covariance, fixed_columns, simulate

import rvs_fast as rvs

BETA = [2.8, -0.4, 0.6]
D2 = np.array([[0.6, -0.1], [-0.1, 0.15]])
D3 = np.array([[0.5, 0.05, 0.0], [0.05, 0.1, -0.01], [0.0, -0.01, 0.01]])
D4 = np.diag([0.5, 0.1, 0.01, 0.001])
STRUCTURES = {
    "neither": (None, None),
    "intercept": (np.array([[0.8]]), None),
    "slope": (D2, None),
    "three effects": (D3, None),
    "four effects": (D4, None),
    "ar": (None, (0.9, 0.4)),
    "ar and slope": (D2, (0.5, 0.7)),
}


def build(D, ar, noise=0.5, n=12, by_group=False, **options):
    data = simulate(n, D=D, ar=ar, noise=noise, **options)
    data["lower"], data["upper"] = censor(data.y)
    data["noise"] = noise * (1 + by_group * (np.arange(len(data)) % 2))
    model = rvs.CensoredLMM.from_arrays(
        data.lower,
        data.upper,
        fixed_columns(data),
        data.id,
        Z=None if D is None else np.vander(data.t, len(D), increasing=True),
        time=None if ar is None else data.t,
        residual_by=data.noise if by_group else None,
    )
    triangle = [] if D is None else D[np.tril_indices(len(D))]
    return data, model, np.concatenate([BETA, triangle, ar or [], np.unique(data.noise)])


def dense_loglike(rows, D, ar):
    cov, mean = covariance(rows.t.to_numpy(), D, ar, rows.noise), fixed_columns(rows) @ BETA
    lower, upper = rows.lower.to_numpy() - mean, rows.upper.to_numpy() - mean
    seen = lower == upper
    total, shift, rest = 0.0, 0.0, cov[np.ix_(~seen, ~seen)]
    if seen.any():
        total = stats.multivariate_normal.logpdf(lower[seen], cov=cov[np.ix_(seen, seen)])
        weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, ~seen)]).T
        shift, rest = weights @ lower[seen], rest - weights @ cov[np.ix_(seen, ~seen)]
    if seen.all():
        return total
    ends = {"lower_limit": lower[~seen] - shift, "maxpts": 20_000, "abseps": 0, "releps": 0}
    return total + np.log(
        stats.multivariate_normal.cdf(upper[~seen] - shift, cov=rest, **ends, **SEEDED)
    )


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("name", STRUCTURES)
def test_values_match_dense_conditioning(name, by_group):
    data, model, params = build(*STRUCTURES[name], by_group=by_group)
    expected = [dense_loglike(rows, *STRUCTURES[name]) for _, rows in data.groupby("id")]
    np.testing.assert_allclose(model.loglike(params), expected, atol=1e-3)


@pytest.mark.parametrize(("D", "noise"), [(D2, 0.5), (D2, 0.03), (np.array([[4.0]]), 0.02)])
def test_random_effects_match_a_grid(D, noise):
    data, model, params = build(D, None, noise, n=8)
    expected = []
    for _, rows in data.groupby("id"):
        Z, mean = np.vander(rows.t, len(D), increasing=True), fixed_columns(rows) @ BETA
        nodes = 401 if len(D) == 2 else 4001
        expected.append(
            special.logsumexp(
                posterior_grid(rows.lower.values, rows.upper.values, mean, Z, D, noise, nodes)[2]
            )
        )
    np.testing.assert_allclose(model.loglike(params), expected, atol=5e-6 if noise == 0.5 else 5e-4)


@pytest.mark.parametrize(("visits", "span"), [((3, 8), 4.0), ((60, 60), 9.0)])
def test_ar_matches_a_grid_filter(visits, span):
    data = simulate(4, visits, ar=(0.9, 0.4), span=span)
    data["t"] += 0.02 * data.groupby("id").cumcount()  # the grid cannot resolve near ties
    data["lower"], data["upper"] = censor(data.y)
    model = rvs.CensoredLMM.from_arrays(
        data.lower, data.upper, fixed_columns(data), data.id, time=data.t
    )
    expected = [
        ar_grid_loglike(
            r.lower.values, r.upper.values, fixed_columns(r) @ BETA, r.t.values, 0.9, 0.4, 0.5
        )
        for _, r in data.groupby("id")
    ]
    np.testing.assert_allclose(model.loglike([*BETA, 0.9, 0.4, 0.5]), expected, atol=5e-6)


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("name", STRUCTURES)
def test_analytic_scores_match_differences(name, by_group):
    _, model, params = build(*STRUCTURES[name], by_group=by_group)
    steps = np.diag(1e-7 * np.maximum(np.abs(params), 0.01))
    differences = np.transpose(
        [(model.loglike(params + s) - model.loglike(params - s)) / (2 * s.max()) for s in steps]
    )
    scale = np.abs(differences).max(axis=0)
    np.testing.assert_allclose(model.score(params) / scale, differences / scale, atol=2e-3)


def test_an_ar_term_without_decay_is_a_random_intercept():
    _, with_ar, _ = build(None, (0.8, 0.0))
    data = simulate(12, ar=(0.8, 0.0))
    with_intercept = rvs.CensoredLMM.from_arrays(
        *censor(data.y), fixed_columns(data), data.id, np.ones(len(data))
    )
    np.testing.assert_allclose(
        with_ar.loglike([*BETA, 0.8, 0, 0.5]), with_intercept.loglike([*BETA, 0.8, 0.5]), atol=3e-6
    )


@pytest.mark.parametrize(
    ("name", "variances"),
    [("ar", [0, 0.3]), ("slope", [0, 0, 0]), ("ar and slope", [0, 0, 0, 0, 1])],
)
@pytest.mark.parametrize("shift", [0, 60])
def test_zero_variances_leave_independent_rows_even_in_a_far_tail(name, variances, shift):
    data, model, _ = build(*STRUCTURES[name])
    mean, sd = fixed_columns(data) @ BETA + shift, 0.5**0.5
    rows = np.where(
        data.lower == data.upper,
        stats.norm.logpdf(data.y, mean, sd),
        log_interval((data.lower - mean) / sd, (data.upper - mean) / sd),
    )
    found = model.loglike([BETA[0] + shift, *BETA[1:], *variances, 0.5])
    np.testing.assert_allclose(
        found, np.bincount(data.id, rows), rtol=1e-9, atol=1e-4 * (name == "ar and slope")
    )


@pytest.mark.parametrize("name", ["slope", "ar", "ar and slope"])
def test_a_narrow_interval_is_a_density_times_its_width(name):
    D, ar = STRUCTURES[name]
    data, _, params = build(D, ar)
    options = {"Z": None if D is None else fixed_columns(data)[:, :2], "time": ar and data.t}
    exact, narrow = (
        rvs.CensoredLMM.from_arrays(
            data.y - half, data.y + half, fixed_columns(data), data.id, **options
        )
        for half in (0, 5e-8)
    )
    np.testing.assert_allclose(
        narrow.loglike(params),
        exact.loglike(params) + np.bincount(data.id) * np.log(1e-7),
        atol=1e-5,
    )
    np.testing.assert_allclose(narrow.score(params), exact.score(params), atol=1e-3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ([*BETA, -1, 0, 1, 1], r"var\(z0\) is -1"),
        ([*BETA, 1, 2, 1, 1], "not positive semidefinite"),
        (BETA, "7 values"),
        ([np.nan] * 7, "finite value for x0"),
    ],
)
def test_impossible_parameters_are_named(params, message):
    with pytest.raises(rvs.InputError, match=message):
        build(D2, None)[1].loglike(params)
