"""Coordinates for a covariance matrix: Q L diag(d) L' Q', with d >= 0, L unit lower triangular
and Q a fixed rotation. A singular matrix is then a d at its bound."""

import numpy as np

from rvs_fast import _steps
from rvs_fast.support.arrays import Floats, Integers


class Factored:
    """These coordinates for the listed entries of the lower triangle, which form diagonal
    blocks."""

    def __init__(self, rows: Integers, columns: Integers) -> None:
        self.rows, self.columns, self.is_pivot = rows, columns, rows == columns
        self.entries = np.array([rows, columns], np.int64).T.copy()
        self.pivots = np.flatnonzero(self.is_pivot)
        loadings = np.flatnonzero(~self.is_pivot)
        # Each loading, the pivot that it multiplies, and that of the row that it is in.
        ends = self.pivots[columns[loadings]], self.pivots[rows[loadings]]
        self.links: list[list[int]] = np.column_stack([loadings, *ends]).tolist()
        self.identity = np.eye(len(self.pivots))

    def matrix(self, entries: Floats) -> Floats:
        full = np.zeros_like(self.identity)
        full[self.rows, self.columns] = full[self.columns, self.rows] = entries
        return full

    def expand(self, x: Floats, rotation: Floats) -> tuple[Floats, Floats | None]:
        if not self.links:
            return x, None
        entries, jacobian = np.empty(len(x)), np.empty((len(x), len(x)))
        x = np.ascontiguousarray(x)
        _steps.expand_covariance(x, rotation, self.rows, self.columns, 0, entries, jacobian)
        return entries, jacobian

    def locate(self, entries: Floats, rotation: Floats) -> Floats:
        x, entries = np.empty(len(entries)), np.ascontiguousarray(entries)
        _steps.factor_covariance(entries, rotation, self.rows, self.columns, x)
        return x

    def idle(self, x: Floats) -> list[int]:
        return [] if x.all() else [loading for loading, owner, _ in self.links if x[owner] == 0]

    def implied(self, held: dict[int, float]) -> dict[int, float]:
        zero = {place for place, value in held.items() if value == 0}
        return {loading: 0.0 for loading, *ends in self.links if zero.intersection(ends)}
