"""The one line search, shared by every method."""

import math
from typing import NamedTuple

from rvs_fast.arrays import Floats
from rvs_fast.optimize.problem import Point, Problem

MOST_TRIALS = 40


class Trial(NamedTuple):
    length: float
    x: Floats
    value: float


def line_search(problem: Problem, point: Point, step: Floats, polish: bool) -> Trial | None:
    """Takes the full step if it gains. With `polish`, also stretches or trims a poor one."""
    slope = float(point.gradient @ step)
    noise = problem.resolution(point.value)

    def attempt(length: float) -> Trial:
        # A hair further, so that rounding cannot leave a step aimed at a bound just short of it.
        x = problem.clip(point.x + (length * (1 + 1e-14)) * step)
        return Trial(length, x, problem.value(x))

    if not 0 < slope < math.inf:
        return None
    best, beyond = attempt(1.0), None
    if slope < 10 * noise:
        return best if best.value >= point.value - noise else None
    for failures in range(MOST_TRIALS):
        if best.value > point.value:
            break
        if slope * best.length < 10 * noise:
            return None
        # Each failure in a row allows a deeper cut: a step can be too long by many powers of ten.
        deepest = 10.0 ** -min(1 + failures // 2, 6)
        share = min(max(_peak_share(point, slope, best), deepest), 0.5)
        best, beyond = attempt(share * best.length), best
    else:
        return None
    if not polish:
        return best

    # Another value is worth more when the gradient that follows costs m of them.
    eager = not problem.objective.has_scores
    before = Trial(0.0, point.x, point.value)
    share = _peak_share(point, slope, best)
    if share > (1.25 if eager else 2.0):
        factor = min(max(share, 1.5), 8.0) if best.value - point.value < 10 else 2.0
        for _ in range(MOST_TRIALS):
            length = factor * best.length
            if beyond is not None and length > 0.7 * beyond.length:
                break
            trial = attempt(length)
            if not trial.value > best.value + noise:
                beyond = trial
                break
            before, best = best, trial
            share = _peak_share(point, slope, best)
            if share < 1.25 and best.value - point.value < 10:
                break
            factor = min(max(share, 2.0), 8.0)
        if beyond is None or not eager:
            return best
        length = _vertex(before, best, beyond)
    else:
        length = share * best.length if share < (0.75 if eager else 0.55) else best.length
    if abs(length / best.length - 1) > 0.1:
        return max(best, attempt(length), key=lambda trial: trial.value)
    return best


def _peak_share(point: Point, slope: float, trial: Trial) -> float:
    """Where the parabola through the start's slope and the trial peaks, as a share of the trial."""
    shortfall = 1 - (trial.value - point.value) / (slope * trial.length)
    return 0.5 / shortfall if shortfall > 0 else math.inf


def _vertex(before: Trial, best: Trial, beyond: Trial) -> float:
    left, right = best.length - before.length, beyond.length - best.length
    rise, fall = (best.value - before.value) / left, (best.value - beyond.value) / right
    if not 0 < rise + fall < math.inf:
        return best.length
    return best.length + (rise * right - fall * left) / (2 * (rise + fall))
