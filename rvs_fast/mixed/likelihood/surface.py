"""A linear model's log-likelihood with its Hessian, at first approximate and then made exact.

Expectation propagation serves every subject until `sharpen`. From then on those in most doubt are
integrated, and in a large study the next most doubted are corrected once.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.evaluator import Evaluators, QuadraturePlan
from rvs_fast.mixed.likelihood.precision import (
    EXACT_STEP,
    FULL,
    PLANNED_LATTICE,
    Correction,
    allowed_error,
)
from rvs_fast.mixed.likelihood.propagation import (
    DOUBTS,
    MEASURED_ONLY,
    SITE_TOLERANCE,
    Derivatives,
    Propagator,
)
from rvs_fast.support.arrays import Floats

if TYPE_CHECKING:
    from rvs_fast.mixed.likelihood.linear import LinearLikelihood

ERROR_SHARE = 0.1  # of a sum of doubts: twice the error that it usually stands for
TRUSTED_SHARE = 0.4  # of the error allowed in the total; the integrals get the rest
RULE_SHARE = 0.6  # of that rest; few rules use all of theirs
# The standard errors are off by one to five times the subjects' mean doubt, and by more among few.
HARMLESS_DOUBT, FEW_SUBJECTS = 4e-3, 100
LEFT_DOUBT = 0.25  # of that: what is left on trust once some must be integrated anyway
PLANNED_RULE = 2e-5, 1e-4  # the range of one subject's error on the rule that the steps use
ROUGH_STEP = 5e-3  # in standard errors, for differences that the sites' tolerance leaves rough


class Doubted(NamedTuple):
    """Subjects that are integrated, and the plans of their integrals."""

    evaluators: Evaluators
    plans: tuple[QuadraturePlan]


class Surface:
    def __init__(
        self, likelihood: "LinearLikelihood", threads: int, reml: bool, draws: Floats | None = None
    ) -> None:
        self.likelihood, self.n_fixed = likelihood, likelihood.scaling.layout.n_fixed
        self.is_restricted = reml and self.n_fixed > 0
        self.everyone: Partitions[Propagator] = likelihood.propagators(threads, draws)
        self.n_passes, self.information_step = (
            0,
            ROUGH_STEP if likelihood.has_integrals else EXACT_STEP,
        )
        self.loosen()

    def loosen(self) -> None:
        """Goes back to trusting every subject."""
        self.trusted, self.is_sharp = self.everyone, not self.likelihood.has_integrals
        self.doubted: Doubted | None = None
        self.correction: Correction | None = None
        self.error = 0.0
        self._exact: tuple[bytes, sums.Totals] | None = None

    def at(self, params: Floats) -> tuple[Derivatives, Floats | None]:
        """Also the censored rows' information, which REML freezes. Of the doubted subjects'
        Hessian, only the fixed effects' block is there."""
        self.n_passes += 1
        found: Derivatives = self.trusted.add("evaluate", params)
        value, score, outer, observed, expected = found[:5]
        if self.doubted:
            own, p = self._integrated(params), self.n_fixed
            value, score, outer = value + own.loglike, score + own.score, outer + own.matrices[0]
            observed[:p, :p] += own.matrices[1, :p, :p]
            expected += own.matrices[1]
        if self.correction:
            added, slope = self.correction.at(params)
            value, score = value + added, score + slope
        found = Derivatives(value, score, outer, *found[3:])
        return self._restricted(params, found) if self.is_restricted else (found, None)

    def linear_information(self, params: Floats) -> Floats:
        """Minus the Hessian in the fixed effects, with every subject trusted."""
        return self.everyone.add("information", params, SITE_TOLERANCE / 10)

    def _restricted(self, params: Floats, found: Derivatives) -> tuple[Derivatives, Floats | None]:
        p, censored = self.n_fixed, None
        found.observed[:p, :p] += self.likelihood.pinned
        factor, failed = lapack.dpotrf(found.observed[:p, :p], 1)
        if failed or not math.isfinite(found.value):
            return found._replace(value=math.nan), None
        if self.likelihood.is_censored:
            measured = self.everyone.add("information", params, MEASURED_ONLY)
            censored = found.observed[:p, :p] - measured
        root = np.ascontiguousarray(lapack.dtrtri(factor, 1)[0])
        term: Derivatives = self.everyone.add("reml_term", params, root)
        changes, observed = term.changes.reshape(-1, p * p), found.observed + term.observed
        observed[p:, p:] -= changes @ changes.T / 2
        value = found.value - float(np.log(factor.diagonal()).sum())
        return Derivatives(
            value, found.score + term.score, found.outer, observed, *found[4:]
        ), censored

    def _integrated(self, params: Floats) -> sums.Totals:
        assert self.doubted is not None
        if self._exact is None or self._exact[0] != params.tobytes():
            evaluators, plans = self.doubted
            self._exact = params.tobytes(), evaluators.add("evaluate", plans, params, FULL)
        return self._exact[1]

    def doubted_change(self, params: Floats) -> Callable[[Floats], Floats]:
        """How the doubted subjects' score changes from here to other parameters."""
        assert self.doubted is not None
        (evaluators, plans), here = self.doubted, self._integrated(params).score
        return lambda there: evaluators.add("evaluate", plans, there, sums.SCORE).score - here

    def sharpen(self, doubted_at: Floats, params: Floats) -> None:
        """Plans the integrals for `params`, by the doubts at a point that was just evaluated."""
        self.loosen()
        self.is_sharp, n = True, self.likelihood.n_subjects
        allowed, harmless = allowed_error(n), HARMLESS_DOUBT * n * min(n / FEW_SUBJECTS, 1)
        doubts, counts = self.everyone.add("doubt_histogram", doubted_at).cumsum(axis=1)
        bending = math.inf if doubts[-1] < harmless else LEFT_DOUBT * harmless
        trusted = min(TRUSTED_SHARE * allowed / ERROR_SHARE, bending)
        low, high = (max(int(k) - 1, 0) for k in doubts.searchsorted([trusted, bending], "right"))
        self.error, count = ERROR_SHARE * doubts[low], counts[-1] - counts[low]
        if not count:
            return
        edges, left = np.append(DOUBTS, math.inf), allowed - self.error
        rule = min(RULE_SHARE * left / count, PLANNED_RULE[1])
        value, slope, top = 0.0, 0 * params, math.inf
        final: list[tuple[Doubted, sums.Totals]] = []  # whose errors are those that remain
        if counts[-1] > counts[high]:
            self.trusted = self.everyone.derive(Propagator.part, doubted_at, -1.0, edges[high])
            band, planned = (doubted_at, edges[high], math.inf), max(rule, PLANNED_RULE[0])
            self.doubted, own = self._planned(band, params, planned, FULL | sums.SCORE_ERROR)
            self._exact = params.tobytes(), own
            if planned == rule:
                slope, top = -own.score_error, edges[high]
                final.append((self.doubted, own))
            else:
                value, slope = -own.loglike, -own.score
        if top > edges[low]:
            final.append(self._planned((doubted_at, edges[low], top), params, rule, sums.SCORE))
            value, slope = value + final[-1][1].loglike, slope + final[-1][1].score
        if counts[high] > counts[low]:
            middle = self.everyone.derive(Propagator.part, doubted_at, edges[low], edges[high])
            rough = middle.add("evaluate", params)
            value, slope = value - rough.value, slope - rough.score
        self.error += sum(own.rule_error for _, own in final)
        lattices, squared = sum(own.random_count for _, own in final), 0.0
        for (evaluators, plans), own in final:
            if own.random_count:
                tolerance = max(allowed - self.error, left / 3) / math.sqrt(lattices)
                finer = evaluators.add("correct", plans, params, tolerance)
                value, slope = value + finer.loglike, slope + finer.score
                squared += finer.squared_error
        self.error += math.sqrt(squared)
        self.correction = Correction(params, value, slope, self.n_fixed)

    def _planned(
        self, band: tuple[Floats, float, float], params: Floats, rule: float, wanted: int
    ) -> tuple[Doubted, sums.Totals]:
        """The integrals of the subjects whose doubts lie in a band, and their sums."""
        evaluators = self.likelihood.integrators(self.everyone, *band)
        plans = (QuadraturePlan(params, rule, PLANNED_LATTICE),)
        return Doubted(evaluators, plans), evaluators.add("revise", plans, wanted)
