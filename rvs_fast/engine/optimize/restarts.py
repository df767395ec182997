"""Could another run get further? Other coordinates, other paths and other starts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rvs_fast.engine.objectives.problem import Problem
from rvs_fast.engine.optimize.ascent import Ascent
from rvs_fast.engine.optimize.journal import Iteration, Outcome, Settings
from rvs_fast.engine.optimize.methods import Method
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import Floats

MOST_REBASES = 12
SAME_HEIGHT = 3e-3  # in log-likelihood: what the stopping rule and the integrals leave open
SAME_PLACE = 0.25  # a squared distance in standard errors
AFFORDABLE = 15  # parameters, for paths that the caller did not ask for
SPREADS = (0.3, 1.0, 3.0)  # of new starts, in turn: near ones are likelier to be feasible
MOST_DRAWS = 30  # for one start at which the likelihood is finite


def climb(
    problem: Problem,
    make_method: Callable[[], Method],
    settings: Settings,
    start: Floats,
    earlier: tuple[Iteration, ...] = (),
) -> Outcome:
    """One run, and another from wherever the coordinates say that it could get further."""
    outcome = Ascent(problem, make_method(), settings, earlier).run(start)
    settled: Outcome | None = None
    for _ in range(MOST_REBASES):
        problem, point, converged = *outcome[:2], outcome.status == "converged"
        repeated = settled and converged and point.value < settled.point.value + SAME_HEIGHT / 3
        if repeated or outcome.status not in ("converged", "failed"):
            break
        settled = outcome if converged else settled
        with np.errstate(all="ignore"):
            offer = problem.coordinates.rebase(point.x, converged, problem.full_score)
            if offer is None:
                break
            moved, x = problem.reparametrized(offer[0]), offer[1]
            value = moved.value(x)
            if not (value > point.value - SAME_HEIGHT and moved.point(x, value).finite):
                break
        outcome = Ascent(moved, make_method(), settings, outcome.history).run(x)
    return better(settled, outcome) if settled and outcome.status == "failed" else outcome


def better(first: Outcome, second: Outcome) -> Outcome:
    """The higher; at the same height, one that converged."""
    gain = second.point.value - first.point.value
    if abs(gain) > SAME_HEIGHT:
        return second if gain > 0 else first
    return second if second.status == "converged" != first.status else first


def second_opinions(outcome: Outcome, method: Method, settings: Settings, start: Floats) -> Outcome:
    """A dead end may be the path's fault, so try the method's other paths."""
    dead_ends = ("failed",) if settings.max_iter is not None else ("failed", "limit")
    for other, steps in method.other_paths(start) if len(start) <= AFFORDABLE else ():
        if outcome.status not in dead_ends:
            break
        limited = replace(settings, max_iter=min(settings.max_iter or steps, steps), callback=None)
        tried = Ascent(
            outcome.problem.reparametrized(outcome.problem.coordinates), other, limited
        ).run(start)
        if tried.status == "converged" and tried.point.value > outcome.point.value + SAME_HEIGHT:
            outcome = tried
    return outcome


def dispersed_runs(
    first: Outcome, run: Callable[[Floats], Outcome], start: Floats, count: int, seed: int
) -> list[Outcome]:
    """Starts scatter on the scale of the given one and of the first run's journey."""
    problem, rng, outcomes = first.problem, np.random.default_rng(seed), [first]
    end = first.point.x if first.status == "converged" else start
    scales = np.maximum(np.abs(start), np.abs(end - start))
    scales = np.where(scales > 0, scales, 1.0)
    for attempt in range(count):
        for draw in range(MOST_DRAWS):
            noise = SPREADS[attempt % len(SPREADS)] * 0.9**draw * rng.normal(size=len(start))
            # Scales and rates keep their sign in every other start.
            x = start + scales * noise
            x = np.where(start != 0, start * np.exp(noise), x) if attempt % 2 else x
            inside = problem.clip(x)
            try:
                outcomes.append(run(problem.clip(inside + rng.random(len(x)) * (inside - x))))
                break
            except InputError:  # the likelihood or its scores are not finite there
                continue
        if outcomes[-1].status == "stopped":
            break
    return outcomes


def distinct_maxima(outcomes: list[Outcome]) -> list[list[Outcome]]:
    """The converged runs, grouped by where they ended, highest first."""
    groups: list[list[Outcome]] = []
    for outcome in sorted(outcomes, key=lambda outcome: -outcome.point.value):
        if outcome.status == "converged":
            moves = ((group, outcome.point.x - group[0].point.x) for group in groups)
            near = (group for group, move in moves if move @ group[0].metric @ move < SAME_PLACE)
            if (group := next(near, None)) is None:
                groups.append(group := [])
            group.append(outcome)
    return groups
