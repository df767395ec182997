import numpy as np
from numpy.typing import NDArray

from rvs_fast.support.arrays import Floats, Integers

def difference_sums(
    function: int,
    data: int,
    points: Floats,
    coefficients: Floats,
    centres: Floats,
    weights: Floats,
    edges: Integers,
    sums: Floats,
    first_chunk: int,
    last_chunk: int,
    stop: NDArray[np.intc],
) -> None: ...
def subject_values(
    function: int,
    data: int,
    params: Floats,
    edges: Integers,
    values: Floats,
    first_chunk: int,
    last_chunk: int,
    stop: NDArray[np.intc],
) -> None: ...
def capsule_addresses(capsule: object) -> tuple[int, int]: ...
