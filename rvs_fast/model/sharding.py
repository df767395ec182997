"""Builds a model whose subjects stay on Dask workers. Only small digests reach the client."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.arrays import label_text
from rvs_fast.data.censoring import Censoring
from rvs_fast.data.columns import Reading, Table, folded_label
from rvs_fast.data.encoder import Encoder
from rvs_fast.data.formula import Formula, parse_formula, positions_in, require_column
from rvs_fast.data.terms import STATEFUL
from rvs_fast.errors import InputError, listing
from rvs_fast.model.design import Rows
from rvs_fast.model.estimation import Likelihood
from rvs_fast.model.scaling import Digest, Scaling, digest, make_scaling, merge, sorted_order
from rvs_fast.model.study import Study
from rvs_fast.model.subjects import Subjects, check_sizes, standardise
from rvs_fast.objectives.cluster import Shards, current_client, load_shards


class Recipe(NamedTuple):
    formula: Formula
    censoring: Censoring
    residual_by: str | None
    reading: Reading


def sharded_study(
    formula: str,
    data: Any,
    censoring: Censoring,
    residual_by: str | None,
    reading: Reading,
    client: Any,
) -> Study:
    client = current_client(client)
    frame = _dask_frame(data)
    for name, given in vars(censoring).items():
        if np.ndim(given) > 0:
            raise InputError(
                f"with partitioned data, {name} must be a number, a column or an expression"
            )
    names = [str(name) for name in frame.columns]
    recipe = Recipe(
        parse_formula(formula, names),
        censoring,
        residual_by and require_column(residual_by, names),
        reading,
    )
    parts = _whole_subjects(frame, recipe, client)
    encoder = client.submit(
        _learn, parts.derive(_examples, recipe).futures, _Opaque(recipe), pure=False
    ).result()
    digests, notes = zip(*parts.gather(_digest, encoder, censoring), strict=True)
    found = merge(digests)
    scaling = make_scaling(encoder.layout, found)
    subjects = parts.derive(_subjects, encoder, censoring, scaling)
    subjects.gather(id)  # so that any refusal comes now
    dropped = [f"{found.counts.dropped} rows were dropped for missing values."] * bool(
        found.counts.dropped
    )
    others = dict.fromkeys(note for part in notes for note in part if "were dropped" not in note)
    likelihood = Likelihood(subjects, scaling, found.counts)
    return Study(
        encoder.layout, found.counts, encoder, (*encoder.notes, *dropped, *others), likelihood, None
    )


class _Opaque:
    """Dask would take a named tuple apart."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe


def _dask_frame(data: Any) -> Any:
    if hasattr(data, "npartitions"):
        return data
    if not isinstance(data, str | os.PathLike | list):
        raise InputError("with client=, data must be a Dask frame or the path of Parquet files")
    import dask.dataframe as dd

    try:
        return dd.read_parquet(
            [*map(os.fspath, data)] if isinstance(data, list) else os.fspath(data)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {data} as Parquet: {error}") from None


def _whole_subjects(frame: Any, recipe: Recipe, client: Any) -> Shards:
    """Regroups the partitions if some subject is split over them."""
    parts = load_shards(frame, client)
    if recipe.formula.group is None:
        return parts
    group = recipe.formula.columns[recipe.formula.group]
    for regrouped in (False, True):
        split = client.submit(
            _repeated, parts.derive(_labels, group, recipe.reading).futures, pure=False
        ).result()
        if not split:
            return parts
        if not regrouped:
            parts = load_shards(frame.shuffle(on=group, shuffle_method="tasks"), client)
    raise InputError(
        f"subjects {split} are split over partitions and spelled in different ways; tidy {group!r}"
    )


def _labels(part: pd.DataFrame, group: str, reading: Reading) -> Any:
    table = Table(part, reading)
    labels = [label_text(label) for label in table.labels(table.column(group)).categories.tolist()]
    return np.array(
        [folded_label(label) for label in labels] if reading.case == "merge" else labels, dtype=str
    )


def _repeated(parts: list[Any]) -> str:
    labels, counts = np.unique(np.concatenate(parts), return_counts=True)
    return listing(labels[counts > 1][:100], 5)


def _examples(part: pd.DataFrame, recipe: Recipe) -> pd.DataFrame:
    """Enough complete rows to learn what the whole data would teach: one for each level, or all
    of them where a spline or a centring depends on every value."""
    formula, table = recipe.formula, Table(part, recipe.reading)
    if not len(part):
        return part
    encoder = Encoder.for_table(formula, table, recipe.residual_by)
    complete = part[encoder.clean_for_fitting(table, recipe.censoring).used]
    if re.search(rf"\b({'|'.join(STATEFUL)})\s*\(", formula.covariates):
        return complete
    inside_category = positions_in(" ".join(re.findall(r"\bC\(.*?\)", formula.covariates)))
    keys = [
        name
        for k, (name, kind) in enumerate(zip(formula.columns, encoder.kinds, strict=True))
        if kind in ("category", "date") or k in inside_category
    ] + [recipe.residual_by] * bool(recipe.residual_by)
    needed = np.arange(len(complete)) == 0
    for key in keys:
        needed |= ~complete[key].duplicated().to_numpy()
    return complete[needed]


def _learn(examples: list[pd.DataFrame], wrapped: _Opaque) -> Encoder:
    formula, censoring, residual_by, reading = wrapped.recipe
    table = Table(pd.concat([part for part in examples if len(part)] or examples), reading)
    encoder = Encoder.for_table(formula, table, residual_by)
    return encoder.learn(encoder.clean_for_fitting(table, censoring))[0]


def _rows(part: pd.DataFrame, encoder: Encoder, censoring: Censoring) -> tuple[Rows, Table]:
    table = Table(part, encoder.reading)
    return encoder.encode(encoder.clean_for_fitting(table, censoring)), table


def _digest(part: pd.DataFrame, encoder: Encoder, censoring: Censoring) -> tuple[Digest, list[str]]:
    rows, table = _rows(part, encoder, censoring)
    return digest(rows, sorted_order(rows), len(part) - len(rows.lower)), list(table.notes)


def _subjects(
    part: pd.DataFrame, encoder: Encoder, censoring: Censoring, scaling: Scaling
) -> Subjects:
    rows, _ = _rows(part, encoder, censoring)
    return check_sizes(standardise(rows, sorted_order(rows), scaling))
