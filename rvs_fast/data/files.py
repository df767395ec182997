"""Opens files and other libraries' frames as pandas frames."""

import gzip
import io
import os
import re
import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data import grid, text
from rvs_fast.data.columns import Reading, Table, is_number
from rvs_fast.errors import InputError, check_choice, listing
from rvs_fast.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES

SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"HEADER RECORD***": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"\x1f\x8b": "gzip",
}


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Reads CSV, TSV, xlsx, Parquet, SAS or Stata from a path, an open file or "-" for stdin.

    The options settle what the file leaves open. From text and sheets, the index is the line
    number, and a column becomes numeric only if that loses nothing: "<50" and "007" stay text.
    """
    reading = Reading.of({"decimal": decimal})
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the input"
    try:
        if (
            name not in ("-", "the input")
            and Path(name).is_dir()
            and any(Path(name).glob("*.parquet"))
        ):
            return _read_with_pandas("parquet", name, name, encoding)
        kind, data = _load(source, name)
    except (OSError, EOFError) as error:
        raise InputError(
            f"cannot read {name}: {getattr(error, 'strerror', None) or error}"
        ) from None
    if kind == "text":
        content, guessed = (data, False) if isinstance(data, str) else grid.decode(data, encoding)
        lines, separator = grid.split_lines(content, "\t" if sep in ("\\t", "tab") else sep)
        frame = grid.frame_from_lines(lines, header_line)
        frame.attrs.update(
            guessed_encoding=guessed, decimal=decimal or _decimal_hint(frame, separator)
        )
    elif kind == "excel":
        frame = _pick_sheet(
            _read_with_pandas(kind, io.BytesIO(data), name, encoding), sheet, header_line
        )
        frame.attrs.update(decimal=decimal)
    else:
        return _read_with_pandas(kind, io.BytesIO(data), name, encoding)
    frame.attrs["stated_decimal"] = decimal
    return _with_numbers(Table(frame, reading))


def _load(source: Any, name: str) -> tuple[str, Any]:
    if name == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if not hasattr(source, "read"):
        with open(os.path.expanduser(name), "rb") as file:
            return _load(file, name)
    head = source.read(16)
    kind = (
        "text"
        if isinstance(head, str)
        else next((k for s, k in SIGNATURES.items() if head.startswith(s)), "text")
    )
    if kind == "text" and name.lower().endswith(".dta"):  # older Stata files have no signature
        kind = "stata"
    limit = MAX_TEXT_BYTES if kind in ("text", "excel", "gzip") else MAX_FILE_BYTES
    _check_size(os.path.getsize(name) if os.path.isfile(name) else 0, limit, name)
    pieces, size = [head], len(head)
    while piece := source.read(2**24):
        pieces.append(piece)
        _check_size(size := size + len(piece), limit, name)
    data = head[:0].join(pieces)
    if kind == "excel" and zipfile.is_zipfile(io.BytesIO(data)):
        _check_size(
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()),
            limit,
            name,
        )
    return (
        _load(gzip.GzipFile(fileobj=io.BytesIO(data)), f"{name}, unpacked,")
        if kind == "gzip"
        else (kind, data)
    )


def _check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(
            f"{name} is too large: the limit for this kind of file is {limit / 2**30:g} GiB. "
            "Save only the needed columns as Parquet, or fit on a Dask cluster"
        )


def _read_with_pandas(kind: Any, source: Any, name: str, encoding: str | None) -> Any:
    try:
        if kind == "excel":
            return pd.read_excel(
                source, sheet_name=None, header=None, dtype=object, keep_default_na=False
            )
        if kind == "parquet":
            return pd.read_parquet(source)
        if kind == "stata":
            return pd.read_stata(source)
        # pandas reads a transport file's zeros as this tiny number.
        return pd.read_sas(source, format=kind, encoding=encoding or "latin-1").replace(
            2.0**-260, 0.0
        )
    except ImportError as error:
        raise InputError(
            f"reading {name} needs more: pip install 'rvs_fast[files]' ({error})"
        ) from None
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {name} as {kind}: {error}") from None


def _pick_sheet(
    sheets: dict[str, pd.DataFrame], sheet: str | int | None, header_line: int | None
) -> pd.DataFrame:
    if sheet is None:
        tables = [name for name, cells in sheets.items() if min(cells.shape) > 1] or list(sheets)[
            :1
        ]
        if len(tables) > 1:
            raise InputError(
                f"the workbook has several sheets ({listing(tables)}); choose one with sheet "
                "(--sheet)"
            )
        sheet = tables[0]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    check_choice("sheet", sheet, list(sheets))
    rows = sheets[str(sheet)].to_numpy(object, na_value="").tolist()
    return grid.frame_from_lines(list(enumerate(rows, 1)), header_line)


def _decimal_hint(frame: pd.DataFrame, separator: str) -> str | None:
    """The mark that the file's numeric columns prove; "?" where its separator suggests commas."""
    proved: set[str] = set()
    for _, column in frame.head(2000).items():
        cells = [text.tidy(cell) for cell in column.unique()]
        numbers = [
            result.number for result in map(text.parse_result, cells) if result and result.number
        ]
        if len(numbers) > len(cells) / 2:
            proved |= {mark for mark, examples in text.weigh(numbers).proved.items() if examples}
    return proved.pop() if len(proved) == 1 else "?" if proved or separator == ";" else None


def _with_numbers(table: Table) -> pd.DataFrame:
    frame = table.frame.copy()
    for position, (_, column) in enumerate(table.frame.items()):
        cells = table.cells(column)
        present = [value for value in cells.values if value is not None]
        if not all(
            is_number(v) or re.fullmatch(r"(?!-?0[0-9])[-0-9.,]+([eE][+-][0-9]+)?", str(v))
            for v in present
        ):
            continue
        try:
            values = table.numbers(column)
        except InputError:
            continue
        # Labels such as 1.1 and 1.10, or very long ones, would merge.
        distinct = len(np.unique(values[~np.isnan(values)])) == len(set(present))
        if distinct and (np.nan_to_num(np.abs(values)) < 2**53).all():
            frame.isetitem(position, values.astype(np.int64) if (values % 1 == 0).all() else values)
    return frame


def as_frame(data: Any, reading: Reading) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike) or hasattr(data, "read"):
        return read_table(data, decimal=reading.decimal)
    if type(data).__module__.startswith("polars"):
        data = data.lazy().collect()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars converts through pyarrow
            data = {column.name: column.to_numpy() for column in data}
    if isinstance(data, Mapping):
        lengths = {name: len(values) for name, values in data.items() if np.ndim(values) > 0}
        if len(set(lengths.values())) > 1:
            raise InputError(
                f"the columns differ in length: {listing(f'{k} {n}' for k, n in lengths.items())}"
            )
        data = dict(data) if lengths else [dict(data)]
    elif not (getattr(getattr(data, "dtype", None), "names", None) or isinstance(data, list)):
        raise InputError(
            "data must be a data frame, a dict of arrays or a file's path, not "
            f"{type(data).__name__}"
        )
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot make a table of data: {error}") from None
