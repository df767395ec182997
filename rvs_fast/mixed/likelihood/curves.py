"""How a nonlinear or generalised model's rows depend on its parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rvs_fast.data.rows import Rows
from rvs_fast.kernels.backend import latent_kernels
from rvs_fast.mixed.equations.events import merge_events
from rvs_fast.mixed.equations.program import compile_system
from rvs_fast.mixed.equations.system import System
from rvs_fast.mixed.families.base import Family
from rvs_fast.support.arrays import Floats, Integers
from rvs_fast.support.threads import run_chunks, thread_count


class Curves(NamedTuple):
    """The arguments of the kernel's class of this name."""

    starts: Integers
    fixed: Floats
    random: Floats
    offset: Floats
    owners: Integers
    program: Any = None
    events: Any = None

    def without_effects(self) -> "Curves":
        return self._replace(random=np.empty((len(self.offset), 0)))

    def means(self, coefficients: Floats, effects: Floats, width: int = 1) -> Floats:
        """Rows by the mean and `width - 1` derivatives by nodes; NaN where a solve failed."""
        out = np.full((len(self.offset), width, effects.shape[2]), np.nan)
        kernel = latent_kernels().Curves(*self)
        given = [np.ascontiguousarray(values) for values in (coefficients, effects)]
        run_chunks(lambda *span: kernel.means(*given, out, *span), len(effects), thread_count(None))
        return out


@dataclass(frozen=True)
class NonlinearMean:
    """A nonlinear mean. A row's extra columns are its time, if there is one, and the system's."""

    system: System
    text: tuple[str, str]
    start: tuple[float, ...]
    scales: tuple[float, ...]  # a moderate change in each parameter
    fixed_owners: tuple[int, ...]  # each effect's parameter
    random_owners: tuple[int, ...]
    is_timed: bool

    def curves(
        self, rows: Rows, starts: Integers, turn: Floats, spread: Floats, unit: float
    ) -> Curves:
        count, records, scales = len(rows.subject), rows.records, np.array(self.scales)
        extra, fixed, subject = rows.extra, rows.fixed, rows.subject
        extra = np.empty((count, 0)) if extra is None else extra
        if records is not None:
            extra, fixed = np.vstack([extra, records.extra]), np.vstack([fixed, records.fixed])
        owners = np.array(self.fixed_owners)
        fixed = fixed @ turn / scales[owners]
        places = np.arange(count)
        if records is not None:
            places = np.append(places, count + records.source[records.source >= 0])
            subject = np.append(subject, records.subject[records.source >= 0])
        varies = (np.abs(fixed[places] - fixed[starts[subject]]) > 1e-13).any(axis=0)
        program = compile_system(self.system, self.scales, tuple(owners[varies].tolist()), unit)
        owners[varies] = len(scales) + np.arange(varies.sum())
        events = merge_events(
            rows.subject,
            extra[:count, 0] if self.is_timed else np.zeros(count),
            np.hstack([extra[:, self.is_timed :], fixed[:, varies]]),
            records,
            self.system.switches(),
        )
        return Curves(
            starts,
            np.where(varies, 1.0, fixed[:count]),
            np.tile(spread.diagonal() / scales[list(self.random_owners)], (count, 1)),
            np.zeros(count),
            np.array([*owners, *self.random_owners], np.int64),
            program,
            events,
        )


@dataclass(frozen=True)
class Response:
    family: Family
    nonlinear: NonlinearMean | None = None  # None where the mean is linear on the link's scale

    def contains(self, other: "Response") -> bool:
        """Whether the other may be this with some parameters fixed."""
        own, theirs = (
            (
                r.family.kernel,
                r.family.link,
                r.nonlinear and "".join("".join(r.nonlinear.text).split()),
            )
            for r in (self, other)
        )
        return own == theirs and self.family.code == other.family.code

    def curves(self, rows: Rows, turn: Floats, spread: Floats, unit: float = 1.0) -> Curves:
        """Builds the curves for rows sorted by subject, with none missing. The kernel's fixed
        and random effects become natural ones through `turn` and `spread`, and its means are in
        this `unit`."""
        starts = np.append(0, np.cumsum(np.bincount(rows.subject)))
        if self.nonlinear:
            return self.nonlinear.curves(rows, starts, unit * turn, unit * spread, unit)
        offset = np.zeros(len(rows.subject)) if rows.offset is None else rows.offset / unit
        owners = np.zeros(len(turn) + len(spread) + 1, np.int64)
        return Curves(starts, rows.fixed @ turn, rows.random @ spread, offset, owners)
