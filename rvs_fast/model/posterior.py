"""Random effects, the AR path and censored values, given each subject's data.

Each target is added to its subject as a row with no limits. That leaves the likelihood alone,
and the kernel returns the row's conditional mean and variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rvs_fast.arrays import Floats, Integers
from rvs_fast.model.study import Study
from rvs_fast.model.subjects import Evaluator, Subjects
from rvs_fast.threads import thread_count

MOST_TARGETS = 64  # for one copy of a subject; the cost grows with the square


class Targets(NamedTuple):
    """Linear combinations of a subject's random effects and AR process."""

    subject: Integers
    random: Floats
    ar_loading: float
    time: Floats | None


def _describe(study: Study, subjects: Subjects, params: Floats, draw: bool = False) -> Floats:
    scaling = study.likelihood.scaling
    kernel_params = scaling.for_kernel(scaling.standardise(params))
    return Evaluator(subjects, thread_count(None)).describe_rows(kernel_params, draw)


def target_moments(study: Study, params: Floats, targets: Targets) -> tuple[Floats, Floats]:
    """Conditional means and variances, in the response's units."""
    if not len(targets.subject):
        return np.empty(0), np.empty(0)
    scaling = study.likelihood.scaling
    extended, places = _extend(study, targets)
    mean, variance = _describe(study, extended, params)[places].T
    noise = study.layout.split(params).noise[0]
    return mean * scaling.response, np.maximum(variance * scaling.response**2 - noise, 0)


def _extend(study: Study, targets: Targets) -> tuple[Subjects, Integers]:
    """Copies of the subjects with the targets among their rows, and where the targets went."""
    sample, scaling, layout = study.sample, study.likelihood.scaling, study.layout
    data, count = sample.subjects, len(targets.subject)
    by_subject = np.argsort(targets.subject, kind="stable")
    ordered = targets.subject[by_subject]
    opens_copy = (np.arange(count) - np.searchsorted(ordered, ordered)) % MOST_TARGETS == 0
    copied = ordered[opens_copy]
    target_copy = np.empty(count, np.int64)
    target_copy[by_subject] = np.cumsum(opens_copy) - 1
    lengths = np.diff(data.starts)[copied]
    row_copy = np.repeat(np.arange(len(copied)), lengths)
    source = (
        np.arange(len(row_copy)) + (data.starts[copied] - np.cumsum(lengths) + lengths)[row_copy]
    )

    copy = np.concatenate([row_copy, target_copy])
    time = np.zeros(len(copy))
    if sample.time is not None:
        times = sample.time[sample.order]
        own = times[data.starts[targets.subject]] if targets.time is None else targets.time
        time = np.concatenate([times[source], own])
    order = np.lexsort((time, copy))
    gap = np.diff(time[order], prepend=0) * (np.diff(copy[order], prepend=-1) == 0) / scaling.time
    latent = np.full((count, data.latent.shape[1]), targets.ar_loading)
    latent[:, : layout.n_random] = targets.random @ scaling.random

    def joined(rows: np.ndarray, added: object) -> np.ndarray:
        filler = np.broadcast_to(np.asarray(added, rows.dtype), (count, *rows.shape[1:]))
        return np.concatenate([rows[source], filler])[order]

    extended = Subjects(
        layout,
        data.labels[copied],
        np.append(0, np.cumsum(np.bincount(copy))),
        joined(data.lower, -np.inf),
        joined(data.upper, np.inf),
        joined(data.fixed, 0),
        joined(data.latent, latent),
        gap if layout.has_ar else data.gap,
        joined(data.noise_group, 0) if layout.noise_names else data.noise_group,
        data.seeds[copied],
    )
    return extended, np.argsort(order)[len(source) :]


def censored_moments(study: Study, params: Floats) -> tuple[Floats, Floats]:
    """Each row's conditional mean and standard deviation; a measured row keeps its value."""
    sample, scaling = study.sample, study.likelihood.scaling
    mean, variance = sample.unsort(_describe(study, sample.subjects, params)).T
    mean = mean * scaling.response + study.rows().fixed @ scaling.offset
    measured = sample.lower == sample.upper
    sd = np.where(measured, 0, np.sqrt(variance) * scaling.response)
    return np.clip(np.where(measured, sample.lower, mean), sample.lower, sample.upper), sd


def whitened_residuals(study: Study, params: Floats, seed: int) -> Floats:
    """Completes the censored values by one conditional draw, then decorrelates each subject."""
    sample = study.sample
    data = sample.subjects
    salt = np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    drawn = _describe(study, replace(data, seeds=data.seeds ^ salt), params, draw=True)[:, 0]
    open_rows = np.isinf(data.lower) & np.isinf(data.upper)
    values = np.where(data.lower == data.upper, data.lower, drawn)
    completed = replace(
        data, lower=np.where(open_rows, -np.inf, values), upper=np.where(open_rows, np.inf, values)
    )
    return sample.unsort(
        np.where(open_rows, np.nan, _describe(study, completed, params, draw=True)[:, 0])
    )
