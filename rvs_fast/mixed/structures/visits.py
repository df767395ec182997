"""What the structures over visits share. They replace the noise, and each group has its own."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from rvs_fast.data.rows import Rows
from rvs_fast.errors import InputError
from rvs_fast.limits import MAX_DENSE_VISITS
from rvs_fast.mixed.structures import base
from rvs_fast.support.arrays import Floats, Integers

# A tally's tables: series seen at both visits; rows that show a spread; sums of results and
# squares.
TOGETHER, SHAPED, SUMS, SQUARES = range(4)


@dataclass(frozen=True)
class OverVisits(base.Process):
    """A subclass describes one group's matrix; its methods for that end in `_one`."""

    index: str
    visits: tuple[str, ...]
    groups: tuple[str, ...] = ()
    ranks: tuple[int, ...] = ()  # each visit's place in time, if that is not its position
    over_visits = True
    simpler: ClassVar[str] = "cs"
    most_visits: ClassVar[int] = MAX_DENSE_VISITS

    @classmethod
    def of(
        cls,
        index: str,
        visits: tuple[str, ...],
        groups: tuple[str, ...],
        ranks: tuple[int, ...] = (),
    ) -> Self:
        if len(visits) > cls.most_visits:
            raise InputError(
                f"{index} has {len(visits)} distinct values, and {cls.kind}() takes at most "
                f"{cls.most_visits} visits, for its parameters' sake. For actual times use "
                f"ar({index} | id)"
            )
        return cls(index, visits, groups, ranks)

    @cached_property
    def lags(self) -> Integers:
        """The steps between each pair of visits."""
        ranks = np.array(self.ranks or range(len(self.visits)))
        lags = np.abs(ranks[self.pairs[0]] - ranks[self.pairs[1]])
        return lags // max(np.gcd.reduce(lags), 1)

    @abstractmethod
    def parameters_one(self) -> dict[str, str]: ...

    @abstractmethod
    def start_one(self, variances: Floats) -> Floats: ...

    @abstractmethod
    def table_one(self, params: Floats) -> base.Table:
        """One group's table, for the lower triangle row by row."""

    def bounds_one(self) -> Floats:
        return self.ranges()[:, : self.width]

    def expand_one(self, x: Floats) -> tuple[Floats, Floats | None]:
        return x, None

    def locate_one(self, params: Floats) -> Floats:
        return params

    def idle_one(self, x: Floats) -> list[int]:
        return []

    def label(self, visit: int) -> str:
        return f"{self.index}[{self.visits[visit]}]"

    @cached_property
    def pairs(self) -> tuple[Any, Any]:
        return np.tril_indices(len(self.visits))

    @cached_property
    def width(self) -> int:
        return len(self.parameters_one())

    @cached_property
    def parameters(self) -> dict[str, str]:
        suffixes = [f"[{group}]" for group in self.groups] or [""]
        return {
            name + end: kind for end in suffixes for name, kind in self.parameters_one().items()
        }

    def _each(self, values: Any) -> Any:
        return values.reshape(-1, self.width)

    def start(self, spread: base.Spread, share: float) -> Floats:
        one = share * spread.by_visit / spread.by_group.mean()
        return np.concatenate([self.start_one(one * own) for own in spread.by_group])

    def bounds(self) -> Floats:
        return np.tile(self.bounds_one(), max(len(self.groups), 1))

    def expand(self, x: Floats) -> tuple[Floats, Floats | None]:
        params, jacobians = zip(*map(self.expand_one, self._each(x)), strict=True)
        alone = jacobians[0] is None or len(jacobians) == 1
        return np.concatenate(params), jacobians[0] if alone else block_diag(*jacobians)

    def locate(self, params: Floats) -> Floats:
        return np.concatenate([self.locate_one(own) for own in self._each(params)])

    def idle(self, x: Floats) -> list[int]:
        return [
            g * self.width + k for g, own in enumerate(self._each(x)) for k in self.idle_one(own)
        ]

    def keys(self, rows: Rows, j: Integers, k: Integers) -> Any:
        assert rows.time is not None
        first, second = rows.time[j].astype(np.int64), rows.time[k].astype(np.int64)
        later = np.maximum(first, second)
        return (
            rows.groups[j] * len(self.pairs[0])
            + later * (later + 1) // 2
            + np.minimum(first, second)
        )

    def table(self, params: Floats, keys: Any) -> base.Table:
        tables = [self.table_one(own) for own in self._each(params)]
        moved = [
            t._replace(places=t.places + np.int32(g * self.width)) for g, t in enumerate(tables)
        ]
        return base.Table(*(np.concatenate(parts)[keys] for parts in zip(*moved, strict=True)))

    def matrices(self, params: Floats) -> list[base.Matrix]:
        order = np.argsort(self.ranks or range(len(self.visits)))
        found, labels = [], tuple(self.visits[k] for k in order)
        for group, own in zip(self.groups or [""], self._each(params), strict=True):
            cov = np.empty((len(self.visits),) * 2)
            cov[self.pairs] = cov.T[self.pairs] = self.table_one(own).values
            title = self.index + f" in {group}" * bool(group)
            found.append(base.Matrix(title, labels, cov[np.ix_(order, order)]))
        return found

    def fault(self, params: Floats) -> str | None:
        bad = [
            found.title for found in self.matrices(params) if not base.is_semidefinite(found.values)
        ]
        return f"the covariance over {bad[0]} is not positive semidefinite" if bad else None

    def tally(self, rows: Rows, name_rows: Callable[[Integers], str]) -> Floats:
        assert rows.time is not None
        size, visit, series = len(self.visits), rows.time.astype(np.int64), rows.series
        seen = np.bincount(series * size + visit, minlength=len(rows.series_labels) * size)
        if (twice := seen[series * size + visit] > 1).any():
            first = twice.argmax()
            same = np.flatnonzero((series == series[first]) & (visit == visit[first]))
            raise InputError(
                f"subject {rows.series_labels[series[first]]} has {len(same)} rows at "
                f"{self.label(visit[first])} ({name_rows(same)}), and {self.kind}() takes one. "
                "Keep one or average them; or use (1 | id) or ar(t | id), which allow replicates"
            )
        group = np.zeros(len(rows.series_labels), np.int64)
        group[series] = rows.groups
        if (mixed := group[series] != rows.groups).any():
            raise InputError(
                f"residual_by changes within a subject ({name_rows(np.flatnonzero(mixed))}), but "
                f"each subject takes one {self.kind}() matrix. For markers, write us(marker:visit "
                "| id)"
            )
        tally = np.zeros((max(len(self.groups), 1), 4, size, size))
        values = np.where(rows.lower == rows.upper, rows.lower, np.arange(len(visit)))
        marks = seen.reshape(-1, size) * 1.0
        for g, own in enumerate(tally):
            own[TOGETHER] = marks[group == g].T @ marks[group == g]
            own[SHAPED, 0] = np.bincount(
                visit, (rows.groups == g) & np.isfinite(rows.lower + rows.upper), size
            )
            own[SUMS, 0], own[SQUARES, 0] = (
                np.bincount(visit, (rows.groups == g) * values**k, size) for k in (1, 2)
            )
        return tally

    def refuse(self, tally: Floats) -> None:
        """Every parameter needs a pair of visits that it bears on."""
        table, (later, earlier) = self.table_one(self._generic()), self.pairs
        for group, own in zip(self.groups or [""], tally, strict=True):
            where, seen = f" in group {group}" * bool(group), own[TOGETHER][self.pairs] > 0
            for k in np.flatnonzero(own[SHAPED, 0] == 0).tolist() if self.has_own_variances else ():
                fault = "wholly censored" if own[TOGETHER, k, k] else "never seen"
                raise InputError(
                    f"{self.label(k)} is {fault}{where}, so it has no variance of its own to "
                    "estimate. Leave that visit out with where=, or use a structure with one "
                    "variance, such as ar1() or cs(), and a mean that does not give the visit a "
                    "parameter"
                )
            counts = own[TOGETHER].diagonal()
            is_constant = (own[SUMS, 0] ** 2 >= (1 - 1e-13) * counts * own[SQUARES, 0]) & (
                counts > 2
            )
            for k in np.flatnonzero(is_constant).tolist() if self.has_own_variances else ():
                raise InputError(
                    f"every result at {self.label(k)} is the same{where}, as a change from "
                    "baseline is at baseline, so it has no variance. Leave that visit out with "
                    "where="
                )
            for k in sorted(
                set(range(self.width)) - set(table.places[seen][table.slopes[seen] != 0])
            ):
                pairs = np.flatnonzero(((table.places == k) & (table.slopes != 0)).any(axis=1))
                named = (f"{self.label(earlier[j])} and {self.label(later[j])}" for j in pairs)
                raise InputError(
                    f"{next(named, 'visits that far apart')} are never seen "
                    f"together in a subject{where}, so {list(self.parameters_one())[k]} cannot be "
                    f"estimated. Try {self.simpler}()"
                )
            if (
                own[TOGETHER][self.pairs].sum() <= self.width
                or own[TOGETHER].max() < self.least_subjects
            ):
                raise InputError(
                    f"{self.kind}() has {self.width} covariance parameters{where}, more than "
                    f"{own[TOGETHER].max():.0f} subjects at {len(self.visits)} visits can bear. "
                    f"Try {self.simpler}()"
                )

    @property
    def least_subjects(self) -> int:
        return 2

    @property
    def has_own_variances(self) -> bool:
        return list(self.parameters_one().values()).count(base.VARIANCE) > 1

    def _generic(self) -> Floats:
        """Parameters at which no derivative vanishes by accident."""
        kinds = np.array(list(self.parameters_one().values()))
        return np.where(kinds == base.VARIANCE, 1.0, 0.5)

    def advice(self, tally: Floats) -> str:
        seen = tally[:, TOGETHER].diagonal(axis1=1, axis2=2).min(axis=0)
        rarest = int(seen.argmin())
        return (
            f"The data may not bear the {len(self.parameters)} covariance parameters of "
            f"{self.kind}(): {self.label(rarest)} is seen in {seen[rarest]:.0f} "
            f"subjects{' of a group' * bool(self.groups)}, with {len(self.visits)} visits in all. "
            f"Try {self.simpler}()" + ", or leave out random effects that it already includes"
        )


@dataclass(frozen=True)
class Correlated(OverVisits):
    """Variances, one or one for each visit, times correlations that depend on the lag alone."""

    heterogeneous: ClassVar[bool] = False

    @abstractmethod
    def correlation_names(self) -> list[str]: ...

    @abstractmethod
    def by_lag(self, correlations: Floats) -> tuple[Floats, Integers, Floats]:
        """Each lag's correlation, from lag 0; the one parameter that it depends on; and its
        slope."""

    @property
    def n_variances(self) -> int:
        return len(self.visits) if self.heterogeneous else 1

    def parameters_one(self) -> dict[str, str]:
        labels = map(self.label, range(len(self.visits))) if self.heterogeneous else ["residual"]
        variances = dict.fromkeys((f"var({label})" for label in labels), base.VARIANCE)
        return variances | dict.fromkeys(
            (f"cor({n})" for n in self.correlation_names()), base.CORRELATION
        )

    def start_one(self, variances: Floats) -> Floats:
        own = variances if self.heterogeneous else [variances.mean()]
        return np.append(own, 0.4 ** np.arange(1, len(self.correlation_names()) + 1))

    def table_one(self, params: Floats) -> base.Table:
        (later, earlier), count = self.pairs, self.n_variances
        correlation, place, slope = (part[self.lags] for part in self.by_lag(params[count:]))
        j, k = later * self.heterogeneous, earlier * self.heterogeneous
        scale = np.sqrt(params[j] * params[k])
        ratio = np.sqrt(np.maximum(params[k], 1e-300) / np.maximum(params[j], 1e-300))
        slopes = np.column_stack([correlation * ratio / 2, correlation / ratio / 2, scale * slope])
        places = np.column_stack([j, k, count + place]).astype(np.int32)
        return base.Table(scale * correlation, places, slopes)


@dataclass(frozen=True)
class Covariances(Correlated):
    """One variance, and covariances in place of correlations. The matrix is then linear in its
    parameters, as SAS has it, which Kenward and Roger's adjustment depends on."""

    def parameters_one(self) -> dict[str, str]:
        names = (f"cov({name})" for name in self.correlation_names())
        return {"var(residual)": base.VARIANCE} | dict.fromkeys(names, base.COVARIANCE)

    def start_one(self, variances: Floats) -> Floats:
        start = super().start_one(variances)
        return np.append(start[0], start[0] * start[1:])

    def table_one(self, params: Floats) -> base.Table:
        lags = self.lags
        places = np.where(lags == 0, 0, 1 + self.by_lag(params[1:])[1][lags]).astype(np.int32)
        return base.Table(params[places], places[:, None], np.ones((len(places), 1)))

    def as_covariances(self, params: Floats, jacobian: Floats | None) -> tuple[Floats, Floats]:
        """Covariances and their Jacobian, from a variance and correlations, and their Jacobian."""
        scaling = params[0] * np.eye(len(params))
        scaling[:, 0] = [1, *params[1:]]
        covariances = np.append(params[0], params[0] * params[1:])
        return covariances, scaling if jacobian is None else scaling @ jacobian

    def as_correlations(self, params: Floats) -> Floats:
        return np.append(params[0], params[1:] / (params[0] or 1.0))
