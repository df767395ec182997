"""Behaviour inside someone else's program."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import rvs_fast as rvs
from rvs_fast.support.threads import thread_count

DATA = rvs.simulate_paper("ar", 60)
FORMULA = "y ~ t * x + ar(t | id)"
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork")


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_the_core_loads_only_numpy_and_scipy():
    run("""
import sys, numpy as np, rvs_fast as rvs
y = np.random.default_rng(0).normal(size=40)
rvs.maximize(lambda p: -(y - p[0]) ** 2, [0]).summary()
rvs.mvn_logprob(0, 1, np.eye(2))
lower = np.where(y < -1, -np.inf, y)
rvs.CensoredLMM.from_arrays(lower, y.clip(-1), np.ones(40), np.arange(40) // 4).fit().summary()
heavy = {"pandas", "formulaic", "matplotlib", "dask", "tqdm", "loky", "cloudpickle"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
""")


def test_nothing_is_printed_drawn_or_modified(capfd):
    data, state, errors = DATA.copy(), np.random.get_state()[1].copy(), np.geterr()  # noqa: NPY002
    fit = rvs.CensoredLMM(FORMULA, data, left="cens").fit()
    (
        fit.summary(),
        fit.residuals(),
        fit.simulate(),
        fit.predict(data, by="subject"),
        fit.bootstrap_interval(5),
    )
    pd.testing.assert_frame_equal(data, DATA)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert (capfd.readouterr(), np.geterr()) == (("", ""), errors)


def test_a_model_does_not_follow_later_changes_to_its_input():
    data = {name: column.to_numpy(float, copy=True) for name, column in DATA.items()}
    model = rvs.CensoredLMM(FORMULA, data, left="cens")
    before = model.fit().conditional_means()
    for column in data.values():
        column[:] = 0
    pd.testing.assert_frame_equal(model.fit().conditional_means(), before)


@pytest.mark.parametrize(
    "convert", [np.float32, np.int64, lambda a: np.repeat(a, 2, axis=0)[::2], np.asfortranarray]
)
def test_read_only_strided_integer_and_float32_arrays(convert):
    y, t = np.round(DATA.y.to_numpy() * 8), np.round(DATA.t.to_numpy() * 8)
    arrays = [
        y - 30 * DATA.cens.to_numpy(),
        y,
        np.column_stack([t * 0 + 1, t]),
        DATA.id.to_numpy(),
        t * 0 + 1,
        t,
    ]
    converted = [np.asarray(convert(array)) for array in arrays]
    for array in converted:
        array.flags.writeable = False
    expected = rvs.CensoredLMM.from_arrays(*arrays).fit().params
    np.testing.assert_allclose(
        rvs.CensoredLMM.from_arrays(*converted).fit().params, expected, rtol=1e-8
    )


def test_models_and_fits_pickle():
    model = rvs.CensoredLMM("y ~ bs(t, df=4) + C(x) + ar(t | id)", DATA, left="cens")
    fit = model.fit()
    assert pickle.loads(pickle.dumps(model)).fit().params.tobytes() == fit.params.tobytes()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_dict() == fit.to_dict()
    pd.testing.assert_frame_equal(copy.predict(DATA, by="subject"), fit.predict(DATA, by="subject"))


def test_concurrent_fits_agree_with_serial_ones():
    models = [
        rvs.CensoredLMM(FORMULA, rvs.simulate_paper("ar", 60, seed=k), left="cens")
        for k in range(3)
    ] * 4
    with ThreadPoolExecutor(6) as pool:
        concurrent = list(pool.map(lambda model: model.fit().to_dict(), models))
    assert concurrent == [model.fit().to_dict() for model in models]


@posix
def test_a_child_forked_after_a_threaded_fit_can_fit():
    run(f"""
import os, rvs_fast as rvs
model = rvs.CensoredLMM({FORMULA!r}, rvs.simulate_paper("ar", 3000), left="cens")
first = model.fit(threads=2)
if (child := os.fork()) == 0:
    os._exit(int(model.fit(threads=2).loglike != first.loglike))
assert os.waitpid(child, 0)[1] == 0
""")


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_compiled_loops(threads):
    """Uninterrupted, this call would run for hours, far beyond the time-out."""
    run(f"""
import signal, threading, numpy as np, rvs_fast as rvs
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, signal.raise_signal, (signal.SIGINT,)).start()
upper = np.zeros((2000, 100))
upper[:40] = np.inf
try:
    rvs.mvn_logprob(-np.inf, upper, np.eye(100) + 1, rtol=1e-9, threads={threads})
except KeyboardInterrupt:
    pass
else:
    raise SystemExit(1)
""")


def test_an_interrupted_fit_keeps_its_last_iterate():
    def interrupt(entry):
        if entry.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        rvs.CensoredLMM(FORMULA, DATA, left="cens").fit(callback=interrupt)
    assert (caught.value.result.n_iter, caught.value.result.converged) == (2, False)


def test_the_thread_count_respects_the_environment(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    for setting, expected in (("", 3), ("2", 2), ("8", 3), ("1,4", 1), ("many", 3)):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert thread_count(None) == expected
    assert thread_count(5) == 5
