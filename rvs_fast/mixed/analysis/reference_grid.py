"""Rows of the design matrix that average over a balanced grid of the factors' levels."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.columns.names import require_column
from rvs_fast.data.formula.design import build_design
from rvs_fast.data.margins import Margin
from rvs_fast.data.schema import Schema
from rvs_fast.errors import InputError, listing
from rvs_fast.support.arrays import Floats, label_text

MOST_CELLS = 10**6


class ReferenceGrid:
    def __init__(self, schema: Schema) -> None:
        self.schema, self.formula = schema, schema.formula
        terms = [*self.formula.fixed, self.formula.offsets]
        self.positions = list(
            dict.fromkeys(k for term in terms for factor in term for k in factor.columns)
        )
        self.names = [self.formula.columns[k] for k in self.positions]

    def position(self, name: str) -> int:
        return self.positions[self.names.index(require_column(name, self.names))]

    def margin(self, position: int) -> Margin:
        name = self.formula.columns[position]
        if name not in self.schema.margins:
            raise InputError(f"the saved fit does not hold the mean of {name}; give it with at=")
        return self.schema.margins[name]

    def is_category(self, position: int) -> bool:
        return bool(self.schema.learnt[f"kind: {self.formula.columns[position]}"] == "category")

    def values(self, position: int, given: Any = None) -> tuple[list[Any], Any]:
        """As they are shown, and as the design reads them. By default, all that were seen."""
        name = self.formula.columns[position]
        if given is not None:
            shown = list(np.atleast_1d(np.asarray(given, dtype=object)))
            read = self.schema.request.covariate(self.schema.table({name: shown}), position)
            if pd.isna(read).any() or not shown:
                raise InputError(f"at= has a missing value for {name}")
            return shown, read
        seen = self.schema.in_order(name, self.margin(position).values)
        if not seen:
            raise InputError(
                f"{name} takes many values; choose some, as in at={{{name!r}: [0, 1]}}"
            )
        return seen, pd.Categorical(seen, seen) if self.is_category(position) else np.array(
            seen, float
        )

    def averages(
        self, shown: Sequence[int], at: Mapping[int, Any], proportional: bool
    ) -> tuple[pd.DataFrame, Floats, Floats]:
        """For each combination of the shown columns: its labels, its row of the full design, and
        the offset. Each term is averaged over just its own other factors."""
        values = {
            k: self.values(k, at.get(k))
            for k in self.positions
            if k in shown or k in at or self.is_category(k)
        }
        means = {k: np.array([self.margin(k).mean]) for k in self.positions if k not in values}
        read = {k: pair[1] for k, pair in values.items()} | means
        combinations = np.array(list(product(*(range(len(read[k])) for k in shown[::-1]))))[:, ::-1]
        labels = pd.DataFrame(
            {
                self.formula.columns[k]: [values[k][0][c] for c in codes]
                for k, codes in zip(shown, combinations.T, strict=True)
            },
            range(len(combinations)),
        )
        terms = [*self.formula.fixed, self.formula.offsets]
        others = [
            frozenset(k for f in term for k in f.columns if k not in shown and len(read[k]) > 1)
            for term in terms
        ]
        rows, offsets = np.zeros((len(labels), len(self.schema.fixed_terms))), np.zeros(len(labels))
        for averaged in map(sorted, set(others)):
            if len(labels) * math.prod(len(read[k]) for k in averaged) > MOST_CELLS:
                raise InputError(
                    f"the grid of {listing(self.formula.columns[k] for k in [*shown, *averaged])} "
                    "is too large"
                )
            cells = np.array(list(product(*(range(len(read[k])) for k in averaged))), int)
            weights = np.ones(len(cells))
            for k, codes in zip(averaged, cells.T, strict=True):
                weights *= self._shares(k, read[k])[codes] if proportional else 1
            places = {
                k: np.repeat(c, len(cells)) for k, c in zip(shown, combinations.T, strict=True)
            }
            places |= {k: np.tile(c, len(labels)) for k, c in zip(averaged, cells.T, strict=True)}
            count, memory = len(labels) * len(cells), self.schema.memory
            columns = {k: read[k][places.get(k, np.zeros(count, int))] for k in self.positions}
            design = build_design(self.formula.fixed, columns, count, memory).matrix
            own = [others[term] == frozenset(averaged) for term in self.schema.fixed_terms]
            rows[:, own] = (weights / weights.sum() @ design.reshape(len(labels), len(cells), -1))[
                :, own
            ]
            for offset in self.formula.offsets if others[-1] == frozenset(averaged) else ():
                offsets += (
                    offset.numbers(columns, count, memory).reshape(len(labels), -1)
                    @ weights
                    / weights.sum()
                )
        return labels, rows, offsets

    def _shares(self, position: int, levels: Any) -> Floats:
        margin = self.margin(position)
        if not margin.counts:
            raise InputError("the saved fit does not hold the levels' counts; use weights='equal'")
        counts = dict(zip(map(label_text, margin.values), margin.counts, strict=True))
        return np.array(
            [counts.get(label_text(level), 0.0) for level in np.asarray(levels).tolist()]
        )

    def term_hypotheses(self) -> dict[str, Floats]:
        """Type III: each term's coefficients where every factor is coded as differences from its
        first level, about the mean of its levels. Rows are over the full design's columns."""
        terms, memory, rng = self.formula.fixed, self.schema.memory, np.random.default_rng(0)
        if all(terms) and any(
            all(factor.code in memory.levels for factor in term) for term in terms
        ):
            terms = ((), *terms)  # the levels span an intercept, which is no part of their test
        count, columns = 40 * len(self.schema.fixed_terms) + 100, {}
        for k in self.positions:
            margin = self.schema.margins.get(self.formula.columns[k], Margin(0.0, 1.0, 1.0, 2.0))
            if self.is_category(k) or margin.values:
                columns[k] = (seen := self.values(k)[1])[rng.integers(len(seen), size=count)]
            else:
                columns[k] = rng.uniform(margin.low, margin.high, count)
        ours = build_design(self.formula.fixed, columns, count, memory)
        neutral = build_design(terms, columns, count, memory, neutral=True)
        # Columns drawn apart may not make sense together, as in the logarithm of a difference.
        usable = np.isfinite(ours.matrix + neutral.matrix.sum(axis=1, keepdims=True)).all(axis=1)
        if usable.sum() < 3 * ours.matrix.shape[1]:
            raise InputError(
                "type III tests need terms that are defined over their columns' ranges"
            )
        basis, target = neutral.matrix[usable], ours.matrix[usable]
        sizes = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
        turn = np.linalg.lstsq(basis / sizes, target, rcond=1e-13)[0] / sizes[:, None]
        return {
            ":".join(map(str, term)): turn[np.equal(neutral.terms, k)]
            for k, term in enumerate(terms)
            if term
        }
