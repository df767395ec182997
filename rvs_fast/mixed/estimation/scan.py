"""Is there a higher maximum elsewhere? Other starts, and the peaks of a decay's profile."""

import math

import numpy as np

from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.mixed.estimation.starts import FitOptions, StartingPoint, approached, starting_point
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.mixed.structures.base import VARIANCE
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import block, inverse_or_nan

CLEAR_OF_ZERO = 3.0  # standard errors; variances so well known leave no room for another maximum
SCAN_TOL, SCAN_STEPS = 0.002, 12  # a profile good to about 0.01
WORTH_A_CLIMB = 0.3  # below the fit, for a peak of a profile whose grid may have missed its top
VALLEY = 0.02  # a lesser dip on the way to a peak leaves it on the fit's own hill
HIGHER = 0.004  # than the fit, by more than its stopping rule leaves
MOST_CLIMBS = 3


def other_starts(
    likelihood: Likelihood, options: FitOptions, outcome: Outcome, own_start: bool
) -> list[StartingPoint]:
    """Lists starts that may lead higher. at a slow decay a process mimics random effects, and at
    a fast one the noise. So the likelihood can have shelves and second maxima, which the decay's
    profile shows. A start whose height is not known has an infinite one."""
    coordinates, x, failed = (
        outcome.problem.coordinates,
        outcome.point.x,
        outcome.status != "converged",
    )
    assert isinstance(coordinates, ModelCoordinates)
    scans = [
        (span, part.scan()) for part, span in zip(coordinates.parts, coordinates.spans, strict=True)
    ]
    span, scan = next(((span, scan) for span, scan in scans if scan), (slice(0), None))
    places = []
    if failed or (own_start and scan):
        first = options.coordinates(likelihood)
        usual = starting_point(likelihood, first, options.threads, 1.0)._replace(value=math.inf)
        others = [
            StartingPoint(math.inf, first, first.from_standard(k)) for k in likelihood.guesses[1:]
        ]
        places += [*[usual] * own_start, *others]
    if scan is None or not (failed or _is_doubtful(outcome)):
        return places
    objective, index = (
        likelihood.objective(options.threads, True, options.reml),
        span.start + scan[0],
    )
    objective.settle(coordinates.params(x))
    here = StartingPoint(
        -math.inf if failed else Problem(objective, coordinates).value(x), coordinates, x
    )
    for start in (here, usual) if failed else (here,):
        profile = _profile(objective, start, index, scan[1])
        places += _peaks(profile, here, span.start, index)
    outcome.problem.objective.n_eval += objective.n_eval
    return places


def _peaks(
    profile: list[StartingPoint], here: StartingPoint, variance: int, index: int
) -> list[StartingPoint]:
    points = sorted([*profile, here], key=lambda place: place.x[index])
    own = next(k for k, place in enumerate(points) if place is here)
    if here.value == -math.inf:
        del points[own]
    heights = np.array([-math.inf, *(place.value for place in points), -math.inf])

    def is_apart(k: int, place: StartingPoint) -> bool:
        if place.x[variance] == 0:
            return place.value > here.value + SCAN_TOL * len(here.x)
        between = heights[min(k, own) + 2 : max(k, own) + 1].min(initial=math.inf)
        return place.value > here.value + HIGHER or between < place.value - VALLEY

    peaks = [
        place
        for k, place in enumerate(points)
        if heights[k] < place.value >= heights[k + 2]
        and place.value > here.value - WORTH_A_CLIMB
        and is_apart(k, place)
    ]
    return sorted(peaks, key=lambda place: -place.value)[:MOST_CLIMBS]


def _is_doubtful(outcome: Outcome) -> bool:
    coordinates, x = outcome.problem.coordinates, outcome.point.x
    assert isinstance(coordinates, ModelCoordinates)
    if coordinates.layout.n_random or not coordinates.inside(x).all():
        return True
    variances = np.equal(coordinates.layout.kinds, VARIANCE) & coordinates.moving
    slopes = coordinates.jacobian(x)[variances]
    errors = (slopes @ inverse_or_nan(block(outcome.metric, coordinates.inside(x))) * slopes).sum(
        axis=1
    )
    return not (coordinates.params(x)[variances] ** 2 > CLEAR_OF_ZERO**2 * np.abs(errors)).all()


def _profile(
    objective: ModelObjective, start: StartingPoint, index: int, grid: Floats
) -> list[StartingPoint]:
    """Profiles one coordinate outwards from the start, each point from its neighbour."""
    found = []
    for values in (grid[grid > start.x[index]], grid[grid <= start.x[index]][::-1]):
        near = start
        for value in values:
            place = approached(objective, near.pinned(index, value), SCAN_TOL, SCAN_STEPS)
            found.append(place._replace(coordinates=place.coordinates.freed(start.coordinates)))
            near = found[-1] if place.value > -math.inf else near
    return found
