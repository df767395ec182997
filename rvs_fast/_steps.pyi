import numpy as np
from numpy.typing import NDArray

from rvs_fast.support.arrays import Floats, Integers

def solve_kept(
    matrix: Floats, right: Floats, kept: NDArray[np.uint8], least_pivot: float, solution: Floats
) -> float: ...
def secant_updates(matrix: Floats, pairs: Floats) -> None: ...
def expand_covariance(
    x: Floats,
    rotation: Floats,
    rows: Integers,
    columns: Integers,
    first: int,
    entries: Floats,
    jacobian: Floats,
) -> None: ...
def factor_covariance(
    entries: Floats, rotation: Floats, rows: Integers, columns: Integers, x: Floats
) -> None: ...
