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


class RemlValue(NamedTuple):
    """The term at one point."""

    value: float  # NaN if the information is not definite
    root: Floats  # a lower triangle R with R' R = J^-1, from which a kernel finds the score


class Held(NamedTuple):
    """The information on the fixed effects at one point."""

    params: Floats
    measured: Floats  # Jm
    censored: Floats  # Jc
    curvature: Floats  # in all the parameters, to measure a move by


class RemlTerm:
    """Minus half of log det J, where J = Jm + Jc is the information on the fixed effects.

    Jm, the measured rows' part, is exact at every point. Jc, the censored rows' part, would need
    third derivatives of the integrals for its score. So it is held at its value at one point, which
    the objective moves along with the fit.
    """

    def __init__(self, held_information: Floats | float, n_subjects: float) -> None:
        # A variance's standard error is about this share of it, and Jc changes as much over that.
        self._usual_change = math.sqrt(2 / max(n_subjects, 1))
        self._of_held_effects = held_information
        self._added: Floats | float = held_information  # to Jm
        self._latest: Held | None = None
        self._before: Held | None = None

    @property
    def held_at(self) -> Floats | None:
        """The point at which Jc is held; None before the first."""
        return self._latest.params if self._latest else None

    def hold(
        self, params: Floats, information: Floats, measured: Floats, curvature: Floats
    ) -> None:
        """Holds Jc here, given the information of all the rows and that of the measured ones."""
        if self._latest and (params != self._latest.params).any():
            self._before = self._latest
        self._latest = Held(params, measured, information - measured, curvature)
        self._added = self._latest.censored + self._of_held_effects

    @property
    def reach(self) -> float:
        """The squared distance from that point, in standard errors, over which the term stays
        accurate. Under heavy censoring Jc is most of J, and changes fast."""
        now, before = self._latest, self._before
        if now is None:
            return LONGEST_REACH
        whole = now.measured + self._added
        slopes = [self._usual_change * np.trace(solve(whole, now.censored)) / 2]
        if before:  # the last move shows the slope too, but only along itself
            move = now.params - before.params
            length = math.sqrt(max(abs(move.dot(now.curvature).dot(move)), 1e-300))
            slopes.append(np.trace(solve(whole, now.censored - before.censored)) / 2 / length)
        least_slope = HELD_ERROR / math.sqrt(LONGEST_REACH)
        return (HELD_ERROR / max(least_slope, *map(abs, slopes))) ** 2

    def at(self, measured: Floats) -> RemlValue:
        factor, failed = lapack.dpotrf(measured + self._added, 1)
        if failed:
            return RemlValue(math.nan, np.full_like(measured, np.nan))
        root, _ = lapack.dtrtri(factor, 1)
        return RemlValue(-float(np.log(factor.diagonal()).sum()), np.ascontiguousarray(root))
