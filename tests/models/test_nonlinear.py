"""Nonlinear fits, against exact references, brute force and the linear model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from datasets import answers, needs_files
from kinetics import ACTG, CASES, DECAY, reference_model
from numpy.testing import assert_allclose
from scipy import special, stats
from studies import simulate

import rvs_fast as rvs

pytestmark = pytest.mark.filterwarnings("error::rvs_fast.DataWarning")


@pytest.mark.parametrize("name", [*list(CASES)[:-2], *needs_files("actg315_two", "actg315")])
def test_the_exact_maximum_from_a_poor_start(read, name):
    exact = answers("nlme")[name.split(" ")[0]]
    own = {k: v for k, v in exact["theta"].items() if "chol" not in k and "sigma" not in k}
    start = {k: v * 3.0 ** (-1) ** j for j, (k, v) in enumerate(own.items())}
    fit = reference_model(read, name, start).fit()
    assert fit.converged and fit.loglike == pytest.approx(exact["loglik"], abs=0.01)
    assert_allclose(fit.se()[: len(own)], [exact["se_theta"][k] for k in own], 0.03)
    names = list(fit.random_effects())[: len(exact["Omega"])]
    means = [exact["posterior_mean"][str(k)] for k in fit.subject_parameters().index]
    spread = fit.random_effects()[[f"sd({name})" for name in names]].to_numpy()
    assert_allclose((fit.subject_parameters()[names].to_numpy() - means) / spread, 0, atol=0.1)


@pytest.mark.public_files
def test_a_flat_ridge_is_followed_to_its_top(read):
    """Importance sampling finds a point with a log-likelihood of -223.95."""
    data = read("mixed/actg315.csv")
    start = {"p1": 11, "l1": -1, "p2": 7, "l2": -3}
    fit = rvs.NonlinearMM(DECAY, data, start, "(p1 + l1 + p2 + l2 | id)", **ACTG).fit()
    assert fit.converged and fit.loglike > -224.0


def test_a_linear_mean_gives_the_linear_model():
    data, limits = simulate(40, D=[[1, 0.1], [0.1, 0.2]]), {"lloq": 1.5, "uloq": 4.5}
    linear = rvs.CensoredLMM("y ~ x + t + (1 + t | id)", data, **limits).fit()
    start, random = {"a": 1, "b": 0}, "(a + b | id)"
    fit = rvs.NonlinearMM("y ~ a + b * t", data, start, random, {"a": "x"}, **limits).fit()
    assert fit.names[:4] == ("a", "a:x", "b", "var(a)")
    assert fit.loglike == pytest.approx(linear.loglike, abs=0.003)
    assert_allclose(fit.to_frame()[["se", "df"]], linear.to_frame()[["se", "df"]], 0.1)
    for ask in (
        lambda f: f.random_effects(),
        lambda f: f.conditional_means()[["mean", "sd"]],
        lambda f: f.predict(data[:9]),
        lambda f: f.predict(data[:9], by="subject"),
        lambda f: f.profile_interval(2),
    ):
        assert_allclose(ask(fit), ask(linear), atol=0.02)
    new = {"interval": "prediction", "df": "normal"}
    assert_allclose(fit.predict(data[:9], **new), linear.predict(data[:9], **new), atol=0.15)


def decay(n=30, seed=0, spread=0.3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"ID": np.repeat(range(n), 7), "TIME": np.tile([0, 1, 2, 3, 5, 8, 12], n)})
    mean = 10 * np.exp(-np.exp(rng.normal(-1, spread, n))[data.ID] * data.TIME)
    data["DV"] = mean + np.sqrt(0.04 + 0.01 * mean**2) * rng.normal(size=len(data))
    return data.assign(EVID=(data.TIME == 0) * 1, AMT=(data.TIME == 0) * 100)


def kinetic(data, random="(lk | ID)", **options):
    options = {"error": "combined", "lloq": 0.4, "convention": "nonmem", **options}
    start, equations = {"lk": 0, "V": 5}, "d(a)/dt = -exp(lk) * a"
    return rvs.NonlinearMM("DV ~ a / V", data, start, random, equations=equations, **options)


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.parametrize("error", ["additive", "proportional", "combined"])
def test_values_and_scores_against_a_grid(error, family, every_build):
    data = decay(4)
    model = kinetic(data, error=error, family=family, uloq=7)
    given = {"lk": -1.1, "V": 9, "var(lk)": 0.1, "df(residual)": 4.5}
    given |= {"var(residual)": 0.1, "var(proportional)": 0.04}
    params, z = np.array([given[name] for name in model.names]), np.linspace(-8, 8, 4001)[:, None]

    def brute(values):
        own = dict(zip(model.names, values, strict=True))
        rows, law = data[data.EVID == 0], stats.t(own.get("df(residual)", np.inf))
        rate, y = np.exp(own["lk"] + np.sqrt(own["var(lk)"]) * z), rows.DV.to_numpy()
        mean = 100 / own["V"] * np.exp(-rate * rows.TIME.to_numpy())
        sd = np.sqrt(own.get("var(residual)", 0) + own.get("var(proportional)", 0) * mean**2)
        off = (np.clip(y, 0.4, 7) - mean) / sd
        sides = [law.logcdf(off), law.logsf(off)]
        logs = np.select([y <= 0.4, y >= 7], sides, law.logpdf(off) - np.log(sd))
        joint = logs.reshape(len(z), 4, 6).sum(axis=2) + stats.norm.logpdf(z)
        return special.logsumexp(joint, axis=0) + np.log(0.004)

    assert_allclose(model.loglike(params), brute(params), atol=2e-4)
    slopes = [(brute(params + h) - brute(params - h)) / 2e-5 for h in 1e-5 * np.eye(len(params))]
    assert_allclose(model.score(params), np.transpose(slopes), 2e-3, 5e-3)


def test_a_variance_of_zero_is_an_ordinary_result():
    fits = [kinetic(decay(20, seed, 0.0)).fit() for seed in range(6)]
    assert all(fit.converged for fit in fits) and any(fit.params[2] == 0 for fit in fits)


def test_many_effects_on_the_lattice():
    data = simulate(25, (7, 9), D=np.diag([1, 0.1])).assign(u=lambda d: np.sin(3 * d.t))
    data = data.assign(v=np.cos(2 * data.t), w=np.sin(5 * data.t))
    linear = rvs.CensoredLMM("y ~ t + u + v + w + (1 + t + u + v + w || id)", data, lloq=1).fit()
    mean, start = "y ~ a + b*t + c*u + d*v + e*w", dict.fromkeys("abcde", 0)
    fit = rvs.NonlinearMM(mean, data, start, "(a + b + c + d + e || id)", lloq=1).fit()
    assert fit.converged and fit.loglike == pytest.approx(linear.loglike, abs=0.01)
    assert_allclose(fit.se()[:5], linear.se()[:5], 0.05)


def test_two_outputs_share_a_system():
    rng, drug = np.random.default_rng(1), decay(25).assign(out="drug", LLOQ=0.4)
    effect = drug[drug.EVID == 0].assign(out="effect", LLOQ=-99)
    effect["DV"] = 3 * effect.DV / (2 + effect.DV) + rng.normal(0, 0.3, len(effect))
    fit = rvs.NonlinearMM(
        "DV ~ where(out == 'drug', c, emax * c / (2 + c))",
        pd.concat([drug, effect]),
        {"lk": 0, "V": 5, "emax": 1},
        "(lk | ID)",
        equations="d(a)/dt = -exp(lk) * a; c = a / V",
        error={"drug": "combined", "effect": "additive"},
        **{"residual_by": "out", "lloq": "LLOQ", "convention": "nonmem"},
    ).fit()
    assert fit.names[-1] == "var(residual)[effect]"
    assert (np.abs(fit.params[:4] - [-1, 10, 3, 0.09]) < 3.5 * fit.se()[:4]).all()


def test_a_parameter_that_is_not_identified_is_named():
    fit = rvs.NonlinearMM(
        "y ~ a * b + c * t", simulate(), dict.fromkeys("abc", 1), "(c | id)"
    ).fit()
    assert not fit.converged and "a, b are not identified" in fit.message


def test_the_same_fit_object(tmp_path):
    data = decay()
    fit = kinetic(data).fit()
    fit.save(tmp_path / "fit.json")
    fit.report(tmp_path / "fit.html")
    assert kinetic(data).fit(threads=1).loglike == fit.loglike
    later = pd.DataFrame({"ID": 3, "TIME": [1, 20]})
    doubled = pd.DataFrame({"ID": 99, "TIME": [0, 1], "EVID": [1, 0], "AMT": [200, 0]})
    for same in (fit, rvs.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        own = same.predict(later, by="subject")["mean"][0]
        assert own == pytest.approx(fit.predict(by="subject")["mean"][22])
        assert same.predict(doubled)["mean"][1] == pytest.approx(2 * fit.predict()["mean"][1])
        assert same.summary() == fit.summary()
    assert stats.kstest(fit.residuals().dropna(), "norm").pvalue > 0.01
    assert fit.simulate(50).mean(axis=1)[1] == pytest.approx(data.DV[1::7].mean(), rel=0.1)
    assert len(fit.plot("vpc").axes) == 2
    assert fit.lr_test(kinetic(data, None).fit()).pvalue < 1e-6
    assert fit.bootstrap_interval(20, workers=1).se[0] == pytest.approx(fit.se()[0], rel=0.6)
    for method in ("rvs", "marquardt"):
        assert kinetic(data).fit(method, "differences").loglike == pytest.approx(
            fit.loglike, abs=0.01
        )
