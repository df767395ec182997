import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import simulate

import rvs_fast as rvs

DATA = simulate(30, D=[[0.5]]).assign(
    rna=lambda d: 10**d.y, arm=lambda d: np.array(list("abc"))[d.id % 3]
)


def fit(formula, data=DATA, **options):
    return rvs.CensoredLMM(formula, data, **options).fit()


def test_names_and_their_order():
    model = rvs.CensoredLMM("y ~ ar(t | id) + t * x - 1 + (1 + sqrt(t) | id)", DATA)
    assert model.names == (
        "t",
        "x",
        "t:x",
        "var(Intercept)",
        "cov(Intercept,sqrt(t))",
        "var(sqrt(t))",
        "var(ar)",
        "decay(ar)",
        "var(residual)",
    )
    assert rvs.CensoredLMM("y ~ (t | id)", DATA).names[:2] == ("Intercept", "var(Intercept)")
    assert fit("y ~ 0 + (1 | id)").names == ("var(Intercept)", "var(residual)")


@pytest.mark.parametrize(
    ("response", "factor"),
    [
        ("log10(rna)", 1),
        ("log(rna)", np.log(10)),
        ("-np.log10(rna)", -1),
        ("I(log10(1 / rna))", -1),
    ],
)
def test_a_transformed_response_transforms_its_limits(response, factor):
    plain = fit("y ~ t + (1 | id)", lloq=1.5, uloq=3.5)
    moved = fit(f"{response} ~ t + (1 | id)", lloq=10**1.5, uloq=10**3.5)
    np.testing.assert_allclose(
        moved.params, plain.params * [factor, factor, factor**2, factor**2], rtol=1e-6
    )


def test_zero_on_a_log_scale():
    censored = DATA.y < 1.5
    data = DATA.assign(low=DATA.rna.mask(censored, 0), high=DATA.rna.mask(censored, 10**1.5))
    assert (
        fit("log10(low) ~ t", data, convention="interval2", limit="high").counts.left
        == censored.sum()
    )
    assert fit("log10(low) ~ t", data, lloq=10**1.5).loglike == pytest.approx(
        fit("y ~ t", lloq=1.5).loglike
    )
    with pytest.raises(rvs.InputError, match=rf"value 0 in rows {censored.argmax()}.*above 0"):
        fit("log10(low) ~ t", data)


def test_headers_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    data = DATA.rename(columns={"t": code, "x": "class", "id": "log"}).assign(arm=DATA.arm + code)
    found = fit(f"y ~ log1p(`{code}`) + class + arm + (1 | log)", data)
    assert found.names[1:3] == (f"log1p({code})", "class")
    assert not (tmp_path / "ran").exists()


def test_missing_rows_are_counted_and_keep_their_place():
    data = DATA.set_axis([f"r{k}" for k in DATA.index]).astype({"y": "Float64", "id": "Int64"})
    data.loc["r1", "y"] = None
    data.loc["r4", "t"] = None
    data.loc["r9", "id"] = None
    data.loc["r2", "rna"] = None
    found = fit("y ~ t + (1 | id)", data)
    assert found.counts.dropped == 3
    assert "3 rows were dropped" in found.summary()
    for output in (
        found.predict(),
        found.conditional_means(),
        found.simulate(),
        found.residuals().to_frame(),
    ):
        assert output.index.equals(data.index)
        assert output.index[output.isna().all(axis=1)].tolist() == ["r1", "r4", "r9"]


def test_categories_keep_their_order_and_lose_unused_levels():
    data = DATA.assign(
        arm=pd.Categorical(DATA.arm, ["c", "z", "b", "a"]), visit=(DATA.id % 3 * 5).astype(str)
    )
    assert fit("y ~ arm", data).names[1:3] == ("arm[T.b]", "arm[T.a]")
    assert fit("y ~ C(visit)", data).names[1:3] == ("C(visit)[T.5]", "C(visit)[T.10]")


def test_polars_and_dicts():
    polars = pytest.importorskip("polars")
    expected = fit("y ~ t + arm + (1 | id)").params
    columns = {name: column.tolist() for name, column in DATA.items()}
    for data in (columns, polars.DataFrame(columns), polars.LazyFrame(columns)):
        np.testing.assert_array_equal(fit("y ~ t + arm + (1 | id)", data).params, expected)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%SZ",
        None,
    ],
)
def test_dates_are_time_in_a_stated_unit(form):
    days = (DATA.t * 70).round()
    stamps = pd.Timestamp("2023-12-20") + pd.to_timedelta(days, "D")
    data = DATA.assign(
        date=stamps.dt.strftime(form) if form else stamps, week=(days - days.min()) / 7
    )
    found = fit("y ~ date + (1 | id)", data, time_unit="weeks")
    np.testing.assert_allclose(found.params, fit("y ~ week + (1 | id)", data).params, rtol=1e-8)
    pd.testing.assert_frame_equal(found.predict(data[5:6]), found.predict()[5:6])


def test_ambiguous_dates_and_a_missing_unit_are_errors():
    data = DATA.assign(date=np.where(DATA.t > 2, "01/02/2024", "01/03/2024"))
    with pytest.raises(rvs.InputError, match="time_unit"):
        fit("y ~ date", data)
    with pytest.raises(rvs.InputError, match=r"ambiguous.*dayfirst"):
        fit("y ~ date", data, time_unit="days")
    by_month, by_day = (
        fit("y ~ date", data, time_unit="days", dayfirst=flag).params[1] for flag in (True, False)
    )
    assert by_day == pytest.approx(29 * by_month)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ tt + (1 | id)", "unknown column 'tt'"),
        ("y ~ t + (1 | id + arm)", "columns after the bar"),
        ("y ~ t + 1 | id", "on their own"),
        ("y ~ t * (1 | id)", "on their own"),
        ("y ~ t + ar(t)", "on their own"),
        ("y ~ t + (1 | id", "closing"),
        ("y ~ t +", "no term after"),
        ("y ~ .", "name each column"),
        ("t + x", "response ~ terms"),
        ("y ~ lg(t)", "lg"),
        ("y ~ log(x)", r"log\(x\) is not finite in rows 0"),
        ("y - y.mean() ~ t", "as the response"),
        ("arm ~ t", "ambiguous or unknown"),
        ("y ~ mixed", r"text among its numbers: 'lost'.*C\(mixed\)"),
        ("y ~ t + ar(arm | id)", "cannot evaluate 'arm'"),
        ("empty ~ t", "no rows"),
    ],
)
def test_bad_formulas_name_their_cause(formula, message):
    with pytest.raises(rvs.InputError, match=message):
        fit(
            formula,
            DATA.assign(mixed=DATA.t.astype(str).mask(DATA.index == 3, "lost"), empty=np.nan),
        )


TOKENS = st.sampled_from(
    [
        *"ytx()()||+-*:~01 `,.^/{}'[",
        "id",
        "arm",
        "ar(",
        "log(",
        "C(",
        "+ (1 | id)",
        "bs(",
        "**",
        "é",
    ]
)


@settings(max_examples=600)
@given(st.sampled_from(["", "y ~ ", "y ~ t + "]), st.lists(TOKENS, max_size=8))
def test_any_formula_gives_a_model_or_a_clear_error(start, tokens):
    try:
        model = rvs.CensoredLMM(start + "".join(tokens), DATA)
    except rvs.InputError as error:
        assert "_rvs_" not in str(error)
    else:
        assert model.names[-1] == "var(residual)"
