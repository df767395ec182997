"""A run's settings, its history and its outcome."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rvs_fast.engine.objectives.problem import Point, Problem
from rvs_fast.engine.optimize.curvature import Curvature
from rvs_fast.engine.optimize.driver import Iterate
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import Floats, as_count, frozen
from rvs_fast.support.progress import Progress

DEFAULT_ITERATIONS = 1000  # several times what the hardest of NIST's regressions needs

Status = Literal["converged", "limit", "stopped", "failed"]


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
    """What the caller asked of a run, as in `maximize`."""

    tol: float = 1e-4
    max_iter: int | None = None
    callback: Callable[[Iteration], object] | None = None
    progress: bool | None = False

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, int | float | np.number) and 0 < self.tol < math.inf):
            raise InputError(f"tol must be a positive number, not {self.tol!r}")
        if self.max_iter is not None:
            as_count(self.max_iter, "max_iter", 0)
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument")


class Outcome(NamedTuple):
    """Where a run ended, and with what verdict."""

    problem: Problem
    point: Point
    metric: Floats  # the best estimate of the curvature there
    status: Status
    message: str
    history: tuple[Iteration, ...]
    hessian: Curvature | None = None  # if the proof measured one here, with its error
    fallback: str | None = None  # why a faster run was given up for this one
    shortfall: str | None = None  # how a check after the run found it less accurate than stated


class Journal:
    """Keeps a run's history, shows its progress and calls its callback.

    `earlier` continues a run, whose last entry this run's start replaces.
    """

    def __init__(self, problem: Problem, settings: Settings, earlier: tuple[Iteration, ...]):
        self.problem, self.settings, self.entries = problem, settings, list(earlier)
        self.progress = Progress(settings.progress, "maximizing", "it")
        self.last: Iterate | None = None

    @property
    def is_full(self) -> bool:
        limit = self.settings.max_iter
        return len(self.entries) > (DEFAULT_ITERATIONS if limit is None else limit)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Shows progress, and attaches the last iterate to a KeyboardInterrupt."""
        try:
            with np.errstate(all="ignore"), self.progress:
                yield
        except KeyboardInterrupt as interrupt:
            if self.last is not None:
                interrupt.__dict__["outcome"] = self.close("stopped", "interrupted")
            raise

    def record(self, step: Iterate) -> bool:
        """True if the callback asks to stop. A point that was evaluated again keeps its entry."""
        problem, x = self.problem, step.point.x
        self.last = step
        length, n_eval = step.length, problem.objective.n_eval
        if self.entries and not step.length:
            replaced = self.entries.pop()
            length, n_eval = replaced.step_length, replaced.n_eval
        loglike = step.point.value + problem.penalty_at(x) + problem.objective.constant
        params = frozen(problem.coordinates.report(x))
        entry = Iteration(len(self.entries), params, loglike, step.criterion, length, n_eval)
        self.entries.append(entry)
        if not step.length:
            return False
        self.progress.update(loglike=loglike, criterion=step.criterion)
        try:
            return bool(self.settings.callback and self.settings.callback(entry))
        except StopIteration:
            return True

    def close(self, status: Status, message: str, hessian: Curvature | None = None) -> Outcome:
        assert self.last is not None
        point, metric = self.last.point, self.last.metric
        return Outcome(self.problem, point, metric, status, message, tuple(self.entries), hessian)
