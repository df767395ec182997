"""The two small records from which an objective is built."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rvs_fast.support.arrays import Floats

PassKind = Literal["closed_form", "propagation", "integration", "planning", "correction"]


class ModelFacts(NamedTuple):
    """All that an objective needs to know of its model, beside the subjects themselves."""

    n_subjects: float  # with frequency weights, their sum
    n_fixed: int
    constant: float  # what standardising the data took from the log-likelihood
    is_sampled: bool  # the weights are a survey's
    is_censored: bool
    open_share: float  # of the rows: those that are censored on one side
    is_closed_form: bool  # it needs neither an integral nor a solver


@dataclass(frozen=True)
class ObjectiveOptions:
    """What one fit asks of its objectives, which all count their passes in one place."""

    threads: int = 1
    analytic: bool = True  # scores, and not differences
    reml: bool = False
    draws: Floats | None = None  # how often a bootstrap drew each subject
    # Added to the fixed effects' information under REML, so that held ones count for nothing.
    held_information: Floats | float = 0.0
    # Steps by which every rule or lattice is finer than its tolerance asks.
    extra_steps: int = 0
    passes: Counter[PassKind] = field(default_factory=Counter)
