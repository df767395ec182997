"""Array types and conversions shared by the whole package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvs_fast.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_floats(values: Any, name: str) -> Floats:
    """Masked entries become NaN; the result may share the caller's memory."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        if isinstance(values, np.ma.MaskedArray):
            return values.astype(float).filled(np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error})") from None


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """A read-only copy."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy
