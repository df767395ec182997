"""Rows in the kernels' form, and the likelihood of one process's share of them."""

import copy
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvs_fast._backend import kernels
from rvs_fast.arrays import Floats, Integers, label_text
from rvs_fast.errors import InputError, listing
from rvs_fast.limits import MAX_CENSORED, MAX_VISITS, MAX_VISITS_TIMES_CENSORED
from rvs_fast.model.design import Layout, Rows
from rvs_fast.model.rules import rules_for
from rvs_fast.model.scaling import BATCH, Scaling, imputed, sorted_gaps
from rvs_fast.objectives.base import Differences, Stencil
from rvs_fast.objectives.fused import NO_WEIGHTS, fused_differences
from rvs_fast.threads import chunk_edges, run_chunks

HEAD = 3  # sums before the scores: log-likelihood, rules' error, lattices' squared error
VALUES, SCORES, SCORE_ERRORS = range(3)  # levels of detail


@dataclass(frozen=True)
class Subjects:
    """Standardised, and sorted by subject and time."""

    layout: Layout
    labels: NDArray[Any]
    starts: Integers
    lower: Floats
    upper: Floats
    fixed: Floats
    latent: Floats  # the random effects' columns, then the AR term's
    gap: Floats
    noise_group: NDArray[np.int32]
    seeds: NDArray[np.uint64]

    def __sizeof__(self) -> int:
        return sum(getattr(value, "nbytes", 0) for value in vars(self).values())

    @cached_property
    def n_measured(self) -> Integers:
        return self.count(self.lower == self.upper)

    def count(self, flags: NDArray[np.bool_]) -> Integers:
        """For each subject."""
        return np.diff(np.searchsorted(np.flatnonzero(flags), self.starts))

    def with_limits_imputed(self) -> "Subjects":
        open_rows = np.isinf(self.lower) & np.isinf(self.upper)
        values = imputed(self.lower, self.upper)
        if not open_rows.any():
            return replace(self, lower=values, upper=values)
        return replace(
            self,
            lower=np.where(open_rows, -np.inf, values),
            upper=np.where(open_rows, np.inf, values),
        )


def standardise(rows: Rows, order: Integers, scaling: Scaling) -> Subjects:
    layout, count = scaling.layout, len(order)
    gap = np.empty(0) if rows.time is None else sorted_gaps(rows.time[order], rows.subject[order])
    gap /= scaling.time
    lower, upper = np.empty(count), np.empty(count)
    fixed = np.empty((count, layout.n_fixed))
    latent = np.ones((count, layout.n_random + layout.has_ar))
    for first in range(0, count, BATCH):
        batch = slice(first, first + BATCH)
        source = order[batch]
        columns = rows.fixed[source]
        fitted = columns @ scaling.offset
        lower[batch] = (rows.lower[source] - fitted) / scaling.response
        upper[batch] = (rows.upper[source] - fitted) / scaling.response
        fixed[batch] = columns @ scaling.fixed
        latent[batch, : layout.n_random] = rows.random[source] @ scaling.random
    starts = np.append(0, np.cumsum(np.bincount(rows.subject, minlength=len(rows.labels))))
    noise_group = np.empty(0) if rows.noise_group is None else rows.noise_group[order]
    # Seeds follow the label, so row order, threads and shards cannot change a subject's points.
    seeds = (
        zlib.crc32(label_text(label).encode(errors="replace")) for label in rows.labels.tolist()
    )
    return Subjects(
        layout,
        rows.labels,
        starts,
        lower,
        upper,
        fixed,
        latent,
        gap,
        noise_group.astype(np.int32),
        np.fromiter(seeds, np.uint64, len(rows.labels)),
    )


def check_sizes(subjects: Subjects) -> Subjects:
    visits = np.diff(subjects.starts)
    censored = visits - subjects.n_measured
    for what, sizes, limit in (
        ("visits", visits, MAX_VISITS),
        ("censored values", censored, MAX_CENSORED),
        ("visits times censored values", visits * censored, MAX_VISITS_TIMES_CENSORED),
    ):
        for k in np.flatnonzero(sizes > limit):
            raise InputError(
                f"subject {subjects.labels[k]} has {sizes[k]} {what}; the limit is {limit}. "
                "Check that the grouping column identifies subjects"
            )
    return subjects


class Revision(NamedTuple):
    """A re-planning of every subject's integral, with tolerances for one subject."""

    params: Floats
    rule_tolerance: float
    lattice_tolerance: float


class Evaluator:
    """Holds the integration plans. They follow from the list of revisions alone, so a copy
    rebuilt after a worker's death catches up and gives the same answers."""

    def __init__(
        self, subjects: Subjects, threads: int, impute: bool = False, weights: Floats | None = None
    ) -> None:
        self.subjects = subjects.with_limits_imputed() if impute else subjects
        self.threads, self.weights = threads, weights
        self.plans = np.zeros(len(subjects.labels), np.int8)
        self.orders = np.zeros(len(subjects.lower), np.int16)
        self.applied = 0
        self.values = np.zeros(len(subjects.labels))
        self.values_at = b""
        layout = subjects.layout
        self.size = (
            len(layout.names)
            + layout.n_random * (layout.n_random + 1) // 2
            - len(layout.entries[0])
        )
        self.edges = chunk_edges(
            len(subjects.labels), 8 if len(subjects.labels) > 64 else 2, self.size
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __sizeof__(self) -> int:
        return self.subjects.__sizeof__()

    def fork(self) -> "Evaluator":
        twin = copy.copy(self)
        twin.plans, twin.orders, twin.values = (
            self.plans.copy(),
            self.orders.copy(),
            self.values.copy(),
        )
        return twin

    @cached_property
    def kernel(self) -> Any:
        data, layout, module = self.subjects, self.subjects.layout, kernels()
        self.plans, self.orders = (
            np.array(self.plans),
            np.array(self.orders),
        )  # unpickled ones may be read-only
        return module.Subjects(
            data.starts,
            data.lower,
            data.upper,
            data.fixed,
            data.latent,
            data.gap,
            data.noise_group,
            layout.n_noise,
            data.seeds,
            self.plans,
            self.orders,
            rules_for(layout.n_random, layout.has_ar, module.lanes()),
        )

    def run(
        self, params: Floats, detail: int, tolerances: tuple[float, float], edges: Integers
    ) -> Floats:
        """A row of sums for each chunk."""
        sums = np.zeros((len(edges) - 1, HEAD + (self.size + 2) * self.size * (detail > VALUES)))
        weights = NO_WEIGHTS if self.weights is None else self.weights
        self.values, self.values_at = np.empty(len(self.plans)), b""
        task = partial(
            self.kernel.evaluate, params, edges, weights, *tolerances, detail, self.values, sums
        )
        run_chunks(task, len(sums), self.threads)
        self.values_at = params.tobytes()
        return sums

    def catch_up(self, revisions: tuple[Revision, ...]) -> None:
        for revision in revisions[self.applied :]:
            self.run(revision.params, VALUES, revision[1:], self.edges)
            self.applied += 1

    def revise(self, revisions: tuple[Revision, ...], detail: int) -> Floats:
        self.catch_up(revisions[:-1])
        sums = self.run(revisions[-1].params, detail, revisions[-1][1:], self.edges)
        self.applied = len(revisions)
        return sums.sum(axis=0)

    def evaluate(self, revisions: tuple[Revision, ...], params: Floats, detail: int) -> Floats:
        self.catch_up(revisions)
        return np.add.reduce(self.run(params, detail, (0.0, 0.0), self.edges))

    def differences(self, revisions: tuple[Revision, ...], stencil: Stencil) -> Differences:
        self.catch_up(revisions)
        if self.values_at != stencil.centre.tobytes():
            self.evaluate(revisions, stencil.centre, VALUES)
        return fused_differences(
            self.kernel.callback, stencil, self.values, self.weights, self.edges, self.threads
        )

    def failures(self, revisions: tuple[Revision, ...], params: Floats) -> str:
        self.evaluate(revisions, params, VALUES)
        return listing(
            f"subject {label}" for label in self.subjects.labels[~np.isfinite(self.values)]
        )

    def subject_values(self, revision: Revision, log_scale: float) -> tuple[NDArray[Any], Floats]:
        """Labels, and log-likelihoods in the response's own units."""
        self.revise((revision,), VALUES)
        values = self.values - log_scale * self.subjects.n_measured
        return self.subjects.labels, np.where(np.isnan(values), -math.inf, values)

    def subject_scores(self, revision: Revision) -> tuple[NDArray[Any], Floats]:
        step = max(2**22 // self.size**2, 1)
        parts = [
            self.run(
                revision.params,
                SCORES,
                revision[1:],
                np.arange(first, min(first + step, len(self.plans)) + 1),
            )[:, HEAD : HEAD + self.size].copy()
            for first in range(0, len(self.plans), step)
        ]
        return self.subjects.labels, np.vstack([np.empty((0, self.size)), *parts])

    def describe_rows(self, params: Floats, draw: bool) -> Floats:
        """Two numbers a row, as the kernel of that name explains."""
        out = np.full((len(self.orders), 2), np.nan)
        task = partial(self.kernel.describe_rows, params, self.edges, draw, out)
        run_chunks(task, len(self.edges) - 1, self.threads)
        return out


class Local:
    """One object in this process, behind the interface of a cluster's shards."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def derive(self, function: Callable[..., Any], *args: Any) -> "Local":
        return Local(function(self.held, *args))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [function(self.held, *args)]

    def add(self, method: str, *args: Any) -> Any:
        return getattr(self.held, method)(*args)
