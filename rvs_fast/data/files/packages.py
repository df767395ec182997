"""Reads the files of statistical packages, through their own libraries."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.files.sheets import choose
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import label_text

SAS_DATES = ("DATE", "YYMMDD", "DDMMYY", "MMDDYY", "E8601DA", "IS8601DA")


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"reading {name} needs more: pip install 'rvs_fast[files]' ({error})"
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name} as {kind}: {error}") from None


def with_labels(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """A column whose every value has a label becomes a category. Either way, both are kept."""
    frame.attrs.update(value_labels={}, plain_labels={})
    for name, given in labels.items():
        if name not in frame or not pd.api.types.is_numeric_dtype(frame[name]):
            continue
        plain = {
            float(code): str(given[code])
            for code in sorted(c for c in given if not isinstance(c, str))
        }
        texts = list(plain.values())
        distinct = {
            k: v if texts.count(v) == 1 else f"{v} ({label_text(k)})" for k, v in plain.items()
        }
        frame.attrs["value_labels"][name], frame.attrs["plain_labels"][name] = distinct, plain
        if frame[name].dropna().isin(list(plain)).all():
            shown = frame[name].astype(float).map(distinct)
            frame[name] = pd.Categorical(
                shown, list(distinct.values()), True
            ).remove_unused_categories()
    return frame


def _stata(data: bytes, encoding: str | None, _: object) -> pd.DataFrame:
    """pandas' reader, which knows all of Stata's calendars."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        owners = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True)
    return with_labels(frame, {name: sets[key] for name, key in owners if key in sets})


def _readstat(
    function: str, data: bytes, encoding: str | None, **options: Any
) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read = getattr(pyreadstat, function)
    try:
        return read(io.BytesIO(data), encoding=encoding, **options)
    except (UnicodeError, pyreadstat.ReadstatError):
        if encoding:
            raise
        return read(io.BytesIO(data), encoding="latin1", **options)


def _spss(data: bytes, encoding: str | None, _: object) -> pd.DataFrame:
    frame, about = _readstat("read_sav", data, encoding, dates_as_pandas_datetime=True)
    return with_labels(frame, about.variable_value_labels)


def _sas7bdat(data: bytes, encoding: str | None, _: object) -> pd.DataFrame:
    if find_spec("pyreadstat"):
        return _readstat("read_sas7bdat", data, encoding, dates_as_pandas_datetime=True)[0]
    frame = pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=encoding or "infer")
    if not all(frame.columns):
        raise ImportError("pandas finds no column names in it")
    return frame


def _xport(data: bytes, encoding: str | None, _: object) -> pd.DataFrame:
    """Dates stay counts of days, unless a unit of time is asked for."""
    if find_spec("pyreadstat") or b"LIBV8" in data[:40]:
        frame, about = _readstat("read_xport", data, encoding, disable_datetime_conversion=True)
        formats = {
            name: str(form).rstrip("0123456789.")
            for name, form in about.original_variable_types.items()
        }
        frame.attrs["counts_of_days"] = [name for name in formats if formats[name] in SAS_DATES]
        return frame
    reader: Any = pd.read_sas(
        io.BytesIO(data), format="xport", encoding=encoding or "latin-1", iterator=True
    )
    # pandas takes blanks inside a short last row for padding, and reads a zero as a tiny number.
    reader.nobs = -(-len(data[reader.record_start :].rstrip(b" ")) // reader.record_length)
    return reader.read().replace(2.0**-260, 0.0)


def _r(data: bytes, encoding: str | None, name: str | int | None) -> pd.DataFrame:
    import rdata

    def stamps(unit: str) -> Callable[..., Any]:
        return lambda values, _: pd.to_datetime(np.ma.filled(values * 1.0, np.nan), unit=unit)

    def spans(values: Any, about: Any) -> Any:
        unit = {"secs": "s", "mins": "m", "hours": "h", "days": "D", "weeks": "W"}[
            about["units"][0]
        ]
        return pd.to_timedelta(np.ma.filled(values * 1.0, np.nan), unit=unit)

    def bare(values: Any, _: Any) -> Any:
        return values

    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": stamps("D"), "POSIXct": stamps("s")}
    makers |= {"difftime": spans, **dict.fromkeys(["haven_labelled", "labelled", "AsIs"], bare)}
    frames = (
        "tbl_df",
        "tbl",
        "data.table",
        "spec_tbl_df",
        "grouped_df",
        "nfnGroupedData",
        "nffGroupedData",
    )
    makers |= dict.fromkeys(
        [*frames, "nfGroupedData", "nmGroupedData", "groupedData"], makers["data.frame"]
    )
    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    found = rdata.conversion.convert(parsed, makers, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"the object": found}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise InputError("the R file holds no data frame")
    frame = choose(tables, name, list(tables), "the R file has several data frames")
    return frame.rename(columns=str)


def _parquet(data: Any, encoding: str | None, _: object) -> pd.DataFrame:
    return pd.read_parquet(data if isinstance(data, str) else io.BytesIO(data))


READERS = {
    "stata": _stata,
    "spss": _spss,
    "sas7bdat": _sas7bdat,
    "xport": _xport,
    "r": _r,
    "parquet": _parquet,
}
