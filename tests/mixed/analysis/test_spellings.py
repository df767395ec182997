"""One model written in two ways gives the same tables, and each says what it is of."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import rvs_fast as rvs

WEEKS = np.array(["Week 0", "Week 4", "Week 8"])
LAST = {"visit": "Week 8"}


def trial(seed=0, n=48):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n), 3)
    data = pd.DataFrame({"id": ids, "step": np.tile(np.arange(3), n), "active": ids % 2})
    data["arm"], data["visit"] = np.where(data.active, "drug", "control"), WEEKS[data.step]
    data["base"], data["w"] = rng.normal(size=n)[ids], 1 + ids % 3 // 2
    data["y"] = data.base - 0.5 * data.active * data.step + rng.normal(size=n)[ids]
    data["y"] += rng.normal(size=len(ids))
    data["rna"], data["post"] = 10**data.y, 1 * (data.step > 0)
    return data[(data.step == 0) | (data.base < rng.normal(1, 0.5, n)[ids])]


def tables(data, folder, is_indicator, is_logged, is_numeric, is_copied, is_loaded):
    options = {} if is_copied else {"weights": "w"}
    if is_copied:
        data = pd.concat([data, data[data.w > 1].assign(id=lambda d: d.id + 1000)])
    arm, reference = ("active", 0) if is_indicator else ("arm", "control")
    visit, last = ("step", 2) if is_numeric else ("visit", "Week 8")
    response, limit = ("log10(rna)", 0.1) if is_logged else ("y", -1)
    term = "C(step)" if is_numeric else "visit"
    formula = f"{response} ~ base + {arm} * {term} + (1 | id)"
    fit = rvs.CensoredLMM(
        formula, data.drop(columns="y" if is_logged else "rna"), lloq=limit, **options
    ).fit()
    if is_loaded:
        fit.save(folder / "fit.json")
        fit = rvs.load(folder / "fit.json")
    at, below = {visit: last}, 1 if is_logged else 0
    found = [
        fit.means(arm, by=visit),
        fit.means(arm, at=at, weights="subjects"),
        fit.contrasts(arm, by=visit, reference=reference, kind="hessian"),
        fit.contrasts(arm, at=at, reference=reference, below=below, weights="subjects", ratio=True),
    ]
    return np.concatenate([own[["estimate", "se"]] for own in found])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), spelling=st.tuples(*[st.booleans()] * 5))
def test_two_spellings_agree(tmp_path_factory, seed, spelling):
    data, folder = trial(seed), tmp_path_factory.mktemp("fits")
    right = tables(data, folder, *[False] * 5)
    np.testing.assert_allclose(tables(data, folder, *spelling), right, rtol=0.01, atol=0.003)


def test_a_table_leaves_the_fits_weights_as_they_were():
    fit = rvs.CensoredLMM("y ~ base + arm * visit + (1 | id)", trial(), lloq=-1, weights="w").fit()
    first, second = (fit.means("arm", at=LAST, weights="subjects") for _ in range(2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("weights", ["equal", "subjects"])
def test_a_column_that_the_visit_settles_takes_its_value(weights, tmp_path):
    fit = rvs.CensoredLMM("y ~ base + visit + post:arm + (1 + step || id)", trial()).fit()
    fit.save(tmp_path / "fit.json", include_data=weights != "equal")
    table = rvs.load(tmp_path / "fit.json").means("arm", at=LAST, weights=weights, below=0)
    right = fit.means("arm", at=LAST | {"post": 1, "step": 2}, weights=weights, below=0)
    np.testing.assert_allclose(table.estimate, right.estimate)
    assert table.attrs["covariates"]["post"] == "as visit gives it"


def test_subjects_count_once_and_the_table_says_so():
    data = trial()
    fit = rvs.CensoredLMM("y ~ base + arm * visit + (1 | id)", data).fit()
    everyone = data.drop_duplicates("id").assign(arm="drug", **LAST)
    table = fit.means("arm", at=LAST, weights="subjects")
    assert table.estimate[1] == pytest.approx(fit.predict(everyone)["mean"].mean())
    assert "Averaged over base, as the subjects have them" in repr(table)
    assert f"base = {data.base.mean():.5g} (its mean)" in repr(fit.means("arm", at=LAST))
    stopped = rvs.CensoredLMM("y ~ arm + (1 | id)", data, lloq=0).fit(max_iter=1)
    assert "NOT CONVERGED" in repr(stopped.means("arm"))


def test_a_difference_of_logarithms_is_undone_or_refused():
    data = trial().assign(first=lambda d: 10**d.base)
    ratio, difference, mixed = (
        rvs.CensoredLMM(f"{response} ~ arm + (1 | id)", data).fit()
        for response in ("log(rna / first)", "I(log(rna) - log(first))", "I(log(rna) - base)")
    )
    ratios = [fit.contrasts("arm", scale="response").estimate for fit in (ratio, difference)]
    np.testing.assert_allclose(*ratios)
    with pytest.raises(rvs.InputError, match="cannot undo"):
        mixed.means("arm", scale="response")


def test_infinite_cells():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"site": np.arange(200) % 5, "arm": np.repeat(["a", "b"], 100)})
    data["cured"] = np.where(
        data.site == 0, 1, rng.random(200) < np.where(data.arm == "a", 0.3, 0.6)
    )
    fit = rvs.GeneralizedMM("cured ~ arm + C(site)", data).fit()
    risks = fit.means("arm", marginal=True, weights="subjects")
    np.testing.assert_allclose(risks.estimate, data.groupby("arm").cured.mean(), atol=1e-3)
    ratio = fit.contrasts("arm", marginal=True, weights="subjects", ratio=True)
    assert ratio.estimate[0] == pytest.approx(risks.estimate[0] / risks.estimate[1])
    tests = fit.anova()
    assert tests.p.isna().tolist() == [False, True]
    assert "lr_test" in repr(tests)
    with pytest.warns(rvs.AccuracyWarning, match="marginal=True"):
        fit.means("arm", weights="rows", scale="response")


def test_outputs_get_panels_of_their_own():
    data = pd.concat(
        [trial().assign(marker="a"), trial(1).assign(marker="b", y=lambda d: 90 + d.y)]
    )
    model = rvs.CensoredLMM("y ~ marker * step + arm + (1 | id)", data, residual_by="marker")
    fit = model.fit()
    for figure in (fit.plot("vpc"), fit.plot("vpc", by="arm", corrected=True), fit.plot()):
        heights = [
            np.concatenate([line.get_ydata() for line in own.lines])
            for own in figure.axes
            if own.lines
        ]
        assert all(np.ptp(own) < 40 for own in heights)
        assert np.ptp(np.concatenate(heights)) > 80
    with pytest.raises(rvs.InputError, match="several outputs"):
        fit.plot("means")
    assert fit.plot("means", at={"marker": "b"}).axes[0].get_ylim()[0] > 80


def test_clusters_take_t_and_the_correction():
    y, cluster = np.random.default_rng(0).normal(size=60), np.arange(60) % 6
    fit = rvs.maximize(lambda p: -((y - p[0]) ** 2) / 2, [1.0], clusters=cluster)
    right = stats.ttest_1samp(np.bincount(cluster, y) / 10, 0)
    np.testing.assert_allclose(fit.conf_int()[0], right.confidence_interval(), atol=1e-3)
    assert fit.wald_test("x0").pvalue == pytest.approx(right.pvalue, abs=2e-3)
    assert "With 6 clusters" in fit.summary()


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_profile_from_a_bound_has_no_units(unit):
    y = unit * np.linspace(-1, 1, 12)
    fit = rvs.maximize(
        lambda p: stats.norm.logpdf(y, 0, np.sqrt(unit**2 + p[0])), [unit**2], bounds=[(0, None)]
    )
    upper = fit.profile_interval(0)[1]
    fall = fit.loglike - stats.norm.logpdf(y, 0, np.sqrt(unit**2 + upper)).sum()
    assert 2 * fall == pytest.approx(3.841, abs=0.01)
    with pytest.warns(rvs.AccuracyWarning, match="at a bound"):
        assert np.isnan(fit.delta_method(lambda p: p[0] + 1).se)


def test_verdicts_name_a_slip():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], 100)
    assert (
        "change its sign" in rvs.maximize(lambda p: -special.log_expit(signs * p[0]), [0.3]).message
    )
    redrawn = rvs.maximize(lambda p: -((signs - p[0] - rng.normal(size=100)) ** 2), [0.3])
    assert "random numbers" in redrawn.summary()
