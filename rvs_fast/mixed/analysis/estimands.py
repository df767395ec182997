"""What a table of means estimates: which rows are averaged, and what is asked of each."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.data.columns.names import find_column
from rvs_fast.data.formula.expressions import Memory
from rvs_fast.data.rows import Rows
from rvs_fast.data.schema import Schema
from rvs_fast.errors import InputError, check_choice
from rvs_fast.mixed.analysis import scales
from rvs_fast.mixed.analysis.fitted_model import FittedModel
from rvs_fast.mixed.analysis.quantities import LOOSE, Inference, Quantities
from rvs_fast.mixed.analysis.reference_grid import MOST_CELLS, Levels, ReferenceGrid
from rvs_fast.mixed.likelihood.model_data import ModelData
from rvs_fast.mixed.structures.base import THRESHOLD
from rvs_fast.support.arrays import Floats

Names = str | Sequence[str] | None
AVERAGES = {
    "equal": "with equal weights",
    "proportional": "in proportion to their rows",
    "rows": "as the fitted rows have them, so that a subject with more rows weighs more",
    "subjects": "as the subjects have them, each counted once",
}
# The most that an infinite cell's parameters may move a mean that has a finite limit.
SETTLED = 1e-8
SLOPE_STEP = 1e-6  # of a covariate's range


class Means(NamedTuple):
    """The rows of a table of means, before their errors and intervals are added."""

    labels: pd.DataFrame  # the factors' columns, then those that they are shown by
    quantities: Quantities
    n_factors: int
    size: int  # of one family, whose rows are adjacent
    ranks: dict[str, dict[str, int]]  # of each factor's levels, where that is not as they are shown
    limits: tuple[float, float] | None  # between which the means must lie
    population: "Population"


class Population(NamedTuple):
    """Whom a table's means are of."""

    covariates: dict[str, str]  # where each stands
    averaged: list[str]
    weights: str

    def sentences(self) -> list[str]:
        standing = ", ".join(
            f"{name} {'' if at.startswith('as ') else '= '}{at}"
            for name, at in self.covariates.items()
        )
        averaged = f"Averaged over {', '.join(self.averaged)}, {AVERAGES[self.weights]}."
        return [f"At {standing}."] * bool(standing) + [averaged] * bool(self.averaged)


def _listed(names: Names) -> list[str]:
    given = names.replace("*", ":").split(":") if isinstance(names, str) else names or ()
    return [name.strip() for name in given]


@dataclass(frozen=True)
class Estimand:
    """Which rows a mean averages over, and what it asks of each."""

    model_data: ModelData
    schema: Schema
    inference: Inference
    model_at: Callable[[Floats], FittedModel]
    weights: str = "equal"
    slope: str | None = None
    marginal: bool = False
    below: float | None = None

    def __post_init__(self) -> None:
        check_choice("weights", self.weights, list(AVERAGES))
        if self.slope is not None and self.is_of_results:
            raise InputError(
                "slope is on the model's scale, so it goes with neither marginal nor below"
            )
        if self.marginal and self.below is not None:
            raise InputError("below is already a share of the population; leave out marginal")
        if self.below is not None and not (np.isreal(self.below) and np.isfinite(self.below)):
            raise InputError(f"below must be a finite number, not {self.below!r}")

    @property
    def is_of_results(self) -> bool:
        """Whether it is of new subjects' results, and so depends on their variance."""
        return self.marginal or self.below is not None

    @property
    def is_standardised(self) -> bool:
        """Whether it averages over the fitted covariates, and not over a grid."""
        return self.weights in ("rows", "subjects")

    def of_design(self, rows: Floats, offsets: Any) -> Quantities:
        """From rows over the full design, aliased columns and all."""
        loose = self.schema.unexplained(rows) / (1 + np.abs(rows).max(initial=0))
        return self.inference.linear(self.schema.estimable(rows)[0], offsets, loose)

    def about_thresholds(self, found: Quantities) -> Quantities:
        """An ordinal model has no intercept, so its means are measured from the mean threshold."""
        cuts = np.equal(self.model_data.layout.kinds, THRESHOLD)
        if self.slope is not None or not cuts.any():
            return found
        centre = cuts / cuts.sum()
        return Quantities(
            found.values - centre @ self.inference.params, found.slopes - centre, found.loose
        )

    def means(self, factors: Names, by: Names, at: Mapping[str, Any] | None) -> Means:
        grid, at = ReferenceGrid(self.schema, self.is_of_results), dict(at or {})
        noise = self.schema.request.residual_by
        is_apart = noise and self.is_of_results and not find_column(noise, grid.names)
        stated = {noise: at.pop(noise)} if is_apart and noise in at else {}
        own, groups = ([grid.position(name) for name in _listed(part)] for part in (factors, by))
        given = {grid.position(name): values for name, values in at.items()}
        if len({*own, *groups}) < len(own) + len(groups):
            raise InputError("a column is named twice among the factors and by")
        # A covariate given several values is shown, and not averaged away.
        numbers = (k for k in given if k not in own + groups and not grid.is_category(k))
        shown = [*own, *groups, *(k for k in numbers if np.size(given[k]) > 1)]
        levels = grid.levels(shown, given)
        ranks = {
            self.schema.formula.columns[k]: {
                level: n for n, level in enumerate(grid.coded_order(k))
            }
            for k in own
            if k not in given and grid.is_category(k)
        }
        size, limits = math.prod(len(levels[k][0]) for k in own), None
        if self.is_of_results:
            found, limits = self._of_results(*self._population(grid, shown, levels, given, stated))
        elif self.slope is None:
            found = self._linear(grid, shown, levels, given)
        else:
            found = self._slopes(grid, shown, levels, given)
        population = self._described(grid, shown, levels, given, stated)
        return Means(grid.labels(shown, levels), found, len(own), size, ranks, limits, population)

    def _described(
        self,
        grid: ReferenceGrid,
        shown: list[int],
        levels: Levels,
        given: Mapping[int, Any],
        stated: dict[str, Any],
    ) -> Population:
        standing, averaged = grid.standing(shown, levels), []
        for k, name in zip(grid.positions, grid.names, strict=True):
            if k in shown or k in grid.determined:
                continue
            if len(levels[k][0]) > 1 or (self.is_standardised and k not in given):
                averaged.append(name)
                standing.pop(name, None)
            elif k not in given and k not in grid.factors:
                standing[name] += " (its mean)"
        standing |= {name: str(np.ravel(value)[0]) for name, value in stated.items()}
        return Population(standing, averaged, self.weights)

    def _linear(
        self,
        grid: ReferenceGrid,
        shown: list[int],
        levels: Levels,
        given: Mapping[int, Any],
        shift: Mapping[int, float] = {},
    ) -> Quantities:
        """`shift` moves some columns of numbers."""
        if not self.is_standardised:
            moved = {
                k: (own[0], own[1] + shift[k]) if k in shift else own for k, own in levels.items()
            }
            return self.of_design(*grid.averages(shown, moved, self.weights == "proportional"))
        rows, weights = self._population(grid, shown, levels, given, {}, shift)
        design = np.einsum("lc,lcp->lp", weights, rows.fixed.reshape(*weights.shape, -1))
        offsets = 0.0 if rows.offset is None else _averaged(rows.offset, weights)
        return self.inference.linear(design, offsets + self._gaps(rows, weights))

    def _slopes(self, grid: ReferenceGrid, *question: Any) -> Quantities:
        position = grid.position(str(self.slope))
        if position in grid.factors:
            raise InputError(
                f"slope needs a number, and {self.slope} is a factor in this model; use contrasts"
            )
        margin = grid.margin(position)
        step = SLOPE_STEP * (margin.high - margin.low or 1.0)
        ahead, behind = (self._linear(grid, *question, {position: own}) for own in (step, -step))  # type: ignore[call-arg]
        slopes, loose = ((a - b) / (2 * step) for a, b in zip(ahead[1:], behind[1:], strict=True))
        return Quantities((ahead.values - behind.values) / (2 * step), slopes, loose)

    def _population(
        self,
        grid: ReferenceGrid,
        shown: list[int],
        levels: Levels,
        given: Mapping[int, Any],
        stated: dict[str, Any],
        shift: Mapping[int, float] = {},
    ) -> tuple[Rows, Floats]:
        """The rows to average for each shown combination in turn, and their weights."""
        is_rows, schema = self.is_standardised, self.schema
        set_columns = [k for k in grid.positions if k in shown or k in given or not is_rows]
        set_columns = [k for k in set_columns if k not in grid.determined]
        determined = [schema.formula.columns[k] for k in grid.determined]
        averaged = [k for k in set_columns if k not in shown and len(levels[k][1]) > 1]
        places, weights = grid.cells(shown, averaged, levels, self.weights == "proportional")
        names = schema.formula.columns
        columns = {names[k]: np.asarray(levels[k][1])[places[k]] for k in set_columns}
        if is_rows:
            others, counts = self._fitted_rows(
                [name for name in grid.names if name not in [*columns, *determined]], stated
            )
            if weights.size * len(counts) > 10 * MOST_CELLS:
                raise InputError(
                    f"weights={self.weights!r} would average too many rows; show fewer means"
                )
            columns = {name: np.repeat(values, len(counts)) for name, values in columns.items()}
            columns |= {name: np.tile(values, weights.size) for name, values in others.items()}
            weights = np.kron(weights, counts / counts.sum())
        by_position = {names.index(name): own for name, own in columns.items() if name in names}
        columns |= {names[k]: grid.value_given(k, by_position, levels) for k in grid.determined}
        for name, values in columns.items():
            if schema.learnt.get(f"kind: {name}", "category") != "category":
                shown = schema.shown_values(name, values + shift.get(names.index(name), 0))
                columns[name] = np.array(shown, object)
        noise = schema.request.residual_by
        if self.is_of_results and noise and noise not in columns | stated:
            raise InputError(
                f"the variance depends on {noise}; give its level in at=, or weights='subjects'"
            )
        frame = pd.DataFrame(
            columns | {k: np.ravel(v)[0] for k, v in stated.items()}, range(weights.size)
        )
        return schema.covariates(
            schema.table(frame), self.is_of_results, False, self.is_of_results
        )[0], weights

    def _fitted_rows(
        self, names: list[str], stated: dict[str, Any]
    ) -> tuple[dict[str, Any], Floats]:
        """These columns' distinct rows, and the weight of each."""
        origin, rows, schema = (
            self.model_data.sample.origin,
            self.model_data.sample.rows,
            self.schema,
        )
        known = origin.axes | origin.tags
        if schema.visits and (process := schema.formula.process) and len(process.index) == 1:
            visits = np.array(schema.visits, object)[np.asarray(rows.time, int)]
            known.setdefault(schema.formula.columns[process.index[0].columns[0]], visits)
        if (
            (noise := schema.request.residual_by)
            and self.is_of_results
            and not find_column(noise, [*stated, *schema.formula.columns])
        ):
            known[noise], names = np.array(schema.noise_names, object)[rows.groups], [*names, noise]
        for name in set(names) - set(known):
            raise InputError(f"the saved fit does not hold the column {name}; give it with at=")
        weights = np.ones(len(rows.subject)) if rows.weight is None else rows.weight
        if self.weights == "subjects":
            weights = weights / np.bincount(rows.series)[rows.series]
        if not names:
            return {}, np.ones(1)
        counts = pd.Series(weights).groupby([np.asarray(known[name]) for name in names]).sum()
        columns = {
            name: counts.index.get_level_values(k).to_numpy() for k, name in enumerate(names)
        }
        return columns, counts.to_numpy()

    def _gaps(self, rows: Rows, weights: Floats) -> Floats:
        """NaN for a mean that needs a row of which the data cannot speak, and else zero."""
        lost = np.zeros(len(rows.subject), bool) if rows.estimable is None else ~rows.estimable
        return np.where(_averaged(lost * 1.0, weights) == 0, 0, np.nan)

    def _infinite_gaps(
        self, rows: Rows, weights: Floats, function: Callable[[Floats], Floats]
    ) -> Floats:
        """NaN for a mean that an infinite cell leaves open, and else zero.

        A risk has a limit in such a cell, so a mean over it and other cells is known. A mean of
        that cell alone lies on its bound, and has no Wald interval.
        """
        params, infinite = self.inference.params, self.inference.infinite
        moves = rows.fixed @ infinite
        is_lost = (np.abs(moves) > LOOSE).any(axis=1)
        share = _averaged(np.where(is_lost, 1.0, 0.0), weights)
        is_open = share > 1 - LOOSE
        if is_lost.any() and infinite.shape[1] > 1:
            # A row that no fitted one moves with may go to either end, by the path to infinity.
            has_rows = self.model_data.is_local
            fitted = self.model_data.sample.full_rows().fixed @ infinite if has_rows else moves[:0]
            known = set(map(tuple, fitted.round(6).tolist()))
            is_new = np.array([tuple(own) not in known for own in moves.round(6).tolist()])
            is_open |= _averaged(np.where(is_new & is_lost, 1.0, 0.0), weights) > 0
        for direction in np.pad(infinite.T, [(0, 0), (0, len(params) - len(infinite))]):
            is_open |= ~(
                np.abs(function(params + direction) - function(params - direction)) < SETTLED
            )
        return np.where(is_open & (share > 0), np.nan, 0)

    def _of_results(self, rows: Rows, weights: Floats) -> tuple[Quantities, Any]:
        response, model = self.schema.formula.response, self.model_at(self.inference.params)
        is_plain = response.column is not None or self.schema.request.recode_response
        back = (
            None
            if is_plain
            else scales.to_column(response, "marginal" if self.marginal else "below")
        )
        limit, falls = self.below, False
        if back and limit is not None:
            with np.errstate(all="ignore"):
                near = np.array([limit, limit + 1e-6 * (abs(limit) or 1)])
                limit, beside = response.numbers({response.columns[0]: near}, 2, Memory())
            if not np.isfinite(limit):
                raise InputError(f"below={self.below:g} is outside the range of {response}")
            falls = beside < limit

        def function(params: Floats) -> Floats:
            own = self.model_at(params)
            if limit is None:
                return _averaged(own.mean_result(rows, back), weights)
            return _averaged(abs(falls - own.share_below(rows, limit)), weights)

        found = self.inference.linearized(function)
        gaps = self._gaps(rows, weights) + self._infinite_gaps(rows, weights, function)
        found = found._replace(values=found.values + gaps)
        return found, model.result_range(back) if limit is None else (0.0, 1.0)


def _averaged(values: Floats, weights: Floats) -> Floats:
    return (values.reshape(weights.shape) * weights).sum(axis=1)
