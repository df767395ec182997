"""Marginal means, their contrasts, and tests of whole terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from rvs_fast.data.schema import Schema
from rvs_fast.engine.inference.hypotheses import t_quantile
from rvs_fast.errors import InputError, check_choice, unknown
from rvs_fast.mixed.analysis.adjustments import ADJUSTMENTS, adjusted
from rvs_fast.mixed.analysis.degrees import Degrees
from rvs_fast.mixed.analysis.reference_grid import ReferenceGrid
from rvs_fast.support.arrays import Floats, label_text

Names = str | Sequence[str] | None
LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Scale:
    """Back from the model's scale, for means and for their differences."""

    mean: Callable[[Floats], Floats]
    difference: Callable[[Floats], Floats] | None  # None where a difference has no meaning there
    shifts: Callable[[Floats], Floats] | None = None  # as in a FittedModel


def response_scale(schema: Schema) -> Scale:
    response = schema.formula.response
    if response.column is not None:
        return Scale(lambda values: values, None)
    name = response.code.removeprefix("np.").partition("(")[0].strip()
    if name not in LOG_BASES or not response.is_one_call:
        raise InputError(
            f"scale='response' undoes log, log2 or log10, and the response is {response}"
        )
    return Scale(lambda values: LOG_BASES[name] ** values, lambda values: LOG_BASES[name] ** values)


def _listed(names: Names) -> list[str]:
    return (
        []
        if names is None
        else names.replace("*", ":").split(":")
        if isinstance(names, str)
        else list(names)
    )


@dataclass(frozen=True)
class Marginal:
    schema: Schema
    coefficients: Floats
    degrees: Degrees
    full_cov: Floats
    level: float = 0.95
    scale: Scale | None = None

    def _grid(self, factors: Names, by: Names, at: Mapping[str, Any] | None, weights: str) -> Any:
        check_choice("weights", weights, ("equal", "proportional"))
        grid = ReferenceGrid(self.schema)
        own, groups = (
            [grid.position(name.strip()) for name in _listed(part)] for part in (factors, by)
        )
        given = {grid.position(name): values for name, values in (at or {}).items()}
        if len({*own, *groups}) < len(own) + len(groups):
            raise InputError("a column is named twice among the factors and by")
        # A covariate given several values is shown, and not averaged away.
        groups += [
            k
            for k, v in given.items()
            if k not in own + groups and np.size(v) > 1 and not grid.is_category(k)
        ]
        return len(own), *grid.averages([*own, *groups], given, weights == "proportional")

    def _figures(
        self, rows: Floats, offsets: Any, shifts: Any = 0
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Estimates, their covariance, standard errors and df; NaN where not estimable."""
        kept, estimable = self.schema.estimable(rows)
        gaps, cov = np.where(estimable, 0, np.nan), kept @ self.degrees.cov @ kept.T
        if np.any(shifts):
            slopes: Any = np.hstack([kept, shifts])
            cov = slopes @ self.full_cov @ slopes.T
        se = np.sqrt(np.maximum(cov.diagonal(), 0)) + gaps
        return kept @ self.coefficients + offsets + gaps, cov, se, self.degrees.df(kept) + gaps

    def _shifts(self, rows: Floats, offsets: Floats) -> Floats:
        if self.scale is None or self.scale.shifts is None:
            return rows[:, :0]
        return self.scale.shifts(self.schema.estimable(rows)[0] @ self.coefficients + offsets)

    def means(
        self, factors: Names, by: Names, at: Mapping[str, Any] | None, weights: str
    ) -> pd.DataFrame:
        _, labels, rows, offsets = self._grid(factors, by, at, weights)
        estimate, _, se, df = self._figures(rows, offsets, self._shifts(rows, offsets))
        back = self.scale.mean if self.scale else None
        return labels.assign(
            **_columns(estimate, se, df, t_quantile(self.level, df), back), **_marks(estimate)
        )

    def contrasts(
        self,
        factors: Names,
        by: Names,
        at: Mapping[str, Any] | None,
        weights: str,
        reference: Any,
        adjust: str | None,
    ) -> pd.DataFrame:
        check_choice("adjust", adjust, ADJUSTMENTS)
        n_own, labels, rows, offsets = self._grid(factors, by, at, weights)
        names = [
            " ".join(map(label_text, row))
            for row in labels.iloc[:, :n_own].drop_duplicates().to_numpy(object).tolist()
        ]
        pairs = np.array(_pairs(names, reference, adjust)).T
        back = self.scale.difference if self.scale else None
        titles = [f"{names[a]} {'/' if back else '-'} {names[b]}" for a, b in pairs.T]
        shifts = rows[:, :0]
        if self.scale and not back:
            means = self._figures(rows, offsets)[0]
            step = 1e-6 * np.maximum(np.abs(means), 1)
            slopes = (self.scale.mean(means + step) - self.scale.mean(means - step)) / (2 * step)
            slopes = np.nan_to_num(slopes, nan=1.0)[:, None]
            rows, shifts = rows * slopes, self._shifts(rows, offsets) * slopes
            offsets = self.scale.mean(means) - self.schema.estimable(rows)[0] @ self.coefficients
        families = []
        for first in range(0, len(labels), len(names)):
            a, b = first + pairs
            estimate, cov, se, df = self._figures(*(k[a] - k[b] for k in (rows, offsets, shifts)))
            known = np.isfinite(estimate + se + 1 / df) & (se > 0)
            p, critical = np.full((2, len(se)), np.nan)
            if known.any():
                t, n_means = estimate[known] / se[known], len(np.unique(pairs[:, known]))
                p[known], critical[known] = adjusted(
                    adjust, t, df[known], cov[np.ix_(known, known)], self.level, n_means
                )
            figures = _columns(estimate, se, df, critical, back)
            ends = {name: figures.pop(name) for name in ("lower", "upper")}
            group = labels.iloc[a, n_own:].reset_index(drop=True)
            families.append(group.assign(contrast=titles, **figures, p=p, **ends))
        table = pd.concat(families, ignore_index=True)
        return table.assign(**_marks(table.estimate.to_numpy()))

    def anova(self) -> pd.DataFrame:
        tests = []
        for term, rows in ReferenceGrid(self.schema).term_hypotheses().items():
            kept, estimable = self.schema.estimable(rows)
            if (
                not estimable.all()
            ):  # with empty cells, the part of the hypothesis that can be tested
                kept = null_space(self.schema.unexplained(rows).T, 1e-8).T @ kept
            tests.append((term, *self._f_test(kept)))
        return pd.DataFrame(tests, columns=["term", "num_df", "den_df", "F", "p"])

    def _f_test(self, rows: Floats) -> tuple[int, float, float, float]:
        q, cov, gap = len(rows), rows @ self.degrees.cov @ rows.T, rows @ self.coefficients
        sd = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
        if not (
            q and np.isfinite(cov).all() and np.linalg.eigvalsh(cov / sd / sd[:, None])[0] > 1e-12
        ):
            return q, np.nan, np.nan, np.nan
        factor, df = (
            self.degrees.joint(rows)
            if np.isfinite(self.degrees.df(rows[:1]) ** -1).all()
            else (1, np.nan)
        )
        statistic = factor * float(gap @ np.linalg.solve(cov, gap)) / q
        return (
            q,
            df,
            statistic,
            float(chdtrc(q, q * statistic) if df == np.inf else fdtrc(q, df, statistic)),
        )


def _pairs(names: list[str], reference: Any, adjust: str | None) -> list[tuple[int, int]]:
    if len(names) < 2:
        raise InputError("a contrast needs a factor with two levels or more")
    if reference is None and adjust != "dunnett":
        return list(combinations(range(len(names)), 2))
    if adjust == "tukey":
        raise InputError("Tukey's adjustment is for all pairs; against a reference use 'dunnett'")
    wanted = (
        names[0]
        if reference is None
        else " ".join(map(label_text, np.atleast_1d(np.asarray(reference, object)).tolist()))
    )
    if wanted not in names:
        raise unknown("reference", reference, names)
    return [(k, names.index(wanted)) for k, name in enumerate(names) if name != wanted]


def _columns(
    estimate: Floats, se: Floats, df: Floats, critical: Floats, back: Any
) -> dict[str, Floats]:
    lower, upper = estimate - critical * se, estimate + critical * se
    if back is not None:
        se = (back(estimate + 1e-5 * se) - back(estimate - 1e-5 * se)) / 2e-5
        estimate, lower, upper = back(estimate), back(lower), back(upper)
    return {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}


def _marks(estimate: Floats) -> dict[str, Any]:
    return {"estimable": ~np.isnan(estimate)} if np.isnan(estimate).any() else {}
