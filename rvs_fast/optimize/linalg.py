"""Small symmetric systems whose scales differ wildly, or that may be singular."""

import numpy as np
from scipy.linalg import lapack

from rvs_fast.arrays import Floats, Mask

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


def inverse_or_nan(matrix: Floats) -> Floats:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def scaled_eigen(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and vectors at unit diagonal, and the scales that gave it (1 for a zero)."""
    diagonal = np.abs(matrix.diagonal())
    scales = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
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


def quadratic_form(matrix: Floats, vector: Floats, kept: Mask) -> float:
    """vector' matrix^-1 vector over the kept coordinates."""
    vector = vector[kept]
    return float(vector @ solve(block(matrix, kept), vector))


def bounded_step(matrix: Floats, gradient: Floats, low: Floats, high: Floats, free: Mask) -> Floats:
    """The Newton step within low <= step <= high: each bound that it meets is then held."""
    step = np.zeros(len(gradient))
    free = free.copy()
    residual = gradient
    while free.any():
        move = np.zeros(len(gradient))
        move[free] = solve(block(matrix, free), residual[free])
        target = step + move
        outside = (target < low) | (target > high)
        if not outside.any():
            return target
        limit = np.where(move < 0, low, high)
        shares = np.where(outside, (limit - step) / move, np.inf)
        first = shares.argmin()
        step += shares[first] * move
        step[first] = limit[first]
        free[first] = False
        residual = gradient - matrix @ step
    return step
