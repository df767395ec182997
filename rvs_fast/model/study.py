"""Everything that a model knows of its data."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rvs_fast._backend import kernels
from rvs_fast.arrays import Floats, Integers, Mask
from rvs_fast.errors import InputError
from rvs_fast.model.design import Layout, Rows
from rvs_fast.model.estimation import Likelihood
from rvs_fast.model.rules import rules_for
from rvs_fast.model.scaling import Counts, digest, make_scaling, sorted_order
from rvs_fast.model.subjects import Local, Subjects, check_sizes, standardise

if TYPE_CHECKING:
    import pandas as pd

    from rvs_fast.data.encoder import Encoder


@dataclass(frozen=True)
class Origin:
    """How the rows that were used relate to the input."""

    index: Any = None  # of all input rows; None counts from 0
    used: Mask | None = None  # None means all
    axes: dict[str, Floats] = field(default_factory=dict)  # numeric covariates, to plot against


@dataclass(frozen=True)
class Sample:
    """The rows that were used, where they are in this process."""

    subjects: Subjects
    order: Integers  # sorted row k is row order[k] of those used
    lower: Floats
    upper: Floats
    time: Floats | None
    origin: Origin

    def unsort(self, values: Any) -> Any:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    @property
    def subject(self) -> Integers:
        starts = self.subjects.starts
        return self.unsort(np.repeat(np.arange(len(starts) - 1), np.diff(starts)))

    def frame(self, columns: dict[str, Any]) -> "pd.DataFrame":
        return spread(columns, self.origin)


def spread(columns: dict[str, Any], origin: Origin) -> "pd.DataFrame":
    """Per-row output in the input's order and index, with gaps for rows that were not used."""
    import pandas as pd

    frame = pd.DataFrame(columns)
    if origin.used is not None:
        frame = frame.set_axis(np.flatnonzero(origin.used)).reindex(range(len(origin.used)))
    return frame if origin.index is None else frame.set_axis(origin.index)


@dataclass(frozen=True)
class Study:
    layout: Layout
    counts: Counts
    encoder: "Encoder | None"
    notes: tuple[str, ...]
    stored: Likelihood | None  # None in a fit saved without its data
    local: Sample | None  # None there too, and on a cluster

    @property
    def formula(self) -> str | None:
        return self.encoder.formula.text if self.encoder else None

    @property
    def grouped(self) -> bool:
        """If not, each row is a subject of its own."""
        return self.encoder is None or self.encoder.formula.group is not None

    @property
    def sharded(self) -> bool:
        return self.stored is not None and self.local is None

    @property
    def likelihood(self) -> Likelihood:
        if self.stored is None:
            raise InputError("this needs the data, and the fit was saved or pickled without them")
        return self.stored

    @property
    def sample(self) -> Sample:
        if self.local is None:
            raise InputError(
                "this needs the rows, which are on a cluster or were not saved with the fit; "
                "population predictions for new data still work"
            )
        return self.local

    def rows(self) -> Rows:
        """In the user's units again; keeping a second copy would double the memory."""
        sample, scaling = self.sample, self.likelihood.scaling
        subjects = sample.subjects
        fixed = subjects.fixed @ np.linalg.inv(scaling.fixed)
        random = subjects.latent[:, : self.layout.n_random] @ np.linalg.inv(scaling.random)
        noise = (
            sample.unsort(subjects.noise_group.astype(np.int64))
            if self.layout.noise_names
            else None
        )
        return Rows(
            sample.lower,
            sample.upper,
            sample.unsort(fixed),
            sample.unsort(random),
            sample.time,
            sample.subject,
            subjects.labels,
            noise,
        )


def local_study(
    rows: Rows,
    layout: Layout,
    encoder: "Encoder | None" = None,
    origin: Origin | None = None,
    notes: tuple[str, ...] = (),
) -> Study:
    origin, order = origin or Origin(), sorted_order(rows)
    found = digest(rows, order, 0 if origin.used is None else int((~origin.used).sum()))
    scaling = make_scaling(layout, found)
    subjects = check_sizes(standardise(rows, order, scaling))
    rules_for(layout.n_random, layout.has_ar, kernels().lanes())  # part of building, not of a fit
    time = None if rows.time is None else np.array(rows.time)
    sample = Sample(subjects, order, rows.lower, rows.upper, time, origin)
    likelihood = Likelihood(Local(subjects), scaling, found.counts)
    return Study(layout, found.counts, encoder, notes, likelihood, sample)
