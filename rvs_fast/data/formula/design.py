"""Design matrices from a formula's terms, with each category coded so that the rank is full."""

import math
from collections.abc import Mapping
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from rvs_fast.data.formula.expressions import Expression, Memory, explained
from rvs_fast.data.formula.functions import Category, levels_of
from rvs_fast.data.formula.parser import Terms
from rvs_fast.errors import InputError, listing
from rvs_fast.limits import ALWAYS_FREE, BYTES_A_CELL, MAX_CELLS, MAX_PARAMETERS
from rvs_fast.support.arrays import Floats, Integers, label_text
from rvs_fast.support.memory import memory_limit

Coding = dict[Expression, bool]  # a product of factors, each with whether a level is left out


class Design(NamedTuple):
    """A design matrix, with each column's name and term."""

    matrix: Floats
    names: tuple[str, ...]
    terms: tuple[int, ...]  # each column's


class Numeric(NamedTuple):
    """A factor of a term whose values are numbers, in one column or several."""

    columns: dict[str, Floats]  # by the suffix of their names
    spans_intercept: bool = False

    def width(self, reduced: bool) -> int:
        return len(self.columns) - reduced

    def coded(self, name: str, reduced: bool) -> dict[str, Floats]:
        return {name + suffix: values for suffix, values in list(self.columns.items())[reduced:]}


class Categorical(NamedTuple):
    """A factor of a term whose values are levels, and the contrasts that code them."""

    codes: Integers
    levels: list[Any]
    contrasts: Contrasts | None
    spans_intercept: bool
    coding: Floats | None = None  # in place of contrasts, with a column to spare

    def width(self, reduced: bool) -> int:
        return len(self.levels) - reduced

    def coded(self, name: str, reduced: bool) -> dict[str, Floats]:
        if self.coding is not None and reduced:
            return {
                f"{name}[{k}]": column[self.codes] for k, column in enumerate(self.coding.T[1:])
            }
        if self.contrasts is None:
            kept = list(enumerate(self.levels))[reduced:]
            return {f"{name}[{'T.' * reduced}{level}]": self.codes == k for k, level in kept}
        matrix = np.asarray(self.contrasts.get_coding_matrix(self.levels, reduced), dtype=float)
        form = self.contrasts.get_factor_format(self.levels, reduced)
        fields = self.contrasts.get_coding_column_names(self.levels, reduced)
        return {
            form.format(name=name, field=field): column[self.codes]
            for field, column in zip(fields, matrix.T, strict=True)
        }


def build_design(
    terms: Terms,
    columns: Mapping[int, Any],
    count: int,
    memory: Memory,
    learn: bool = False,
    neutral: bool = False,
) -> Design:
    """`neutral` codes every category as differences from its first level, about its levels'
    mean."""
    distinct = dict.fromkeys(factor for term in terms for factor in term)
    factors = {factor: _evaluate(factor, columns, count, memory, learn) for factor in distinct}
    if neutral:
        factors = {f: _neutral(found, f, columns) for f, found in factors.items()}
    codings = _codings(terms, {f for f, found in factors.items() if found.spans_intercept})
    widths = [
        math.prod(factors[f].width(cut) for f, cut in coding.items()) for _, coding in codings
    ]
    _check_size(sum(widths), count, codings[np.argmax(widths)][1] if widths else {})
    matrix = np.empty((count, sum(widths)), order="F")
    names: list[str] = []
    owners: list[int] = []
    for place, coding in codings:
        # A number in a product scales it and has no name.
        named = [f for f in coding if not f.code.replace(".", "").isdigit()]
        scale = math.prod(float(f.code) for f in coding if f not in named)
        with explained(":".join(map(str, named))):
            parts = [factors[f].coded(str(f), coding[f]).items() for f in named]
        for combination in product(*parts[::-1]):  # the first factor varies fastest
            if len(names) == matrix.shape[1]:  # contrasts of the caller's own can be wider
                matrix = np.pad(matrix, [(0, 0), (0, 1)])
            column = matrix[:, len(names)]
            column[:] = scale
            for _, values in combination:
                column *= values
            names.append(":".join(name for name, _ in combination[::-1]) or "Intercept")
            owners.append(place)
    return Design(matrix[:, : len(names)], tuple(names), tuple(owners))


def _neutral(found: Numeric | Categorical, factor: Expression, columns: Mapping[int, Any]) -> Any:
    if isinstance(found, Numeric) or len(found.levels) < 2:
        return found
    own = list(map(label_text, getattr(columns[factor.columns[0]], "categories", ())))
    rank = [
        own.index(text) if text in own else k
        for k, text in enumerate(map(label_text, found.levels))
    ]
    coding = np.eye(len(rank))[:, np.argsort(rank)]
    return found._replace(
        contrasts=None, coding=np.column_stack([coding[:, 0], coding[:, 1:] - 1 / len(rank)])
    )


def _check_size(width: int, count: int, widest: Coding) -> None:
    """Refuses a huge matrix before it is built."""
    needed = width * count * BYTES_A_CELL
    if width > MAX_PARAMETERS:
        reason = f"the limit is {MAX_PARAMETERS} parameters"
    elif width * count > MAX_CELLS:
        reason = f"the limit is {MAX_CELLS} cells"
    elif needed > ALWAYS_FREE and needed > (memory := memory_limit()):
        reason = f"a fit needs about {needed / 1e9:.1f} GB, and there are {memory / 1e9:.1f}"
    else:
        return
    raise InputError(
        f"the formula has {width} columns for {count} rows, most of them from the levels of "
        f"{':'.join(map(str, widest))}; {reason}"
    )


def _codings(terms: Terms, spanning: set[Expression]) -> list[tuple[int, Coding]]:
    """A full category is its contrasts plus what the product spans without it. So each term
    takes the products of contrasts that no earlier one has, and then joins them where it can."""
    spanned: set[frozenset[Expression]] = set()
    codings = []
    for place, term in enumerate(terms):
        optional = [factor for factor in term if factor in spanning]
        pieces: list[Coding] = []
        for size in range(len(optional) + 1):
            for chosen in combinations(optional, size):
                piece = {f: f in chosen for f in term if f in chosen or f not in spanning}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _join(pieces, piece)
        codings += [(place, piece) for piece in pieces]
    return codings


def _join(pieces: list[Coding], new: Coding) -> None:
    for old in pieces:
        for small, large in ((old, new), (new, old)):
            extra = [factor for factor in large if factor not in small]
            if len(extra) == 1 and large[extra[0]] and small.items() <= large.items():
                pieces.remove(old)
                return _join(pieces, {**large, extra[0]: False})
    pieces.append(new)
    return pieces.sort(key=len)


def _evaluate(
    factor: Expression, columns: Mapping[int, Any], count: int, memory: Memory, learn: bool
) -> Numeric | Categorical:
    value = factor.evaluate(columns, memory, learn)
    with explained(factor.code, factor.show):
        about = getattr(value, "__formulaic_metadata__", None)
        kind = getattr(getattr(value, "dtype", None), "kind", "f")
        if isinstance(value, Category) or kind in "OUT" or (about and about.encoder):
            found = value if isinstance(value, Category) else Category(value)
            return _categorical(factor, found, memory, learn)
        if isinstance(value, dict | pd.DataFrame):
            parts = dict(value.items())
        elif np.ndim(value) == 2 and np.shape(value)[1] > 1 - bool(about):
            fields = (about and about.column_names) or range(np.shape(value)[1])
            parts = dict(zip(fields, np.asarray(value).T, strict=True))
        else:
            return Numeric({"": np.broadcast_to(np.asarray(value, dtype=float).ravel(), count)})
        return Numeric(
            {f"[{k}]": np.asarray(part, dtype=float).reshape(count) for k, part in parts.items()},
            bool(about and about.spans_intercept),
        )


def _categorical(factor: Expression, found: Category, memory: Memory, learn: bool) -> Categorical:
    if learn:
        memory.levels[factor.code] = levels_of(found)
    levels, given = memory.levels[factor.code], pd.Categorical(found.values)
    places = {label_text(level): k for k, level in enumerate(levels)}
    codes = np.array([*(places.get(label_text(v), -1) for v in given.categories), -1])[given.codes]
    if (codes < 0).any():
        unseen = listing(map(repr, pd.unique(np.asarray(given, dtype=object)[codes < 0])))
        raise InputError(
            f"the fitted data have no level {{{unseen}}} in {factor}; its levels are "
            f"{listing(levels)}"
        )
    contrasts = found.contrasts() if isinstance(found.contrasts, type) else found.contrasts
    if not isinstance(contrasts, Contrasts | None):
        contrasts = CustomContrasts(contrasts)
    return Categorical(codes, levels, contrasts, found.spans_intercept)
