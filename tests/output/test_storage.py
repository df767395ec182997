import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rvs_fast as rvs

DATA = rvs.simulate_paper("re", 30).assign(arm=lambda d: np.array(list("abc"))[d.id % 3])
DATA["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((DATA.t * 30).round(), "D")
DATA.loc[3, "y"] = np.nan
FORMULAS = [
    "y ~ bs(t, df=4) + C(arm, contr.sum) + (1 + center(t) | id)",
    "y ~ poly(t, 2) + scale(x) + arm + (1 + t || id) + ar(log1p(t) | id)",
    "y ~ cr(date, df=3, constraints='center') + C(x)",
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def fit(formula=FORMULAS[0]):
    options = {
        "left": "cens",
        "residual_by": "x",
        "time_unit": "months" if "date" in formula else None,
    }
    return rvs.CensoredLMM(formula, DATA.set_axis(DATA.index * 2), **options).fit()


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_loaded_fit_gives_the_same_answers(path, formula):
    original = fit(formula)
    original.save(path)
    rvs.load(path).save(path)
    loaded = rvs.load(path)
    assert loaded.summary() == original.summary()
    for ask in (
        lambda f: f.predict(DATA[5:9], interval="prediction"),
        lambda f: f.predict(DATA[5:9], by="subject"),
        lambda f: f.conditional_means(),
        lambda f: pd.DataFrame(f.cov("sandwich", small_sample=True)),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(original), atol=1e-6, check_index_type=False)


def test_a_version_1_file_still_opens():
    """The file is frozen: it stands for what users have stored."""
    loaded = rvs.load(Path(__file__).with_name("fit_version_1.json"))
    new = {"id": [2], "t": [1.5], "arm": ["b"], "x": [1]}
    assert loaded.predict(new)["mean"][0] == pytest.approx(2.9002875, abs=1e-6)
    assert loaded.predict(new, by="subject")["mean"][0] == pytest.approx(2.93270, abs=1e-3)


def test_without_the_data_only_population_predictions_work(path):
    fit().save(path, include_data=False)
    assert json.loads(path.read_text())["data"] is None
    pd.testing.assert_frame_equal(rvs.load(path).predict(DATA), fit().predict(DATA))
    with pytest.raises(rvs.InputError, match="not saved"):
        rvs.load(path).predict(DATA, by="subject")


@pytest.mark.parametrize(
    "term",
    [
        "I(np.save(PATH, t))",
        "{t.to_csv(PATH)}",
        "I(__import__('os').mkdir(PATH))",
        "ar(np.save(PATH, t) | id)",
    ],
)
def test_loading_runs_no_code_from_the_file(path, term):
    fit("y ~ t + (1 | id)").save(path)
    record = json.loads(path.read_text())
    record["encoder"]["formula"] += " + " + term.replace("PATH", repr(str(path.parent / "ran")))
    path.write_text(json.dumps(record))
    with pytest.raises(rvs.InputError, match=r"could run code|unknown function"):
        rvs.load(path)
    assert os.listdir(path.parent) == [path.name]


def test_a_trusted_formula_may_be_richer(path):
    original = fit("y ~ I(t.clip(1, 4)) + (1 | id)")
    original.save(path)
    pd.testing.assert_frame_equal(
        rvs.load(path, trust_formula=True).predict(DATA), original.predict(DATA)
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda r: r.update(version=99), "version 99.*upgrade"),
        (lambda r: r.pop("format"), "not a saved fit"),
        (lambda r: r["params"].pop(), "damaged"),
        (lambda r: r["data"]["subject"].__setitem__(0, 10**6), "damaged"),
        (lambda r: r["data"]["noise_group"].__setitem__(0, -1), "damaged"),
        (lambda r: r["layout"].update(blocks=[0]), "damaged"),
    ],
)
def test_a_damaged_file_is_refused(path, damage, message):
    fit().save(path)
    record = json.loads(path.read_text())
    damage(record)
    path.write_text(json.dumps(record))
    with pytest.raises(rvs.InputError, match=message):
        rvs.load(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rvs.InputError, match="No space left"):
        fit().save(path)
    assert (path.read_text(), os.listdir(path.parent)) == ("old", [path.name])
