import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from problems import logit_data

import rvs_fast as rvs

X, Y = logit_data()


def make_loglike(folder=None, fail_in_workers=False):
    """A closure, which plain pickle could not send."""
    parent, x, y = os.getpid(), X, Y

    def loglike(params):
        if folder:
            (folder / str(os.getpid())).touch()
            # Slow enough here that the workers have started before the fit is over.
            time.sleep(0.5 if len(list(folder.iterdir())) == 1 else 0)
        if fail_in_workers and os.getpid() != parent:
            raise ZeroDivisionError("mine")
        return y * (x @ params) - np.logaddexp(0, x @ params)

    return loglike


def assert_serial(result):
    serial = rvs.maximize(make_loglike(), np.zeros(3), method="rvs")
    assert (result.params.tobytes(), result.n_eval) == (serial.params.tobytes(), serial.n_eval)
    np.testing.assert_array_equal(result.se(), serial.se())


def test_a_count_starts_processes(tmp_path):
    result = rvs.maximize(make_loglike(tmp_path), np.zeros(3), method="rvs", workers=2)
    assert len(list(tmp_path.iterdir())) > 1
    assert_serial(result)


@pytest.mark.parametrize(
    "make", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_an_executor_is_used_and_may_be_closed_before_the_hessian(make):
    with make(2) as executor:
        result = rvs.maximize(make_loglike(), np.zeros(3), method="rvs", workers=executor)
    assert_serial(result)


def test_a_workers_exception_reaches_the_caller(tmp_path):
    with pytest.raises(ZeroDivisionError, match="mine"):
        rvs.maximize(make_loglike(tmp_path, True), np.zeros(3), method="rvs", workers=2)
