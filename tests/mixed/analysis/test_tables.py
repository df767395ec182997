"""Degrees of freedom, means, contrasts and tests, where a textbook gives the answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import SEEDED, simulate

import rvs_fast as rvs

RNG = np.random.default_rng(0)
ARMS = pd.DataFrame({"arm": np.repeat(list("ABC"), 8), "site": np.resize(list("xyy"), 24)})
ARMS["y"] = np.exp(RNG.normal(size=24) + (ARMS.arm == "C"))
GROUPS = [np.log(own.y) for _, own in ARMS.groupby("arm")]
DATA = simulate(16, D=[[1.0]]).assign(other=lambda d: np.arange(len(d)) % 7)


def test_one_way_analysis_of_variance():
    fit = rvs.CensoredLMM("log(y) ~ arm", ARMS).fit(reml=True)
    assert fit.anova().p[0] == pytest.approx(stats.f_oneway(*GROUPS).pvalue, rel=1e-3)
    tukey = stats.tukey_hsd(*GROUPS).pvalue[np.triu_indices(3, 1)]
    assert_allclose(fit.contrasts("arm", adjust="tukey").p, tukey, 2e-3)
    dunnett = stats.dunnett(*GROUPS[1:], control=GROUPS[0], **SEEDED).pvalue
    assert_allclose(fit.contrasts("arm", reference="A", adjust="dunnett").p, dunnett, atol=1e-3)
    plain = np.sort(fit.contrasts("arm").p)
    holm = np.minimum(np.maximum.accumulate(plain * [3, 2, 1]), 1)
    assert_allclose(np.sort(fit.contrasts("arm", adjust="holm").p), holm)
    geometric = np.exp([own.mean() for own in GROUPS])
    assert_allclose(fit.means("arm", scale="response").estimate, geometric)
    ratios = fit.contrasts("arm", reference="A", scale="response")
    assert_allclose(ratios.estimate, geometric[1:] / geometric[0])
    pooled = sum(own.var() for own in GROUPS) * 7
    assert_allclose(fit.conf_int()[-1], pooled / stats.chi2.isf([0.025, 0.975], 21), 0.03)


def test_type_three_tests_do_not_depend_on_the_coding():
    codings = ("arm * site", "C(arm, Sum) * C(site, Helmert)", "relevel(arm, 'C') * factor(site)")
    first, *others = (rvs.CensoredLMM(f"y ~ {terms}", ARMS).fit().anova() for terms in codings)
    for other in others:
        assert_allclose(other.iloc[:, 1:], first.iloc[:, 1:], 1e-4)


def test_an_empty_cell_is_marked_and_not_invented():
    fit = rvs.CensoredLMM("y ~ arm * site", ARMS[(ARMS.arm != "B") | (ARMS.site != "y")]).fit()
    means = fit.means("arm")
    assert means.estimable.tolist() == [True, False, True] and np.isnan(means.estimate[1])
    assert fit.contrasts("arm").estimable.tolist() == [False, True, False]


def test_the_normal_reference_gives_walds_figures():
    fit = rvs.CensoredLMM("y ~ t + x + (1 | id)", DATA, lloq=1.5).fit()
    assert_allclose(
        fit.conf_int(df="normal"),
        fit.params[:, None] + np.outer(fit.se(), [-1.959964, 1.959964]),
        1e-6,
    )
    assert 10 < fit.to_frame().df[2] < 18 and (fit.conf_int()[3:] > 0).all()
    assert "REML" in fit.summary()


def test_a_method_with_no_meaning_says_so():
    censored = rvs.CensoredLMM("y ~ t + (1 | id)", DATA, lloq=1.5).fit(reml=True)
    with pytest.raises(rvs.InputError, match="no censoring"):
        censored.se("cr2")
    with pytest.raises(rvs.InputError, match="needs a REML fit"):
        rvs.CensoredLMM("y ~ t + (1 | id)", DATA).fit().anova("kenward-roger")


@pytest.mark.parametrize(
    ("small", "large", "options", "message"),
    [
        ("t + (1 | other)", "t + (1 + t | id)", {}, "not nested"),
        ("t + (1 | id)", "t + x + (1 | id)", {"reml": True}, "same fixed effects"),
        ("x + (1 | id)", "t + other + (1 | id)", {}, "not nested"),
    ],
)
def test_a_likelihood_ratio_needs_nested_models(small, large, options, message):
    fits = [rvs.CensoredLMM(f"y ~ {terms}", DATA).fit(**options) for terms in (small, large)]
    with pytest.raises(rvs.InputError, match=message):
        fits[0].lr_test(fits[1])


def test_unrelated_residual_groups_are_not_nested():
    fits = [
        rvs.CensoredLMM("y ~ t + (1 | id)", DATA, residual_by=by).fit() for by in ("x", "other")
    ]
    with pytest.raises(rvs.InputError, match="not nested"):
        fits[0].lr_test(fits[1])


def test_a_result_of_maximize_is_saved(tmp_path):
    result = rvs.maximize(lambda p: -((GROUPS[0].to_numpy() - p[0]) ** 2) / 2, {"mean": 0})
    result.save(tmp_path / "result.json")
    assert rvs.load(tmp_path / "result.json").summary() == result.summary()
