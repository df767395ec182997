"""Would finer integrals change the fit?

The integrals' tolerances bound the error in the log-likelihood. Where the data say little, so small
an error can still move the estimates and bend the Hessian, or make a maximum where there is none.
Such a fit is repeated with finer integrals, until two in a row agree.
"""

import math
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.inference.covariance import Maximum
from rvs_fast.engine.optimize.corrected import EARLY_STOP
from rvs_fast.engine.optimize.diagnoses import Diagnosis
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.mixed.estimation.options import Place
from rvs_fast.mixed.estimation.policy import Routes
from rvs_fast.mixed.likelihood.budget import STATED_ESTIMATE, STATED_SE, STATED_VALUE
from rvs_fast.mixed.likelihood.objective import MixedObjective
from rvs_fast.support.arrays import Floats

# How much finer each repeat is. A step about doubles the points of a subject's integral.
EXTRA_STEPS = (2, 3)
# An integral's error changes as a coordinate moves by one standard unit, or by its distance from
# its bound. Let v be the sum of the estimates' variances in those units. The Hessian is then off by
# a multiple of v times the error in the value, or of the root of v times that in the estimates.
# These are the largest multiples in simulated studies.
BEND_PER_VALUE = 30
BEND_PER_ESTIMATE = 3
WHY = "the data say so little that the integrals' error might have moved the standard errors"


class Figures(NamedTuple):
    """A converged run, with what the stated accuracy is about."""

    outcome: Outcome  # its Hessian has been measured
    estimates: Floats
    se: Floats

    @classmethod
    def of(cls, outcome: Outcome) -> "Figures":
        maximum = Maximum(outcome)
        variances = (maximum.jacobian @ maximum.hessian_inverse * maximum.jacobian).sum(axis=1)
        estimates = maximum.coordinates.report(outcome.point.x)
        return cls(outcome._replace(hessian=maximum.hessian), estimates, np.sqrt(np.abs(variances)))


class Gaps(NamedTuple):
    """The largest differences between two fits, on the scales of the stated accuracy."""

    value: float
    estimate: float
    se: float

    @classmethod
    def between(cls, rough: Figures, fine: Figures) -> "Gaps":
        coordinates, x, value = Place.of(fine.outcome)
        compared = (rough.se > 0) & (fine.se > 0)
        if coordinates.at_bound(x).any():  # a singular covariance's errors have no steady value
            compared[coordinates.layout.places[0]] = False
        moves = np.abs(fine.estimates - rough.estimates)[compared] / fine.se[compared]
        changes = np.abs(rough.se[compared] / fine.se[compared] - 1)
        rise = abs(value - rough.outcome.point.value)
        return cls(rise, moves.max(initial=0), changes.max(initial=0))

    @property
    def is_same_maximum(self) -> bool:
        return self.value < STATED_VALUE and self.estimate < STATED_ESTIMATE


def confirmed(routes: Routes, outcome: Outcome) -> Outcome:
    """The outcome, or that of finer integrals if those might differ."""
    objective = outcome.problem.objective
    assert isinstance(objective, MixedObjective)
    is_final = outcome.status == "converged" and routes.settings.tol < EARLY_STOP
    if not (is_final and objective.n_integrated and objective.differences_its_scores):
        return outcome
    outcome = outcome._replace(hessian=Maximum(outcome).hessian)
    if _se_error(outcome, objective) < STATED_SE:
        return outcome
    return _repeated(routes, outcome)._replace(fallback=outcome.fallback or WHY)


def _se_error(outcome: Outcome, objective: MixedObjective) -> float:
    """A bound on the relative error that the integrals leave in the standard errors."""
    coordinates, x, _ = Place.of(outcome)
    hessian = outcome.hessian
    assert hessian is not None
    if not (hessian.error < 1 and np.isfinite(hessian.inverse).all()):
        # There are none, and the fit says so. Only unchecked integrals can be the cause.
        return math.inf if objective.planned_error else 0.0
    room = np.minimum(x - coordinates.lower, coordinates.upper - x)[hessian.kept]
    spread = (hessian.inverse.diagonal() / np.where(room < math.inf, room, 1.0) ** 2).sum()
    error = hessian.error + BEND_PER_VALUE * objective.planned_error * spread
    if objective.correction:
        missed = objective.correction.slope.dot(coordinates.jacobian(x))[hessian.kept]
        error += BEND_PER_ESTIMATE * np.sqrt(spread * missed.dot(hessian.inverse).dot(missed))
    return float(error)


def _repeated(routes: Routes, first: Outcome) -> Outcome:
    fine = Figures.of(first)
    for extra_steps in EXTRA_STEPS:
        finer = routes.finer_run(fine.outcome, extra_steps)
        if finer.status == "limit" and not routes.is_ended_by_caller(finer):
            return _unproved(finer, first)
        if finer.status != "converged":
            return finer
        rough, fine = fine, Figures.of(finer)
        gaps = Gaps.between(rough, fine)
        if gaps.is_same_maximum and gaps.se < STATED_SE:
            return fine.outcome
    if not gaps.is_same_maximum:
        return _unproved(fine.outcome, first)
    return fine.outcome._replace(
        shortfall="the integrals did not reach the accuracy wanted: with finer ones, a standard "
        f"error still changed by {gaps.se:.0%}."
    )


def _unproved(last: Outcome, first: Outcome) -> Outcome:
    """The verdict on a maximum that moves as the integrals are refined."""
    names = last.problem.involved(last.point, last.point.x - first.point.x)
    message = Diagnosis.of("stalled", names, "finer integrals move the maximum")
    return last._replace(status="failed", message=message)
