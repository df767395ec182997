"""What a fit was asked for, and the points that it may start from."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.ascent import approach
from rvs_fast.engine.optimize.methods import Auto
from rvs_fast.errors import InputError
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.mixed.structures.base import VARIANCE
from rvs_fast.support.arrays import Floats

LEAST_START = 1e-3  # a variance, in standard units; at zero others would be idle
SURE_OF_A_BOUND = 1e-3  # a rougher climb may only have overshot a variance to 0


@dataclass(frozen=True)
class FitOptions:
    """How a fit was asked for, which its refits repeat."""

    method: str = "auto"
    analytic: bool = True
    reml: bool = False
    held: tuple[tuple[int, float], ...] = ()
    threads: int = 1

    def problem(self, likelihood: Likelihood, draws: Floats | None = None) -> Problem:
        objective = self.prepared(likelihood).objective(
            self.threads, self.analytic, self.reml, draws
        )
        return Problem(objective, self.coordinates(likelihood))

    def prepared(self, likelihood: Likelihood) -> Likelihood:
        p = likelihood.scaling.layout.n_fixed
        if not (self.reml and (places := [k for k, _ in self.held if k < p])):
            return likelihood
        rows = likelihood.scaling.to_natural[places, :p]
        return replace(likelihood, pinned=2 * math.pi * rows.T @ rows)

    def coordinates(self, likelihood: Likelihood) -> ModelCoordinates:
        if not self.held:
            return likelihood.coordinates
        return ModelCoordinates(likelihood.scaling, dict(self.held))


class StartingPoint(NamedTuple):
    value: float
    coordinates: ModelCoordinates
    x: Floats

    def pinned(self, index: int, value: float) -> "StartingPoint":
        """This point with one coordinate moved, and held there."""
        x = np.where(np.arange(len(self.x)) == index, value, self.x)
        return StartingPoint(-math.inf, self.coordinates.pinning(index, value), x)


def starting_point(
    likelihood: Likelihood, coordinates: ModelCoordinates, threads: int, tol: float
) -> StartingPoint:
    guess = StartingPoint(-math.inf, coordinates, coordinates.from_standard(likelihood.guesses[0]))
    stand_in = likelihood.stand_in(threads)
    if stand_in is None:
        return guess
    found = approached(stand_in, guess, tol, 50)
    if tol > SURE_OF_A_BOUND and ((found.x == 0) & (coordinates.lower == 0)).any():
        found = approached(stand_in, found, SURE_OF_A_BOUND, 50)
    # Imputed limits understate the variances.
    x = np.where((found.x == 0) & (coordinates.lower == 0), LEAST_START * guess.x, found.x)
    params = found.coordinates.params(x)
    is_variance = np.equal(coordinates.layout.kinds, VARIANCE) & coordinates.moving
    collapsed = (params < 1e-6 * likelihood.guesses[0])[is_variance].any()
    return guess if collapsed or found.value == -math.inf else found._replace(x=x)


def approached(
    objective: ModelObjective, start: StartingPoint, tol: float, steps: int
) -> StartingPoint:
    """Climbs towards a maximum, with no proof. A start at which the likelihood is zero stays as
    it is."""
    place = start._replace(value=-math.inf)
    for _ in range(3):
        problem = Problem(objective, place.coordinates)
        try:
            point = approach(problem, Auto(), place.x, tol, steps).point
        except InputError:
            break
        place = StartingPoint(point.value, place.coordinates, point.x)
        if not place.coordinates.strained(point.x) or not (
            offer := place.coordinates.rebase(point.x, False, problem.full_score)
        ):
            break
        place = StartingPoint(point.value, *offer)
    return place
