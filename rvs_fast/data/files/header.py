"""Finds the table among lines of cells, from text or a sheet: its header, rows and what is
neither."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rvs_fast.data.columns import text
from rvs_fast.errors import InputError
from rvs_fast.support.arrays import Integers, Mask

SAMPLE_LINES, SAMPLE_COLUMNS = 200, 300
FEW_LINES = 2000  # with fewer, finding a column's equal cells costs more than it saves
STRONG = (
    r"(?:grand |sub-?)?totals?|sum|mean|average|avg|median"
    r"|sd|std\.? ?dev\.?|stdev|standard deviation"
)
STRONG_SUMMARY = re.compile(rf"(?:{STRONG})(?: \(.*\))?:?", re.IGNORECASE)
WEAK_SUMMARY = re.compile(
    r"(?:n|count|min(?:imum)?|max(?:imum)?|sem?|cv ?%?|n ?= ?\d+):?", re.IGNORECASE
)
SUBTOTAL = re.compile(
    rf"(.+) (?:{STRONG}|count|min|max)|(?:{STRONG})(?: of| for)? (.+)", re.IGNORECASE
)
SUMMARY_STEMS = ("total", "sum", "mean", "av", "median", "sd", "dev", "count", "min", "max")
UNIT = re.compile(
    r"[(\[].*[])]|[^\W\d]+\d?/[^\W\d]+\d?|%|\d+[sdn]|(?:sec|min|hour|hr|day|week|month|year)s?|[hdg]|kg|cm|mg",
    re.IGNORECASE,
)
RDB_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)


class Lines(NamedTuple):
    """A batch. The first holds the header."""

    numbers: Sequence[int]
    rows: list[Sequence[Any]]


class Column(NamedTuple):
    """A column of cells, with one string for equal cells, which saves most of a large file's
    time and memory."""

    cells: Any
    codes: Integers  # the rows' places among them

    def blanks(self) -> Mask:
        texts = self.cells.tolist() if _is_text(self.cells) else map(str, self.cells)
        return np.logical_not(list(map(len, map(str.strip, texts))))[self.codes]


class Block(NamedTuple):
    """A later batch, whose rows all have the same length, by columns of text."""

    numbers: Integers
    columns: list[Column]

    def by_rows(self) -> Lines:
        columns = (distinct[codes] for distinct, codes in self.columns)
        return Lines(self.numbers.tolist(), list(zip(*columns, strict=True)))


def _filled(row: Iterable[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _has_number(cell: Any) -> bool:
    return bool(getattr(text.parse_result(text.tidy(str(cell)), True), "number", None))


def _header_place(rows: list[Sequence[Any]]) -> int:
    """The fullest row above the first that holds data."""
    counts = [0 if str(row[0]).startswith("# ") and len(row) == 1 else _filled(row) for row in rows]
    for place, row in enumerate(rows):
        fullest = max(counts[:place], default=0)
        if min(counts[place], fullest) > 0.6 * max(counts) and any(map(_has_number, row)):
            return counts.index(fullest)
    return counts.index(max(counts))


def _is_second_header(row: Sequence[Any], below: list[Sequence[Any]]) -> bool:
    """Units, other names, or the formats of an RDB file."""
    cells = [text.tidy(str(cell)) for cell in row[:SAMPLE_COLUMNS]]
    if len(cells) > 1 and all(map(RDB_FORMAT.fullmatch, cells)):
        return True
    columns = [[text.tidy(str(r[k])) for r in below if k < len(r)] for k in range(len(cells))]
    pairs = [(c, rest) for c, rest in zip(cells, columns, strict=True) if not text.is_missing(c)]
    if any(text.parse_result(cell) or cell in rest for cell, rest in pairs):
        return False
    odd = [cell for cell, rest in pairs if sum(map(_has_number, rest)) > len(rest) / 2]
    named = len(pairs) >= _filled(below[0][:SAMPLE_COLUMNS]) if below else False
    return any(map(UNIT.fullmatch, odd)) or (named and len(odd) > 1)


def frame_from_lines(
    batches: Iterable[Any], header_line: int | None, row_names: bool
) -> pd.DataFrame:
    """The index holds each row's line number, and long columns of text are categorical.
    `row_names` allows R's unnamed first column."""
    rest, head = iter(batches), []
    for batch in rest:
        lines = zip(*batch, strict=True)
        head += [
            line
            for line in lines
            if line[0] >= (header_line or 0) and any(str(cell).strip() for cell in line[1])
        ]
        if len(head) > SAMPLE_LINES:
            break
    if not head:
        raise InputError("the file is empty: there are no rows to read")
    numbers, rows = map(list, zip(*head, strict=True))
    glance = [row[:SAMPLE_COLUMNS] for row in rows[:SAMPLE_LINES]]
    place = 0 if header_line else _header_place(glance)
    headers, first = [[text.tidy(str(cell)) for cell in rows[place]]], place + 1
    while first < min(place + 3, len(rows)) and _is_second_header(
        rows[first], rows[first + 1 :][:30]
    ):
        headers.append([text.tidy(str(cell)) for cell in rows[first]])
        first += 1
    header, sample = headers[0], rows[first:][:SAMPLE_LINES]
    if row_names and _has_row_names(header, sample):
        header = ["row name", *header]
    frame = _body(chain([Lines(numbers[first:], rows[first:])], rest), header)
    _check_summaries(frame.iloc[:, :SAMPLE_COLUMNS])
    if first > place + 1 and not all(map(RDB_FORMAT.fullmatch, headers[1])):
        frame.attrs["notes"] = [f"Line {numbers[place + 1]} was read as part of the header."]
        pairs = (zip(other, header, strict=False) for other in headers[1:])
        frame.attrs["aliases"] = {a: name for pair in pairs for a, name in pair if a and name}
    return frame


def _has_row_names(header: list[str], sample: list[Sequence[Any]]) -> bool:
    longer = all(len(row) == len(header) + 1 for row in sample) and _filled(r[-1] for r in sample)
    return bool(longer) and len({row[0] for row in sample}) == len(sample)


def _body(batches: Iterable[Lines | Block], header: list[str]) -> pd.DataFrame:
    width = max(k for k, name in enumerate(header) if name) + 1
    numbers, short, ends_blank = [], list[tuple[int, int]](), False
    parts: list[list[Column]] = [[] for _ in header]
    for batch in batches:
        if isinstance(batch, Block) and len(batch.columns) == len(header):
            blanks = [column.blanks() for column in batch.columns]
            kept = ~np.all(blanks, axis=0)
            ends_blank |= bool((blanks[-1] & kept).any())
            numbers.append(batch.numbers[kept])
            for part, column in zip(parts, batch.columns, strict=True):
                part.append(Column(column.cells, column.codes[kept]))
            continue
        lines, rows = batch if isinstance(batch, Lines) else batch.by_rows()
        lengths, kept = np.fromiter(map(len, rows), int, len(rows)), np.ones(len(rows), dtype=bool)
        for k in np.flatnonzero(lengths != len(header)).tolist():
            row = rows[k]
            kept[k] = bool(_filled(row)) and not str(row[0]).startswith("#")
            if kept[k] and _filled(row[len(header) :]):
                raise _ragged(lines[k], len(row), header)
            short += [(lines[k], len(row))] * bool(kept[k] and 1 < len(row) < width)
            rows[k] = [*row, *[""] * len(header)][: len(header)]
        cells = np.empty((len(rows), len(header)), dtype=object)
        cells[:] = rows or cells
        shared = [_shared(column) for column in cells.T]
        blanks = [column.blanks() for column in shared]
        filled = len(blanks) - np.sum(blanks, axis=0)
        for k in np.flatnonzero(filled <= 1).tolist():
            kept[k] &= filled[k] and not str(rows[k][0]).startswith("#")
        ends_blank |= bool((blanks[-1] & kept & (lengths == len(header))).any())
        numbers.append(np.asarray(lines, dtype=int)[kept])
        for part, column in zip(parts, shared, strict=True):
            part.append(Column(column.cells, column.codes[kept]))
    # Some programs leave out the empty cells at the end of every row.
    if len(short) == 1 or (short and ends_blank):
        raise _ragged(*short[0], header)
    index = pd.Index(np.concatenate(numbers), name="line")
    wanted = [
        k for k, name in enumerate(header) if name or any(_filled(c[own]) for c, own in parts[k])
    ]
    if len(index) < FEW_LINES:
        plain = [np.concatenate([c[own] for c, own in parts[k]]) for k in wanted]
        frame = pd.DataFrame(np.array(plain, dtype=object).T, index, dtype=object, copy=False)
    else:
        frame = pd.DataFrame({k: _joined(parts[k], index) for k in wanted}, index, copy=False)
    frame.columns = pd.Index([header[k] or f"column {k + 1}" for k in wanted])
    return frame


def _is_text(cells: Any) -> bool:
    return pd.api.types.infer_dtype(cells, skipna=False) in ("string", "empty")


def _shared(cells: Any) -> Column:
    if len(cells) < FEW_LINES or not _is_text(cells):  # 1 and True are equal, yet not the same
        return Column(cells, np.arange(len(cells)))
    return Column(*pd.factorize(cells)[::-1])


def _joined(parts: list[Column], index: pd.Index) -> pd.Series:
    cells = np.concatenate([part.cells for part in parts])
    firsts = np.cumsum([0, *(len(part.cells) for part in parts[:-1])])
    codes = np.concatenate([part.codes + k for part, k in zip(parts, firsts, strict=True)])
    if not _is_text(cells):
        return pd.Series(cells[codes], index, object, copy=False)
    used, places = np.bincount(codes, minlength=len(cells)) > 0, np.zeros(len(cells), np.int32)
    places[used], distinct = pd.factorize(cells[used])
    levels = pd.Index(distinct, dtype=object)
    return pd.Series(pd.Categorical.from_codes(places[codes], levels, validate=False), index)


def _ragged(number: int, length: int, header: list[str]) -> InputError:
    """A row of the wrong length would put values under the wrong names."""
    return InputError(
        f"line {number} has {length} cells but the header has {len(header)}; look for a missing "
        "or unquoted separator, such as a decimal comma, or state sep or header_line"
    )


def _check_summaries(frame: pd.DataFrame) -> None:
    found: dict[int, str] = {}
    last = [np.asarray(column.array[-12:], dtype=object) for _, column in frame.items()]
    for number, *row in reversed(list(zip(frame.index[-12:], *last, strict=True))):
        filled = ((k, str(cell).strip()) for k, cell in enumerate(row) if str(cell).strip())
        place, label = next(filled, (0, ""))
        worded = STRONG_SUMMARY.fullmatch(label) or WEAK_SUMMARY.fullmatch(label)
        if worded and (frame.iloc[:, place] == row[place]).sum() == 1:
            found[number] = label
        elif (frame.index[-12:] >= number).sum() >= 3:
            break
    if not any(map(STRONG_SUMMARY.fullmatch, found.values())) and len(found) < 2:
        found = {}
    for _, column in frame.iloc[:, :3].items():
        found |= _subtotals(frame, column)
    if found:
        lines = sorted(found)
        others = f" (so do lines {', '.join(map(str, lines[1:9]))}{' and more' * (len(lines) > 9)})"
        raise InputError(
            f"line {lines[0]} starts with {found[lines[0]]!r}, so it summarises the data"
            f"{others * (len(lines) > 1)}; remove such rows"
        )


def _subtotals(frame: pd.DataFrame, column: pd.Series) -> dict[int, str]:
    """Finds rows of subtotals, such as "P01 Average" under the rows of P01, or "Mean" with other
    cells left empty."""
    distinct = getattr(column.array, "categories", column).unique().tolist()
    words = "\n".join(map(str, distinct)).lower()
    if not any(word in words for word in SUMMARY_STEMS):
        return {}
    distinct = [cell for cell in distinct if type(cell) is str and cell[-1:].isalnum()]
    found, above = dict[int, str](), column.shift().to_numpy()
    for label in distinct:
        match = SUBTOTAL.fullmatch(label)
        if not (match or STRONG_SUMMARY.fullmatch(label)):
            continue
        rows = np.flatnonzero(column.to_numpy() == label)
        if match and len(rows) == 1 and str(above[rows[0]]) == (match[1] or match[2]):
            alone = column.astype(str).eq(match[1] or match[2]).to_numpy()[rows[0] :].sum() == 0
            found |= {frame.index[rows[0]]: label} if alone else {}
        elif STRONG_SUMMARY.fullmatch(label):
            blank = frame.eq("").to_numpy()
            only_there = (blank[rows].all(axis=0) & (blank.sum(axis=0) == len(rows))).any()
            found |= (
                dict.fromkeys(frame.index[rows], label)
                if only_there or "sub" in label.lower()
                else {}
            )
    return found
