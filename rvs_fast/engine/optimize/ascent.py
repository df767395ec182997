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
from rvs_fast.engine.optimize.proof import Proof
from rvs_fast.engine.optimize.safeguards import Headway, Noise, Precision
from rvs_fast.support.arrays import Floats

ROUGH_TOL = 0.002  # the criterion at which a plateau is examined


class Ending(Enum):
    """Why the driver's loop stopped."""

    MET = auto()  # the stopping rule
    STUCK = auto()  # no step gains
    CHANGED = auto()  # the function's precision, or its differences
    STRAINED = auto()  # the coordinates
    LIMIT = auto()  # of iterations
    STOPPED = auto()  # by the callback


class Ascent:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        earlier: tuple[Iteration, ...] = (),
    ) -> None:
        self.problem, self.method, self.tol = problem, method, settings.tol
        self.journal = Journal(problem, settings, earlier)
        self.precision = Precision(problem, settings.tol)
        self.noise, self.headway = Noise(problem), Headway(settings.tol)
        problem.differencer.centred = problem.objective.always_centred or method.centred

    def run(self, start: Floats) -> Outcome:
        with self.problem.objective.running(), self.journal.running():
            return self._run(start)

    def _run(self, start: Floats) -> Outcome:
        problem, method, journal = self.problem, self.method, self.journal
        proof = Proof(problem, start, self.tol)
        point, must_move = first_point(problem, start, self.tol), False
        while True:
            ending, step = self._loop(point, must_move)
            point, must_move = step.point, False
            if ending is Ending.STOPPED:
                return journal.close("stopped", "stopped by the callback")
            if ending is Ending.STRAINED:
                return journal.close("failed", diagnoses.STRAINED)
            if ending is Ending.LIMIT:
                fault = journal.settings.max_iter is None and proof.fault_at(point)
                return journal.close("limit", fault or diagnoses.limit(journal.entries[-1]))
            if ending is not Ending.CHANGED and self.precision.waits(point):
                if fault := Proof(problem, start, max(self.tol, ROUGH_TOL)).runs_off(point):
                    flat = Curvature.unmeasurable(point, problem.coordinates.inside(point.x))
                    return journal.close("failed", fault)._replace(hessian=flat)
                self.precision.may_wait = False
                continue
            stuck = ending is Ending.STUCK
            if ending is Ending.CHANGED or (stuck and self._cure(point)):
                point = problem.evaluate_again(point)
                continue
            verdict = proof.examine(point, step.metric, stuck)
            if verdict.fault:
                return journal.close("failed", verdict.fault)
            goal = method.goal(self.tol, len(start))
            if verdict.is_maximum and (stuck or journal.is_full or verdict.criterion < goal):
                criterion = step.criterion if step.criterion < self.tol else verdict.criterion
                assert verdict.curvature is not None
                journal.record(Iterate(point, verdict.curvature, criterion, 0.0))
                outcome = journal.close(
                    "converged", diagnoses.converged(problem.coordinates, point.x)
                )
                return outcome._replace(hessian=verdict.hessian)
            if journal.is_full:
                return journal.close("limit", diagnoses.limit(journal.entries[-1]))
            if not verdict.is_maximum and self._found_noise(point):
                point = problem.evaluate_again(point)
            elif verdict.higher is not None:
                method.observe(point, verdict.higher, 1.0)
                point = verdict.higher
                if journal.record(Iterate(point, step.metric, point.criterion(step.metric), 1.0)):
                    return journal.close("stopped", "stopped by the callback")
            else:
                method.adopt(verdict.curvature)
                must_move = True

    def _loop(self, point: Point, must_move: bool) -> tuple[Ending, Iterate]:
        """Why the loop ended, and where."""
        endings: list[Ending | None] = []

        def goes_on(step: Iterate) -> bool:
            endings.append(self._ending(step, must_move and not step.length))
            return endings[-1] is None

        last = iterate(self.problem, self.method, point, goes_on)
        return endings[-1] or Ending.STUCK, last

    def _ending(self, step: Iterate, must_move: bool) -> Ending | None:
        if self.journal.record(step):
            return Ending.STOPPED
        if self.precision.is_raised(step):
            return Ending.CHANGED
        if step.criterion < ROUGH_TOL and self.precision.waits(step.point):
            return Ending.MET
        if step.criterion < self.tol and not must_move:
            return Ending.STUCK if self.headway.is_lost(step) else Ending.MET
        if self.noise.is_suspected(step) and self._found_noise(step.point):
            return Ending.CHANGED
        if self.journal.is_full:
            return Ending.LIMIT
        if step.length and self.problem.coordinates.strained(step.point.x):
            return Ending.STRAINED
        return Ending.STUCK if self.headway.is_lost(step) else None

    def _cure(self, point: Point) -> bool:
        """Whether something could be changed that might let a step gain."""
        return (
            self._found_noise(point) or self.precision.is_sharpened(point) or self.method.retreat()
        )

    def _found_noise(self, point: Point) -> bool:
        found = self.noise.is_found(point)
        if found:
            self.method.forget()
        return found


def first_point(problem: Problem, start: Floats, tol: float) -> Point:
    problem.objective.refine(problem.coordinates.params(start), math.inf, tol)
    value = problem.value(start)
    if not math.isfinite(value) or problem.objective.n_subjects == 0:
        raise diagnoses.bad_start(problem, start)
    point = problem.point(start, value)
    if not point.finite:
        raise diagnoses.bad_scores(problem, point)
    return point


def approach(problem: Problem, method: Method, start: Floats, tol: float, steps: int) -> Iterate:
    """The bare loop, for starting values and scans, which need no proof."""
    budget = iter(range(steps, -1, -1))

    def goes_on(step: Iterate) -> bool:
        return (
            step.criterion >= tol
            and next(budget) > 0
            and not problem.coordinates.strained(step.point.x)
        )

    with np.errstate(all="ignore"):
        return iterate(problem, method, first_point(problem, start, tol), goes_on)
