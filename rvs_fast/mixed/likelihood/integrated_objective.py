"""The objectives of nonlinear and generalised models."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from rvs_fast.engine.objectives.base import Hessian
from rvs_fast.engine.objectives.partitions import Partitions
from rvs_fast.mixed.likelihood.budget import STATED_VALUE
from rvs_fast.mixed.likelihood.completion import completed
from rvs_fast.mixed.likelihood.evaluator import Evaluators
from rvs_fast.mixed.likelihood.exact import ExactObjective
from rvs_fast.mixed.likelihood.facts import ModelFacts, ObjectiveOptions
from rvs_fast.mixed.likelihood.integrals import Schedule
from rvs_fast.mixed.likelihood.integrated_evaluator import IntegratedEvaluator, effects_root
from rvs_fast.mixed.parameters.layout import Layout
from rvs_fast.mixed.structures.base import COVARIANCE, VARIANCE
from rvs_fast.support.arrays import Floats, Mask
from rvs_fast.support.linalg import is_definite, solve

# A solver's steps jump with the parameters. So differences need a step of this many standard
# errors, and a gain below the roughness may be no gain.
SOLVER_STEP = 0.03
SOLVER_ROUGHNESS = 3e-5
# The number of steps towards a subject's mode jumps too, with a tenth of the effect.
MODE_STEP = 3e-3
MODE_ROUGHNESS = 3e-6
# The longest step, in moderate changes of a parameter. Beyond lie plateaus, and stiff equations.
LONGEST_MOVE = 2.0
# Far from the maximum, the cheapest rule serves unchecked. Its score is not quite its slope, so
# the final rules take over early.
SCHEDULE = Schedule(coarse=math.inf, near=0.05, lattice=0.007, score_lattice=0.01)
# For Louis's identity, one subject's lattice may be off by this times the root of the number of
# subjects, up to this many. Their errors are independent, and the Hessian's stays near 1%.
LOUIS_TOLERANCE = 1e-3
LOUIS_SUBJECTS = 400
# The least share of the complete data's information that the rows must hold, for that identity.
# The nodes' error in it is magnified by the inverse of this share.
LEAST_OBSERVED = 0.02
# A plan is outgrown once an effect's deviation has shrunk by this factor, which magnifies a
# lattice's error in the score as much. A variance this small is always planned for as zero.
MOST_SHRUNK = 2.5
WEAK_VARIANCE = 1e-7
# A variance on the link's scale. Below it, rows near a subject's threshold are still so uncertain
# that the likelihood cannot have levelled off.
STEEP_VARIANCE = 25
MAGNIFICATIONS = (3, 10)  # of the linear predictor, by which a likelihood's way out is followed


class IntegratedObjective(ExactObjective):
    """The sum over subjects of log integral N(b; 0, D) prod_j f(y_j | b) db, by adaptive rules."""

    information_step = SOLVER_STEP

    def __init__(
        self, evaluators: Evaluators, facts: ModelFacts, options: ObjectiveOptions, layout: Layout
    ) -> None:
        schedule = SCHEDULE._replace(has_outgrown=partial(_has_outgrown, layout))
        super().__init__(evaluators, facts, options, schedule if layout.n_random else None)
        self.layout = layout

    @property
    def name(self) -> str:
        return "quadrature" if self.integrals.schedule else "closed form"


class GeneralizedObjective(IntegratedObjective):
    """The same, for a linear predictor. Its Hessian comes from differences of its scores."""

    @property
    def planned_error(self) -> float:
        return self.integrals.planned_error

    def is_level_outwards(self, params: Floats) -> bool:
        """Magnifies the linear predictor, random effects and all.

        In the limit each response is fixed by its subject's effects. If the data allow that, the
        likelihood has a limit there, which may be as high as any maximum.
        """
        kinds = np.array(self.layout.kinds)
        if not params[kinds == VARIANCE].max(initial=0) > STEEP_VARIANCE:
            return False
        powers = np.where(np.isin(kinds, (VARIANCE, COVARIANCE)), 2, 1)
        highest = self.integrals.value_afresh(params)
        for factor in MAGNIFICATIONS:
            value = self.integrals.value_afresh(params * factor**powers)
            if not value > highest - STATED_VALUE:
                return False
            highest = max(highest, value)
        return True


class NonlinearObjective(IntegratedObjective):
    """The same, for a mean that is not linear in its parameters."""

    differences_its_scores = False

    def hessian(self, params: Floats, neighbours: Callable[[Mask], Floats]) -> Hessian | None:
        """By Louis's identity, and by differences in the parameters that it leaves out.

        None where the rows say too little of some effect. The identity's two terms then nearly
        cancel, and so magnify the nodes' error.
        """
        if not (self.integrals.schedule and self.has_scores):
            return None
        evaluators = cast(Partitions[IntegratedEvaluator], self.integrals.evaluators)
        self.integrals.count_passes(1)
        tolerance = LOUIS_TOLERANCE * math.sqrt(min(self.n_subjects, LOUIS_SUBJECTS))
        found = evaluators.add(IntegratedEvaluator.louis, self.integrals.plans, params, tolerance)
        is_known = np.all(evaluators.gather(IntegratedEvaluator.covered_by_louis), axis=0)
        if not is_definite(found.information - LEAST_OBSERVED * found.complete, is_known):
            return None
        here = self.scores(params)
        assert here.curvature is not None
        assumed = np.where(np.outer(is_known, is_known), found.information, here.curvature)
        points = neighbours(~is_known)
        falls = here.score - np.reshape([self.gradient(there) for there in points], points.shape)
        whole = completed(assumed, is_known, points - params, falls)
        return Hessian(whole.matrix, whole.error_in(whole.matrix))

    def for_steps(self, curvature: Floats, gradient: Floats, variances: Floats) -> Floats:
        """Damps the curvature until no parameter moves far."""
        reach = LONGEST_MOVE * np.maximum(variances, 1)
        damping = np.diag(1e-3 * np.abs(gradient * reach).max() / reach**2)
        damped = curvature
        for _ in range(8):
            if (np.abs(solve(damped, gradient)) <= reach).all():
                break
            damped = curvature + damping
            damping *= 3
        return damped


def _has_outgrown(layout: Layout, params: Floats, planned: Floats) -> bool:
    """Whether the variance of some effect, given those before it, has shrunk far below the plan's.

    A lattice's error in the score grows as such a variance shrinks, unless it was planned for that.
    """
    now, then = (effects_root(layout.effects_cov(at), WEAK_VARIANCE) for at in (params, planned))
    return bool((now.diagonal() < then.diagonal() / MOST_SHRUNK).any())
