"""The stated accuracy holds on hard studies, or the fit says that it may not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sweep
from quadrature import Exact

import rvs_fast as rvs
from rvs_fast.data.formula import design


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_slice_of_the_sweep(is_linear):
    verdicts = [sweep.verdict(sweep.draw(seed, is_linear)) for seed in range(20)]
    assert not set(verdicts) & {*sweep.PROMISES, "no maximum"}
    assert verdicts.count("kept") >= 18


def test_the_sweep_sees_a_rough_fit():
    study = sweep.draw(396, is_linear=True)
    rough = study.model().fit(max_iter=5)
    assert sweep.gaps(study, rough, 121)["estimate"] > sweep.PROMISES["estimate"]


@pytest.mark.parametrize("seed", [396, 708, 1146, 2449, 2776, 2928])
def test_small_errors_in_the_value_do_not_bend_a_weak_linear_fit(seed):
    """Heavy censoring or weights: rules that agree by chance, and four-node rules."""
    assert sweep.verdict(sweep.draw(seed, is_linear=True)) == "kept"


def binary(seed, subjects, visits, sd):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(subjects), visits)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.linspace(0, 1, visits), subjects)})
    data["x"] = ids % 2
    eta = sd * rng.normal(size=subjects)[ids] + data.t - 1
    return sweep.Study(data.assign(y=1 * (rng.logistic(size=len(ids)) < eta)), "binomial")


def test_a_huge_variance_is_estimated_accurately_or_said_to_have_no_maximum():
    studies = [binary(seed, 20, 4, 9) for seed in range(30)]
    verdicts = [sweep.verdict(study) for study in studies]
    assert set(verdicts) == {"kept", "not converged"}
    for study, verdict in zip(studies, verdicts, strict=True):
        steps = np.diff(study.data.y.to_numpy().reshape(20, 4))
        if (steps > 0).any() and (steps < 0).any():  # so no threshold explains every response
            assert verdict == "kept"


def test_responses_that_the_effects_can_fix_leave_no_finite_maximum():
    ids = np.repeat(np.arange(24), 4)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(4), 24), "x": ids // 6 % 2})
    fit = sweep.Study(data.assign(y=1 * (data.t >= ids % 6 - 1)), "binomial").model().fit()
    assert not fit.converged and "no finite maximum" in fit.message


def test_a_steep_edge_beside_the_mode_is_not_taken_for_one_half():
    study = binary(0, 6, 3, 9)
    params = np.array([25.0, 1.0, -3.0, 100.0**2])
    exact = Exact(study, 3001)
    expected = exact.loglike(exact.coordinates(params))
    assert study.model().loglike(params).sum() == pytest.approx(expected, abs=2e-3)


def test_a_negative_binomial_probability_stays_below_one():
    data = pd.DataFrame({"id": np.arange(12) // 3, "y": [0, 3, 7] * 4})
    model = rvs.GeneralizedMM("y ~ 1 + (1 | id)", data, "negative_binomial")
    near, far = (model.loglike([intercept, 0.0, 2.0]) for intercept in (100.0, 900.0))
    np.testing.assert_allclose(far - near, -3 * 800 / 2.0)


def test_a_nonlinear_fit_ends_where_the_precise_score_vanishes():
    """Four rows say little of a subject's three effects, so the steps use rough rules."""
    rng, times = np.random.default_rng(1), np.array([1.0, 3, 8, 24])
    ka, clearance, volume = np.exp(rng.normal([[[0.2]], [[-2]], [[2]]], 0.6, (3, 50, 1)))
    k = clearance / volume
    y = 100 / volume * ka / (ka - k) * (np.exp(-k * times) - np.exp(-ka * times))
    y = y * (1 + 0.15 * rng.normal(size=y.shape))
    data = pd.DataFrame({"id": np.arange(200) // 4, "t": np.tile(times, 50), "y": y.ravel()})
    mean = (
        "100 * exp(lka - lv) / (exp(lka) - exp(lcl - lv))"
        " * (exp(-exp(lcl - lv) * t) - exp(-exp(lka) * t))"
    )
    start, random = {"lka": 0, "lcl": -1.5, "lv": 1.5}, "(lka + lcl + lv || id)"
    model = rvs.NonlinearMM(f"y ~ {mean}", data, start, random, error="proportional")
    fit = model.fit()
    step = fit.cov() @ model.score(fit.params).sum(axis=0)
    assert np.abs(step / fit.se()).max() < sweep.PROMISES["estimate"]


def test_three_binary_effects_agree_with_the_subjects_own_values_and_scores():
    rng, ids = np.random.default_rng(2), np.repeat(np.arange(40), 8)
    data = pd.DataFrame(rng.normal(size=(320, 2)), columns=["a", "b"]).assign(id=ids)
    own = 1.5 * rng.normal(size=(3, 40))[:, ids]
    data["y"] = 1 * (rng.logistic(size=320) < own[0] + own[1] * data.a + own[2] * data.b)
    model = rvs.GeneralizedMM("y ~ a + b + (1 + a + b || id)", data, "binomial")
    fit = model.fit()
    assert model.loglike(fit.params).sum() == pytest.approx(fit.loglike, abs=0.003)
    steps = 0.05 * fit.se()
    falls = [model.score(fit.params - e) - model.score(fit.params + e) for e in np.diag(steps)]
    information = np.sum(falls, axis=1) / (2 * steps[:, None])
    np.testing.assert_allclose(fit.se(), np.linalg.inv(information).diagonal() ** 0.5, rtol=0.02)


def test_long_rounded_subjects_have_exact_scores():
    rng, ids = np.random.default_rng(3), np.repeat(np.arange(150), 18)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.linspace(0, 1, 18), 150), "x": ids % 2})
    y = 0.95 * rng.normal(size=150)[ids] + 0.3 * rng.normal(size=len(ids))
    lower = np.floor(y * 2) / 2
    data["y"], data["upper"] = np.where(y < 0.5, -np.inf, lower), np.maximum(lower + 0.5, 0.5)
    assert sweep.verdict(sweep.Study(data, "normal")) == "kept"


def test_a_design_beyond_the_memory_is_refused_by_its_term(monkeypatch):
    monkeypatch.setattr(design, "memory_limit", lambda: 2e8)
    ids = np.repeat(np.arange(10_000), 2)
    data = pd.DataFrame({"id": ids, "clinic": ids % 900, "y": np.sin(np.arange(len(ids)))})
    with pytest.raises(rvs.InputError, match=r"levels of C\(clinic\); a fit needs about 0.4 GB"):
        rvs.CensoredLMM("y ~ C(clinic) + (1 | id)", data)


def test_a_repeat_with_finer_integrals_is_recorded_and_can_be_stopped():
    model = binary(1, 25, 4, 5).model()
    fit = model.fit()
    assert fit.converged and "integrals' error" in fit.diagnostics.fallback
    assert fit.n_eval == sum(fit.diagnostics.passes)
    stopped = model.fit(callback=lambda entry: entry.iteration == fit.n_iter)
    assert not stopped.converged and "callback" in stopped.message


def test_rounding_that_hides_the_change_between_visits_is_noted():
    """Results in bands of width 1 hardly ever change band, so the correlation is all but 1."""
    rng, ids = np.random.default_rng(2), np.repeat(np.arange(12), 3)
    y = np.floor(rng.normal(size=12)[ids] + 0.1 * rng.normal(size=36))
    data = pd.DataFrame({"id": ids, "visit": np.tile(np.arange(3), 12), "y": y, "upper": y + 1})
    options = {"convention": "interval2", "limit": "upper"}
    with warnings.catch_warnings(action="ignore"):
        fit = rvs.CensoredLMM("y ~ visit + ar1(visit | id)", data, **options).fit()
        notes = " ".join(fit.se_warnings)
    # Whether so level a likelihood has a measurable Hessian depends on the last digits.
    assert "wider than the noise" in notes or "Hessian" in notes
