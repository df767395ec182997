"""Finds the table in delimited text or in a sheet: encoding, separator, header and rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pandas as pd

from rvs_fast.data import text
from rvs_fast.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SEPARATORS = "\t;|,"  # the comma last, since it also sits inside numbers
SAMPLE_LINES = 200
SUMMARY_ROW = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)

Line = tuple[int, Sequence[Any]]


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    head = data[:2000]
    found = encoding or next((name for mark, name in MARKS if data.startswith(mark)), None)
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(found or "utf-8"), False
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if found:
            raise InputError(
                f"the file is not valid {found} ({error}); state its encoding"
            ) from None
    partly = data.decode("utf-8", "replace")
    broken = partly.count("\ufffd")
    if len(partly) - len(partly.encode("ascii", "ignore")) > 3 * broken:
        line = len(partly[: partly.index("\ufffd") + 1].splitlines())
        raise InputError(
            f"the file is UTF-8 except for a stray byte on line {line}; correct it, or state "
            "the encoding"
        )
    # Every byte keeps a character of its own, so labels stay apart whatever the true code page.
    western = {
        byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)
    }
    return data.decode("latin-1").translate(western), True


def _reader(content: str, separator: str, strict: bool = False) -> Any:
    source = io.StringIO(content, newline="")
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _regularity(sample: str, separator: str) -> int:
    """How many lines split into the commonest number of cells."""
    try:
        widths = Counter(
            len(row) for row in islice(_reader(sample, separator), SAMPLE_LINES) if len(row) > 1
        )
    except csv.Error:
        return 0
    return max(widths.values(), default=0)


def find_separator(content: str) -> str:
    sample = content[:200_000]
    scores = {separator: _regularity(sample, separator) for separator in SEPARATORS}
    rival = max(SEPARATORS[:-1], key=lambda separator: scores[separator])
    # Decimal commas can be as regular as any separator, but they leave the header in one piece.
    if scores[rival] >= max(0.7 * scores[","], 1):
        apart = re.sub(r"(?<=\d),(?=\d)", "", sample)
        return "," if _regularity(apart, ",") > scores[rival] else rival
    return "," if scores[","] or not _regularity(sample, " ") else " "


def split_lines(content: str, separator: str | None) -> tuple[list[Line], str]:
    content = content.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in content:
        raise InputError(
            "the file is not text, or not in a format or encoding that can be recognised"
        )
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', content, re.IGNORECASE):
        separator, content = separator or declared[1], content[declared.end() :]
    separator = separator or find_separator(content)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"sep must be one character, not {separator!r}")
    reader, lines, last = _reader(content, separator), [], 0
    try:
        for row in reader:
            lines.append((last + 1, row))
            last = reader.line_num
        if len(lines) < last:  # a cell spans lines, which an unclosed quote would also cause
            reader, last = (
                _reader(re.sub(r'" +(?=[\t;|,\r\n])', '"', content), separator, strict=True),
                0,
            )
            for _ in reader:
                last = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"cannot read line {last + 1}; it may have an unclosed quote ({error})"
        ) from None
    return lines, separator


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _header_place(lines: list[Line]) -> int:
    """The fullest row above the first that holds data."""
    counts = [_filled(row) for _, row in lines[:SAMPLE_LINES]]
    for place, (_, row) in enumerate(lines[:SAMPLE_LINES]):
        has_number = any(
            getattr(text.parse_result(text.tidy(str(cell))), "number", None) for cell in row
        )
        if (
            place
            and has_number
            and counts[place] > 0.6 * max(counts)
            and max(counts[:place]) > 0.6 * max(counts)
        ):
            return counts.index(max(counts[:place]))
    return counts.index(max(counts))


def frame_from_lines(lines: list[Line], header_line: int | None) -> pd.DataFrame:
    """The index holds each row's line number."""
    lines = [line for line in lines if any(str(cell).strip() for cell in line[1])]
    if header_line is not None:
        lines = [line for line in lines if line[0] >= header_line]
    if not lines:
        raise InputError("the file is empty: there are no rows to read")
    place = 0 if header_line else _header_place(lines)
    header = [text.tidy(str(cell)) for cell in lines[place][1]]
    body = [line for line in lines[place + 1 :] if not _is_comment(line[1], len(header))]
    _check_widths(body, header)
    for number, row in body[-3:]:
        if SUMMARY_ROW.fullmatch(
            first := next(str(cell).strip() for cell in row if str(cell).strip())
        ):
            raise InputError(
                f"line {number} starts with {first!r}, so it summarises the data; remove it"
            )
    cells = [
        row if len(row) == len(header) else [*row, *[""] * len(header)][: len(header)]
        for _, row in body
    ]
    index = pd.Index([number for number, _ in body], name="line", dtype=int)
    frame = pd.DataFrame(
        cells, index, [name or f"column {k + 1}" for k, name in enumerate(header)], dtype=object
    )
    return frame.loc[
        :, [bool(name) or _filled(frame.iloc[:, k].tolist()) > 0 for k, name in enumerate(header)]
    ]


def _is_comment(row: Sequence[Any], width: int) -> bool:
    return str(row[0]).startswith("#") and (len(row) != width or _filled(row) == 1)


def _check_widths(body: list[Line], header: list[str]) -> None:
    """A row of the wrong length would put values under the wrong names."""
    width = max(k for k, name in enumerate(header) if name) + 1
    short = [line for line in body if 1 < len(line[1]) < width]
    # Some programs leave out the empty cells at the end of every row.
    if len(short) > 1 and all(str(row[-1]).strip() for _, row in body):
        short = []
    for number, row in short + [line for line in body if _filled(line[1][len(header) :])]:
        raise InputError(
            f"line {number} has {len(row)} cells but the header has {len(header)}; look for a "
            "missing "
            "or unquoted separator, such as a decimal comma, or state sep or header_line"
        )
