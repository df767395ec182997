"""Runs the score kernel on a function pointer."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from rvs_fast import _score
from rvs_fast.engine.objectives.base import Differences, Stencil, symmetric
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.threads import run_chunks

# Given a thread's stop flag, lends it the addresses of a function and of its data.
Addresses = Callable[[NDArray[np.intc]], AbstractContextManager[tuple[int, int]]]

NO_WEIGHTS = np.empty(0)


def fused_differences(
    addresses: Addresses,
    stencil: Stencil,
    centres: Floats,
    weights: Floats | None,
    edges: Integers,
    threads: int,
) -> Differences:
    n_sides, n_directions = stencil.coefficients.shape
    sums = np.zeros((len(edges) - 1, n_directions + 3, n_directions))
    points = np.ascontiguousarray(stencil.points)

    def task(first: int, last: int, stop: NDArray[np.intc]) -> None:
        with addresses(stop) as (function, data):
            _score.difference_sums(
                function,
                data,
                points,
                stencil.coefficients,
                centres,
                NO_WEIGHTS if weights is None else weights,
                edges,
                sums,
                first,
                last,
                stop,
            )

    run_chunks(task, len(edges) - 1, threads)
    total = sums.sum(axis=0)
    return Differences(total[0], symmetric(total[3:]), total[1 : 1 + n_sides])
