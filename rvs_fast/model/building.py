"""Builds a model from a formula and data, in this process or on a cluster."""

from typing import Any

from rvs_fast.data.censoring import Censoring
from rvs_fast.data.columns import Reading, Table
from rvs_fast.data.encoder import Encoder
from rvs_fast.data.files import as_frame
from rvs_fast.data.formula import parse_formula
from rvs_fast.model.study import Study, local_study


def build_study(
    formula: str,
    data: Any,
    censoring: Censoring,
    residual_by: str | None,
    reading: Reading,
    client: Any,
) -> Study:
    if client is not None or hasattr(data, "npartitions"):
        from rvs_fast.model.sharding import sharded_study

        return sharded_study(formula, data, censoring, residual_by, reading, client)
    table = Table(as_frame(data, reading), reading)
    encoder = Encoder.for_table(parse_formula(formula, table.names), table, residual_by)
    cleaned = encoder.clean_for_fitting(table, censoring)
    encoder, rows = encoder.learn(cleaned)
    origin = encoder.origin(cleaned)
    del cleaned  # what follows is the peak of a large model's memory
    return local_study(rows, encoder.layout, encoder, origin, (*encoder.notes, *table.notes))
