"""Predictions for rows, with the fixed effects' uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rvs_fast.arrays import Floats, as_floats, places_of
from rvs_fast.errors import InputError
from rvs_fast.model.design import Rows, check_finite
from rvs_fast.model.posterior import Targets, target_moments
from rvs_fast.model.study import Origin, Study


def new_rows(study: Study, data: Any, by_subject: bool, with_noise: bool) -> tuple[Rows, Origin]:
    """Asks only for the columns that this kind of prediction needs."""
    if data is None:
        return study.rows(), study.sample.origin
    if study.encoder:
        rows, origin = study.encoder.covariates(data, by_subject, with_noise)
    else:
        rows, origin = _from_arrays(study, data, by_subject, with_noise), Origin()
    if by_subject and study.layout.n_random + study.layout.has_ar:
        known = study.sample.subjects.labels
        places = places_of(rows.labels, known, "subject", "; use by='population' for new ones")
        rows = replace(rows, subject=places[rows.subject], labels=known)
    return rows, origin


def _from_arrays(study: Study, data: Any, by_subject: bool, with_noise: bool) -> Rows:
    layout, given = study.layout, data if isinstance(data, Mapping) else {"X": data}
    count = len(given.get("X", ()))

    def take(name: str, needed: bool, *width: int) -> Any:
        if not needed:
            return None
        if name not in given:
            raise InputError(f"this prediction needs {name!r} among the arrays in data")
        numeric = name not in ("groups", "residual_by")
        values = as_floats(given[name], name) if numeric else np.asarray(given[name])
        if values.shape != (count, *width) and not (width == (1,) and values.shape == (count,)):
            raise InputError(f"{name} has shape {values.shape}, not {(count, *width)}")
        if numeric:
            check_finite(values, name)
        return values.reshape(count, *width)

    fixed = take("X", True, layout.n_fixed)
    random = take("Z", layout.n_random > 0 and (by_subject or with_noise), layout.n_random)
    groups = take("groups", by_subject and layout.n_random + layout.has_ar > 0)
    noise = take("residual_by", with_noise and bool(layout.noise_names))
    return Rows(
        np.empty(0),
        np.empty(0),
        fixed,
        np.zeros((count, layout.n_random)) if random is None else random,
        take("time", by_subject and layout.has_ar),
        np.arange(count),
        groups,
        None if noise is None else places_of(noise, layout.noise_names, "residual group"),
    )


def predict(
    study: Study, params: Floats, fixed_cov: Floats, rows: Rows, by_subject: bool, with_noise: bool
) -> tuple[Floats, Floats]:
    """Means and variances."""
    layout, parts = study.layout, study.layout.split(params)
    mean, slopes = rows.fixed @ parts.fixed, rows.fixed
    variance: Floats = np.zeros(len(mean))
    if by_subject and layout.n_random + layout.has_ar:
        targets = Targets(rows.subject, rows.random, 1.0, rows.time)
        own, variance = target_moments(study, params, targets)
        mean, slopes = mean + own, slopes.copy()
        # A subject's own data take back part of any error in the fixed effects.
        for k in np.flatnonzero(fixed_cov.diagonal() > 0):
            moved = params.copy()
            moved[k] += 0.01 / np.sqrt(np.linalg.inv(fixed_cov)[k, k])
            slopes[:, k] += (target_moments(study, moved, targets)[0] - own) / (
                moved[k] - params[k]
            )
    elif with_noise:
        variance = (rows.random @ parts.random_cov * rows.random).sum(axis=1) + parts.ar_variance
    if with_noise:
        variance = variance + parts.noise[0 if rows.noise_group is None else rows.noise_group]
    return mean, np.maximum(variance + (slopes @ fixed_cov * slopes).sum(axis=1), 0)
