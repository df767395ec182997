"""Would finer integrals change a generalised model's fit?

The integrals' tolerances bound the error in the log-likelihood. Where the data say little, so small
an error can still move the estimates and bend the Hessian, or make a maximum where there is none.
Such a fit is repeated with finer integrals, until two in a row agree.
"""

from typing import NamedTuple

import numpy as np

from rvs_fast.engine.inference.covariance import Maximum
from rvs_fast.engine.optimize import diagnoses
from rvs_fast.engine.optimize.corrected import EARLY_STOP
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.mixed.estimation.options import Place
from rvs_fast.mixed.estimation.policy import Routes
from rvs_fast.mixed.likelihood.budget import STATED_ESTIMATE, STATED_SE, STATED_VALUE
from rvs_fast.mixed.likelihood.integrated_objective import GeneralizedObjective
from rvs_fast.support.arrays import Floats

# How much finer each repeat is. Two steps take a rule to twice the nodes on each axis, and a
# lattice to four times the points.
EXTRA_STEPS = (2, 4)
# The integrals' error changes as a fixed effect moves by one unit of the link, or a variance by its
# own size. So it bends the Hessian by a multiple of itself times the estimates' variance in those
# units. In simulated studies that multiple has reached 25.
BEND_PER_ERROR = 30


class Figures(NamedTuple):
    """A converged run, with what the stated accuracy is about."""

    outcome: Outcome  # its Hessian has been measured
    estimates: Floats
    se: Floats
    standard_variances: Floats  # of the estimates, in standard units

    @classmethod
    def of(cls, outcome: Outcome) -> "Figures":
        coordinates, x, _ = Place.of(outcome)
        maximum = Maximum(outcome)
        natural, standard = (
            (slopes @ maximum.hessian_inverse * slopes).sum(axis=1)
            for slopes in (maximum.jacobian, coordinates.jacobian(x)[:, maximum.kept])
        )
        measured = outcome._replace(hessian=maximum.hessian)
        return cls(measured, coordinates.report(x), np.sqrt(np.abs(natural)), standard)


class Gaps(NamedTuple):
    """The largest differences between two fits, on the scales of the stated accuracy."""

    value: float
    estimate: float
    se: float

    @classmethod
    def between(cls, rough: Figures, fine: Figures) -> "Gaps":
        coordinates, x, value = Place.of(fine.outcome)
        compared = fine.se > 0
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
    is_integrated = isinstance(objective, GeneralizedObjective) and objective.n_integrated > 0
    if not (is_integrated and outcome.status == "converged" and routes.settings.tol < EARLY_STOP):
        return outcome
    rough = Figures.of(outcome)
    if _se_error(rough) < STATED_SE:
        return rough.outcome
    for extra_steps in EXTRA_STEPS:
        finer = routes.finer_run(rough.outcome, extra_steps)
        if finer.status == "limit" and not routes.is_ended_by_caller(finer):
            return _unproved(finer, outcome)
        if finer.status != "converged":
            return finer
        fine = Figures.of(finer)
        gaps = Gaps.between(rough, fine)
        if gaps.is_same_maximum and gaps.se < STATED_SE:
            return fine.outcome
        rough = fine
    if not gaps.is_same_maximum:
        return _unproved(fine.outcome, outcome)
    return fine.outcome._replace(
        shortfall="the integrals did not reach the accuracy wanted: with finer ones, a standard "
        f"error still changed by {gaps.se:.0%}."
    )


def _se_error(fit: Figures) -> float:
    """A bound on the relative error in the standard errors; NaN if there are none."""
    outcome = fit.outcome
    objective = outcome.problem.objective
    assert isinstance(objective, GeneralizedObjective) and outcome.hessian is not None
    coordinates, x, _ = Place.of(outcome)
    effects = coordinates.layout.places[0]
    units = np.ones(len(fit.estimates))
    units[effects] = np.abs(coordinates.params(x)[effects]).max() or 1.0
    spread = (fit.standard_variances / units**2).sum()
    return outcome.hessian.error + BEND_PER_ERROR * objective.integrals.planned_error * spread


def _unproved(last: Outcome, first: Outcome) -> Outcome:
    """The verdict on a maximum that moves as the integrals are refined."""
    names = last.problem.involved(last.point, last.point.x - first.point.x)
    message = diagnoses.Diagnosis.of("stalled", names, "finer integrals move the maximum")
    return last._replace(status="failed", message=message)
