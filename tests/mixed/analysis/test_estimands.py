"""What trials report, against closed forms; and tables with awkward cells."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import rvs_fast as rvs
from rvs_fast.cli import main

RNG, ROWS = np.random.default_rng(3), np.arange(180)
DATA = pd.DataFrame({"id": ROWS // 3, "visit": np.array(["v1", "v2", "v3"])[ROWS % 3]})
DATA["arm"], DATA["x"] = np.array(["A", "B"])[DATA.id % 2], RNG.normal(size=60)[DATA.id]
DATA["z"] = 0.5 * DATA.x - 0.3 * (ROWS % 3) * (DATA.id % 2) + RNG.normal(0, 0.6, 60)[DATA.id]
DATA["y"] = np.exp(DATA.z + RNG.normal(0, 0.5, 180))
DATA["yes"] = (RNG.random(180) < special.expit(2 * DATA.pop("z"))) * 1
FORMULA = "log(y) ~ x + arm * visit + (1 | id)"


@pytest.fixture(scope="module")
def fit():
    return rvs.CensoredLMM(FORMULA, DATA, lloq=0.5).fit(reml=True)


def test_every_table_gives_the_same_test(fit):
    row = fit.to_frame().set_index("term").loc["arm[T.B]"]
    pair = fit.contrasts("arm", at={"visit": "v1"}, reference="A").iloc[0]
    assert_allclose([pair.p, fit.wald_test("arm[T.B]").pvalue], row.p, 1e-6)
    place = fit.names.index("arm[T.B]")
    assert_allclose([pair.lower, fit.delta_method(lambda p: p[place]).lower], row.lower, 1e-5)


def test_shares_and_means_of_a_lognormal(fit):
    at, variance = {"visit": "v3"}, fit.params[-2:].sum()
    centres, slope = fit.means("arm", at=at).estimate.to_numpy(), fit.params[1]
    assert_allclose(
        fit.means("arm", at=at, marginal=True).estimate, np.exp(centres + variance / 2), 1e-4
    )
    by_row = centres[:, None] + slope * (DATA.x - DATA.x.mean()).to_numpy()
    shares = stats.norm.cdf(np.log(0.7), by_row, variance**0.5).mean(axis=1)
    asked = {"at": at, "below": 0.7, "weights": "rows"}
    assert_allclose(fit.means("arm", **asked).estimate, shares, 1e-4)
    assert_allclose(fit.contrasts("arm", reference="A", **asked).estimate, np.diff(shares), 1e-4)


def test_a_probit_risk_averaged_over_subjects():
    fit = rvs.GeneralizedMM("yes ~ arm + (1 | id)", DATA, "binomial", "probit").fit()
    expected = stats.norm.cdf(np.cumsum(fit.params[:2]) / np.sqrt(1 + fit.params[2]))
    assert_allclose(fit.means("arm", marginal=True).estimate, expected, 1e-4)
    assert fit.to_frame().df[1] == 58


def test_a_loaded_fit_and_the_command_agree(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.json")
    flags = "--contrasts arm --at visit=v3 --below 0.7 --average rows --alternative less --json"
    assert main(["show", str(path), *flags.split()]) == 0
    (shown,) = json.loads(capsys.readouterr().out)["contrasts"]
    own = fit.contrasts("arm", at={"visit": "v3"}, below=0.7, weights="rows", alternative="less")
    assert_allclose([shown["estimate"], shown["p"]], own[["estimate", "p"]].iloc[0], 1e-6)


def test_a_wholly_censored_cell_spoils_nothing_else(tmp_path):
    is_lost = (DATA.arm == "B") & (DATA.visit == "v3")
    fit = rvs.CensoredLMM(FORMULA, DATA.assign(y=DATA.y.mask(is_lost, 0.1)), lloq=0.5).fit()
    rest = rvs.CensoredLMM(FORMULA, DATA[~is_lost], lloq=0.5).fit()
    assert not fit.converged and "no finite maximum" in fit.message
    fit.save(tmp_path / "fit.json")
    for own in (fit, rvs.load(tmp_path / "fit.json")):
        found, expected = (f.contrasts("arm", by="visit") for f in (own, rest))
        assert found.estimable.tolist() == [True, True, False]
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], 0.01, 1e-3)


def test_a_wholly_censored_cell_still_counts_in_likelihood_ratios():
    is_lost = (DATA.arm == "B") & (DATA.visit == "v3")
    data = DATA.assign(y=DATA.y.mask(is_lost, 0.1))
    full, additive = (
        rvs.CensoredLMM(f"log(y) ~ arm {sign} visit + (1 | id)", data, lloq=0.5).fit()
        for sign in "*+"
    )
    rest = rvs.CensoredLMM("log(y) ~ arm * visit + (1 | id)", DATA[~is_lost], lloq=0.5).fit()
    test = full.lr_test(additive)
    assert test.df == 2 and full.edf == additive.edf + 2
    assert test.statistic == pytest.approx(2 * (rest.loglike - additive.loglike), abs=0.02)
    assert "not a maximum" not in full.summary()
    assert_allclose(full.profile_interval(0), rest.profile_interval(0), atol=2e-3)

    (lost,) = full.to_frame().query("se != se").term
    with pytest.raises(rvs.InputError, match="not estimable"):
        full.profile_interval(lost)
    resampled = full.bootstrap_interval(10, workers=1).set_index("term")
    assert resampled.lower.isna().to_dict() == {name: name == lost for name in full.names}


def test_a_collinear_column_is_dropped_with_a_note():
    fit = rvs.CensoredLMM("log(y) ~ x + I(2 * x) + (1 | id)", DATA).fit()
    assert_allclose(fit.params, rvs.CensoredLMM("log(y) ~ x + (1 | id)", DATA).fit().params)
    assert "I(2 * x)" in fit.summary().split("Note")[1]


def test_a_matrix_for_each_arm():
    both = rvs.CensoredLMM("log(y) ~ arm * visit + us(visit | arm/id)", DATA).fit()
    apart = [rvs.CensoredLMM("log(y) ~ visit + us(visit | id)", d) for _, d in DATA.groupby("arm")]
    assert both.loglike == pytest.approx(sum(own.fit().loglike for own in apart), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"below": 1, "marginal": True}, "below"),
        ({"slope": "visit"}, "slope"),
        ({"slope": "x", "scale": "response"}, "slope"),
        ({"interaction": True}, "interaction"),
        ({"custom": {"c": {"C": 1}}}, "'C'"),
    ],
)
def test_a_meaningless_question_is_refused(fit, options, message):
    with pytest.raises(rvs.InputError, match=message):
        fit.contrasts("arm", **options)
