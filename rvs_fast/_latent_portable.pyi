# Every _latent_* module has this interface.

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvs_fast.support.arrays import Floats, Integers

class Curves:
    def __init__(
        self,
        starts: Integers,
        fixed: Floats,
        random: Floats,
        offset: Floats,
        owners: Integers,
        program: Any = None,
        events: Any = None,
    ) -> None: ...
    def means(
        self,
        coefficients: Floats,
        effects: Floats,
        out: Floats,
        first: int,
        last: int,
        stop: NDArray[np.intc],
    ) -> None: ...

class LatentKernel:
    def __init__(
        self,
        curves: Curves,
        plain: Curves,
        family: str,
        link: int,
        lower: Floats,
        upper: Floats,
        trials: Floats,
        places: NDArray[np.int32],
        n_params: int,
        entries: Integers,
        seeds: NDArray[np.uint64],
        plans: NDArray[np.int8],
        memory: Floats,
        rules: Sequence[Floats],
        has_written_rows: bool,
        extra_steps: int,
    ) -> None: ...
    def evaluate(
        self,
        params: Floats,
        table: Floats,
        edges: Integers,
        weights: Floats,
        rule_tolerance: float,
        lattice_tolerance: float,
        wanted: int,
        values: Floats,
        sums: Floats,
        first_chunk: int,
        last_chunk: int,
        stop: NDArray[np.intc],
    ) -> None: ...
    def moments(
        self,
        params: Floats,
        table: Floats,
        chosen: Integers,
        tolerance: float,
        n_residual: int,
        out: Floats,
        first: int,
        last: int,
        stop: NDArray[np.intc],
    ) -> None: ...
    def posterior(
        self,
        params: Floats,
        table: Floats,
        chosen: Integers,
        level: int,
        out: Floats,
        first: int,
        last: int,
        stop: NDArray[np.intc],
    ) -> None: ...

def lanes() -> int: ...
def memory_width(q: int, n_params: int) -> int: ...
