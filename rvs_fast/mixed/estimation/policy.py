"""Which objective and which step a fit uses, and when it falls back to another.

    for each route, fastest first:  climb;  stop at a proved maximum

A linear model has two routes, and any other model only the second:

1. The fast pass, by Newton's step. It can prove only a plain maximum.
2. The exact integrals, by the method that was asked for, with every safeguard.

`confirmation` may then repeat a weakly determined fit with finer integrals.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rvs_fast.engine.objectives.partitions import Local
from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize import supplied
from rvs_fast.engine.optimize.ascent import Ascent
from rvs_fast.engine.optimize.choice import make_method
from rvs_fast.engine.optimize.corrected import Auto
from rvs_fast.engine.optimize.curvature import Curvature
from rvs_fast.engine.optimize.diagnoses import Diagnosis
from rvs_fast.engine.optimize.journal import Iteration, Outcome, Settings
from rvs_fast.engine.optimize.newton_step import NewtonStep
from rvs_fast.engine.optimize.restarts import climb
from rvs_fast.errors import InputError
from rvs_fast.mixed.estimation.approach import approached
from rvs_fast.mixed.estimation.options import FitOptions, Place
from rvs_fast.mixed.estimation.starts import Starts
from rvs_fast.mixed.likelihood.exact import ExactObjective
from rvs_fast.mixed.likelihood.propagated import PropagatedObjective
from rvs_fast.support.arrays import Floats

# The finest tol for expectation propagation, whose error budget is sized for the usual one.
FINEST_TOL = 1e-6
# Newton's steps before the first route is given up. Real fits that it can finish take under 20.
MOST_NEWTON_STEPS = 35
# The tol of a run with finer integrals, which leaves the estimates within a few thousandths of an
# error; and its steps. It starts at a maximum, so one that needs more has found that there is none.
FINER_TOL = 1e-6
MOST_FINER_STEPS = 15
# A gain by the second route that the integrals' errors may account for. With no more, the first
# route's result stands, since its Hessian is the more precise.
CONFIRMING_GAIN = 2e-3
# A large study starts from a fit to about this many of its subjects, if they are at most a quarter
# of it. That is near enough to save half the passes over the whole.
PILOT_SUBJECTS = 2000
# The criterion for the imputed fit, for each censored row and parameter. The default method has no
# use for digits of the start that those rows will overturn.
ROUGH_START = 0.1


History = tuple[Iteration, ...]


class Routes:
    """The ways to a maximum that one fit may take. `draws` are a bootstrap's counts."""

    def __init__(
        self, starts: Starts, options: FitOptions, settings: Settings, draws: Floats | None = None
    ) -> None:
        likelihood = starts.likelihood
        self.starts = starts
        self.likelihood = likelihood
        self.options = options
        self.settings = settings
        self.coordinates = options.coordinates(likelihood)
        self._asked = options.for_objectives(likelihood, draws)
        is_default = options.method == "auto" and options.analytic
        is_fine_enough = likelihood.is_closed_form or settings.tol >= FINEST_TOL
        self.fast = (
            likelihood.fast_objective(self._asked) if is_default and is_fine_enough else None
        )

    def run(self, start: Place, earlier: History = ()) -> Outcome:
        """Climbs to a maximum and proves it, or says why not."""
        if self.fast is None:
            return self._by_exact(start, earlier)
        try:
            first = self._by_fast(self.fast.afresh(), start, self.settings.tol, earlier)
        except InputError:
            only = self._by_exact(start, earlier)
            return only._replace(fallback="the fast pass is not finite at the start")
        if self.is_ended_by_caller(first) or (reason := self._objection(first)) is None:
            return first
        if first.status != "converged" and self._is_singular(first):
            inside = first.problem.coordinates.inside(first.point.x)
            return first._replace(
                status="failed",
                message=Diagnosis.of("wall", (), "a covariance is singular"),
                hessian=Curvature.unmeasurable(first.point, inside),
            )
        # On a ridge the first route may have gone anywhere, so the second starts again.
        if supplied.is_identified(first.problem, first.point):
            start, earlier = Place.of(first), first.history
        second = self._by_exact(start, earlier)
        is_confirmed = first.status == second.status == "converged"
        is_confirmed &= second.point.value < first.point.value + CONFIRMING_GAIN
        if is_confirmed and not self._shortfall(first):
            return first._replace(fallback=f"{reason}; the exact integrals confirmed it")
        return second._replace(fallback=reason)

    def _objection(self, outcome: Outcome) -> str | None:
        """Why the first route's outcome cannot stand by itself."""
        if outcome.status == "limit":
            return f"Newton's method had not converged after {MOST_NEWTON_STEPS} steps"
        if outcome.status == "failed":
            return outcome.message
        if supplied.is_level(outcome.metric, outcome.problem.coordinates.inside(outcome.point.x)):
            return "the maximum is so wide that the likelihood may level off or rise again"
        return self._shortfall(outcome)

    def _is_singular(self, outcome: Outcome) -> bool:
        """Whether it ended where some of a subject's rows determine the others.

        Censored rows can allow that. The integrand then has steps, so no route can prove a maximum.
        """
        measured = self.likelihood.stand_in(self.options.threads)
        if measured is None:
            return False
        with np.errstate(all="ignore"):
            params = outcome.problem.coordinates.params(outcome.point.x)
            return not math.isfinite(measured.value(params))

    def _shortfall(self, outcome: Outcome) -> str | None:
        objective = outcome.problem.objective
        assert isinstance(objective, PropagatedObjective)
        return objective.shortfall(self.settings.tol)

    def is_ended_by_caller(self, outcome: Outcome) -> bool:
        """By its callback, or by its own limit on the iterations."""
        most = self.settings.max_iter
        is_at_limit = outcome.status == "limit" and most is not None and len(outcome.history) > most
        return is_at_limit or outcome.status == "stopped"

    def _limited(self, tol: float, most: int) -> Settings:
        """The caller's settings, with a limit on the iterations that theirs may lower."""
        if self.settings.max_iter is not None:
            most = min(most, self.settings.max_iter)
        return replace(self.settings, tol=tol, max_iter=most)

    def _by_fast(
        self, objective: PropagatedObjective, start: Place, tol: float, earlier: History
    ) -> Outcome:
        settings = self._limited(tol, len(earlier) + MOST_NEWTON_STEPS)
        return climb(Problem(objective, start.coordinates), NewtonStep, settings, start.x, earlier)

    def _by_exact(self, start: Place, earlier: History) -> Outcome:
        problem = Problem(self.likelihood.objective(self._asked), start.coordinates)
        method = partial(make_method, self.options.method)
        return climb(problem, method, self.settings, start.x, earlier)

    def finer_run(self, outcome: Outcome, extra_steps: int) -> Outcome:
        """From a maximum, with finer rules and lattices and a stricter stop. What was on a bound
        stays there, since it may be the chosen end of a ridge."""
        here = held = Place.of(outcome)
        for index in np.flatnonzero(~here.coordinates.inside(here.x)).tolist():
            held = held.pinned(index, here.x[index])
        coordinates, x, _ = held
        asked = replace(self._asked, analytic=True, extra_steps=extra_steps)
        problem = Problem(self.likelihood.objective(asked), coordinates)
        tol = min(self.settings.tol, FINER_TOL)
        with np.errstate(all="ignore"):
            problem.objective.refine(coordinates.params(x), 0.0, tol)
        method = Auto()
        method.adopt(outcome.metric)
        settings = self._limited(tol, len(outcome.history) + MOST_FINER_STEPS)
        end = Ascent(problem, method, settings, outcome.history).run(x)
        is_unchanged = end.status == "converged" and np.array_equal(
            coordinates.inside(end.point.x), coordinates.inside(x)
        )
        message = outcome.message if is_unchanged else end.message
        return end._replace(problem=problem.reparametrized(here.coordinates), message=message)

    def rough_run(self, start: Place, tol: float) -> Outcome | None:
        """The first route with every subject trusted; None if it cannot be taken from here."""
        if self.fast is None:
            return None
        try:
            return self._by_fast(self._rough_fast, start, tol, ())
        except InputError:
            return None

    def approach(self, start: Place, tol: float, steps: int, floor: float = -math.inf) -> Place:
        """Climbs towards a maximum, roughly and with no proof. One below `floor` is of no use."""
        if self.fast:
            return approached(self._rough_fast, NewtonStep, start, tol, steps, floor)
        return approached(self._rough_exact, Auto, start, tol, steps)

    def rough_height(self, place: Place) -> float:
        """The height on the scale of `approach`, which this prepares for the neighbourhood."""
        if not self.fast:
            with np.errstate(all="ignore"):
                self._rough_exact.integrals.plan(place.coordinates.params(place.x))
        return self.approach(place, 0.0, 0).value

    @cached_property
    def _rough_fast(self) -> PropagatedObjective:
        assert self.fast is not None
        return self.fast.afresh(may_refine=False)

    @cached_property
    def _rough_exact(self) -> ExactObjective:
        return self.likelihood.objective(replace(self._asked, analytic=True))

    def usual_start(self) -> Place:
        coordinates = self.coordinates
        if self.fast:
            return self._from_a_pilot(
                Place(coordinates, coordinates.from_standard(self.starts.tobit))
            )
        counts = self.likelihood.data_summary.counts
        tol = Settings.tol
        if self.options.method == "auto":
            tol = ROUGH_START * (counts.rows - counts.measured) / len(coordinates.lower)
        return self.starts.imputed(coordinates, self.options.threads, tol)

    def _from_a_pilot(self, start: Place) -> Place:
        """In a large study, a few of the subjects show the way at little cost."""
        likelihood = self.likelihood
        n = likelihood.data_summary.counts.subjects
        stride = n // PILOT_SUBJECTS
        if stride < 4 or likelihood.is_closed_form or not isinstance(likelihood.samples, Local):
            return start
        drawn = (np.arange(n) % stride == 0).astype(float)
        pilot = likelihood.fast_objective(replace(self._asked, reml=False, draws=drawn))
        assert pilot is not None
        found = approached(
            pilot.afresh(may_refine=False), NewtonStep, start, 1.0, MOST_NEWTON_STEPS
        )
        if found.value == -math.inf:
            return start
        # The pilot may lack a rare level, and then says nothing of its effect.
        with np.errstate(all="ignore"):
            problem = Problem(pilot, found.coordinates)
            is_usable = supplied.is_identified(problem, problem.point(found.x, found.value))
        return found if is_usable else start
