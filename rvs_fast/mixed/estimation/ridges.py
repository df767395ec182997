"""Did the fit end on a ridge that has a simpler model at its end?

Terms that differ in general can mimic each other in some data: a process that does not decay is a
random intercept. The ridge that they make ends where one of them vanishes.
"""

from collections.abc import Iterator

import numpy as np

from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.ascent import first_point
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.engine.optimize.proof import USABLE_ERROR
from rvs_fast.engine.optimize.restarts import SAME_HEIGHT, better
from rvs_fast.errors import InputError
from rvs_fast.mixed.estimation.climber import Climber
from rvs_fast.mixed.estimation.scan import SCAN_STEPS, SCAN_TOL, WORTH_A_CLIMB
from rvs_fast.mixed.estimation.starts import FitOptions, StartingPoint
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.support.linalg import is_definite

FLAT = 1e-5  # the share of a coordinate's information that the others leave it


def simplified(climber: Climber, outcome: Outcome) -> Outcome:
    if not _is_flat(outcome) or _is_flat_in_the_mean(outcome):
        return outcome
    if not _is_identified(climber.likelihood, climber.options):
        return outcome
    for place in _ends(climber, outcome):
        end = climber.run(place, outcome.history)
        assert isinstance(end.problem.coordinates, ModelCoordinates)
        coordinates = end.problem.coordinates.freed(climber.coordinates)
        freed = StartingPoint(end.point.value, coordinates, end.point.x)
        outcome = better(outcome, climber.run(freed, outcome.history))
        if not _is_flat(end) and end.point.value > outcome.point.value - SAME_HEIGHT:
            return end._replace(problem=end.problem.reparametrized(coordinates))
    return outcome


def _is_flat(outcome: Outcome) -> bool:
    if outcome.status != "converged" or (outcome.hessian and outcome.hessian.error >= USABLE_ERROR):
        return True
    point = outcome.point
    return point.is_modelled and not is_definite(point.information, point.free, FLAT)


def _is_flat_in_the_mean(outcome: Outcome) -> bool:
    """Whether the fixed effects make a ridge of their own, which no simpler covariance ends."""
    point = outcome.point
    linear = np.arange(len(point.x)) < outcome.problem.coordinates.n_linear
    return bool(linear.any()) and not is_definite(point.information, linear, FLAT)


def _is_identified(likelihood: Likelihood, options: FitOptions) -> bool:
    """Whether the model is identified at a point with nothing special about it, and with no help
    from censoring."""
    coordinates = options.coordinates(likelihood)
    problem = Problem(
        likelihood.stand_in(options.threads) or likelihood.objective(options.threads), coordinates
    )
    try:
        with np.errstate(all="ignore"):
            point = first_point(problem, coordinates.from_standard(likelihood.guesses[0]), 1.0)
    except InputError:
        return False
    return is_definite(point.information, coordinates.inside(point.x))


def _ends(climber: Climber, outcome: Outcome) -> Iterator[StartingPoint]:
    """Yields fits with each structure's least variance held at zero, in turn."""
    coordinates, x = climber.coordinates.around(np.array(outcome.history[-1].params))
    here = StartingPoint(0.0, coordinates, x)
    climber.look_around(here)
    for span in coordinates.spans:
        present = span.start + np.flatnonzero((coordinates.variances * x)[span])
        if len(present):
            without = here.pinned(present[x[present].argmin()], 0.0)
            found = climber.approach(without, SCAN_TOL, 3 * SCAN_STEPS)
            if found.value > outcome.point.value - WORTH_A_CLIMB:
                yield found
