"""ar(t | id): var * exp(-decay * |s - t|), beside the noise."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rvs_fast.data.rows import Rows
from rvs_fast.mixed.structures import base
from rvs_fast.support.arrays import Floats

FASTEST_DECAY = 12.0  # over the shortest gap; any faster, and the process is white noise
FIRST_DECAY = 0.22  # over a typical gap; less if the series are long
USUAL_DECAYS = 20.0  # up to this, over a typical gap
SCAN_RATIO = 3.5  # between decays to try; a hill of the profile is wider than this


@dataclass(frozen=True)
class Autoregressive(base.Process):
    """The decay moves as log(1 + decay over a typical gap): linear at 0, and tame when large."""

    kind, is_markov = "ar", True
    units: base.Units = field(default=base.Units(1.0, np.empty(0)), compare=False)

    @property
    def parameters(self) -> dict[str, str]:
        return {f"var({self.kind})": base.VARIANCE, f"decay({self.kind})": base.RATE}

    def in_units(self, units: base.Units) -> Self:
        return replace(self, units=units)

    def start(self, spread: base.Spread, share: float) -> Floats:
        decay = min(FIRST_DECAY / self.units.typical_gap, 1 / self.units.longest_span)
        return np.array([share * spread.by_group.min(), decay])

    def bounds(self) -> Floats:
        bounds = self.ranges()
        bounds[1, 1] = math.log1p(FASTEST_DECAY * self.units.typical_gap / self.units.shortest_gap)
        return bounds

    def expand(self, x: Floats) -> tuple[Floats, Floats | None]:
        gap, rate = self.units.typical_gap, math.expm1(x[1])
        return np.array([x[0], rate / gap]), np.array([[1, 0], [0, (rate + 1) / gap]])

    def locate(self, params: Floats) -> Floats:
        return np.array([params[0], math.log1p(params[1] * self.units.typical_gap)])

    def idle(self, x: Floats) -> list[int]:
        return list(range(1, len(x))) if x[0] == 0 else []

    def implied(self, held: dict[int, float]) -> dict[int, float]:
        return dict.fromkeys(range(1, len(self.parameters)), 1.0) if held.get(0) == 0 else {}

    def scan(self) -> tuple[int, Floats]:
        units = self.units
        slowest = 0.05 * units.typical_gap / units.longest_span
        fastest = 2 * units.typical_gap / units.shortest_gap
        usual = min(fastest, USUAL_DECAYS)
        count = math.ceil(math.log(usual / slowest, SCAN_RATIO)) + 1
        # A few close pairs of visits can make a hill far beyond the usual decays.
        beyond = np.geomspace(usual, fastest, min(math.ceil(math.log(fastest / usual, 5)), 5) + 1)
        return 1, np.log1p(np.append(np.geomspace(slowest, usual, min(count, 12)), beyond[1:]))

    def table(self, params: Floats, keys: Any) -> base.Table:
        decayed = np.exp(-params[1] * keys)
        places = np.tile(np.arange(2, dtype=np.int32), (len(keys), 1))
        slopes = np.column_stack([decayed, -params[0] * keys * decayed])
        return base.Table(params[0] * decayed, places, slopes)

    def draw(self, params: Floats, rows: Rows, rng: np.random.Generator) -> Floats:
        if not self.is_markov:
            return super().draw(params, rows, rng)
        order = rows.sorted_order()
        series, persistence = rows.series[order], np.exp(-params[1] * rows.gaps(order))
        path, drawn = rng.standard_normal(len(order)), np.empty(len(order))
        continues = np.append(series[1:] == series[:-1], False)
        visit = np.flatnonzero(np.diff(series, prepend=-1))
        while len(visit := visit[continues[visit]] + 1):
            kept = persistence[visit]
            path[visit] = kept * path[visit - 1] + np.sqrt(1 - kept**2) * path[visit]
        drawn[order] = np.sqrt(params[0]) * path
        return drawn
