"""From a mixed model's likelihood to its highest maximum."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rvs_fast.engine.optimize.journal import Outcome, Settings
from rvs_fast.engine.optimize.methods import EARLY_STOP
from rvs_fast.engine.optimize.restarts import better
from rvs_fast.errors import InputError
from rvs_fast.mixed.estimation.climber import Climber
from rvs_fast.mixed.estimation.ridges import simplified
from rvs_fast.mixed.estimation.scan import WORTH_A_CLIMB, Scan
from rvs_fast.mixed.estimation.starts import FitOptions, StartingPoint, starting_point
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.support.arrays import Floats

__all__ = ["FitOptions", "maximize", "refit", "revisit", "starting_point"]

EXACT_POLISH = 1e-4  # of tol: with no integral a step is cheap, and degrees of freedom need it


def maximize(
    likelihood: Likelihood, options: FitOptions, settings: Settings, start: Floats | None
) -> Outcome:
    is_auto = options.method == "auto" and options.analytic
    if is_auto and likelihood.is_closed_form and settings.tol < EARLY_STOP:
        settings = replace(settings, tol=max(EXACT_POLISH * settings.tol, min(settings.tol, 1e-9)))
    climber = Climber(likelihood, options, settings)
    scan, begin = Scan(climber), climber.usual_start() if start is None else _given(climber, start)
    outcome = climber.run(begin, (), scan.explore if scan.comes_first else None)
    if outcome.status == "stopped" or (outcome.status == "limit" and settings.max_iter is not None):
        return outcome
    with suppress(InputError):  # the likelihood may be zero at another start
        outcome = simplified(climber, outcome)
    first = outcome
    for place in scan.other_starts(outcome, start is not None):
        if outcome.status != "converged" or place.value > outcome.point.value - WORTH_A_CLIMB:
            with suppress(InputError):
                found = climber.run(place, outcome.history)
                is_needed = outcome.status != "converged"
                outcome = better(outcome, simplified(climber, found) if is_needed else found)
    with suppress(InputError):
        outcome = outcome if outcome is first else simplified(climber, outcome)
    if outcome.status == "failed" and (process := likelihood.scaling.layout.process):
        advice = process.advice(likelihood.digest.tally)
        outcome = outcome._replace(message=". ".join(filter(None, [outcome.message, advice])))
    outcome.problem.objective.n_eval = climber.n_passes
    return outcome


def _given(climber: Climber, params: Floats) -> StartingPoint:
    own = climber.coordinates
    return StartingPoint(0.0, *own.around(np.where(own.moving, params, own.held)))


def refit(likelihood: Likelihood, options: FitOptions, params: Floats, draws: Floats) -> Outcome:
    """Fits the subjects that a bootstrap drew, from the estimates."""
    climber = Climber(likelihood, replace(options, method="auto"), Settings(max_iter=200), draws)
    return climber.run(_given(climber, params))


def revisit(likelihood: Likelihood, options: FitOptions, params: Floats) -> Outcome:
    """A saved fit's last point, ready to be explored."""
    problem = options.problem(likelihood)
    assert isinstance(problem.coordinates, ModelCoordinates)
    coordinates, x = problem.coordinates.around(params)
    problem = problem.reparametrized(coordinates)
    with np.errstate(all="ignore"):
        for criterion in (math.inf, 0.0):
            problem.objective.refine(coordinates.params(x), criterion, Settings.tol)
        point = problem.point(x, problem.value(x))
    return Outcome(problem, point, point.information, "converged", "", ())
