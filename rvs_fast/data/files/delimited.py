"""Splits delimited text into lines of cells: its encoding, separator and quotes."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from rvs_fast.data.columns import text
from rvs_fast.data.columns.quantities import shapes_of
from rvs_fast.data.files.header import SAMPLE_COLUMNS, SAMPLE_LINES, Block, Lines, frame_from_lines
from rvs_fast.data.files.splitting import split_columns
from rvs_fast.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SEPARATORS = "\t;|,"  # the comma last, since it also sits inside numbers
BATCH_LINES, PIECE = 4096, 2**20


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


def _pieces(content: str) -> Iterator[str]:
    """Whole lines, since a StringIO takes four bytes a character."""
    start = 0
    while start < len(content):
        stop = content.find("\n", start + PIECE) + 1 or len(content)
        yield content[start:stop]
        start = stop


def _reader(content: str, separator: str, strict: bool = False) -> Any:
    source = chain.from_iterable(io.StringIO(piece, newline="") for piece in _pieces(content))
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
    sample = re.sub(r"(?m)^#[ \n].*", "", content[:50_000])
    scores = {separator: _regularity(sample, separator) for separator in SEPARATORS}
    rival = max(SEPARATORS[:-1], key=lambda separator: scores[separator])
    # Decimal commas can be as regular as any separator, but they leave the header in one piece.
    if scores[rival] >= max(0.7 * scores[","], 1):
        apart = re.sub(r"(?<=\d),(?=\d)", "", sample)
        return "," if _regularity(apart, ",") > scores[rival] else rival
    return "," if scores[","] or not _regularity(sample, " ") else " "


def read_delimited(
    data: Any, encoding: str | None, separator: str | None, header_line: int | None
) -> pd.DataFrame:
    content, guessed = (data, False) if isinstance(data, str) else decode(data, encoding)
    content = content.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in content:
        raise InputError(
            "the file is not text, or not in a format or encoding that can be recognised"
        )
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', content, re.IGNORECASE):
        separator, content = separator or declared[1], content[declared.end() :]
    separator = "\t" if separator in ("\\t", "tab") else separator or find_separator(content)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"sep must be one character, not {separator!r}")
    # With commas, an unnamed first column could as well be a decimal comma, unless R quoted it.
    row_names = separator != "," or bool(re.match(r'".*[\r\n]+"', content))
    frame = frame_from_lines(_batches(content, separator), header_line, row_names)
    frame.attrs.update(guessed_encoding=guessed, decimal=_decimal_hint(frame, separator))
    return frame


def _batches(content: str, separator: str) -> Iterator[Lines | Block]:
    reader, last, checked = _reader(content, separator), 0, False
    try:
        while rows := list(islice(reader, BATCH_LINES)):
            spans = np.ones(len(rows), int)
            if reader.line_num > last + len(rows) or re.search(r"[\r\n]", "".join(rows[-1])):
                spans += [len(re.findall(r"\r\n|\r|\n", "\0".join(row))) for row in rows]
                checked = checked or _check_quotes(content, separator)
            yield Lines((last + 1 + np.cumsum(spans) - spans).tolist(), rows)
            is_first, last = not last, reader.line_num
            is_full = is_first and sum(map(bool, rows)) > BATCH_LINES / 2 and not checked
            if is_full and (block := _plain_rest(content, separator, last, len(rows[-1]))):
                yield block
                return
    except csv.Error as error:
        _check_quotes(content, separator)
        raise InputError(f"cannot read line {reader.line_num} ({error})") from None


def _plain_rest(content: str, separator: str, done: int, width: int) -> Block | None:
    """The lines after the first few, all at once; None unless each is one full row."""
    content = content.replace("\r\n", "\n") if "\r" in content else content
    rest = "".join(content.split("\n", done)[done:]).rstrip("\n")
    if "\r" in content or not separator.isascii() or separator == " " or width < 2:
        return None
    if not rest or ("#" in rest and re.search(r'(?m)^[ "]*#', rest)):
        return None
    columns = split_columns(rest, separator, width)
    return Block(np.arange(len(columns[0].codes)) + done + 1, columns) if columns else None


def _check_quotes(content: str, separator: str) -> bool:
    """A cell that spans lines may be an unclosed quote."""
    reader, last = _reader(re.sub(r'" +(?=[\t;|,\r\n])', '"', content), separator, strict=True), 0
    try:
        for _ in reader:
            last = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"cannot read line {last + 1}; it may have an unclosed quote ({error})"
        ) from None
    return True


def _decimal_hint(frame: pd.DataFrame, separator: str) -> str | None:
    """The mark that the file's numeric columns prove; "?" where its separator suggests commas."""
    proved: set[str] = set()
    for _, column in frame.iloc[:500, :SAMPLE_COLUMNS].items():
        shapes = shapes_of([text.tidy(cell) for cell in column.unique().tolist()])
        numbers = [result.number for result in shapes.parsed if result and result.number]
        if (
            len(shapes.having([bool(r and r.number) for r in shapes.parsed]))
            > len(shapes.texts) / 2
        ):
            proved |= {mark for mark, examples in text.weigh(numbers).proved.items() if examples}
    return proved.pop() if len(proved) == 1 else "?" if proved or separator == ";" else None
