"""What the objectives of mixed models share."""

import math
from abc import abstractmethod

from rvs_fast.engine.objectives.base import Objective
from rvs_fast.mixed.likelihood.budget import ErrorBudget
from rvs_fast.mixed.likelihood.correction import Correction
from rvs_fast.mixed.likelihood.facts import ModelFacts, ObjectiveOptions
from rvs_fast.mixed.likelihood.reml import RemlTerm
from rvs_fast.support.arrays import Floats

# In standard errors, for differences of the fixed effects' information where it is exact. Their
# error from rounding and that from truncation are then both near 1e-5.
EXACT_STEP = 1e-5


class MixedObjective(Objective):
    """A mixed model's log-likelihood in standard parameters, with REML's term if that is wanted."""

    always_centred = True
    is_smooth = True
    information_step: float  # in standard errors, for differences of `linear_information`
    # Its Hessian comes from the same rules and lattices as its steps, and so has their errors.
    differences_its_scores = True

    def __init__(self, facts: ModelFacts, options: ObjectiveOptions) -> None:
        self.facts = facts
        self.options = options
        self.budget = ErrorBudget(facts.n_subjects, facts.open_share)
        self.n_subjects = self.n_units = facts.n_subjects
        self.constant = facts.constant
        self.has_scores = options.analytic
        self.needs_sandwich = facts.is_sampled
        is_restricted = options.reml and facts.n_fixed > 0
        self.reml = RemlTerm(options.held_information, facts.n_subjects) if is_restricted else None

    @property
    def n_eval(self) -> int:
        return self.options.passes.total()

    @property
    def close_enough(self) -> float:
        return self.reml.reach if self.reml and self.facts.is_censored else math.inf

    @property
    @abstractmethod
    def name(self) -> str:
        """How the likelihood is computed, in the manual's words."""

    @property
    @abstractmethod
    def error(self) -> float:
        """An estimate of the error in the value, where it was last refined."""

    @property
    def planned_error(self) -> float:
        """The error in the value, before any correction, of integrals whose tolerances take no
        account of the Hessian."""
        return 0.0

    @property
    @abstractmethod
    def correction(self) -> Correction | None:
        """What finer integrals add to those that the steps use, once that has been measured."""

    @property
    @abstractmethod
    def n_integrated(self) -> float:
        """How many subjects count by their integrals."""

    @abstractmethod
    def shortfall(self, tol: float) -> str | None:
        """Says so if a run that came near its maximum lacked the accuracy that it needed."""

    @abstractmethod
    def linear_information(self, params: Floats) -> Floats:
        """Minus the Hessian in the fixed effects."""
