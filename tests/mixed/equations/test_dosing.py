"""Regimens, against superposition by hand and against the same doses written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import rvs_fast as rvs

pytestmark = pytest.mark.filterwarnings("error::rvs_fast.DataWarning")
K, TIMES = 0.2, np.array([0.35, 1.7, 4.1, 9.3, 17.9, 30.2])
# The second is the same equation in disguise, so that the stepping solver takes it.
SOLVERS = ["d(a)/dt = -k * a", "d(a)/dt = -k * a * (1 + 1e-12 * a)"]


def records(*doses, times=TIMES):
    parts = [pd.DataFrame(doses).assign(EVID=[d.get("EVID", 1) for d in doses])] if doses else []
    table = pd.concat([*parts, pd.DataFrame({"TIME": times, "EVID": 0, "DV": 1 + np.sin(times)})])
    return table.sort_values("TIME", kind="stable").fillna(0).assign(ID=1).reset_index(drop=True)


def curve(equations, data, start=(("k", K),), mean="a", **options):
    start, options = dict(start), {"convention": "nonmem"} | options
    model = rvs.NonlinearMM(f"DV ~ {mean}", data, start, equations=equations, **options)
    return model.fit(fixed=start).predict()["mean"].dropna().to_numpy()


def response(since, amount, duration=0):
    if not duration:
        return amount * np.exp(-K * since) * (since > 0)
    given = np.clip(since, 0, duration)
    return amount / duration / K * -np.expm1(-K * given) * np.exp(-K * (since - given))


@pytest.mark.parametrize("equations", SOLVERS)
@given(
    lag=st.sampled_from([0, 0.8, 7.5]),
    share=st.floats(0.2, 1),
    duration=st.sampled_from([0, 2.5, 8]),
    repeats=st.integers(0, 3),
    steady=st.booleans(),
)
def test_a_regimen_is_the_sum_of_its_doses(equations, lag, share, duration, repeats, steady):
    dose = {"TIME": 0, "AMT": 50, "II": 6, "ADDL": repeats, "SS": 1 * steady}
    text = f"{equations}; lag(a) = {lag}; F(a) = {share}" + f"; dur(a) = {duration}" * (
        duration > 0
    )
    found = curve(text, records(dose | {"RATE": -2 * (duration > 0)}))
    starts = lag + 6 * np.arange(-40 * steady, repeats + 1)[:, None]
    assert_allclose(found, response(TIMES - starts, 50 * share, duration).sum(axis=0), 1e-4, 1e-9)


@pytest.mark.parametrize("equations", SOLVERS)
def test_a_modelled_rate_and_a_reset(equations):
    doses = {"TIME": 0, "AMT": 60, "RATE": -1}, {"TIME": 12, "AMT": 9, "EVID": 4}
    expected = np.where(TIMES < 12, response(TIMES, 30, 3), response(TIMES - 12, 4.5))
    found = curve(f"{equations}; rate(a) = 10; F(a) = 0.5", records(*doses))
    assert_allclose(found, expected, 1e-5)


def test_a_nonlinear_steady_state_is_the_limit_of_many_doses():
    text, dose = "d(a)/dt = -k * 60 * a / (20 + a)", {"TIME": 0, "AMT": 50, "II": 6}
    long = records(dose | {"ADDL": 200}, times=TIMES + 1200)
    assert_allclose(curve(text, records(dose | {"SS": 1})), curve(text, long), 1e-4)


@pytest.mark.parametrize("text", ["(TIME > 5) * (TIME < 5.01)", "abs(2 * TIME - 10.01) < 0.01"])
def test_no_step_passes_over_a_short_input(text):
    found = curve(f"d(a)/dt = 100 * ({text}) - k * a", records())
    assert_allclose(found, response(TIMES - 5, 1, 0.01), 1e-4)


def test_no_step_passes_over_a_smooth_pulse():
    found = curve("d(a)/dt = dnorm((TIME - 7) / 0.02) / 0.02 - k * a", records())
    assert_allclose(found, response(TIMES - 7, np.exp((0.02 * K) ** 2 / 2)), 1e-4, 1e-9)


def test_routes_and_the_two_ways_to_hold_a_covariate():
    data = records({"TIME": 0, "AMT": 10, "ADM": 2}).assign(W=np.arange(7) + 1.0)
    text, gaps = "d(b)/dt = -b; d(a)/dt = b - k * W * a", np.diff(TIMES, prepend=0)
    for hold, weights in (("previous", data.W[:-1]), ("next", data.W[1:])):
        found = curve(text, data, adm={1: "b", 2: "a"}, hold=hold)
        assert_allclose(found, 10 * np.exp(-K * np.cumsum(gaps * weights)), 1e-8, 1e-12)


def test_a_time_that_restarts_never_merges_doses():
    period = records({"TIME": 0, "AMT": 10})
    twice = pd.concat([period, period], ignore_index=True)
    with pytest.raises(rvs.InputError, match="restarts"):
        curve(SOLVERS[0], twice)
    found = curve(SOLVERS[0], twice.assign(EVID=4 * twice.EVID))
    assert_allclose(found, np.tile(response(TIMES, 10), 2))


def test_a_lag_that_varies_between_subjects():
    data, grid = records({"TIME": 0, "AMT": 3}), np.linspace(-8, 8, 40001)[:, None]
    text = "d(b)/dt = -b; d(a)/dt = b - k * a; lag(b) = exp(l)"
    model = rvs.NonlinearMM(
        "DV ~ a", data, {"k": K, "l": 0}, "(l | ID)", equations=text, convention="nonmem"
    )
    since = np.maximum(TIMES - np.exp(-0.2 + 0.3 * grid), 0)
    means = 3 / (1 - K) * (np.exp(-K * since) - np.exp(-since))
    joint = stats.norm.logpdf(1 + np.sin(TIMES), means, 0.5).sum(axis=1)
    expected = special.logsumexp(joint + stats.norm.logpdf(grid[:, 0])) + np.log(16 / 40000)
    assert model.loglike([K, -0.2, 0.09, 0.25])[0] == pytest.approx(expected, abs=2e-3)


def test_occasions_are_a_nested_effect(tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(180)
    data = pd.DataFrame({"id": rows // 6, "occasion": rows // 3 % 2, "t": rows % 3})
    data["y"] = sum(rng.normal(size=180)[rows // k] for k in (1, 3, 6))
    linear = rvs.CensoredLMM("y ~ t + (1 | id/occasion)", data, lloq=-1).fit()
    random = "(a | id) + (a | id:occasion)"
    fit = rvs.NonlinearMM("y ~ a + b * t", data, {"a": 1, "b": 1}, random, lloq=-1).fit()
    assert fit.loglike == pytest.approx(linear.loglike, abs=0.01)
    assert_allclose(fit.se(), linear.se(), 0.02)
    fit.save(tmp_path / "fit.json", include_data=False)
    assert_allclose(rvs.load(tmp_path / "fit.json").shrinkage(), fit.shrinkage())


def test_derived_quantities_and_shrinkage_in_closed_form():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(160) // 4})
    data["y"] = rng.normal(1, 0.5, 40)[data.id] + rng.normal(size=160)
    fit = rvs.NonlinearMM("y ~ l", data, {"l": 1}, "(l | id)").fit()
    (level, between, within), found = fit.params, fit.derived({"e": "exp(l)"}).loc["e"]
    expected = [np.exp(level), 100 * fit.se()[0], 100 * np.sqrt(np.expm1(between))]
    assert_allclose([found.estimate, found.rse, found.cv], expected, 1e-3)
    means = data.groupby("id").y.mean() * between / (between + within / 4)
    assert fit.shrinkage()["l"] == pytest.approx(100 * (1 - means.std() / between**0.5), abs=0.1)
