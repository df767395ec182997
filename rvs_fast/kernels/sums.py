"""The kernels' sums over subjects, as src/rvs_fast/support/sums.pxi lays them out."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rvs_fast.support.arrays import Floats, Integers

HEAD = 8
# What a pass is asked for, as bits.
VALUES, SCORE, OUTER, CURVATURE, SCORE_ERROR, SQUARED_WEIGHTS = 0, 1, 2, 4, 8, 16
TOTALS_ONLY = 32  # so the pass may end at the first subject that fails
NEXT_RULE = 64  # a linear model's planning pass gives the sums of the rule that checked each plan
FULL = SCORE | OUTER | CURVATURE


class Totals(NamedTuple):
    """A pass's sums, which add up over shards. What was not asked for is empty."""

    loglike: float
    rule_error: float  # errors that share a sign
    squared_error: float  # of those that are random
    random_count: float  # subjects whose error is random, by their squared weights
    score: Floats
    score_error: Floats
    matrices: Floats  # the scores' outer products, and the curvature

    @property
    def error(self) -> float:
        return self.rule_error + math.sqrt(self.squared_error)


def serves(done: int, wanted: int) -> bool:
    """Whether a pass that was asked for one set of sums holds another."""
    return not (wanted & ~done or (wanted ^ done) & SQUARED_WEIGHTS)


def mirrored(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).T


def padded(size: int, lanes: int) -> int:
    return size + -size % lanes


def length(size: int, wanted: int, lanes: int) -> int:
    rows = 2 + size * (2 if wanted & CURVATURE else bool(wanted & OUTER)) if wanted else 0
    return HEAD + rows * padded(size, lanes)


@lru_cache(maxsize=8)
def _places(size: int, stride: int) -> Integers:
    """The places of both matrices' entries, of which the kernels fill the lower triangles."""
    row, column = np.indices((size, size))
    lower = np.maximum(row, column) * stride + np.minimum(row, column)
    return HEAD + 2 * stride + np.stack([lower, lower + size * stride])


def unpack(flat: Floats, size: int, lanes: int) -> Totals:
    stride = padded(size, lanes)
    count = max((len(flat) - HEAD) // stride - 2, 0) // size
    vectors = flat[HEAD : HEAD + size], flat[HEAD + stride : HEAD + stride + size]
    return Totals._make([*flat[:4].tolist(), *vectors, flat.take(_places(size, stride)[:count])])
