"""REML's term: minus half the log-determinant of the information on the fixed effects.

The measured rows' part of that information is exact at every point. The censored rows' part is
held at its value at the fit; docs/method.md gives the reasons.
"""

import math

import numpy as np
from scipy.linalg import lapack

from rvs_fast.mixed.likelihood.evaluator import Evaluators
from rvs_fast.support.arrays import Floats


class RemlTerm:
    def __init__(self, n_fixed: int, is_exact: bool) -> None:
        self.is_exact = is_exact
        self.censored: Floats = np.zeros((n_fixed, n_fixed))
        self.frozen_at: Floats | None = None
        self._factor: tuple[bytes, Floats | None] = (b"", None)

    def hold(self, evaluators: Evaluators, params: Floats, information: Floats) -> None:
        self.censored = information - evaluators.add("restriction", params)
        self.frozen_at, self._factor = params, (b"", None)

    def _factored(self, evaluators: Evaluators, params: Floats) -> Floats | None:
        if self._factor[0] != params.tobytes():
            factor, failed = lapack.dpotrf(evaluators.add("restriction", params) + self.censored, 1)
            self._factor = params.tobytes(), None if failed else factor
        return self._factor[1]

    def value(self, evaluators: Evaluators, params: Floats) -> float:
        factor = self._factored(evaluators, params)
        return math.nan if factor is None else -float(np.log(factor.diagonal()).sum())

    def gradient(self, evaluators: Evaluators, params: Floats) -> Floats:
        factor = self._factored(evaluators, params)
        if factor is None:
            return params * np.nan
        return evaluators.add("restriction", params, lapack.dtrtri(factor, 1)[0].T)
