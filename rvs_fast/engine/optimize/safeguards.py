"""Questions about a run that the loop itself never asks."""

import math

import numpy as np

from rvs_fast.engine.objectives.base import Stencil
from rvs_fast.engine.objectives.problem import Point, Problem, rounding
from rvs_fast.engine.optimize.driver import Iterate
from rvs_fast.support.linalg import is_definite

POOR_GAIN = 0.02  # of what the slope promised; a smooth function gives about a half
PROBE_INTERVAL = 4  # steps between searches for noise, which cost four evaluations
LONG_RUN = 32  # steps after which a crawl is worth a search too
# Third and fourth differences of the changes over one to four steps, scaled to the noise's sd.
HIGH_ORDERS = np.array([[3, -3, 1, 0], [-4, 6, -4, 1]]) / np.sqrt([[20], [70]])
HARMFUL_SHARE = 5e-4  # of a first difference; less leaves the scores good to three digits
NOISE_RANGE = (1e-7, 0.1)  # in the total: less is harmless, and more is a jump and not noise
CRAWLING, NEAR = 0.01, 0.01  # a share of a step; a criterion that calls for the final precision
PLATEAU = 0.01  # information on a unit change in a model's standardised fixed effects
IDLE_STEPS = 3  # one or two may be a bound being met
IDLE_GAIN = 1e-4  # as a share of tol, which is itself about the gain of a last step


class Precision:
    """Is the function computed finely enough for this stage of the run? On a plateau the last
    digits are dear and most often in vain, so they wait until it is known to have a top."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol, self.may_wait = problem, tol, True

    def waits(self, point: Point) -> bool:
        if not (self.may_wait and point.is_modelled):
            return False
        linear = point.free & (np.arange(len(point.x)) < self.problem.coordinates.n_linear)
        return not is_definite(point.information - PLATEAU * np.eye(len(linear)), linear, 0.0)

    def is_raised(self, step: Iterate) -> bool:
        params = self.problem.coordinates.params(step.point.x)
        # Scores that disagree with the values cut steps short, however far off the top is.
        criterion = min(step.criterion, NEAR) if 0 < step.length < CRAWLING else step.criterion
        least = NEAR * self.waits(step.point)
        return self.problem.objective.refine(params, max(criterion, least), max(self.tol, least))

    def is_sharpened(self, point: Point) -> bool:
        """Raises the precision for a run that is stuck; False once there is nothing left to try."""
        objective, params = self.problem.objective, self.problem.coordinates.params(point.x)
        if objective.refine(params, 0.0, self.tol) or objective.tighten(params):
            return True
        return not objective.has_scores and self.problem.differencer.centre()


class Noise:
    """Does numerical noise spoil the differences? If so, their steps are lengthened."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.steps, self.probed_at = problem, 0, -PROBE_INTERVAL
        self.before: Point | None = None

    def is_suspected(self, step: Iterate) -> bool:
        before, self.before = self.before, step.point
        if before is None or not step.length:
            return False
        self.steps += 1
        promised = before.gradient @ (step.point.x - before.x) / step.length
        poor = step.point.value - before.value < POOR_GAIN * promised
        return self.steps >= self.probed_at + (PROBE_INTERVAL if poor else LONG_RUN)

    def is_found(self, point: Point) -> bool:
        problem, differencer, x = self.problem, self.problem.differencer, point.x
        if problem.objective.has_scores or problem.objective.is_smooth:
            return False
        self.probed_at = self.steps
        step = differencer.axes.sum(axis=1) / math.sqrt(len(x))
        for other in (-1, 0):  # where a bound is in the way, turn back or else stand still
            step = np.where(x + 4 * step == problem.clip(x + 4 * step), step, other * step)
        points = np.array([[problem.coordinates.params(x + k * step) for k in range(1, 5)]])
        stencil = Stencil(problem.coordinates.params(x), points, np.ones((1, 4)))
        found = problem.objective.differences(stencil)
        third, fourth = np.sqrt(np.abs((HIGH_ORDERS @ found.outer * HIGH_ORDERS).sum(axis=1)))
        # A smooth function's differences shrink with their order; noise's do not.
        if not max(third / 2, HARMFUL_SHARE * np.sqrt(found.outer[0, 0])) < fourth < 2 * third:
            return False
        # Errors that the subjects share add up in full.
        noise = max(fourth, np.abs(HIGH_ORDERS @ found.score).mean())
        if not 3 * differencer.noise + NOISE_RANGE[0] < noise < NOISE_RANGE[1]:
            return False
        differencer.allow_for(noise)
        return True


class Headway:
    """Do the steps still gain?"""

    def __init__(self, tol: float) -> None:
        self.tol, self.value, self.idle = tol, -math.inf, 0

    def is_lost(self, step: Iterate) -> bool:
        gain, self.value = step.point.value - self.value, step.point.value
        if step.length:
            small = gain < max(IDLE_GAIN * self.tol, rounding(self.value))
            self.idle = self.idle % IDLE_STEPS + 1 if small else 0
        return bool(step.length) and self.idle == IDLE_STEPS
