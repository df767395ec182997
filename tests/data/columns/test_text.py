import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rvs_fast as rvs
from rvs_fast.data.censoring import Censoring
from rvs_fast.data.columns.reading import Reading
from rvs_fast.data.columns.table import Table

INF = np.inf


def bounds(values, columns=None, reading=None, **censoring):
    table = Table(pd.DataFrame({"y": values, **(columns or {})}), Reading.of(reading or {}))
    return np.transpose(Censoring(**censoring).bounds(table, "y")).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("<50", [-INF, 50]),
        ("< 50", [-INF, 50]),
        ("≤50", [-INF, 50]),
        ("<=0.5", [-INF, 0.5]),
        (">750000", [750000, INF]),
        ("≥ 1e7", [1e7, INF]),
        ("< LLOQ: 40", [-INF, 40]),
        ("<LLOQ (40)", [-INF, 40]),
        ("BLQ (<20)", [-INF, 20]),
        ("<LOD=2", [-INF, 2]),
        ("3.2E+05 cp/mL", [320000] * 2),
        ("<50 copies/mL", [-INF, 50]),
        ("3.2 x 10^4", [32000] * 2),
        ("\uff1c\uff15\uff10", [-INF, 50]),
        ("\u00a012\u202f345 ", [12345] * 2),
        ("1,234,567", [1234567] * 2),
        ("1.234,5", [1234.5] * 2),
        ("<0,5", [-INF, 0.5]),
        ("\u22123", [-3, -3]),
        ("less than 5", [-INF, 5]),
    ],
)
def test_results_with_numbers(text, expected):
    assert bounds([text]) == [expected]


@pytest.mark.parametrize(
    "word", ["BLQ", "bql", "<LLOQ", "< lloq", "BDL", "TND", "Target Not Detected", ">ULOQ"]
)
def test_words_take_their_limit_from_the_options(word):
    expected = [9, INF] if word == ">ULOQ" else [-INF, 2]
    assert bounds([word, 5], lloq=2, uloq=9) == [expected, [5, 5]]
    with pytest.raises(rvs.InputError, match=r"row 0.*lloq or uloq"):
        bounds([word, 5])


@pytest.mark.parametrize(
    ("values", "message", "cure", "expected"),
    [
        (["5", "ND", "ND"], r"'ND' \(rows 1, 2\).*recode", {"recode": {"nd": "<3"}}, [-INF, 3]),
        (["5", "Invalid"], "'Invalid'.*recode", {"recode": {"Invalid": None}}, [np.nan] * 2),
        (
            ["5 cp/mL", "10 IU/mL"],
            "mixed units.*units=",
            {"units": {"copies/ml": 1, "IU/mL": 0.5}},
            [5, 5],
        ),
        (["5", "1,234"], "'1,234'.*decimal", {"decimal": "."}, [1234, 1234]),
        (["0.5", "1,234"], "'1,234'.*decimal", {"decimal": "."}, [1234, 1234]),
        (["5", "1,234"], "ambiguous", {"decimal": ","}, [1.234, 1.234]),
        (["0,5", "1.234"], "'1.234'.*decimal", {"decimal": ","}, [1234, 1234]),
    ],
)
def test_ambiguous_text_names_the_option_that_settles_it(values, message, cure, expected):
    with pytest.raises(rvs.InputError, match=message):
        bounds(values)
    np.testing.assert_array_equal(bounds(values, reading=cure)[1], expected)


@pytest.mark.parametrize(
    "text",
    [
        "<",
        "5k",
        "(5)",
        "10³",
        "1-2",
        "1 2",
        "1,23,4",
        "<>5",
        "1e999",
        "0x10",
        "1_000",
        "detected",
        "5 Invalid",
        "4.2 log",
    ],
)
def test_other_text_is_never_a_number(text):
    with pytest.raises(rvs.InputError, match="row 1"):
        bounds(["7", text])


NO_VALUE = ("", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat")
PIECES = st.sampled_from(
    [*"0123456789.,<>=-+ eE():/x^'%≤", "BLQ", "LLOQ", "cp/mL", "10^", "log", "inf", "\u0131", "\n"]
)


@settings(max_examples=600)
@given(
    st.lists(
        st.one_of(st.lists(PIECES, max_size=7).map("".join), st.text(max_size=5)),
        min_size=1,
        max_size=2,
    )
)
def test_any_text_gives_a_value_or_a_clear_error(texts):
    try:
        found = bounds(texts, lloq=-1e9, uloq=1e9)
    except rvs.InputError as error:
        assert "row" in str(error)
        return
    for text, (lower, upper) in zip(texts, found, strict=True):
        assert lower <= upper or text.strip("\u200b\ufeff").strip().lower() in NO_VALUE


def test_a_nucleic_acid_test_is_not_a_missing_date():
    with pytest.raises(rvs.InputError, match="NAT"):
        bounds(["120", "NAT"])


@settings(max_examples=200)
@given(
    st.floats(-1e12, 1e12),
    st.sampled_from(["", "<", "> ", "≤"]),
    st.sampled_from([".", ","]),
    st.sampled_from(["{!r}", "{:,.2f}", "{:.3E}"]),
)
def test_written_numbers_are_read_back(value, sign, mark, form):
    plain = form.format(value)
    text = plain if mark == "." else plain.translate(str.maketrans(".,", ",."))
    assert float(plain.replace(",", "")) in bounds([sign + text], reading={"decimal": mark})[0]


def test_the_named_conventions():
    y, other = [1.0, 2, 3, 4, 5], {"L": [np.nan, 0.5, np.nan, 9, np.nan]}
    expected = [[1, 1], [0.5, 2], [-INF, 3], [4, 9], [5, INF]]
    for name in ("monolix", "nlmixr2"):
        assert bounds(y, other, convention=name, cens=[0, 1, 1, -1, -1], limit="L") == expected
    for codes in ([0, 2, -1, 2, 1], ["none", "interval", "left", "interval", "right"]):
        assert (
            bounds([1, 0.5, 3, 4, 5], convention="brms", cens=codes, limit=[None, 2, None, 9, None])
            == expected
        )
    assert (
        bounds([1, 0.5, None, 4, 5], convention="interval2", limit=["1", "2", "3", "9", ""])
        == expected
    )


def test_limits_by_row_and_flags():
    assert bounds([1, 5, 9], {"q": [2, 6, None]}, lloq="q", uloq=9) == [
        [-INF, 2],
        [-INF, 6],
        [9, INF],
    ]
    assert bounds([1, 5], {"c": ["L", ""]}, left="c == 'L'", right="y > 4 and y < 6") == [
        [-INF, 1],
        [5, INF],
    ]
    assert bounds([1, 5], left=pd.Series([False, True], [1, 0])) == [[-INF, 1], [5, 5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"left": [0, 2]}, r"neither boolean, 0/1 nor Y/N: 2 \(row 1\)"),
        ({"left": [0, 1], "right": [True, True]}, "row 1 is flagged both left"),
        ({"left": "absent == 1"}, "unknown column 'absent'"),
        ({"left": "y =="}, "cannot evaluate"),
        ({"left": [True]}, "one value for each"),
        ({"lloq": 5, "uloq": 5}, "lloq at or above uloq"),
        ({"cens": [0, 1]}, "need a convention"),
        ({"convention": "monolix", "cens": [0, 2]}, "codes that monolix does not use"),
        ({"convention": "brms", "cens": [0, 2]}, "no upper end"),
        ({"convention": "interval2", "limit": [1, 1]}, "above the upper limit in row 1"),
        ({"convention": "phoenix"}, "unknown convention"),
    ],
)
def test_bad_censoring_names_its_cause(options, message):
    with pytest.raises(rvs.InputError, match=message):
        bounds([1, 2], **options)
