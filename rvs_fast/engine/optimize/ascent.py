"""One run: the driver's loop, with each safeguard asked its question in turn."""

import math
from enum import Enum, auto

import numpy as np

from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize import diagnoses
from rvs_fast.engine.optimize.curvature import Curvature
from rvs_fast.engine.optimize.driver import Iterate, iterate
from rvs_fast.engine.optimize.journal import Iteration, Journal, Outcome, Settings
from rvs_fast.engine.optimize.methods import Method
from rvs_fast.engine.optimize.proof import Proof, Verdict
from rvs_fast.engine.optimize.safeguards import Headway, Noise, Precision
from rvs_fast.support.arrays import Floats

# The criterion at which a plateau is examined. Rough integrals can reach it, and what is then left
# to gain is too little to hide a hill.
PLATEAU_TOL = 0.002


class Ending(Enum):
    """Why the driver's loop stopped."""

    MET = auto()  # the stopping rule is met
    PLATEAU = auto()  # it is roughly met, on a plateau that may have no top
    STUCK = auto()  # no step gains
    CHANGED = auto()  # the function was refined, or its differences were changed
    STRAINED = auto()  # the coordinates have become a poor choice
    LIMIT = auto()  # the iterations are used up
    STOPPED = auto()  # the callback asked


class Ascent:
    """Climbs from one start until a maximum is proved, or the reason why not is known.

    It alternates between the driver's loop and the proof. `earlier` is the history of a run that
    this one continues.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        earlier: tuple[Iteration, ...] = (),
    ) -> None:
        self.problem = problem
        self.method = method
        self.tol = settings.tol
        self.journal = Journal(problem, settings, earlier)
        self.precision = Precision(problem, settings.tol)
        self.noise = Noise(problem)
        self.headway = Headway(settings.tol)
        self.must_move = False  # the proof has said that this point is not the maximum
        problem.differencer.centred = problem.objective.always_centred or method.centred

    def run(self, start: Floats) -> Outcome:
        with self.problem.objective.running(), self.journal.running():
            proof = Proof(self.problem, start, self.tol)
            reached: Point | Outcome = first_point(self.problem, start, self.tol)
            while isinstance(reached, Point):
                ending, last = self._loop(reached)
                reached = self._respond(ending, last, proof)
            return reached

    def _loop(self, point: Point) -> tuple[Ending, Iterate]:
        """Runs the driver's loop. Returns why it ended, and where."""
        ending = None

        def goes_on(step: Iterate) -> bool:
            nonlocal ending
            ending = self._ending(step)
            self.must_move = False
            return ending is None

        last = iterate(self.problem, self.method, point, goes_on)
        return ending or Ending.STUCK, last

    def _ending(self, step: Iterate) -> Ending | None:
        if self.journal.record(step):
            return Ending.STOPPED
        on_plateau = self.precision.is_on_plateau(step.point)
        if self.precision.refine(step, on_plateau):
            return Ending.CHANGED
        if on_plateau and step.criterion < PLATEAU_TOL:
            return Ending.PLATEAU
        if step.criterion < self.tol and not self.must_move:
            return Ending.STUCK if self.headway.is_lost(step) else Ending.MET
        if self.noise.is_suspected(step) and self._found_noise(step.point):
            return Ending.CHANGED
        if self.journal.is_full:
            return Ending.LIMIT
        if step.length and self.problem.coordinates.strained(step.point.x):
            return Ending.STRAINED
        return Ending.STUCK if self.headway.is_lost(step) else None

    def _respond(self, ending: Ending, last: Iterate, proof: Proof) -> Point | Outcome:
        """The run's outcome, or the point from which the loop goes on."""
        journal, point = self.journal, last.point
        if ending is Ending.STOPPED:
            return journal.close("stopped", diagnoses.STOPPED)
        if ending is Ending.STRAINED:
            return journal.close("failed", diagnoses.STRAINED)
        if ending is Ending.LIMIT:
            fault = proof.fault_at(point) if journal.settings.max_iter is None else None
            return journal.close("limit", fault or diagnoses.limit(journal.entries[-1]))
        if ending is Ending.CHANGED:
            return self.problem.evaluate_again(point)
        if self.precision.is_on_plateau(point):
            return self._examine_plateau(point, proof.start)
        is_stuck = ending is Ending.STUCK
        if is_stuck and self._cure(last):
            return self.problem.evaluate_again(point)
        return self._act_on(proof.examine(point, last.metric, is_stuck), last, is_stuck)

    def _examine_plateau(self, point: Point, start: Floats) -> Point | Outcome:
        fault = Proof(self.problem, start, max(self.tol, PLATEAU_TOL)).runs_off(point)
        if fault is None:
            self.precision.has_a_top = True
            return point
        flat = Curvature.unmeasurable(point, self.problem.coordinates.inside(point.x))
        return self.journal.close("failed", fault, flat)

    def _act_on(self, verdict: Verdict, last: Iterate, is_stuck: bool) -> Point | Outcome:
        journal, point = self.journal, last.point
        if verdict.fault:
            return journal.close("failed", verdict.fault)
        if verdict.maximum is not None:
            m = len(point.x)
            goal = min(self.method.goal(self.tol, m), self.problem.objective.close_enough / m)
            is_close = verdict.criterion < goal
            if is_close or is_stuck or journal.is_full:
                return self._converged(verdict, last)
        if journal.is_full:
            return journal.close("limit", diagnoses.limit(journal.entries[-1]))
        if verdict.maximum is None and self._found_noise(point):
            return self.problem.evaluate_again(point)
        if (higher := verdict.higher) is not None:
            self.method.observe(point, higher, 1.0)
            if journal.record(Iterate(higher, last.metric, higher.criterion(last.metric), 1.0)):
                return journal.close("stopped", diagnoses.STOPPED)
            return higher
        self.method.adopt(verdict.curvature)
        self.must_move = True
        return point

    def _converged(self, verdict: Verdict, last: Iterate) -> Outcome:
        assert verdict.maximum is not None and verdict.curvature is not None
        criterion = last.criterion if last.criterion < self.tol else verdict.criterion
        top, coordinates = verdict.maximum, self.problem.coordinates
        shift = self.problem.objective.settle_value(coordinates.params(top.x))
        top = top._replace(value=top.value + shift)
        self.journal.record(Iterate(top, verdict.curvature, criterion, 0.0))
        message = diagnoses.converged(coordinates, top.x)
        return self.journal.close("converged", message, verdict.hessian)

    def _cure(self, last: Iterate) -> bool:
        """Changes something that might let a step gain. False if nothing is left to change."""
        return (
            self._found_noise(last.point) or self.precision.tighten(last) or self.method.retreat()
        )

    def _found_noise(self, point: Point) -> bool:
        found = self.noise.is_found(point)
        if found:
            self.method.forget()
        return found


def first_point(problem: Problem, start: Floats, tol: float) -> Point:
    """The start with its scores. Raises InputError if they are not finite."""
    problem.objective.refine(problem.coordinates.params(start), math.inf, tol)
    value = problem.value(start)
    if not math.isfinite(value) or problem.objective.n_subjects == 0:
        raise diagnoses.bad_start(problem, start)
    point = problem.point(start, value)
    if not point.finite:
        raise diagnoses.bad_scores(problem, point)
    return point


def approach(
    problem: Problem, method: Method, start: Floats, tol: float, steps: int, floor: float
) -> Iterate:
    """The bare loop, for starting values and scans, which need no proof.

    It also ends once the top is plainly lower than `floor`.
    """
    steps_left = steps

    def goes_on(step: Iterate) -> bool:
        nonlocal steps_left
        steps_left -= 1
        # A Newton step gains half of m times the criterion, so this allows twice that.
        highest = step.point.value + len(start) * step.criterion
        is_done = step.criterion < tol or highest < floor or steps_left < 0
        return not (is_done or problem.coordinates.strained(step.point.x))

    with np.errstate(all="ignore"):
        return iterate(problem, method, first_point(problem, start, tol), goes_on)
