"""Checks that one mixed model is a special case of another."""

from typing import NamedTuple

import numpy as np

from rvs_fast.data.rows import Rows
from rvs_fast.errors import InputError
from rvs_fast.mixed.likelihood.study import Study
from rvs_fast.mixed.structures.base import CORRELATION, RATE, VARIANCE
from rvs_fast.support.arrays import Floats, Integers, Mask

NOT_NESTED = "the models are not nested; compare their aic or bic instead"
MOST_PAIRS = 20_000
MATCHING_STEPS = 60
MATCHED = 1e-6  # relative; models that differ do so by far more


class Candidate(NamedTuple):
    study: Study
    params: Floats
    free: Mask
    reml: bool


def _spans(large: Floats, small: Floats) -> bool:
    basis = np.linalg.qr(large)[0]
    left_over = small - basis @ (basis.T @ small)
    return bool((np.linalg.norm(left_over, axis=0) <= 1e-7 * np.linalg.norm(small, axis=0)).all())


def is_on_boundary(small: Candidate, large: Candidate) -> bool:
    """Whether the smaller model holds a variance at zero. Raises unless it is nested."""
    if small.study.counts[1:-1] != large.study.counts[1:-1]:
        raise InputError(
            f"the fits are to different rows ({small.study.counts} and {large.study.counts}); "
            "a covariate with missing values may have dropped some"
        )
    if small.reml != large.reml:
        raise InputError("one fit is by REML and the other is not; refit both the same way")
    has_rows = small.study.is_local and large.study.is_local
    if has_rows:
        inner, outer = small.study.sample.full_rows(), large.study.sample.full_rows()
        if not all(
            np.array_equal(getattr(inner, name), getattr(outer, name))
            for name in ("lower", "upper", "weight")
        ):
            raise InputError("the fits have different responses, limits, weights or row orders")
    if small.reml and not _same_fixed_effects(small, large, has_rows):
        raise InputError(
            "REML likelihoods are comparable only with the same fixed effects, coded the same way; "
            "refit both without reml, or use anova()"
        )
    if has_rows and small.study.response is None is large.study.response:
        needed, available = _mean_columns(small, inner), _mean_columns(large, outer)
        needed[:, 0] -= available[:, 0]
        if not _spans(available[:, 1:], needed):
            raise InputError(NOT_NESTED)
        return _matched_covariance(small, inner, large, outer)
    return _by_names(small, large, has_rows)


def _mean_columns(fit: Candidate, rows: Rows) -> Floats:
    """The part of the mean that is known, then the columns of what is estimated."""
    free = fit.free[: rows.fixed.shape[1]]
    return np.column_stack([rows.mean(fit.params[: len(free)] * ~free), rows.fixed[:, free]])


def _same_fixed_effects(small: Candidate, large: Candidate, has_rows: bool) -> bool:
    if not has_rows or small.study.layout.n_fixed != large.study.layout.n_fixed:
        return set(small.study.layout.fixed_names) == set(large.study.layout.fixed_names)
    inner, outer = (fit.study.sample.full_rows().fixed for fit in (small, large))
    volumes = [np.linalg.slogdet(fit.study.sample.scaling.fixed)[1] for fit in (small, large)]
    return _spans(outer, inner) and abs(volumes[0] - volumes[1]) < 1e-6


def _by_names(small: Candidate, large: Candidate, has_rows: bool) -> bool:
    """Where the rows are out of reach, or the covariance is not the response's own."""
    names = [set(np.array(fit.study.layout.names)[fit.free]) for fit in (small, large)]
    schemas = [fit.study.schema for fit in (small, large)]
    groups = [
        [s.formula.name(g) for g in s.groupings] + [s.request.residual_by or ""] if s else [""]
        for s in schemas
    ]
    same_groups = set(groups[0]) - {""} <= set(groups[1])
    if has_rows and small.study.grouped:
        same_groups = np.array_equal(
            small.study.sample.rows.subject, large.study.sample.rows.subject
        )
    responses = [fit.study.response for fit in (small, large)]
    alike = responses[0] is responses[1] is None or (
        None not in responses and responses[1].contains(responses[0])
    )
    if not (names[0] <= names[1] and same_groups and alike):
        raise InputError(NOT_NESTED + ". They are compared by their parameters' names")
    kinds = dict(zip(large.study.layout.names, large.study.layout.kinds, strict=True))
    return any(kinds[name] == VARIANCE for name in names[1] - names[0])


def _pairs(*groupings: Integers) -> tuple[Integers, Integers]:
    """Each row with itself, and with rows near and far in each of its groups."""
    count, rng = len(groupings[0]), np.random.default_rng(0)
    found = [np.tile(np.arange(count), (2, 1))]
    for codes in groupings:
        order = np.lexsort((rng.random(count), codes))
        for lag in range(1, min(np.bincount(codes).max(), 24)):
            pairs = np.array([order[lag:], order[:-lag]])
            found.append(pairs[:, codes[pairs[0]] == codes[pairs[1]]])
    pairs = np.hstack(found)
    j, k = pairs[:, rng.permutation(pairs.shape[1])[:MOST_PAIRS]]
    return j, k


def _generic(fit: Candidate, seed: int) -> Floats:
    """The model's usual start, nudged so that nothing in it is special."""
    likelihood = fit.study.likelihood
    noise = np.random.default_rng(seed).uniform(0.5, 1, len(fit.params))
    standard = np.where(likelihood.guesses[0] == 0, 0.05, likelihood.guesses[0]) * noise
    return np.where(fit.free, likelihood.scaling.to_natural @ standard, fit.params)


def _matched_covariance(small: Candidate, inner: Rows, large: Candidate, outer: Rows) -> bool:
    """Gauss-Newton steps look for parameters at which the larger gives the smaller's covariance."""
    j, k = _pairs(inner.subject, inner.series, outer.subject, outer.series)
    layout = large.study.layout
    sizes = np.linalg.norm(large.study.likelihood.scaling.to_natural, axis=1)
    target, p = small.study.layout.covariance(_generic(small, 0), inner, j, k)[0], layout.n_fixed
    kinds, params = np.array(layout.kinds), _generic(large, 1)
    sizes = np.where(kinds == RATE, params, sizes)
    low, high = np.hstack(
        [np.outer([-np.inf, np.inf], np.ones(p)), *(part.ranges() for part in layout.structures)]
    )
    if (
        CORRELATION not in kinds
    ):  # then the covariance is linear in the variances, whatever their sign
        low[kinds == VARIANCE] = -np.inf
    for _ in range(MATCHING_STEPS):
        values, slopes = layout.covariance(params, outer, j, k)
        if np.linalg.norm(values - target) < MATCHED * np.linalg.norm(target):
            idle = np.abs(params[p:]) * np.abs(slopes).max(axis=0) < 100 * MATCHED * target.max()
            return bool((idle & (np.isin(kinds, [VARIANCE, RATE]) & large.free)[p:]).any())
        step = (
            np.linalg.lstsq(slopes * (sizes * large.free)[p:], target - values, rcond=1e-10)[0]
            * sizes[p:]
        )
        for share in 0.5 ** np.arange(12):
            trial = np.clip(params + np.pad(share * step, (p, 0)), low, high)
            if np.linalg.norm(layout.covariance(trial, outer, j, k)[0] - target) < np.linalg.norm(
                values - target
            ):
                break
        params = trial
    raise InputError(NOT_NESTED)
