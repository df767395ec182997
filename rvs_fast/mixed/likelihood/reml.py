"""REML's term, for every objective of a linear model. docs/method.md derives it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

# The most that the term may change when its held part moves to the maximum.
HELD_ERROR = 0.002
# The longest squared distance, in standard errors, over which that part serves in any case.
LONGEST_REACH = 1e-3
# A variance's standard error is about sqrt(2 / n) of itself, and Jc changes about as much over it.
# This is twice that, for one subject.
RELATIVE_CHANGE = 3.0


class RemlValue(NamedTuple):
    """The term at one point."""

    value: float  # NaN if the information is not definite
    root: Floats  # a lower triangle R with R' R = J^-1, from which a kernel finds the score


class RemlTerm:
    """Minus half of log det J, where J = Jm + Jc is the information on the fixed effects.

    Jm, the measured rows' part, is exact at every point. Jc, the censored rows' part, would need
    third derivatives of the integrals for its score. So it is held at its value at one point, which
    the objective moves along with the fit.

    Attributes
    ----------
    held_at
        That point; None before the first.
    reach
        The squared distance from it, in standard errors, over which the term stays accurate. Under
        heavy censoring Jc is most of J, and changes fast.
    """

    def __init__(self, held_information: Floats | float, n_subjects: float) -> None:
        self.held_at: Floats | None = None
        self.reach = LONGEST_REACH
        self._relative_change = RELATIVE_CHANGE / math.sqrt(max(n_subjects, 1))
        self._of_held_effects = held_information
        self._censored: Floats | float = held_information

    def hold(
        self, params: Floats, information: Floats, measured: Floats, curvature: Floats
    ) -> None:
        """Holds Jc here, given the information of all the rows and that of the measured ones.

        `curvature` is in all the parameters, and measures the move from the last such point.
        """
        before, move = self._censored, None if self.held_at is None else params - self.held_at
        self.held_at = params
        self._censored = information - measured + self._of_held_effects
        if move is None or not move.any():
            return
        # The last move shows the term's slope in one direction only, so the usual one counts too.
        inverse = solve(measured + self._censored, np.identity(len(measured)))
        usual_slope = self._relative_change * (inverse * (information - measured)).sum() / 2
        change = (inverse * (self._censored - before)).sum() / 2
        seen_slope = change / math.sqrt(max(abs(move.dot(curvature).dot(move)), 1e-300))
        slope = max(abs(usual_slope), abs(seen_slope), HELD_ERROR / math.sqrt(LONGEST_REACH))
        self.reach = (HELD_ERROR / slope) ** 2

    def at(self, measured: Floats) -> RemlValue:
        factor, failed = lapack.dpotrf(measured + self._censored, 1)
        if failed:
            return RemlValue(math.nan, np.full_like(measured, np.nan))
        root, _ = lapack.dtrtri(factor, 1)
        return RemlValue(-float(np.log(factor.diagonal()).sum()), np.ascontiguousarray(root))
