"""Completes a Hessian that is known in some parameters, by differences of the score in the rest."""

import math
from typing import NamedTuple

import numpy as np

from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import solve


class Completed(NamedTuple):
    """Minus the Hessian, and the asymmetric part of its measurement along some axes."""

    matrix: Floats
    axes: Floats
    skew: Floats

    def error_in(self, whole: Floats) -> float:
        """A true Hessian is symmetric, so the asymmetry shows the error in one that includes
        this."""
        relative = solve(self.axes.T @ whole @ self.axes, self.skew)
        return math.sqrt(abs(float((relative * relative.T).sum())) / 2)


def completed(assumed: Floats, is_known: Mask, moves: Floats, falls: Floats) -> Completed:
    """`falls` has the score's fall over each row of `moves`.

    The result keeps `assumed` in the known block, and in any direction that nothing has measured.
    """
    known = np.count_nonzero(is_known)
    lengths = np.linalg.norm(moves, axis=1)[:, None]
    axes = np.vstack([np.identity(len(assumed))[is_known], moves / lengths]).T
    before = axes.T @ assumed @ axes
    measured = before.copy()
    measured[known:] = (falls / lengths) @ axes
    measured[:known, known:] = measured[known:, :known].T
    skew = (measured - measured.T) / 2
    back = solve(axes.T @ axes, axes.T)  # there are fewer axes than parameters at a bound
    return Completed(assumed + back.T @ (measured - skew - before) @ back, axes, skew)
