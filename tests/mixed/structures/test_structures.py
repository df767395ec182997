"""One suite for every registered covariance structure, alone and with nested effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from studies import SEEDED

import rvs_fast as rvs
from rvs_fast.mixed.structures import PROCESSES

T = np.array([0.0, 1, 3, 4])
APART, STEPS = np.abs(T[:, None] - T), np.abs(np.subtract.outer(range(4), range(4)))
VARIANCES, LAGS = [0.6, 0.8, 1.0, 1.3], [0.5, 0.3, 0.2]


def scaled(variances, correlations):
    return np.sqrt(np.outer(variances, variances)) * correlations


def unstructured(p):
    lower = np.zeros((4, 4))
    lower[np.tril_indices(4)] = p
    return lower + np.tril(lower, -1).T


# Parameters, and the covariance that they give, written out by hand.
DENSE = {
    "ar": ([0.8, 0.4, 0.3], lambda p: p[0] * np.exp(-p[1] * APART) + p[2] * np.eye(4)),
    "dec": (
        [0.8, 0.3, 1.3, 0.3],
        lambda p: p[0] * np.exp(-p[1] * APART ** p[2]) + p[3] * np.eye(4),
    ),
    "us": (scaled(VARIANCES, 0.2 + 0.8 * 0.4**APART)[np.tril_indices(4)], unstructured),
    "cs": ([0.9, 0.4], lambda p: np.where(STEPS, p[1], p[0])),
    "csh": ([*VARIANCES, 0.4], lambda p: scaled(p[:4], np.where(STEPS, p[4], 1))),
    "ar1": ([0.9, 0.6], lambda p: p[0] * p[1] ** STEPS),
    "ar1h": ([*VARIANCES, -0.4], lambda p: scaled(p[:4], p[4] ** STEPS)),
    "toep": ([0.9, *LAGS], lambda p: linalg.toeplitz(p)),
    "toeph": ([*VARIANCES, *LAGS], lambda p: scaled(p[:4], linalg.toeplitz([1, *p[4:]]))),
}
each = pytest.mark.parametrize("kind", PROCESSES)


def study(kind, n, seed=0):
    rng, (own, dense) = np.random.default_rng(seed), DENSE[kind]
    y = 2 - 0.3 * T + rng.multivariate_normal(0 * T, dense(np.array(own)), n)
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "t": np.tile(T, n), "y": y.ravel()})
    return data[rng.random(4 * n) < 0.88].assign(arm=lambda d: d.id % 2), np.r_[2, -0.3, own]


def model_of(kind, data, **options):
    options = {"lloq": 0.7, "uloq": 2.8} | options
    return rvs.CensoredLMM(f"y ~ t + {kind}(t | id)", data, **options)


def dense_loglike(lower, upper, mean, cov):
    seen, value = lower == upper, 0.0
    weights = np.linalg.solve(cov[seen][:, seen], cov[seen][:, ~seen]).T
    if seen.any():
        value = stats.multivariate_normal.logpdf(lower[seen], mean[seen], cov[seen][:, seen])
    if not seen.all():
        centre = mean[~seen] + weights @ (lower - mean)[seen]
        rest = cov[~seen][:, ~seen] - weights @ cov[seen][:, ~seen]
        rule = {"lower_limit": lower[~seen], "abseps": 1e-7, "maxpts": 40000, **SEEDED}
        value += np.log(stats.multivariate_normal.cdf(upper[~seen], centre, rest, **rule))
    return value


@each
def test_values_against_a_dense_likelihood_and_scores_against_differences(kind):
    data, params = study(kind, 16)
    coarse = data.y.between(1.4, 1.8)
    data["lo"] = np.select([data.y < 0.7, data.y > 2.8, coarse], [-np.inf, 2.8, 1.4], data.y)
    data["hi"] = np.select([data.y < 0.7, data.y > 2.8, coarse], [0.7, np.inf, 1.8], data.y)
    model = rvs.CensoredLMM(f"lo ~ t + {kind}(t | id)", data, convention="interval2", limit="hi")
    cov, expected = DENSE[kind][1](params[2:]), []
    for _, own in data.groupby("id"):
        at = np.isin(T, own.t)
        expected.append(
            dense_loglike(own.lo.values, own.hi.values, 2 - 0.3 * T[at], cov[at][:, at])
        )
    assert_allclose(model.loglike(params), expected, atol=1e-3)
    steps = 1e-3 * np.eye(len(params))
    slopes = [(model.loglike(params + h) - model.loglike(params - h)) / 2e-3 for h in steps]
    assert_allclose(model.score(params), np.transpose(slopes), 0.01, 0.02)


@each
def test_units_and_row_order_do_not_matter(kind):
    data, _ = study(kind, 60, 1)
    fit = model_of(kind, data).fit()
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: 1e4 * d.y + 7, t=lambda d: 24 * d.t
    )
    moved = model_of(kind, other, lloq=7007, uloq=28007).fit()
    shift = fit.counts.measured * np.log(1e4)
    assert moved.converged and moved.loglike + shift == pytest.approx(fit.loglike, abs=0.004)
    assert_allclose(moved.predict().sort_index().se, 1e4 * fit.predict().se, 0.01)


@each
def test_simulate_then_recover(kind):
    data, params = study(kind, 400, 2)
    source = model_of(kind, data).fit(start=params, max_iter=0)
    fit = model_of(kind, data.assign(y=source.simulate(seed=3).sim1)).fit(reml=True)
    assert fit.converged and (np.abs(fit.params - params) <= 3.7 * fit.se())[~fit.at_bound].all()
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.001


@each
def test_save_then_load_by_group(kind, tmp_path):
    data, _ = study(kind, 120, 4)
    fit = model_of(kind, data, residual_by="arm").fit()
    fit.save(tmp_path / "fit.json")
    loaded = rvs.load(tmp_path / "fit.json")
    assert fit.converged and loaded.summary() == fit.summary()
    for ask in (
        lambda f: f.predict(data[:5], by="subject", interval="prediction"),
        lambda f: f.conditional_means(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert fit.lr_test(model_of(kind, data).fit()).pvalue > 0.001


@each
@pytest.mark.parametrize("method", ["rvs", "marquardt"])
def test_the_papers_methods_by_differences(kind, method):
    model = model_of(kind, study(kind, 100, 5)[0], uloq=None)
    assert model.fit(method, "differences").loglike == pytest.approx(model.fit().loglike, abs=0.01)


def test_weights_are_copies_and_a_fixed_value_is_the_profile():
    data, _ = study("ar", 40)
    copies = pd.concat([data, data[data.arm == 1].assign(id=lambda d: d.id + 100)])
    fit = model_of("ar", data.assign(w=1 + data.arm), weights="w").fit(reml=True)
    expected = model_of("ar", copies).fit(reml=True)
    assert_allclose(fit.to_frame().iloc[:2, 1:], expected.to_frame().iloc[:2, 1:], 0.01, 1e-6)
    model = model_of("ar", data)
    top = model.fit().profile_interval("t")[1]
    assert 2 * (model.fit().loglike - model.fit(fixed={"t": top}).loglike) == pytest.approx(
        3.841, abs=0.02
    )


def test_ar_without_noise_is_ar1_on_even_visits():
    data = study("ar1", 50)[0].assign(t=lambda d: np.searchsorted(T, d.t))
    fit = model_of("ar", data).fit(fixed={"var(residual)": 0})
    assert fit.loglike == pytest.approx(model_of("ar1", data).fit().loglike, abs=0.005)


def sites(n_sites, n, visits, seed=0):
    rng, member = np.random.default_rng(seed), np.repeat(range(n_sites * n), visits)
    t, site = np.tile(np.arange(visits) / 2, n_sites * n), member // n
    effects = (
        rng.normal(0, [0.5, 0.2], (n_sites, 2))[site]
        + rng.normal(0, [0.7, 0.3], (n_sites * n, 2))[member]
    )
    y = 2 + effects[:, 0] + (effects[:, 1] - 0.4) * t + rng.normal(0, 0.5, len(t))
    return pd.DataFrame({"site": site, "id": member % n, "t": t, "y": y})


@pytest.mark.parametrize("process", ["", "ar", "cs"])
def test_nested_effects_against_a_dense_likelihood(process):
    data, term = sites(4, 3, 3), f" + {process}(t | site:id)" * bool(process)
    model = rvs.CensoredLMM(f"y ~ t + (1 + t | site/id){term}", data, lloq=0.9)
    own = {"": [0.3], "ar": [0.2, 0.5, 0.3], "cs": [0.4, 0.2]}[process]
    params, expected = np.array([2, -0.4, 0.3, 0.05, 0.1, 0.5, -0.1, 0.2, *own]), []
    for _, rows in data.groupby("site"):
        t, y, same = rows.t.values, rows.y.values, np.equal.outer(rows.id.values, rows.id.values)
        Z, gaps = np.vander(t, 2, increasing=True), np.abs(t[:, None] - t)
        within = {"": 0, "ar": 0.2 * np.exp(-0.5 * gaps), "cs": 0.2 - 0.1 * (gaps == 0)}[process]
        cov = Z @ [[0.3, 0.05], [0.05, 0.1]] @ Z.T + 0.3 * np.eye(9)
        cov += same * (Z @ [[0.5, -0.1], [-0.1, 0.2]] @ Z.T + within)
        expected.append(
            dense_loglike(np.where(y <= 0.9, -np.inf, y), np.maximum(y, 0.9), 2 - 0.4 * t, cov)
        )
    assert_allclose(model.loglike(params), expected, atol=2e-3)


def test_crossed_effects_are_refused():
    with pytest.raises(rvs.InputError, match="crossed"):
        rvs.CensoredLMM("y ~ t + (1 | site) + (1 | id)", sites(4, 5, 3))


def test_twenty_censored_sites():
    data = sites(20, 30, 6)
    fit = rvs.CensoredLMM("y ~ t + (1 + t | site/id)", data, lloq=data.y.quantile(0.3)).fit()
    truth = [2, -0.4, 0.25, 0, 0.04, 0.49, 0, 0.09, 0.25]
    assert fit.converged and fit.integration_error < 0.01
    assert (np.abs(fit.params - truth) < 4 * fit.se()).all()


def test_visits_have_a_natural_order():
    data = study("ar1", 40)[0].assign(v=lambda d: "Week " + (4 * d.t).astype(int).astype(str))
    fit = rvs.CensoredLMM("y ~ t + ar1(v | id)", data).fit()
    assert "Week 0, Week 4, Week 12, Week 16" in fit.summary()
    assert fit.loglike == pytest.approx(rvs.CensoredLMM("y ~ t + ar1(t | id)", data).fit().loglike)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: pd.concat([d, d[:1].assign(y=1.5)], ignore_index=True), "subject 0 has 2 rows"),
        (lambda d: d[d.t != 4 * d.arm], "0.*4.*toep|0.*4.*ar1"),
        (lambda d: d.assign(y=d.y.where(d.t < 4, 0)), "censored.*4|4.*censored"),
        (
            lambda d: d[d.groupby("id").t.transform("size") == 4][:12].assign(
                y=lambda d: 1 + d.y % 1
            ),
            "subjects",
        ),
    ],
)
def test_what_the_data_cannot_bear_is_named(spoil, message):
    with pytest.raises(rvs.InputError, match=message):
        model_of("us", spoil(study("us", 40)[0]))
