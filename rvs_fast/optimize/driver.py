"""The iteration: step, line search, stopping rule and verdict, written once for all methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.arrays import Floats, as_count, frozen
from rvs_fast.errors import InputError, listing
from rvs_fast.optimize.linalg import bounded_step, quadratic_form
from rvs_fast.optimize.linesearch import Trial, line_search
from rvs_fast.optimize.methods import Method, papers_matrix
from rvs_fast.optimize.problem import Point, Problem, rounding
from rvs_fast.optimize.verdict import Examiner, stall_reason
from rvs_fast.progress import Progress

DEFAULT_ITERATIONS = 1000
MOST_EXAMINATIONS = 40
PROBE_INTERVAL = 4  # iterations between searches for noise, which cost four evaluations
SADDLE = (
    "stopped at a saddle point or on a plateau, not at a maximum: the likelihood is higher "
    "nearby. Use method='auto', or start elsewhere"
)


class Iteration(NamedTuple):
    """One entry of a result's history, and what a callback receives."""

    iteration: int
    params: Floats
    loglike: float
    criterion: float
    step_length: float
    n_eval: int


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-4
    max_iter: int | None = None
    callback: Callable[[Iteration], Any] | None = None
    progress: bool | None = False
    verify: bool = True  # starting values need no proof of being a maximum

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, int | float | np.number) and 0 < self.tol < math.inf):
            raise InputError(f"tol must be a positive number, not {self.tol!r}")
        if self.max_iter is not None:
            as_count(self.max_iter, "max_iter", 0)
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument")


class Outcome(NamedTuple):
    problem: Problem
    point: Point
    metric: Floats  # the best estimate of the curvature there
    status: str  # "converged", "limit", "stopped" or "failed"
    message: str
    history: tuple[Iteration, ...]


class Stop(Exception):
    def __init__(self, status: str, message: str) -> None:
        self.status, self.message = status, message


class Driver:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        settings: Settings,
        history: tuple[Iteration, ...] = (),
    ) -> None:
        """`history` continues an earlier run, whose last entry this run's start replaces."""
        self.problem, self.method, self.settings = problem, method, settings
        self.history = list(history[:-1])
        self.point: Point
        self.metric: Floats
        self.measured: Floats | None = None  # the Hessian, while it still applies
        self.concave = False
        self.escape: Trial | None = None  # a higher point that an examination found
        self.known_higher = -math.inf
        self.first_entries = len(self.history) + 1
        self.criterion = math.inf
        self.probed_at = -PROBE_INTERVAL
        self.examinations = self.idle_steps = self.hovering = self.measured_age = 0
        problem.differencer.centred = problem.objective.always_centred or not method.adaptive

    def run(self, start: Floats) -> Outcome:
        self.start = start
        self.progress = Progress(self.settings.progress, "maximizing", "it")
        with np.errstate(all="ignore"), self.problem.objective.running(), self.progress:
            try:
                self._begin()
                while True:
                    self._iterate()
            except Stop as stop:
                return self._outcome(stop.status, stop.message)
            except KeyboardInterrupt as interrupt:
                if self.history and hasattr(self, "metric"):
                    interrupt.__dict__["outcome"] = self._outcome("stopped", "interrupted")
                raise

    def _outcome(self, status: str, message: str) -> Outcome:
        recorded = self.history[-1]
        last = self._entry(recorded.iteration, recorded.step_length)._replace(
            n_eval=recorded.n_eval
        )
        metric = self.metric if self.measured is None else self.measured
        return Outcome(
            self.problem, self.point, metric, status, message, (*self.history[:-1], last)
        )

    def _begin(self) -> None:
        problem, params = self.problem, self.problem.chart.params(self.start)
        problem.objective.refine(params, math.inf, self.settings.tol)
        value = problem.value(self.start)
        if not math.isfinite(value):
            cause = problem.objective.describe_failure(params) or "the sum or the penalty is not"
            raise InputError(
                f"the log-likelihood is not finite at the start: {cause}. Start where every "
                "subject's likelihood is positive, and check those subjects for missing data"
            )
        if problem.objective.n_subjects == 0:
            raise InputError("loglike returned no values; it must return one per subject")
        point = problem.point(self.start, value)
        if not point.finite:
            bad = ~np.isfinite(point.gradient + point.information.diagonal())
            names = problem.chart.involved(self.start, bad.astype(float), np.ones(len(bad)))
            raise InputError(
                f"the scores for {listing(names)} are not finite at the start. "
                "Start further from the edge of their range, or give bounds"
            )
        self._arrive(point)
        if self.method.hides_noise:
            self._meet_noise()
        self._record(0.0)

    def _arrive(self, point: Point) -> None:
        """Makes a point current, at the precision that its distance from the maximum calls for."""
        problem = self.problem
        while True:
            metric = self.method.matrix(problem, point)
            if not math.isfinite(metric.trace()):
                metric = point.information
            self.point, self.metric = point, metric
            self.criterion = self._criterion(metric)
            if not self._refine(self.criterion):
                break
            point = self.point
        if not problem.objective.has_scores:
            problem.differencer.metric = point.information + self.metric

    def _refine(self, criterion: float) -> bool:
        problem, x = self.problem, self.point.x
        if not problem.objective.refine(problem.chart.params(x), criterion, self.settings.tol):
            return False
        return self._reevaluate(problem.value(x))

    def _reevaluate(self, value: float) -> bool:
        point = self.problem.point(self.point.x, value)
        if point.finite and math.isfinite(value):
            self.point = point
        return self.point is point

    def _criterion(self, matrix: Floats) -> float:
        return quadratic_form(matrix, self.point.gradient, self.point.free) / len(self.point.x)

    def _iterate(self) -> None:
        tol = self.settings.tol
        if self.criterion < tol and not self.settings.verify:
            raise Stop("converged", "")
        self.hovering = self.hovering + 1 if self.criterion < tol and self.method.adaptive else 0
        stuck = self.idle_steps >= 3 or self.hovering % 20 == 19
        if self.criterion < tol or stuck:
            self._judge(stuck)
        if self._out_of_iterations():
            raise Stop("limit", self._limit_reason())
        if self.problem.chart.strained(self.point.x) and len(self.history) > self.first_entries:
            raise Stop("failed", "the coordinates became singular; simplify the random effects")
        if self.escape is not None:
            higher, self.escape = self.escape, None
            if self._move(higher):
                return
        step = self._step()
        trial = line_search(self.problem, self.point, step, self.method.adaptive)
        poor = trial is None or trial.value < self.point.value + 0.02 * self.point.gradient @ step
        if poor and self._meet_noise():
            return
        if trial is not None and self._move(trial):
            return
        if self._refine(0.0) or self._sharpen() or self.method.retreat():
            self._arrive(self.point)
        else:
            self._judge(stuck=True)

    def _step(self) -> Floats:
        point, chart = self.point, self.problem.chart
        low, high = chart.lower - point.x, chart.upper - point.x
        return bounded_step(self.metric, point.gradient, low, high, point.free)

    def _meet_noise(self) -> bool:
        """True if the point had to be differenced again, with longer steps."""
        if len(self.history) < self.probed_at + PROBE_INTERVAL:
            return False
        self.probed_at = len(self.history)
        if not (self.problem.find_noise(self.point.x) and self._reevaluate(self.point.value)):
            return False
        self.method.forget()
        self.measured, self.known_higher, self.idle_steps = None, -math.inf, 0
        self._arrive(self.point)
        return True

    def _sharpen(self) -> bool:
        while self.problem.sharpen(self.point.x):
            if self._reevaluate(self.problem.value(self.point.x)):
                return True
        return False

    def _move(self, trial: Trial) -> bool:
        before, after = self.point, self.problem.point(trial.x, trial.value)
        if not after.finite:
            return False
        gain = after.value - before.value
        negligible = max(1e-4 * self.settings.tol, rounding(after.value))
        self.idle_steps = self.idle_steps + 1 if gain < negligible else 0
        # Along a weak ridge, steps that gain little can still go far.
        self.measured_age += self.method.adaptive or not self.concave
        far = gain > 0.1 + len(after.x) * self.settings.tol or self.measured_age > 4
        if far or after.free.tobytes() != before.free.tobytes():
            self.measured = None
        self.method.observe(before, after, trial.length)
        self._arrive(after)
        self._record(trial.length)
        return True

    def _judge(self, stuck: bool) -> None:
        """Stops, or leaves the run better placed to go on."""
        tol, m, adaptive = self.settings.tol, len(self.start), self.method.adaptive
        self.idle_steps = 0
        if (stuck or self.examinations) and self._meet_noise():
            return
        # While the scores still agree on a direction, the maximum may lie at infinity.
        settled = self._criterion(papers_matrix(self.problem, self.point)) < max(0.3 / m, tol)
        fresh = self.measured is None or stuck
        if fresh and not self._examine(settled, stuck):
            return
        assert self.measured is not None
        by_hessian = self._criterion(self.measured)
        if adaptive:
            # With the Hessian known a further step is cheap, so aim at tol in every direction.
            may_step = fresh and not stuck and tol < 0.01 and not self._out_of_iterations()
            close = by_hessian < (tol / m if may_step else tol)
            done = close and (settled or stuck or by_hessian < 1e-6 * tol)
            self.criterion, self.metric = by_hessian, self.measured
        else:
            # The method's own rule decides, unless the Hessian shows it to be far too hopeful.
            done = by_hessian < (tol if stuck else 10 * tol)
            if done and self.criterion >= tol:
                self.criterion = by_hessian
        if done and self.concave:
            raise self._converged()
        if stuck and not self._sharpen() and (not adaptive or self.examinations > 3):
            raise self._stalled()

    def _examine(self, settled: bool, stuck: bool) -> bool:
        """True once the Hessian of a proper hill is measured; False if a higher point was found."""
        if not stuck and self.point.value < self.known_higher:
            return False
        self.examinations += 1
        if self.examinations > MOST_EXAMINATIONS:
            raise self._stalled()
        examiner = Examiner(self.problem, self.point, self.start, self.settings.tol)
        verdict = examiner.examine(self.metric, settled)
        if verdict.problem or (verdict.higher and stuck and not self.method.adaptive):
            raise Stop("failed", verdict.problem or SADDLE)
        if verdict.higher:
            # The other methods must get there by their own steps.
            self.escape = verdict.higher if self.method.adaptive else None
            self.known_higher = -math.inf if self.method.adaptive else verdict.higher.value
            self.measured = None
            return False
        if verdict.curvature is None:
            raise self._stalled()
        self.measured, self.measured_age, self.concave = verdict.curvature, 0, verdict.concave
        self.method.adopt(verdict.curvature)
        return True

    def _out_of_iterations(self) -> bool:
        limit = self.settings.max_iter
        return len(self.history) > (DEFAULT_ITERATIONS if limit is None else limit)

    def _converged(self) -> Stop:
        chart = self.problem.chart
        bound = np.array(chart.names)[chart.at_bound(self.point.x)]
        return Stop(
            "converged", "converged" + (f", at a bound: {listing(bound)}" if len(bound) else "")
        )

    def _stalled(self) -> Stop:
        return Stop("failed", stall_reason(self.problem, self.point, self._step(), self.criterion))

    def _limit_reason(self) -> str:
        if self.settings.max_iter is None:
            examiner = Examiner(self.problem, self.point, self.start, self.settings.tol)
            verdict = examiner.run_off(self.point.information)
            if verdict and verdict.problem:
                return verdict.problem
        other = "" if self.method.adaptive else ", or use method='auto'"
        return (
            f"reached the iteration limit, max_iter={len(self.history) - 1}, with the criterion at "
            f"{self.criterion:.2g}. Raise the limit or start from these values{other}"
        )

    def _entry(self, iteration: int, step_length: float) -> Iteration:
        problem, point = self.problem, self.point
        penalty = problem.penalty_at(problem.chart.params(point.x)) if problem.penalty else 0.0
        return Iteration(
            iteration,
            frozen(problem.chart.report(point.x)),
            point.value + penalty + problem.objective.constant,
            self.criterion,
            step_length,
            problem.objective.n_eval,
        )

    def _record(self, step_length: float) -> None:
        entry = self._entry(len(self.history), step_length)
        self.history.append(entry)
        if not step_length:
            return
        self.progress.update(loglike=entry.loglike, criterion=entry.criterion)
        try:
            stop = self.settings.callback and self.settings.callback(entry)
        except StopIteration:
            stop = True
        if stop:
            raise Stop("stopped", "stopped by the callback")
