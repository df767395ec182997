"""Keeps the subjects' integrals as precise as the stage of the run calls for."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rvs_fast.kernels import sums
from rvs_fast.mixed.likelihood.budget import ATTAINED, ErrorBudget
from rvs_fast.mixed.likelihood.correction import CORRECT_FROM, Correction
from rvs_fast.mixed.likelihood.evaluator import (
    Evaluator,
    Evaluators,
    QuadraturePlan,
    QuadraturePlans,
)
from rvs_fast.mixed.likelihood.facts import ModelFacts, PassKind
from rvs_fast.support.arrays import Floats
from rvs_fast.support.linalg import solve

# One subject's error on the lattice that the steps use. A correction makes up the rest once, where
# a finer lattice would cost at every step.
PLANNED_LATTICE = 0.02
# Scores leave out how the nodes follow the parameters, so they miss changes of about these sizes.
RULE_ROUGHNESS = 3e-7
LATTICE_ROUGHNESS = 2e-5
# The squared distance, in standard errors, over which the rules' error stays as it was measured.
# It grows as a high power of the variances, and at twice this distance has been five times as much.
RULE_ERROR_REACH = 0.4
# The same for a correction of lattices. Their curvature can be off by a tenth, so the maximum is
# then off by a tenth of its distance from the correction, whatever the size of the study.
LATTICE_REACH = 0.01
PROVISIONAL = 4  # times the usual tolerance, for a correction that only has to come within reach
# How often the tolerances may be tightened. Each time costs up to ten times the last with
# lattices, and far less with rules alone.
MOST_TIGHTENINGS_WITH_LATTICES = 3
MOST_TIGHTENINGS = 6
# Renewals of a correction. Most fits need one or two. Along a flat ridge each moves the maximum by
# only a part of a standard error, and four correlated effects have needed 16.
MOST_RENEWALS = 30
RECENT_PASSES = 4  # that are remembered; a line search's winner is among its last few trials


class Schedule(NamedTuple):
    """How a kind of model's precision rises on the way to the maximum."""

    coarse: float = 100.0  # tolerances far from it, as a multiple of the final ones
    near: float = 0.05  # the criterion below which the final tolerances apply, in a small study
    lattice: float = PLANNED_LATTICE
    rule_share: float = 1.0  # of the budget's tolerance for a rule
    # One subject's error on the lattice that corrects the score, if a score costs several values.
    # Independent errors of this size leave the estimates off by as much of a standard error,
    # however many there are. A finer lattice then corrects the value alone, once.
    score_lattice: float = 0.0
    # Where lattices stay as they were planned: whether those of one point have ceased to suit
    # another.
    has_outgrown: Callable[[Floats, Floats], bool] | None = None


class Pass(NamedTuple):
    """One evaluation over all subjects."""

    wanted: int
    totals: sums.Totals


class Integrals:
    """The sums over subjects, with the plans that they follow and the error that those leave.

    A plan fixes each subject's rule or lattice, so that between plans the likelihood is smooth. A
    run gets a coarse plan at its start, a fine one near the maximum, and last a correction for what
    the lattices miss. With no `schedule` there is no integral to plan.

    Attributes
    ----------
    error
        The integrals' own estimate of the error in the total.
    attainable
        The paper's e' G^-1 e / m, for the error e in the score: the least criterion that has a
        meaning.
    roughness
        As in an Objective.
    """

    def __init__(
        self,
        evaluators: Evaluators,
        facts: ModelFacts,
        schedule: Schedule | None,
        curvature: Callable[[sums.Totals], Floats],
        passes: Counter[PassKind],
    ) -> None:
        self.evaluators = evaluators
        self.schedule = schedule
        self.plans: QuadraturePlans = ()
        self.correction: Correction | None = None
        self.error = self.attainable = self.roughness = 0.0
        self._budget = ErrorBudget(facts.n_subjects, facts.open_share)
        self._n_fixed = facts.n_fixed
        self._curvature = curvature
        self._passes = passes
        self._kind: PassKind = "closed_form" if facts.is_closed_form else "integration"
        self._tightenings = self._renewals = 0
        self._tol = math.inf  # the run's, once it has said
        self._fine: sums.Totals | None = None  # at the latest fine plan
        self._is_value_rough = False  # the correction's lattices were only fine enough for a score
        self._score_tolerance = math.inf  # what the last correction's lattices needed
        self._is_provisional = False  # the correction is to be renewed at its own top
        self._recent: dict[bytes, Pass] = {}

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.evaluators = self.evaluators.derive(Evaluator.fork)
        twin._recent = dict(self._recent)
        return twin

    def count_passes(self, number: int) -> None:
        self._passes[self._kind] += number

    def totals_at(self, params: Floats, wanted: int) -> sums.Totals:
        key = params.tobytes()
        known = self._recent.get(key)
        if known is None or not sums.serves(known.wanted, wanted):
            self.count_passes(1)
            known = Pass(
                wanted, self.evaluators.add(Evaluator.evaluate, self.plans, params, wanted)
            )
            self._recent = dict([*self._recent.items(), (key, known)][-RECENT_PASSES:])
        return known.totals

    def value_afresh(self, params: Floats) -> float:
        """To the final tolerances, at a point that the present plans need not suit."""
        twin = self.fork()
        twin.plan(params, wanted=sums.VALUES)
        planned = twin.totals_at(params, sums.VALUES)
        if not planned.random_count:
            return planned.loglike
        self._passes["correction"] += 1
        tolerance = self._budget.lattice_tolerance(planned.random_count)
        added = twin.evaluators.add(Evaluator.correct, twin.plans, params, tolerance, sums.VALUES)
        return planned.loglike + added.loglike

    def distance(self, params: Floats, other: Floats) -> float:
        """Squared, in standard errors."""
        totals = self._fine or self.totals_at(params, sums.SCORE | sums.CURVATURE)
        move = params - other
        return float(move @ self._curvature(totals) @ move)

    def is_near(self, criterion: float, tol: float) -> bool:
        """Whether the run is near enough to its maximum for the final tolerances."""
        near = (self.schedule or Schedule()).near
        return criterion < max(near * self._budget.size_factor, tol)

    @property
    def planned_error(self) -> float:
        """The error before any correction, which is linear and so leaves the Hessian as it was."""
        return self._fine.error if self._fine else math.inf

    @property
    def _has_lattices(self) -> bool:
        return self._fine is not None and self._fine.random_count > 0

    def refine(self, params: Floats, criterion: float, tol: float) -> bool:
        """True if the function changed."""
        if self.schedule is None:
            return False
        self._tol = tol
        if criterion == math.inf:  # a run begins, as at each point of a profile
            self._renewals = 0
        is_very_near = criterion < max(CORRECT_FROM * self._budget.size_factor, tol)
        is_outgrown = self._is_outgrown(params)
        if self.correction:
            is_at_top = criterion < max(LATTICE_REACH / 4 / len(params), tol)
            return (is_at_top or is_outgrown) and self._renew(self.correction, params, tol)
        changed = False
        if self.is_near(criterion, tol) or is_outgrown:
            changed = self._keep_fine(params, tol, is_very_near)
        elif not self.plans:
            self.plan(params, self.schedule.coarse)
            changed = True
        if is_very_near and self._has_lattices:
            self._correct(params)
            changed = True
        return changed

    def _renew(self, correction: Correction, params: Floats, tol: float) -> bool:
        """Corrects again at the top of the corrected function, if that lies beyond its reach.

        A correction is only ever replaced, and never dropped. Otherwise a run could go back and
        forth between the tops of the rough function and the corrected one.
        """
        if not (self._is_stale(correction, params) or self._is_outgrown(params)):
            return False
        if self._renewals == MOST_RENEWALS:
            distance = self.distance(params, correction.params)
            self.attainable = max(self.attainable, distance / len(params))
            return False
        self._renewals += 1
        self._keep_fine(params, tol, is_very_near=True)
        if self._has_lattices:
            self._correct(params)
        return True

    def _is_stale(self, correction: Correction, params: Floats) -> bool:
        is_far = self.distance(params, correction.params) > LATTICE_REACH
        return is_far or self._is_provisional or correction.has_drifted(params)

    def _is_far_from_plan(self, params: Floats) -> bool:
        reach = self._budget.size_factor * len(params) / 2
        return self.distance(params, self.plans[-1].params) > reach

    def _is_outgrown(self, params: Floats) -> bool:
        """Whether the run has left behind lattices that do not follow it."""
        if not (self.schedule and self.schedule.has_outgrown and self._has_lattices):
            return False
        return self._is_far_from_plan(params) or self.schedule.has_outgrown(
            params, self.plans[-1].params
        )

    def _suits(self, fine: sums.Totals, params: Floats, is_very_near: bool) -> bool:
        """Whether the latest fine plan still serves at this point."""
        if self._is_far_from_plan(params) or self._is_outgrown(params):
            return False
        if not (is_very_near and fine.rule_error):
            return True
        reach = RULE_ERROR_REACH * self._budget.size_factor
        return self.distance(params, self.plans[-1].params) < reach

    def _keep_fine(self, params: Floats, tol: float, is_very_near: bool) -> bool:
        """Plans finely, unless that was done near enough to here."""
        if self._fine and self._suits(self._fine, params, is_very_near):
            return False
        self._plan_finely(params)
        while self.attainable > tol and self.tighten(params):
            pass
        return True

    def tighten(self, params: Floats) -> bool:
        """Plans anew, a step more finely. False if that would cost too much."""
        was_corrected = self.correction is not None
        most = MOST_TIGHTENINGS_WITH_LATTICES if was_corrected else MOST_TIGHTENINGS
        if self.schedule is None or self._tightenings >= most:
            return False
        if self._fine is not None:
            self._tightenings += 1
        self._plan_finely(params)
        if was_corrected:
            self._correct(params)
        return True

    def plan(self, params: Floats, looseness: float = 1.0, wanted: int = sums.FULL) -> None:
        """Plans every integral for this point, at a multiple of the final tolerance."""
        if self.schedule is None:
            return
        rule = max(self._budget.rule_tolerance * self.schedule.rule_share * looseness, 1e-12)
        lattice = self.schedule.lattice / 2 ** min(
            self._tightenings, MOST_TIGHTENINGS_WITH_LATTICES
        )
        self.plans += (QuadraturePlan(params, rule, lattice),)
        self._passes["planning"] += 1
        totals = self.evaluators.add(Evaluator.revise, self.plans, wanted)
        self._recent = {params.tobytes(): Pass(wanted, totals)}
        self.correction = None
        self.error = totals.error
        own = LATTICE_ROUGHNESS if totals.random_count else RULE_ROUGHNESS
        self.roughness = max(self.roughness, own)

    def _plan_finely(self, params: Floats) -> None:
        self.plan(params, 0.1**self._tightenings, sums.FULL | sums.SCORE_ERROR)
        totals = self.totals_at(params, sums.FULL)
        if np.isfinite(totals.matrices).all():
            self._fine = totals
            self.attainable = self._criterion_of(totals.score_error)

    def _criterion_of(self, score_error: Floats) -> float:
        assert self._fine is not None
        step = solve(self._curvature(self._fine), score_error)
        return float(score_error @ step) / len(step)

    def _correct(self, params: Floats) -> None:
        """By the roughest lattices that leave the score accurate enough."""
        assert self._fine is not None and self.schedule is not None
        final = self._budget.lattice_tolerance(self._fine.random_count)
        tolerance = max(final, min(self.schedule.score_lattice, self._score_tolerance))
        self._is_provisional = tolerance > final and not self._renewals and self._moves_far(params)
        if not self._is_provisional:
            self._correct_by(params, tolerance)
            while tolerance > final and self.attainable > ATTAINED * self._tol:
                tolerance = max(final, tolerance / 2)
                self._correct_by(params, tolerance)
            self._score_tolerance = tolerance
        self._is_value_rough = tolerance > final

    def _moves_far(self, params: Floats) -> bool:
        """Corrects roughly. True if that moves the maximum so far that a finer correction here
        would have to be made again there."""
        assert self.schedule is not None
        self._correct_by(params, PROVISIONAL * self.schedule.score_lattice)
        assert self.correction is not None
        return self._criterion_of(self.correction.slope) * len(params) > LATTICE_REACH

    def _correct_by(self, params: Floats, tolerance: float) -> None:
        fine = self._fine
        assert fine is not None
        self._passes["correction"] += 1
        tolerance /= 1.5**self._tightenings
        added = self.evaluators.add(Evaluator.correct, self.plans, params, tolerance)
        if not (math.isfinite(added.loglike) and np.isfinite(added.score).all()):
            self.correction = Correction(params, 0.0, np.zeros_like(params), self._n_fixed)
            return
        self.correction = Correction(params, added.loglike, added.score, self._n_fixed)
        self.error = fine.rule_error + math.sqrt(added.squared_error)
        # What is left of the scores' error shrinks as the value's does.
        shrinkage = added.squared_error / max(fine.squared_error, 1e-300)
        self.attainable = self._criterion_of(fine.score_error)
        self.attainable += shrinkage * self._criterion_of(added.score)

    def correct_value(self, params: Floats) -> float:
        """Shifts the function to its value by the finest lattices, and returns the shift."""
        if not (self._is_value_rough and self.correction and self._fine):
            return 0.0
        self._is_value_rough = False
        self._passes["correction"] += 1
        tolerance = self._budget.lattice_tolerance(self._fine.random_count)
        added = self.evaluators.add(Evaluator.correct, self.plans, params, tolerance, sums.VALUES)
        if not math.isfinite(added.loglike):
            return 0.0
        shift = added.loglike - self.correction.at(params)[0]
        self.correction = self.correction._replace(value=self.correction.value + shift)
        self.error = self._fine.rule_error + math.sqrt(added.squared_error)
        return shift

    def shortfall(self, tol: float) -> str | None:
        """None for a run that never came near its maximum, whose verdict says more."""
        if self._fine is None:
            return None
        return self._budget.shortfall(self.error, self.attainable, tol)
