"""What a family must say of itself, beside the kernel's log-density."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, ndtr

from rvs_fast.data.rows import Rows
from rvs_fast.mixed.structures.base import Structure
from rvs_fast.support.arrays import Floats, Integers

SLOTS = 3  # parameters of its own that one row may depend on
LINK_CODES = {"probit": 0, "logit": 1, "cloglog": 2, "student": 3}
INVERSE_LINKS = {
    "identity": lambda values: values,
    "log": np.exp,
    "logit": expit,
    "probit": ndtr,
    "cloglog": lambda values: -np.expm1(-np.exp(values)),
}


@dataclass(frozen=True)
class Family(ABC):
    """`own` is its parameters, and `means` has a row for each of `rows`, on the link's scale."""

    link: str
    kernel: ClassVar[str]
    is_discrete: ClassVar[bool] = True

    @property
    def code(self) -> int:
        return LINK_CODES.get(self.link, 0)

    @property
    def parts(self) -> Structure | None:
        """The family's own parameters."""
        return None

    def places(self, rows: Rows) -> Integers:
        """Each row's parameters among those, and -1 in the slots that it does not use."""
        return np.full((len(rows.subject), SLOTS), -1)

    def trials(self, rows: Rows) -> Floats:
        return np.ones(len(rows.subject))

    def extremes(self, rows: Rows) -> tuple[Any, Any]:
        """The least and the greatest response that each row can have."""
        return 0, np.inf

    def centre(self, params: Floats) -> float:
        """A middling value of the linear predictor, given all the model's parameters."""
        return 0.0

    def table(self, own: Floats) -> Floats:
        """Whatever the kernel wants computed once for all rows."""
        return np.zeros(1)

    def tally(self, rows: Rows) -> Floats:
        """Counts that `start` needs, which shards add up."""
        return np.empty(0)

    def start(self, tally: Floats) -> Floats:
        """Standard parameters. Raises if the data cannot bear them."""
        return np.empty(0)

    def mean(self, own: Floats, values: Floats) -> Floats:
        return INVERSE_LINKS[self.link](values)

    def mean_shifts(self, own: Floats, values: Floats) -> Floats:
        """The change on the link's scale that a change in each of its parameters amounts to."""
        return np.zeros((len(values), len(own)))

    @abstractmethod
    def cdf(self, own: Floats, rows: Rows, means: Floats, limits: Floats, strict: bool) -> Floats:
        """The chance of a response below its row's limit, or unless `strict` at it."""

    @abstractmethod
    def draw(self, own: Floats, rows: Rows, means: Floats, rng: np.random.Generator) -> Floats: ...

    def quantile(self, own: Floats, rows: Rows, means: Floats, shares: Floats) -> Floats:
        """The response at these shares of its distribution; needed only where it may be
        censored."""
        return means * np.nan


class FamilyParts(Structure):
    """A family's parameters, which are no part of a normal covariance."""

    def start(self, spread: Any, share: float) -> Floats:
        return np.zeros(len(self.parameters))

    def covariance(
        self, params: Floats, rows: Rows, j: Integers, k: Integers
    ) -> tuple[Floats, Floats]:
        return np.zeros(len(j)), np.zeros((len(j), len(params)))

    def draw(self, params: Floats, rows: Rows, rng: np.random.Generator) -> Floats:
        return np.zeros(len(rows.subject))
