"""The fast way through a large file must read what the csv module reads, or decline."""

import csv
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rvs_fast as rvs
from rvs_fast.data.files import delimited
from rvs_fast.data.files.splitting import split_columns

PIECES = st.sampled_from(["", "1", "<50", " ", "é", "abcdefgh", "abcdefghi", '"', '"a"', '""', "x"])
CELLS = st.lists(PIECES, max_size=3).map("".join)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=3), min_size=1, max_size=4))
def test_it_agrees_with_the_csv_module(rows):
    text = "\n".join(map(",".join, rows))
    columns = split_columns(text, ",", 2)
    if '"' not in text:
        assert (columns is None) == any(len(row) != 2 for row in rows)
    if columns is not None:
        found = zip(*(column.cells[column.codes] for column in columns), strict=True)
        assert list(map(list, found)) == list(csv.reader(io.StringIO(text), skipinitialspace=True))


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("odd", ["7,8,9", '"7, b",8,9', "", "# note", '"a\nb",8,9', ",,"])
def test_a_large_file_reads_the_same_either_way(monkeypatch, end, odd):
    lines = [f'"patient number {k // 5}",{k % 5}.5,{"<50" if k % 3 else k}' for k in range(9000)]
    text = end.join(["id,t,y", *lines[:6000], odd, *lines[6000:], ""])
    fast = rvs.read_table(io.StringIO(text, newline=""))
    monkeypatch.setattr(delimited, "split_columns", lambda *_: None)
    pd.testing.assert_frame_equal(fast, rvs.read_table(io.StringIO(text, newline="")))
    assert fast.index[-1] == text.count("\n") and fast.t.dtype == float
