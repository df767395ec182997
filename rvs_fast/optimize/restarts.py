"""Further runs of the driver, where one run may not have gone as far as it could."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rvs_fast.arrays import Floats
from rvs_fast.optimize.driver import Driver, Outcome, Settings
from rvs_fast.optimize.methods import Marquardt, Method
from rvs_fast.optimize.problem import Problem

MOST_REBASES = 12


def climb(
    problem: Problem, make_method: Callable[[], Method], settings: Settings, start: Floats
) -> Outcome:
    """Runs the driver, and again from wherever the chart says that it could get further."""
    outcome = Driver(problem, make_method(), settings).run(start)
    settled: Outcome | None = None
    for _ in range(MOST_REBASES):
        if outcome.status not in ("converged", "failed"):
            break
        problem, converged = outcome.problem, outcome.status == "converged"
        if settled and converged and outcome.point.value < settled.point.value + 1e-3:
            break
        settled = outcome if converged else settled
        with np.errstate(all="ignore"):
            offer = problem.chart.rebase(outcome.point.x, converged, problem.full_score)
        if offer is None:
            break
        moved = Problem(problem.objective, offer[0], problem.penalty)
        with np.errstate(all="ignore"):
            value = moved.value(offer[1])
            if not (value > outcome.point.value - 3e-3 and moved.point(offer[1], value).finite):
                break
        outcome = Driver(moved, make_method(), settings, outcome.history).run(offer[1])
    if settled and outcome.status == "failed" and outcome.point.value < settled.point.value + 3e-3:
        return settled
    return outcome


def second_opinion(failed: Outcome, settings: Settings, start: Floats) -> Outcome:
    """A dead end may be the path's fault, so try Newton's path, where that is affordable."""
    if failed.status != "failed" or len(start) > 15:
        return failed
    first = failed.problem
    problem = Problem(first.objective, first.chart, first.penalty)
    limited = replace(settings, max_iter=min(settings.max_iter or 60, 60), callback=None)
    other = Driver(problem, Marquardt(), limited).run(start)
    better = other.status == "converged" and other.point.value > failed.point.value + 0.01
    return other if better else failed
