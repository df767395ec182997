"""Checks that one mixed model is a special case of another."""

import numpy as np

from rvs_fast.arrays import Floats
from rvs_fast.errors import InputError
from rvs_fast.model.study import Study


def _spans(large: Floats, small: Floats) -> bool:
    basis = np.linalg.qr(large)[0]
    left_over = small - basis @ (basis.T @ small)
    return bool((np.linalg.norm(left_over, axis=0) <= 1e-7 * np.linalg.norm(small, axis=0)).all())


def new_variances(small: Study, large: Study) -> int:
    """How many variances the smaller model holds at zero."""
    first = 0 if small.grouped and large.grouped else 1  # ungrouped, each row is a subject
    if small.counts[first:-1] != large.counts[first:-1]:
        raise InputError(
            f"the fits are to different rows ({small.counts} and {large.counts}); "
            "a covariate with missing values may have dropped some"
        )
    if small.local and large.local:
        inner, outer = small.rows(), large.rows()
        if not (
            np.array_equal(inner.lower, outer.lower) and np.array_equal(inner.upper, outer.upper)
        ):
            raise InputError("the fits have different responses, limits or row orders")
        nested = _spans(outer.fixed, inner.fixed) and _spans(outer.random, inner.random)
    else:
        nested = set(small.layout.fixed_names) <= set(large.layout.fixed_names)
        nested &= set(small.layout.random_names) <= set(large.layout.random_names)
    fewer = (
        small.layout.n_noise <= large.layout.n_noise and small.layout.has_ar <= large.layout.has_ar
    )
    if not (nested and fewer and len(small.layout.entries[0]) <= len(large.layout.entries[0])):
        raise InputError("the models are not nested; compare their aic or bic instead")
    return large.layout.n_random - small.layout.n_random + large.layout.has_ar - small.layout.has_ar
