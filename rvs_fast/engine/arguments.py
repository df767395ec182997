"""Checks the parameters' start, bounds and fixed values, and makes coordinates of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rvs_fast.engine.coordinates import Coordinates
from rvs_fast.errors import InputError, unknown
from rvs_fast.limits import MAX_PARAMETERS
from rvs_fast.support.arrays import Floats, as_floats


def parameter_index(name: Any, names: Sequence[str]) -> int:
    if isinstance(name, int | np.integer) and -len(names) <= name < len(names):
        return int(name) % len(names)
    if name not in names:
        raise unknown("parameter", name, names)
    return names.index(name)


def parameter_vector(given: Any, names: Sequence[str], defaults: Floats | None = None) -> Floats:
    """Reads parameters from an array, or from a mapping whose missing entries come from
    `defaults`."""
    if hasattr(given, "keys") and all(isinstance(key, str) for key in given.keys()):  # noqa: SIM118
        params = np.full(len(names), np.nan) if defaults is None else defaults.copy()
        for name in given.keys():  # noqa: SIM118
            params[parameter_index(name, names)] = as_floats(given[name], name)
    else:
        params = np.array(as_floats(given, "params"), ndmin=1)
    if params.shape != (len(names),):
        raise InputError(
            f"params must have {len(names)} values ({', '.join(names)}), not shape {params.shape}"
        )
    for k in np.flatnonzero(~np.isfinite(params)).tolist():
        raise InputError(f"params needs a finite value for {names[k]}")
    return params


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise InputError(f"there are {count} parameters; the limit is {MAX_PARAMETERS}")


def make_coordinates(start: Any, bounds: Any, fixed: Any) -> tuple[Coordinates, Floats, Floats]:
    """The coordinates, which hold the start, and the bounds of all parameters."""
    named = hasattr(start, "keys")
    keys = list(start.keys()) if named else []
    values = np.array(as_floats([start[key] for key in keys] if named else start, "start"), ndmin=1)
    if values.ndim != 1 or not len(values):
        raise InputError(f"start must be one number for each parameter, not shape {values.shape}")
    check_parameter_count(len(values))
    names = [str(key) for key in keys] or [f"x{k}" for k in range(len(values))]
    lower, upper = _bounds(bounds, names)
    moving = lower < upper
    for index, value in _fixed(fixed, names, values).items():
        values[index], moving[index] = value, False
    for name, value, low, high in zip(names, values, lower, upper, strict=True):
        if not np.isfinite(value):
            raise InputError(f"the start for {name} is {value}; it must be finite")
        if not low <= high:
            raise InputError(
                f"the lower bound of {name}, {low:g}, is above its upper bound, {high:g}"
            )
        if not low <= value <= high:
            raise InputError(
                f"the start for {name}, {value:g}, is outside its bounds [{low:g}, {high:g}]; "
                "move the start inside or widen the bounds"
            )
    if not moving.any():
        raise InputError("every parameter is fixed, so there is nothing to maximize")
    return Coordinates(names, values, moving, lower, upper), lower, upper


def _bounds(bounds: Any, names: list[str]) -> tuple[Floats, Floats]:
    table = np.tile([-np.inf, np.inf], (len(names), 1))
    try:
        if hasattr(bounds, "lb"):
            table[:, 0], table[:, 1] = bounds.lb, bounds.ub
        elif bounds is not None:
            named = isinstance(bounds, Mapping)
            for name, pair in bounds.items() if named else zip(names, bounds, strict=True):
                low, high = (None, None) if pair is None else pair
                table[parameter_index(name, names)] = (
                    -np.inf if low is None else low,
                    np.inf if high is None else high,
                )
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be {len(names)} (lower, upper) pairs with None for an open side, "
            "a dict of such pairs by name, or a scipy.optimize.Bounds"
        ) from None
    return table[:, 0].copy(), table[:, 1].copy()


def _fixed(fixed: Any, names: list[str], start: Floats) -> dict[int, float]:
    if fixed is None:
        return {}
    if isinstance(fixed, Mapping):
        return {parameter_index(k, names): float(as_floats(v, "fixed")) for k, v in fixed.items()}
    items = [fixed] if isinstance(fixed, str | int) else list(fixed)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise InputError(f"fixed has {len(items)} flags for {len(names)} parameters")
        items = list(np.flatnonzero(items))
    places = [parameter_index(item, names) for item in items]
    counted = [k for k, item in zip(places, items, strict=True) if not isinstance(item, str)]
    if len(set(counted)) < len(counted):
        raise InputError(
            f"fixed={[*map(int, counted)]} is read as positions, and it repeats one; "
            "for flags, write True and False"
        )
    return {k: start[k] for k in places}
