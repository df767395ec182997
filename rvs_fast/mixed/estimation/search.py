"""A whole fit: one run, and then others from wherever a higher maximum may lie."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.corrected import EARLY_STOP
from rvs_fast.engine.optimize.journal import Outcome, Settings
from rvs_fast.engine.optimize.restarts import better
from rvs_fast.errors import InputError
from rvs_fast.mixed.estimation.confirmation import confirmed
from rvs_fast.mixed.estimation.options import FitOptions, Place
from rvs_fast.mixed.estimation.policy import Routes
from rvs_fast.mixed.estimation.ridges import simplified
from rvs_fast.mixed.estimation.scan import WORTH_A_CLIMB, Scan
from rvs_fast.mixed.estimation.starts import Starts
from rvs_fast.mixed.estimation.verdicts import in_the_models_terms
from rvs_fast.mixed.likelihood.base import Likelihood
from rvs_fast.support.arrays import Floats

# A likelihood in closed form is climbed to this share of tol, but not below the least. Its steps
# are cheap, and degrees of freedom then agree with other packages' to the digits that they print.
CLOSED_FORM_SHARE = 1e-4
LEAST_TOL = 1e-9
MOST_REFIT_STEPS = 200  # a refit starts near its maximum, so one that needs more has none


def maximize(
    starts: Starts, options: FitOptions, settings: Settings, start: Floats | None
) -> Outcome:
    """`start` holds the caller's natural parameters, if there are any."""
    likelihood = starts.likelihood
    routes = Routes(starts, options, finest_settings(likelihood, options, settings))
    scan = Scan(routes)
    first = scan.first_run(
        routes.usual_start() if start is None else Place.at(routes.coordinates, start)
    )
    if routes.is_ended_by_caller(first):
        return first
    first = outcome = simplified(routes, first)
    for place in scan.other_starts(first, is_callers_start=start is not None):
        has_failed = outcome.status != "converged"
        if has_failed or place.value > outcome.point.value - WORTH_A_CLIMB:
            with suppress(InputError):  # the likelihood may be zero at another start
                found = routes.run(place, outcome.history)
                outcome = better(outcome, simplified(routes, found) if has_failed else found)
    if outcome is not first:
        outcome = simplified(routes, outcome)
    return in_the_models_terms(confirmed(routes, outcome), likelihood)


def finest_settings(likelihood: Likelihood, options: FitOptions, settings: Settings) -> Settings:
    is_default = options.method == "auto" and options.analytic
    if not (is_default and likelihood.is_closed_form and settings.tol < EARLY_STOP):
        return settings
    tol = max(CLOSED_FORM_SHARE * settings.tol, min(settings.tol, LEAST_TOL))
    return replace(settings, tol=tol)


def refit(likelihood: Likelihood, options: FitOptions, params: Floats, draws: Floats) -> Outcome:
    """Fits the subjects with these frequencies, from the estimates."""
    settings = Settings(max_iter=MOST_REFIT_STEPS)
    routes = Routes(Starts(likelihood), replace(options, method="auto"), settings, draws)
    return routes.run(Place.at(routes.coordinates, params))


def revisit(likelihood: Likelihood, options: FitOptions, params: Floats) -> Outcome:
    """A saved fit's last point, ready to be explored."""
    coordinates, x = options.coordinates(likelihood).around(params)
    problem = Problem(likelihood.objective(options.for_objectives(likelihood)), coordinates)
    with np.errstate(all="ignore"):
        # As in a run: a coarse plan, a fine one with its correction, and that correction's renewal.
        for criterion in (math.inf, 0.0, 0.0):
            problem.objective.refine(coordinates.params(x), criterion, Settings.tol)
        problem.objective.settle_value(coordinates.params(x))
        point = problem.point(x, problem.value(x))
    return Outcome(problem, point, point.information, "converged", "", ())
