"""From a mixed model's likelihood to its highest maximum."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rvs_fast.engine.optimize.journal import Outcome, Settings
from rvs_fast.engine.optimize.methods import EARLY_STOP, Auto, make_method
from rvs_fast.engine.optimize.restarts import better, climb
from rvs_fast.errors import InputError
from rvs_fast.mixed.estimation.ridges import simplified
from rvs_fast.mixed.estimation.scan import WORTH_A_CLIMB, other_starts
from rvs_fast.mixed.estimation.starts import FitOptions, StartingPoint, starting_point
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.support.arrays import Floats

# For each censored row: "auto" has no use for digits of the start that they will overturn.
ROUGH_START = 0.1
EXACT_POLISH = 1e-3  # of tol: with no integral a step is cheap, and degrees of freedom need it


def maximize(
    likelihood: Likelihood, options: FitOptions, settings: Settings, start: Floats | None
) -> Outcome:
    problem = options.problem(likelihood)
    coordinates, objective = problem.coordinates, problem.objective
    assert isinstance(coordinates, ModelCoordinates) and isinstance(objective, ModelObjective)
    if start is None:
        counts = likelihood.digest.counts
        rough = ROUGH_START * (counts.rows - counts.measured) / len(coordinates.lower)
        rough = rough if options.method == "auto" else 1e-4
        _, coordinates, x = starting_point(likelihood, coordinates, options.threads, rough)
    else:
        coordinates, x = coordinates.around(np.where(coordinates.moving, start, coordinates.held))
    if (
        options.method == "auto"
        and options.analytic
        and objective.is_closed_form
        and settings.tol < EARLY_STOP
    ):
        settings = replace(settings, tol=max(EXACT_POLISH * settings.tol, min(settings.tol, 1e-9)))
    make = partial(make_method, options.method)
    outcome = climb(problem.reparametrized(coordinates), make, settings, x)

    def again(place: StartingPoint) -> Outcome:
        fresh = options.problem(likelihood).reparametrized(place.coordinates)
        fresh.objective.n_eval = outcome.problem.objective.n_eval
        return climb(fresh, make, settings, place.x, outcome.history)

    if outcome.status == "stopped" or (outcome.status == "limit" and settings.max_iter is not None):
        return outcome
    with suppress(InputError):  # the likelihood may be zero at another start
        outcome = simplified(likelihood, options, outcome, again)
    first = outcome
    for place in other_starts(likelihood, options, outcome, start is not None):
        if outcome.status != "converged" or place.value > outcome.point.value - WORTH_A_CLIMB:
            with suppress(InputError):
                outcome = better(outcome, again(place))
    with suppress(InputError):
        outcome = outcome if outcome is first else simplified(likelihood, options, outcome, again)
    if outcome.status == "failed" and (process := likelihood.scaling.layout.process):
        advice = process.advice(likelihood.digest.tally)
        outcome = outcome._replace(message=". ".join(filter(None, [outcome.message, advice])))
    return outcome


def refit(likelihood: Likelihood, options: FitOptions, params: Floats, draws: Floats) -> Outcome:
    problem = options.problem(likelihood, draws)
    assert isinstance(problem.coordinates, ModelCoordinates)
    coordinates, x = problem.coordinates.around(params)
    return climb(problem.reparametrized(coordinates), Auto, Settings(max_iter=200), x)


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
