"""Splits a mixed-model formula into its parts.

Column names are replaced by placeholders before anything is evaluated, so a header is never
taken for code, and a column may be called `log` or `class`.
"""

import keyword
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rvs_fast.errors import InputError, unknown

PLACEHOLDER = re.compile(r"\bv(\d+)_rvs_\b")
TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)` | \bQ\((?P<mark>["'])(?P<looked_up>.*?)(?P=mark)\)
    | "[^"]*" | '[^']*' | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?
    | (?P<name>[^\W\d][\w.]*)(?=(?P<next>\s*(?:\(|=(?!=)))?)""",
    re.VERBOSE,
)
OPERATORS = frozenset(["and", "or", "not", "in", "is", "if", "else", "True", "False", "None"])
CONTRASTS = frozenset(["Treatment", "Sum", "Poly", "Helmert", "Diff"])
BRACKETS = {"(": ")", "[": "]", "{": "}"}
LONGEST = 20_000


def _folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def find_column(name: str, available: Sequence[str]) -> str | None:
    """An exact match, or the only one up to letter case and spacing."""
    matches = [c for c in available if c == name] or [
        c for c in available if _folded(c) == _folded(name)
    ]
    if len(matches) > 1:
        raise InputError(f"more than one column is named {name!r}; rename or remove all but one")
    return matches[0] if matches else None


def require_column(name: str, available: Sequence[str]) -> str:
    if (column := find_column(name, available)) is None:
        raise unknown("column", name, available)
    return column


def placeholder(position: int) -> str:
    return f"v{position}_rvs_"


def hide_columns(text: str, available: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """The text with placeholders, and the column that each stands for."""
    used: list[str] = []

    def hidden(name: str) -> str:
        column = require_column(name, available)
        if column not in used:
            used.append(column)
        return placeholder(used.index(column))

    def replace(token: re.Match[str]) -> str:
        name = token["name"]
        if name is None:
            quoted = token["looked_up"] if token["quoted"] is None else token["quoted"]
            return token[0] if quoted is None else hidden(quoted)
        if token["next"] or name in OPERATORS:
            owner, _, method = name.rpartition(".")
            is_method = owner not in ("", "np", "contr") and find_column(owner, available)
            return f"{hidden(owner)}.{method}" if is_method else name
        built_in = (
            name.startswith(("np.", "contr.")) or name in CONTRASTS or keyword.iskeyword(name)
        )
        return name if built_in and name not in available else hidden(name)

    return TOKEN.sub(replace, text), tuple(used)


def show_columns(text: str, columns: Sequence[str]) -> str:
    return PLACEHOLDER.sub(lambda m: columns[int(m[1])] if int(m[1]) < len(columns) else m[0], text)


def positions_in(text: str) -> list[int]:
    """Of the columns that an expression uses, in order of appearance."""
    code = re.sub(r"\"[^\"]*\"|'[^']*'", "", text)
    return list(dict.fromkeys(int(number) for number in PLACEHOLDER.findall(code)))


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Pieces and, between them, the marks that stood outside brackets and quotes."""
    pieces, closers, start, quote = [], [], 0, ""
    for at, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'":
            quote = character
        elif character in BRACKETS:
            closers.append(BRACKETS[character])
        elif character in BRACKETS.values():
            if not closers or closers.pop() != character:
                raise InputError(f"the formula has an unmatched {character!r}")
        elif character in marks and not closers:
            pieces += [text[start:at].strip(), character]
            start = at + 1
    if closers or quote:
        raise InputError(f"the formula lacks a closing {quote or closers[-1]!r}")
    return [*pieces, text[start:].strip()]


class RandomTerm(NamedTuple):
    terms: str
    independent: bool


@dataclass(frozen=True)
class Formula:
    """All but `text` is written with placeholders for `columns`."""

    text: str
    columns: tuple[str, ...]
    response: str
    fixed: str
    random: tuple[RandomTerm, ...]
    ar_time: str | None
    group: int | None

    def show(self, text: str) -> str:
        return show_columns(text, self.columns)

    @property
    def covariates(self) -> str:
        return " + ".join([self.fixed, *(term.terms for term in self.random), self.ar_time or ""])

    def is_category(self, position: int) -> bool:
        """Whether the column appears only as C(column)."""
        outside = re.sub(rf"\bC\(\s*{placeholder(position)}\s*[,)]", "", self.covariates)
        return position not in positions_in(outside)


def parse_formula(text: str, available: Sequence[str]) -> Formula:
    if not isinstance(text, str) or len(text) > LONGEST:
        raise InputError(f"the formula must be text of at most {LONGEST} characters")
    code, columns = hide_columns(text, available)
    if "`" in code:
        raise InputError("the formula lacks a closing '`'")
    sides = split_outside_brackets(re.sub(r"[\r\n\t]", " ", code), "~")
    if len(sides) != 3 or not positions_in(sides[0]) or not sides[2]:
        raise InputError(
            f"the formula must read 'response ~ terms', as in 'y ~ t + (1 | id)', not {text!r}"
        )
    pieces = ["+", *split_outside_brackets(sides[2], "+-")]
    fixed, random, times, groups = [], [], [], set()
    for place, (sign, term) in enumerate(zip(pieces[::2], pieces[1::2], strict=True)):
        grouped = _grouped(term)
        if grouped is None:
            if not term and place:
                raise InputError(f"the formula has no term after a {sign!r}")
            _check_fixed(term, columns)
            fixed += [f"{sign} {term}"] * bool(term)
            continue
        is_ar, inner, independent, group = grouped
        if sign == "-" or not inner or not PLACEHOLDER.fullmatch(group) or (is_ar and independent):
            raise InputError(
                f"cannot read {show_columns(term, columns)!r}: write (terms | id), (terms || "
                "id) or "
                "ar(time | id), added with + and with one column after the bar"
            )
        groups.add(positions_in(group)[0])
        if is_ar:
            times.append(inner)
        else:
            random.append(RandomTerm(inner, independent))
    if len(groups) > 1 or len(times) > 1:
        raise InputError(
            "a formula takes one grouping column and at most one ar() term; crossed and nested "
            "effects are not supported (grouped by "
            f"{', '.join(columns[k] for k in sorted(groups))})"
        )
    return Formula(
        text,
        columns,
        sides[0],
        " ".join(["1", *fixed]),
        tuple(random),
        next(iter(times), None),
        next(iter(groups), None),
    )


def _grouped(term: str) -> tuple[bool, str, bool, str] | None:
    """Whether it is ar(), what precedes the bar, whether the bar is double, and what follows."""
    match = re.fullmatch(r"(ar\s*)?\((.*)\)", term)
    try:
        pieces = split_outside_brackets(match[2], "|") if match else []
    except InputError:  # the outer brackets do not belong together, as in (a):(b)
        return None
    if match is None or len(pieces) == 1:
        return None
    independent = len(pieces) == 5 and not pieces[2]
    return (
        bool(match[1]),
        pieces[0],
        independent,
        pieces[-1] if len(pieces) == 3 or independent else "",
    )


def _check_fixed(term: str, columns: Sequence[str]) -> None:
    calls_removed = re.sub(r"\b(?!ar\b)[\w.]+\s*\(.*\)|\{.*\}", "", term)
    if re.search(r"[|~]|\bar\s*\(|(?<![\w.])\.(?!\w)", calls_removed):
        raise InputError(
            f"cannot read {show_columns(term, columns)!r}: name each column, and add random terms "
            "on their own, as in '+ (1 + t | id)' or '+ ar(t | id)'"
        )
