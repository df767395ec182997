"""A structure with some parameters fixed. The others move as they are, in their own ranges."""

import numpy as np

from rvs_fast.errors import InputError
from rvs_fast.mixed.structures.base import RATE, VARIANCE, Structure, Units
from rvs_fast.support.arrays import Floats, Mask

MOST_WIDENINGS = 30  # doublings of the free variances, to make room for a fixed covariance


class PartlyFixed:
    """Has the part of a structure's interface that concerns coordinates."""

    def __init__(self, structure: Structure, units: Units, held: dict[int, float]) -> None:
        self.structure, self.kinds = structure, np.array(list(structure.parameters.values()))
        self.to_natural = structure.to_natural(units)
        self.to_standard = np.linalg.inv(self.to_natural)
        self.free = ~np.isin(np.arange(len(self.kinds)), list(held))
        self.values = np.array([held.get(k, 0.0) for k in range(len(self.kinds))])
        sizes = np.linalg.norm(self.to_natural, axis=1)
        self.scales = np.where(self.kinds == RATE, 1 / units.typical_gap, sizes)[self.free]
        self.places = np.cumsum(self.free) - 1

    def _natural(self, x: Floats) -> Floats:
        natural = self.values.copy()
        natural[self.free] = x * self.scales
        return natural

    def bounds(self) -> Floats:
        return self.structure.ranges()[:, self.free] / self.scales

    def expand(self, x: Floats) -> tuple[Floats, Floats]:
        natural = self._natural(x)
        possible = np.isfinite(natural).all() and not self.structure.fault(natural)
        standard = self.to_standard @ natural if possible else natural * np.nan
        return standard, self.to_standard[:, self.free] * self.scales

    def locate(self, params: Floats) -> Floats:
        x, kinds = (self.to_natural @ params)[self.free] / self.scales, self.kinds[self.free]
        for _ in range(MOST_WIDENINGS):
            if not (fault := self.structure.fault(self._natural(x))):
                return x
            x = x * np.where(kinds == VARIANCE, 2, 0.5)
        raise InputError(f"with the fixed values, {fault}")

    def advance(self, x: Floats, step: Floats, params: Floats) -> Floats:
        return x + step

    def idle(self, x: Floats) -> list[int]:
        if self.structure.scan() is None:
            return []
        own = self.structure.locate(self.to_standard @ self._natural(x))
        return [self.places[k] for k in self.structure.idle(own) if self.free[k]]

    def at_bound(self, x: Floats, stopped: Mask, natural: Floats) -> Mask:
        flags = np.zeros(len(self.free), dtype=bool)
        flags[self.free] = stopped
        return flags

    def strained(self, x: Floats) -> bool:
        return False

    def rebased(self, params: Floats, slope: object) -> None:
        return None

    def scan(self) -> tuple[int, Floats] | None:
        found = self.structure.scan()
        if found is None or not self.free[found[0]]:
            return None
        return self.places[found[0]], np.expm1(found[1])
