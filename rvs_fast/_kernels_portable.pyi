# Every _kernels_* module has this interface.

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from rvs_fast.arrays import Floats, Integers

class Subjects:
    def __init__(
        self,
        starts: Integers,
        lower: Floats,
        upper: Floats,
        fixed: Floats,
        latent: Floats,
        gap: Floats,
        noise_group: NDArray[np.int32],
        n_noise: int,
        seeds: NDArray[np.uint64],
        plans: NDArray[np.int8],
        orders: NDArray[np.int16],
        rules: Sequence[tuple[int, Floats]],
    ) -> None: ...
    def callback(self, stop: NDArray[np.intc]) -> AbstractContextManager[tuple[int, int]]: ...
    def evaluate(
        self,
        params: Floats,
        edges: Integers,
        weights: Floats,
        rule_tolerance: float,
        lattice_tolerance: float,
        detail: int,
        values: Floats,
        sums: Floats,
        first_chunk: int,
        last_chunk: int,
        stop: NDArray[np.intc],
    ) -> None: ...
    def describe_rows(
        self,
        params: Floats,
        edges: Integers,
        draw: bool,
        out: Floats,
        first_chunk: int,
        last_chunk: int,
        stop: NDArray[np.intc],
    ) -> None: ...

def lanes() -> int: ...
def box_function_address() -> int: ...
def box_logprobs(
    vectors: Floats,
    covs: Floats,
    which_cov: Integers,
    seeds: NDArray[np.uint64],
    tolerance: float,
    level: int,
    answers: Floats,
    slopes: Floats,
    edges: Integers,
    first_chunk: int,
    last_chunk: int,
    stop: NDArray[np.intc],
) -> None: ...
