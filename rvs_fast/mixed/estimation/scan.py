"""Is there a higher maximum elsewhere? Other starts, and the peaks of a decay's profile."""

import math
from typing import Any

import numpy as np

from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.mixed.estimation.climber import Climber
from rvs_fast.mixed.estimation.starts import StartingPoint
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
ROUGH_ERROR = 0.05  # in the difference between two rough tops' heights


class Scan:
    """At a slow decay a process mimics random effects, and at a fast one the noise. So the
    likelihood can have shelves and second maxima, which the decay's profile shows."""

    def __init__(self, climber: Climber) -> None:
        self.climber, own = climber, climber.coordinates
        scans = ((span, part.scan()) for part, span in zip(own.parts, own.spans, strict=True))
        self.grid: Any
        span, (place, self.grid) = next((s for s in scans if s[1]), (slice(0, 0), (0, ())))
        self.variance, self.decay = span.start, span.start + place
        self.rivals: list[StartingPoint] | None = (
            None  # once explored; below the best by their values
        )

    @property
    def comes_first(self) -> bool:
        """Beside random effects it is always needed, and the exact finish can then wait for it."""
        return len(self.grid) > 0 and self.climber.coordinates.layout.n_random > 0

    def explore(self, top: StartingPoint) -> StartingPoint:
        """The highest rough top. At the same height, one with no process is the end of a ridge."""
        profile = _profile(self.climber, top, self.decay, self.grid, top.value)
        peaks = _peaks(profile, top, self.variance, self.decay)
        tops = [top, *(self.climber.approach(peak, SCAN_TOL, SCAN_STEPS) for peak in peaks)]
        best = max(tops, key=lambda place: place.value)
        plain = self.climber.usual_start()
        plain = plain.pinned(self.decay, math.log(2)).pinned(self.variance, 0.0)
        plain = self.climber.approach(plain, SCAN_TOL / 10, SCAN_STEPS, best.value - 1)
        if plain.value > best.value - HIGHER / 4:
            best = plain._replace(coordinates=plain.coordinates.freed(top.coordinates))
        self.rivals = [
            place._replace(value=place.value - best.value)
            for place in tops
            if place.value > best.value - ROUGH_ERROR
            and _is_another(place, best, self.variance, self.decay)
        ]
        return best

    def other_starts(self, outcome: Outcome, own_start: bool) -> list[StartingPoint]:
        """Starts that may lead higher. One whose height is not known has an infinite one."""
        climber, failed, places = self.climber, outcome.status != "converged", []
        if failed or (own_start and len(self.grid)):
            first, usual = climber.coordinates, climber.usual_start()._replace(value=math.inf)
            guesses = map(first.from_standard, climber.likelihood.guesses[1:])
            places += [*[usual] * own_start, *(StartingPoint(math.inf, first, x) for x in guesses)]
        if self.rivals is not None and not failed:
            return places + [r._replace(value=outcome.point.value + r.value) for r in self.rivals]
        if not len(self.grid) or not (failed or _is_doubtful(outcome)):
            return places
        assert isinstance(outcome.problem.coordinates, ModelCoordinates)
        here = StartingPoint(-math.inf, outcome.problem.coordinates, outcome.point.x)
        height = climber.look_around(here)
        here = here if failed else here._replace(value=height)
        for start in (here, usual) if failed else (here,):
            profile = _profile(climber, start, self.decay, self.grid, here.value)
            places += _peaks(profile, here, self.variance, self.decay)
        # The profile's heights are rough, and only their differences count.
        shift = 0.0 if failed else outcome.point.value - height
        return [place._replace(value=place.value + shift) for place in places]


def _is_another(place: StartingPoint, best: StartingPoint, variance: int, decay: int) -> bool:
    """Whether two rough tops are different hills, and not the ends of one ridge."""
    decays = sorted([place.x[decay], best.x[decay]])
    if 0 in (place.x[variance], place.x[decay]):
        return 0 not in (best.x[variance], best.x[decay])
    return bool(decays[1] > 1.5 * decays[0] or best.x[variance] == 0)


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
    climber: Climber, start: StartingPoint, index: int, grid: Floats, height: float
) -> list[StartingPoint]:
    """Profiles one coordinate outwards from the start, each point from its neighbour."""
    found = []
    for values in (grid[grid > start.x[index]], grid[grid <= start.x[index]][::-1]):
        near = start
        for value in values:
            place = climber.approach(near.pinned(index, value), SCAN_TOL, SCAN_STEPS, height - 1)
            found.append(place._replace(coordinates=place.coordinates.freed(start.coordinates)))
            near = found[-1] if place.value > -math.inf else near
    return found
