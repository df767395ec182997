import logging
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from problems import logit, logit_data

import rvs_fast as rvs

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")

DATA = rvs.simulate_paper("re", 400, seed=2)
DATA["site"] = np.array(["a", "b", "c"])[DATA.id * 3 // 401]  # no partition has every level
DATA.loc[::50, "t"] = np.nan


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as made,
    ):
        yield made


def assert_same(sharded, local):
    assert sharded.converged
    assert sharded.names == local.names
    assert np.nanmax(np.abs(sharded.params - local.params) / local.se()) < 0.01
    assert sharded.loglike == pytest.approx(local.loglike, abs=1e-3)
    np.testing.assert_allclose(sharded.se("sandwich"), local.se("sandwich"), rtol=0.01)


@pytest.mark.parametrize("with_score", [False, True])
def test_maximize_on_shards_that_load_once(client, tmp_path, with_score):
    x, y = logit_data(1000)

    def load(k):
        with (tmp_path / "loads").open("a") as log:
            log.write("x")
        return x[k::4], y[k::4]

    def loglike(params, shard, scale):
        return scale * (shard[1] * (shard[0] @ params) - np.logaddexp(0, shard[0] @ params))

    def score(params, shard, scale):
        return scale * (shard[1] - 1 / (1 + np.exp(-shard[0] @ params)))[:, None] * shard[0]

    shards = [dask.delayed(load)(k) for k in range(4)]
    result = rvs.maximize(
        loglike, np.zeros(3), args=(1.0,), score=score if with_score else None, shards=shards
    )
    assert_same(result, rvs.maximize(logit, np.zeros(3), (x, y)))
    assert (result.n_subjects, (tmp_path / "loads").read_text()) == (1000, "xxxx")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).se(), result.se())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ t + site + C(x) + (1 + t | id)", {"residual_by": "site"}),
        ("y ~ bs(t, df=5) + ar(t | id)", {}),
        ("y ~ t + (1 | id) + ar(t | id)", {}),
        ("y ~ t", {}),
    ],
)
def test_subjects_split_over_partitions_are_regrouped(client, formula, options):
    model = rvs.CensoredLMM(formula, dd.from_pandas(DATA, npartitions=5), left="cens", **options)
    local_model = rvs.CensoredLMM(formula, DATA, left="cens", **options)
    sharded, local = model.fit(), local_model.fit()
    assert_same(sharded, local)
    assert sharded.counts == local.counts
    np.testing.assert_allclose(
        model.loglike(local.params), local_model.loglike(local.params), atol=1e-8
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(sharded)).predict(DATA[:9]), local.predict(DATA[:9]), atol=1e-3
    )
    for rows_of in (lambda fit: fit.predict(), lambda fit: fit.conditional_means()):
        pd.testing.assert_frame_equal(
            rows_of(sharded).compute().sort_index(), rows_of(local), atol=2e-3
        )
    assert len(sharded.residuals().compute()) == len(DATA)
    with pytest.raises(rvs.InputError, match="on a cluster"):
        sharded.simulate()


def test_bad_partitions_get_clear_errors(client):
    spelled = DATA.assign(id=np.where(DATA.index % 2, " ", "") + DATA.id.astype(str))
    with pytest.raises(rvs.InputError, match="split over partitions"):
        rvs.CensoredLMM("y ~ t + (1 | id)", dd.from_pandas(spelled, npartitions=4), left="cens")
    with pytest.raises(rvs.InputError, match="neither boolean"):
        rvs.CensoredLMM("y ~ t + (1 | id)", dd.from_pandas(DATA, npartitions=4), left="id")


def test_parquet_files_and_a_killed_worker(client, tmp_path):
    for part in range(5):  # the last is empty
        DATA[DATA.id % 4 == part].to_parquet(tmp_path / f"{part}.parquet")
    formula = "y ~ t + x + (1 | id) + ar(t | id)"
    model = rvs.CensoredLMM(formula, tmp_path, left="cens", client=client)
    undisturbed = model.fit(scores="differences")
    victim = next(iter(client.run(os.getpid).values()))
    fit = model.fit(
        scores="differences", callback=lambda entry: entry.iteration == 3 and os.kill(victim, 9)
    )
    assert victim not in client.run(os.getpid).values()
    assert fit.params.tobytes() == undisturbed.params.tobytes()
    assert_same(fit, rvs.CensoredLMM(formula, DATA, left="cens").fit())


@pytest.mark.parametrize(
    "build",
    [
        lambda d: rvs.CensoredLMM("y ~ us(visit | id) + C(site)", d, left="cens"),
        lambda d: rvs.CensoredLMM("y ~ I(t - t.mean()) + (1 | site/id)", d, where="t < 5"),
        lambda d: rvs.GeneralizedMM("visit ~ y + (1 | id)", d, "ordinal"),
        lambda d: rvs.NonlinearMM(
            "y ~ a",
            d,
            {"a0": 4, "k": 0.2},
            "(a0 | id)",
            {"k": "x"},
            "d(a)/dt = -k * a; a(0) = a0",
            "t",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::rvs_fast.DataWarning")
def test_every_kind_of_model_on_shards(client, build):
    data = DATA.assign(visit=DATA.groupby("id").cumcount(), site=DATA.id // 7).query("visit < 4")
    sharded, local = build(dd.from_pandas(data, npartitions=3)), build(data)
    reml = isinstance(local, rvs.CensoredLMM)
    found, expected = sharded.fit(reml=reml), local.fit(reml=reml)
    assert found.loglike == pytest.approx(expected.loglike, abs=1e-3)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("unit", ["cp/mL", "IU/mL"])
def test_partitions_are_read_as_one_table(client, unit):
    data = pd.DataFrame(
        {"id": np.repeat(range(12), 4), "site": np.repeat(["1", "2", "3", "3b"], 12)}
    )
    values = np.random.default_rng(0).integers(60, 900, 48).astype(str)
    data["y"] = np.char.add(values, np.repeat([" cp/mL", f" {unit}"], 24))
    parts = dd.from_pandas(data, npartitions=2)
    if unit == "IU/mL":
        with pytest.raises(rvs.InputError, match="mixed units"):
            rvs.CensoredLMM("y ~ C(site) + (1 | id)", parts)
    else:
        assert_same(*(rvs.CensoredLMM("y ~ C(site) + (1 | id)", d).fit() for d in (parts, data)))


def test_a_fit_outlives_its_client(tmp_path):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as own:
        parts = dd.from_pandas(DATA, npartitions=2)
        fit = rvs.CensoredLMM("y ~ t + (1 | id)", parts, left="cens", client=own).fit()
    fit.save(tmp_path / "fit.json")
    assert pickle.loads(pickle.dumps(fit)).summary() == rvs.load(tmp_path / "fit.json").summary()
