"""Splits the regular lines of a large file into columns, making one string for equal cells."""

import csv

import numpy as np
import pandas as pd

from rvs_fast.data.files.header import Column
from rvs_fast.support.arrays import Integers

LONGEST_CELL = 256  # bytes; each eight take a pass over the rows
MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)


def split_columns(lines: str, separator: str, width: int) -> list[Column] | None:
    """None unless each line has `width` cells, with no separator or line end inside quotes."""
    data = (lines + "\n").encode(errors="surrogatepass") + bytes(LONGEST_CELL + 8)
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero((octets == ord(separator)) | (octets == ord("\n")))
    pattern = np.array([*[ord(separator)] * (width - 1), ord("\n")], np.uint8)
    if len(ends) % width or (octets[ends].reshape(-1, width) != pattern).any():
        return None
    columns = []
    for k in range(width):
        starts = ends[k - 1 :: width] + 1 if k else np.append(0, ends[width - 1 : -1 : width] + 1)
        if (column := _column(data, starts, ends[k::width] - starts, separator)) is None:
            return None
        columns.append(column)
    return columns


def _column(data: bytes, starts: Integers, sizes: Integers, separator: str) -> Column | None:
    if sizes.max() > LONGEST_CELL:
        return None
    # A number at every byte. Text holds no zero byte, so the padding is unambiguous.
    words = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    codes = np.zeros(len(starts), np.int64)
    for done in range(0, sizes.max(), 8):
        own, distinct = pd.factorize(words[starts + done] & MASKS[np.clip(sizes - done, 0, 8)])
        codes = pd.factorize(codes * len(distinct) + own)[0] if done else own
    examples = np.zeros(codes.max() + 1, np.int64)
    examples[codes] = np.arange(len(codes))
    spans = zip(starts[examples].tolist(), (starts + sizes)[examples].tolist(), strict=True)
    text = b"\n".join([data[first:last] for first, last in spans]).decode(errors="surrogatepass")
    cells = text.split("\n")
    if '"' in text or " " in text:
        rows = list(csv.reader(cells, delimiter=separator, skipinitialspace=True))
        if len(rows) != len(cells) or any(cell.count('"') % 2 for cell in cells):
            return None
        cells = ["".join(row) for row in rows]
    return Column(np.array(cells, dtype=object), codes)
