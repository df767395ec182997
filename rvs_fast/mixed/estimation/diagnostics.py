"""The record of how a fit ran."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.mixed.estimation.options import FitOptions
from rvs_fast.mixed.likelihood.objective import MixedObjective
from rvs_fast.mixed.likelihood.propagated import PropagatedObjective


class Passes(NamedTuple):
    """A fit's evaluations over its subjects, by kind.

    Attributes
    ----------
    closed_form : int
        Those that need no integral.
    propagation : int
        Those by expectation propagation.
    integration : int
        Those by the planned rules and lattices.
    planning : int
        Those that choose each subject's rule or lattice.
    correction : int
        Those that measure what finer integrals add.
    """

    closed_form: int = 0
    propagation: int = 0
    integration: int = 0
    planning: int = 0
    correction: int = 0


@dataclass(frozen=True)
class Diagnostics:
    """How a fit ran.

    Attributes
    ----------
    objective : str
        How the likelihood at the estimates was computed: "closed form", "expectation
        propagation", "exact integrals" or "quadrature".
    step : str
        What turned the score into a step: "newton", "scoring", or the method that was asked for.
    passes : Passes
        The evaluations of the whole fit, which add up to `n_eval`.
    subjects_integrated : int
        How many subjects count by their exact integrals, with frequency weights as copies.
    fallback : str or None
        Why the fast pass was given up or checked, or the fit was repeated with finer integrals.

    In a fit that was saved before these were kept, `objective` and `step` are "not recorded".
    """

    objective: str = "not recorded"
    step: str = "not recorded"
    passes: Passes = field(default_factory=Passes)
    subjects_integrated: int = 0
    fallback: str | None = None

    @classmethod
    def of(cls, outcome: Outcome, options: FitOptions) -> "Diagnostics":
        objective = outcome.problem.objective
        assert isinstance(objective, MixedObjective)
        step = options.method
        if isinstance(objective, PropagatedObjective):
            step = "newton"
        elif step == "auto" and options.analytic:
            step = "scoring"
        passes = Passes(**{str(kind): count for kind, count in objective.options.passes.items()})
        return cls(objective.name, step, passes, round(objective.n_integrated), outcome.fallback)
