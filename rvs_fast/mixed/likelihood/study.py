"""Everything that a model knows of its data."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast.data.rows import Origin, Rows
from rvs_fast.engine.objectives.cluster import Shards
from rvs_fast.engine.objectives.partitions import Local, Partitions
from rvs_fast.errors import InputError
from rvs_fast.mixed.likelihood.evaluator import Evaluators, QuadraturePlan
from rvs_fast.mixed.likelihood.objective import ModelObjective
from rvs_fast.mixed.likelihood.precision import tolerances
from rvs_fast.mixed.likelihood.subjects import Subjects, check_sizes, standardise
from rvs_fast.mixed.parameters.coordinates import ModelCoordinates
from rvs_fast.mixed.parameters.layout import Layout
from rvs_fast.mixed.parameters.scaling import Counts, Digest, Scaling
from rvs_fast.support.arrays import Floats, Integers

if TYPE_CHECKING:
    from rvs_fast.data.schema import Schema
    from rvs_fast.mixed.likelihood.surface import Surface


@dataclass(frozen=True)
class Sample:
    """The rows that one process holds."""

    subjects: Subjects
    order: Integers  # sorted row k is row order[k] of those used
    rows: Rows  # without their design matrices, since a second copy would double the memory
    scaling: Scaling
    origin: Origin

    @classmethod
    def of(cls, rows: Rows, order: Integers, scaling: Scaling, origin: Origin) -> "Sample":
        nothing = np.empty((len(order), 0))
        subjects = check_sizes(standardise(rows, order, scaling))
        return cls(subjects, order, replace(rows, fixed=nothing, random=nothing), scaling, origin)

    def __sizeof__(self) -> int:
        return self.subjects.__sizeof__()

    def unsort(self, values: Any) -> Any:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def full_rows(self) -> Rows:
        scaling, subjects = self.scaling, self.subjects
        fixed = subjects.fixed @ np.linalg.inv(scaling.fixed)
        random = subjects.loadings[:, : scaling.layout.n_random] @ np.linalg.inv(
            scaling.units.random
        )
        return replace(self.rows, fixed=self.unsort(fixed), random=self.unsort(random))

    def scaled_weights(self, scale: float, draws: Floats | None = None) -> Floats | None:
        """`draws` says how often a bootstrap drew each subject."""
        weights = self.rows.subject_weights()
        return draws if weights is None else scale * weights * (1 if draws is None else draws)

    def measured_weight(self, scale: float) -> float:
        weights, counts = self.scaled_weights(scale), self.subjects.n_measured
        return float(counts.sum() if weights is None else counts @ weights)


@dataclass(frozen=True)
class Likelihood(ABC):
    samples: Partitions[Sample]
    scaling: Scaling
    digest: Digest
    sampled: bool = False  # the weights are a survey's, and not frequencies

    # Added to the fixed effects' information under REML, so that held ones count for nothing.
    pinned: Any = field(default=0.0, kw_only=True)

    @property
    def weight_scale(self) -> float:
        """Sampling weights have no scale of their own, and the stopping rule needs one."""
        return 1 / self.digest.mean_weight if self.sampled else 1.0

    @cached_property
    def n_subjects(self) -> float:
        total = self.digest.total_weight * self.weight_scale
        return round(total) if abs(total - round(total)) < 1e-9 else total

    @abstractmethod
    def evaluators(self, threads: int) -> Evaluators: ...

    @abstractmethod
    def objective(
        self, threads: int, analytic: bool = True, reml: bool = False, draws: Floats | None = None
    ) -> ModelObjective: ...

    @cached_property
    @abstractmethod
    def guesses(self) -> list[Floats]:
        """Standard parameters to start from, the most natural first."""

    @cached_property
    def coordinates(self) -> ModelCoordinates:
        """The coordinates in which no parameter is held."""
        return ModelCoordinates(self.scaling)

    @cached_property
    def constant(self) -> float:
        """What standardising the response takes from the log-likelihood."""
        measured = self.samples.add("measured_weight", self.weight_scale)
        return -math.log(self.scaling.units.response) * measured

    @property
    def is_closed_form(self) -> bool:
        """Whether it needs neither an integral nor a solver."""
        return False

    def surface(self, threads: int, reml: bool, draws: Floats | None = None) -> "Surface | None":
        """The likelihood with its Hessian, where one pass can give that."""
        return None

    def stand_in(self, threads: int) -> ModelObjective | None:
        """A cheaper objective whose maximum is a good start."""
        return None

    def precise(self, params: Floats) -> QuadraturePlan:
        """A plan for one evaluation outside a fit, where nothing later will refine it."""
        rule, lattice = tolerances(self.digest.counts.subjects)
        return QuadraturePlan(self.scaling.standardise(params), min(rule, 1e-6), min(lattice, 5e-4))


@dataclass(frozen=True)
class Study:
    layout: Layout
    counts: Counts
    schema: "Schema | None"
    stored: Likelihood | None  # None in a fit saved without its data
    facts: dict[str, str] = field(default_factory=dict)  # for the summary
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    private: tuple[str, ...] = ()  # passages of those that may identify a subject
    response: Any = None  # how the rows depend on the parameters, unless linearly and normally

    def described(self, schema: "Schema | None", **remarks: Any) -> "Study":
        return replace(self, schema=schema, **remarks)

    @property
    def formula(self) -> str | None:
        return self.schema.formula.text if self.schema else None

    @property
    def grouped(self) -> bool:
        """Whether rows share subjects. if not, each row is a subject of its own."""
        return self.schema is None or bool(self.schema.groupings)

    @property
    def sharded(self) -> bool:
        return self.stored is not None and isinstance(self.stored.samples, Shards)

    @property
    def is_local(self) -> bool:
        return self.stored is not None and not self.sharded

    @property
    def likelihood(self) -> Likelihood:
        if self.stored is None:
            raise InputError(
                "this needs the rows, which were not saved or pickled with the fit; tables and "
                "population predictions for new data still work"
            )
        return self.stored

    @property
    def sample(self) -> Sample:
        samples = self.likelihood.samples
        if not isinstance(samples, Local):
            raise InputError("this needs all the rows in one process, and they are on a cluster")
        return samples.content
