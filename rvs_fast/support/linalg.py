"""Small symmetric systems whose scales differ wildly, or that may be singular."""

import numpy as np
from scipy.linalg import lapack

from rvs_fast import _steps
from rvs_fast.support.arrays import Floats, Mask

# In a matrix scaled to unit diagonal, an eigenvalue below this is rounding.
SINGULAR = 1e-12


def block(matrix: Floats, kept: Mask) -> Floats:
    return matrix if kept.all() else matrix[kept][:, kept]


def solve_definite(matrix: Floats, right: Floats) -> Floats | None:
    """None unless the matrix is safely positive definite."""
    if not len(right):
        return right
    factor, solution, failed = lapack.dposv(matrix, right)
    if failed or not (factor.diagonal() ** 2 > SINGULAR * matrix.diagonal()).all():
        return None
    return solution


def is_definite(matrix: Floats, kept: Mask, least_pivot: float = SINGULAR) -> bool:
    """Whether each kept coordinate has this share of its diagonal left, given those before it."""
    nothing = np.zeros(len(kept))
    return _steps.solve_kept(matrix, nothing, kept.view(np.uint8), least_pivot, nothing) == 0


def definite_form(matrix: Floats, vector: Floats, kept: Mask) -> float:
    """vector' matrix^-1 vector over the kept coordinates; NaN unless the matrix is definite."""
    return _steps.solve_kept(matrix, vector, kept.view(np.uint8), SINGULAR, np.empty(len(kept)))


def inverse_or_nan(matrix: Floats) -> Floats:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def scaled_eigen(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and vectors at unit diagonal, and the scales that gave it (1 for a zero)."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0) if not np.isfinite(matrix).all() else matrix
    diagonal = np.abs(matrix.diagonal())
    scales = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    values, vectors = np.linalg.eigh(np.clip(matrix * scales * scales[:, None], -1e100, 1e100))
    return values, vectors, scales


def whitening(matrix: Floats) -> Floats:
    """Columns of unit length in the matrix's metric; null directions are not stretched."""
    values, vectors, scales = scaled_eigen(matrix)
    return scales[:, None] * vectors / np.sqrt(np.where(values > SINGULAR, values, 1.0))


def solve(matrix: Floats, right: Floats) -> Floats:
    """Null directions get a unit pivot, which damps them and leaves the others exact."""
    solution = solve_definite(matrix, right)
    if solution is None:
        basis = whitening(matrix)
        return basis @ (basis.T @ right)
    return solution


def solve_kept(matrix: Floats, right: Floats, kept: Mask) -> tuple[Floats, float]:
    """`solve` over the kept coordinates, with zeros elsewhere; and right' solution."""
    solution = np.zeros(len(right))
    form = _steps.solve_kept(matrix, right, kept.view(np.uint8), SINGULAR, solution)
    if form == form:
        return solution, form
    solution = np.zeros(len(right))
    solution[kept] = solve(block(matrix, kept), right[kept])
    return solution, float(solution @ right)


def quadratic_form(matrix: Floats, vector: Floats, kept: Mask) -> float:
    return solve_kept(matrix, vector, kept)[1]


def bounded_step(matrix: Floats, gradient: Floats, low: Floats, high: Floats, free: Mask) -> Floats:
    """The Newton step within low <= step <= high: each bound that it meets is then held."""
    target = solve_kept(matrix, gradient, free)[0]
    step: Floats | float = 0.0
    while np.count_nonzero(outside := (target < low) | (target > high)):
        move = target - step
        limit = np.where(move < 0, low, high)
        shares = np.where(outside, (limit - step) / move, np.inf)
        first = shares.argmin()
        step = np.clip(step + shares[first] * move, low, high)
        step[first] = limit[first]
        free = free & (np.arange(len(free)) != first)
        if not (free.any() and np.isfinite(step).all()):
            return step
        target = step + solve_kept(matrix, gradient - matrix @ step, free)[0]
    return target
