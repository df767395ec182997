"""One fit's runs: by Newton's method where the model allows it, and else by the guarded loop."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from rvs_fast.engine.objectives.partitions import Local
from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.journal import Iteration, Journal, Outcome, Settings
from rvs_fast.engine.optimize.methods import make_method
from rvs_fast.engine.optimize.restarts import climb
from rvs_fast.mixed.estimation.newton import LAST_ROUGH, MOST_STEPS, Newton
from rvs_fast.mixed.estimation.starts import FitOptions, StartingPoint, approached, starting_point
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.study import Likelihood
from rvs_fast.support.arrays import Floats

# For each censored row: "auto" has no use for digits of the start that they will overturn.
ROUGH_START = 0.1
CONFIRMING = 2e-3  # a gain that the integrals' errors may account for
FINEST_TOL = 1e-6
SAMPLE = 2000  # subjects


class Climber:
    def __init__(
        self,
        likelihood: Likelihood,
        options: FitOptions,
        settings: Settings,
        draws: Floats | None = None,
    ) -> None:
        likelihood = options.prepared(likelihood)
        self.likelihood, self.options, self.settings = likelihood, options, settings
        self.draws, self.coordinates = draws, options.coordinates(likelihood)
        # Propagation's errors are sized for the usual tolerance, and far finer ones need integrals.
        is_usual = likelihood.is_closed_form or settings.tol >= FINEST_TOL
        is_auto = options.method == "auto" and options.analytic and is_usual
        self.surface = likelihood.surface(options.threads, options.reml, draws) if is_auto else None
        self._guarded_passes = 0

    @property
    def n_passes(self) -> int:
        return self._guarded_passes + (self.surface.n_passes if self.surface else 0)

    def _objective(self, analytic: bool) -> ModelObjective:
        options = self.options
        return self.likelihood.objective(options.threads, analytic, options.reml, self.draws)

    def usual_start(self) -> StartingPoint:
        likelihood, coordinates = self.likelihood, self.coordinates
        if self.surface:
            x = coordinates.from_standard(self.surface.likelihood.start)
            return self._from_a_sample(StartingPoint(-math.inf, coordinates, x))
        counts = likelihood.digest.counts
        rough = ROUGH_START * (counts.rows - counts.measured) / len(coordinates.lower)
        rough = rough if self.options.method == "auto" else 1e-4
        return starting_point(likelihood, coordinates, self.options.threads, rough)

    def _from_a_sample(self, start: StartingPoint) -> StartingPoint:
        """In a large study, a few of the subjects show the way at little cost."""
        likelihood, options = self.likelihood, self.options
        stride = likelihood.digest.counts.subjects // SAMPLE
        if stride < 4 or likelihood.is_closed_form or not isinstance(likelihood.samples, Local):
            return start
        drawn = (np.arange(likelihood.digest.counts.subjects) % stride == 0) * 1.0
        surface = likelihood.surface(options.threads, False, drawn)
        assert surface is not None
        with np.errstate(all="ignore"):
            newton = Newton(surface, start)
            step = newton.approach(1.0, MOST_STEPS // 3)
        return newton.ahead(step) if step and newton.is_identified else start

    def run(
        self,
        start: StartingPoint,
        earlier: tuple[Iteration, ...] = (),
        explore: Callable[[StartingPoint], StartingPoint] | None = None,
    ) -> Outcome:
        """Climbs to a maximum and proves it, or says why not. From the rough top, `explore` may
        choose a better one to finish."""
        if not self.surface:
            return self._guarded(start, earlier)
        objective = self._objective(True)
        journal = Journal(Problem(objective, start.coordinates), self.settings, earlier)
        with journal.running():
            newton = Newton(self.surface, start, journal)
            if explore:
                top = newton.ahead(newton.approach(LAST_ROUGH / 3, MOST_STEPS // 2))
                if not (journal.is_stopped or journal.is_full or top.value == -math.inf):
                    newton = Newton(self.surface, explore(top), journal)
            outcome = None if journal.is_stopped else newton.finish(self.settings.tol)
        objective.integrals.error = self.surface.error
        if journal.is_stopped:
            return journal.close("stopped", "stopped by the callback")
        if outcome and not newton.is_level:
            return outcome
        if newton.position.value > -math.inf and newton.is_identified:
            start, earlier = newton.position, tuple(journal.entries)
        checked = self._guarded(start, earlier)
        gain = checked.point.value - outcome.point.value if outcome else math.inf
        if outcome and checked.status == "converged" and gain < CONFIRMING:
            return outcome  # whose Hessian is the more precise
        return checked

    def _guarded(self, start: StartingPoint, earlier: tuple[Iteration, ...]) -> Outcome:
        objective = self._objective(self.options.analytic)
        before = objective.n_eval = self.n_passes
        make = partial(make_method, self.options.method)
        outcome = climb(
            Problem(objective, start.coordinates), make, self.settings, start.x, earlier
        )
        self._guarded_passes += objective.n_eval - before
        return outcome

    @cached_property
    def _rough(self) -> ModelObjective:
        return self._objective(True)

    def look_around(self, place: StartingPoint) -> float:
        """Prepares `approach` for the neighbourhood of a point, and returns its height there."""
        params = place.coordinates.params(place.x)
        with np.errstate(all="ignore"):
            if self.surface:
                return Newton(self.surface, place).position.value
            self._rough.integrals.plan(params)
            return Problem(self._rough, place.coordinates).value(place.x)

    def approach(
        self, start: StartingPoint, tol: float, steps: int, floor: float = -math.inf
    ) -> StartingPoint:
        """Climbs towards a maximum, roughly and with no proof. One below `floor` is of no use."""
        if self.surface:
            with np.errstate(all="ignore"):
                newton = Newton(self.surface, start._replace(value=0.0))
                return newton.ahead(newton.approach(tol, steps, floor))
        before = self._rough.n_eval
        found = approached(self._rough, start, tol, steps)
        self._guarded_passes += self._rough.n_eval - before
        return found
