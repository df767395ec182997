"""A row means the same alone, in new data and in a loaded fit; and designs equal formulaic's."""

import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import pytest
from datasets import INPUTS, panel
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rvs_fast as rvs
from rvs_fast.data.margins import MOST_VALUES, margin_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"id": np.repeat(range(40), 5), **dict(zip("tuy", RNG.uniform(1, 9, (3, 200)), strict=True))}
)
DATA = DATA.assign(site=RNG.choice(["1a", "2a", "2b"], 200), dose=RNG.choice([0, 5, 10], 200))
SHARED = ["t", "site", "C(dose)", "t:site", "site:C(dose)", "np.log(u):C(dose, Sum)", "bs(u, df=4)"]
OURS = ["I(t - t.mean())", "I(center(u) * center(u))", "I(u > np.median(u))", "ns(t, 3)", "I(t^2)"]
OURS += [
    "factor(dose)",
    "relevel(site, '2b')",
    "offset(log(u))",
    "poly(u, 2, raw=TRUE)",
    "scale(t)",
]


def built(terms):
    try:
        return rvs.CensoredLMM(f"y ~ {' + '.join(terms)} + (1 | id)", DATA)
    except rvs.InputError as error:
        assert "collinear" in str(error)


@given(
    st.lists(st.sampled_from(SHARED), min_size=1, max_size=4, unique=True), st.sampled_from("01")
)
def test_designs_equal_formulaics(terms, intercept):
    if model := built([intercept, *terms]):
        expected = formulaic.model_matrix(" + ".join([intercept, *terms]), DATA)
        assert model.names[:-2] == tuple(expected.columns)
        assert_allclose(model._model_data.sample.full_rows().fixed, expected, atol=1e-9)


@given(
    st.lists(st.sampled_from(SHARED + OURS), min_size=1, max_size=3, unique=True),
    st.integers(0, 199),
)
def test_a_row_means_the_same_everywhere(tmp_path_factory, terms, row):
    if model := built(terms):
        fit, path = model.fit(), tmp_path_factory.mktemp("fit") / "fit.json"
        fit.save(path, include_data=False)
        alone, expected = DATA[row : row + 1], fit.predict()[row : row + 1]
        for found in (fit.predict(alone), rvs.load(path).predict(alone.astype(str))):
            assert_allclose(found, expected, 1e-7)


def test_predict_on_threads_leaves_the_warning_filters_alone():
    fit, filters = built(["t", "site"]).fit(), list(warnings.filters)

    def ask(k):
        try:
            return len(fit.predict({"t": [1], "site": ["new" if k % 2 else "1a"]}))
        except rvs.InputError:
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ask, range(200))) == [1, 0] * 100
    assert warnings.filters == filters


def test_a_label_that_looks_like_a_number_keeps_its_level():
    fit = rvs.CensoredLMM("y ~ C(site)", DATA.assign(site=DATA.site.str.rstrip("a"))).fit()
    assert fit.predict({"site": [1]})["mean"][0] == pytest.approx(DATA.y[DATA.site == "1a"].mean())


def test_fit_many_refuses_a_limit_for_no_outcome():
    with pytest.raises(rvs.InputError, match="TNF"):
        rvs.fit_many(
            "{outcome} ~ t + (1 | id)",
            DATA.assign(il6=DATA.u, tnf=DATA.y),
            ["il6", "tnf"],
            lloq={"il6": 2, "TNF": 2},
        )


def test_parallel_work_inside_a_pool():
    code = (
        "__import__('rvs_fast').CensoredLMM('y ~ t + (1 | id)', __import__('rvs_fast')"
        ".simulate_paper('re', 30), left='cens').fit().bootstrap_interval(4, workers=2).refits[0]"
    )
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(eval, (code,)) == 4


def test_clean_reference_data_draw_no_warning():
    calls = [(INPUTS / f"paper_{k}.csv", "y ~ t * x + (1 | id)", "cens") for k in ("ar", "re")]
    sources = "datasets::Theoph", "datasets::CO2", "nlme::Ovary"
    calls += [(panel(source), "y ~ t + (1 | id)", None) for source in sources]
    with warnings.catch_warnings(action="error"):
        for path, formula, left in calls:
            assert rvs.CensoredLMM(formula, path, left=left).counts.rows


@pytest.mark.parametrize("n_late", [0, 1, 40])
def test_a_margin_counts_values_that_first_appear_in_late_rows(n_late):
    values = np.append(np.tile([3.0, 1.0], 300), 2 + np.arange(n_late) / 100)
    distinct, counts = np.unique(values, return_counts=True)
    margin = margin_of(values, None)
    expected = (distinct.tolist(), counts.tolist()) if len(distinct) <= MOST_VALUES else ([], [])
    assert (margin.values, margin.counts) == expected
