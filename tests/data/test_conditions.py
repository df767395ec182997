"""One meaning for an expression, one order for visits, and warnings from evidence."""

import json
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rvs_fast as rvs
from rvs_fast.data.columns.reading import Reading
from rvs_fast.data.columns.table import Table
from rvs_fast.data.conditions import matches

VISITS = ["Screening", "Day 1", "Week 2", "Week 10", "Month 6"]
SLOPE = "log(y) ~ k + (1 | id)"


def study():
    rng, ids, k = np.random.default_rng(2), np.repeat(np.arange(40), 5), np.tile(range(5), 40)
    noise = rng.normal(0, 0.5, 40)[ids] + rng.normal(0, 0.3, (40, 5)).cumsum(axis=1).ravel()
    columns = {"id": [f"P{i:02}" for i in ids], "k": k, "visit": np.array(VISITS)[k]}
    return pd.DataFrame(columns).assign(y=np.exp(3 - 0.3 * k + noise))


def chosen(frame, where):
    return (matches(Table(frame, Reading()), where, "where") == 1).tolist()


@given(st.lists(st.sampled_from([None, 1, 2, 3]), min_size=1, max_size=8))
def test_blanks_follow_one_rule_in_numbers_and_text(values):
    frame = pd.DataFrame({"n": pd.Series(values, dtype=float)})
    frame["s"] = [value and f"L{value}" for value in values]
    for name, two in (("n", "2"), ("s", "'L2'")):
        assert chosen(frame, f"{name} != {two}") == [value != 2 for value in values]
        assert chosen(frame, f"!({name} %in% c({two}))") == [value != 2 for value in values]
        assert chosen(frame, f"{name} == '' | is.na({name})") == [not value for value in values]
    assert chosen(frame, "n >= 2") == [(value or 0) >= 2 for value in values]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k > 0 & k < 3 | k == 4", lambda d: d.k.isin([1, 2, 4])),
        ("(k > 0) + (k > 2) == 1", lambda d: d.k.isin([1, 2])),
        ("visit >= 'Week 4'", lambda d: d.k > 2),
        ("day > '2024-01-03'", lambda d: d.k > 2),
        ("log(k + 1, 2) >= 2", lambda d: d.k > 2),
    ],
)
def test_an_expression_means_the_same_in_where_and_in_a_formula(text, expected):
    data = study().assign(day=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(d.k, "D"))
    assert chosen(data, text) == expected(data).tolist()
    unit = {"time_unit": "weeks"} if "day" in text else {}
    fit = rvs.CensoredLMM(f"y ~ I({text})", data, **unit).fit()
    assert fit.params[:2].sum() == pytest.approx(data.y[expected(data)].mean())


def test_a_condition_that_matches_nothing_lists_the_values():
    with pytest.raises(rvs.InputError, match="visit holds 'Screening', 'Day 1'"):
        rvs.CensoredLMM(SLOPE, study(), where="visit == 'Follow-up'")


@pytest.mark.parametrize("source", ["labels", "companion", "rows"])
def test_lags_and_tables_follow_the_visits_in_time(source, tmp_path):
    data, names = study(), VISITS if source == "labels" else ["in", "dosed", "up", "end", "call"]
    data["visit"] = np.array(names)[data.k]
    given = data.rename(columns={"k": "visit_no"}) if source == "companion" else data
    given = given if source == "rows" else given.sample(frac=1, random_state=0)
    fit = rvs.CensoredLMM("log(y) ~ visit + ar1h(visit | id)", given).fit()
    right = rvs.CensoredLMM("log(y) ~ C(k) + ar1h(k | id)", data).fit()
    assert fit.loglike == pytest.approx(right.loglike, abs=1e-5)
    fit.save(tmp_path / "fit.json")
    for found in (fit, rvs.load(tmp_path / "fit.json")):
        assert list(found.means("visit").visit) == names
        assert list(found.covariance_matrices()["visit"].index) == names


def test_an_unknown_order_is_reported():
    data = study().replace({"Month 6": "Exit"}).sample(frac=1, random_state=0)
    with pytest.warns(rvs.DataWarning, match="order of visit"):
        rvs.CensoredLMM("y ~ 1 + ar1(visit | id)", data)


def test_unused_columns_speak_whatever_their_names():
    data = study()
    limits = np.random.default_rng(0).uniform(5, 9, len(data))
    low, other = data.y < limits, data.assign(y=50 * data.y, q7="b")
    suspects = {
        "seems to mark": data.assign(y=np.maximum(data.y, limits), q7=low),
        "marks them as censored": data.assign(y=data.y.mask(low), q7=np.where(low, "<", "")),
        "pool several": pd.concat([data.assign(q7="a"), other], ignore_index=True),
    }
    for fault, frame in suspects.items():
        with pytest.warns(rvs.DataWarning, match=f"(?=.*q7).*{fault}"):
            rvs.CensoredLMM(SLOPE, frame)


def test_a_fit_saved_without_data_names_no_subject(tmp_path):
    data = study().set_index("id", drop=False).rename_axis("key")
    data.iloc[3, data.columns.get_loc("y")] = np.nan
    fit = rvs.CensoredLMM(SLOPE, data, where="id != 'P07'", recode={"P11": "P12"}).fit()
    fit.save(tmp_path / "fit.json", include_data=False)
    assert not any(label in (tmp_path / "fit.json").read_text() for label in data.id)


def test_more_formats(tmp_path):
    pytest.importorskip("pyarrow")
    data = study()
    kinds = ["string", "integer", "string", "decimal"]
    about = {"datasetJSONVersion": "1.1.0", "records": len(data)}
    about["columns"] = [{"name": n, "dataType": k} for n, k in zip(data, kinds, strict=True)]
    rows = data.assign(y=data.y.map(repr)).to_numpy().tolist()
    lines = "\n".join(map(json.dumps, [about, *rows])).encode()
    (tmp_path / "a.json").write_text(json.dumps(about | {"rows": rows}))
    (tmp_path / "a.ndjson").write_bytes(lines)
    (tmp_path / "a.dsjc").write_bytes(zlib.compress(lines))
    data.to_feather(tmp_path / "a.feather")
    data.to_parquet(tmp_path / "folder", partition_cols=["k"])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", data.to_csv(index=False))
    right = rvs.CensoredLMM(SLOPE, data).fit().params
    for path in tmp_path.iterdir():
        assert rvs.CensoredLMM(SLOPE, path).fit().params == pytest.approx(right, rel=1e-4), path
