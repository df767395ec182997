"""A result's summary as text or HTML."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from html import escape
from textwrap import fill
from typing import Any

from rvs_fast.support.arrays import label_text

WIDTH = 100
Rows = Sequence[Sequence[str]]  # the first is the header


class Summary(str):
    """Text that also displays as itself at a prompt, and as tables in a notebook."""

    parts: tuple[str, Sequence[tuple[str, str]], Sequence[Rows], Sequence[str]]

    @cached_property
    def html(self) -> str:
        title, facts, tables, notes = self.parts
        cell = '<{0} style="text-align:left;white-space:pre-line">{1}</{0}>'.format
        listed = "".join(
            f"<tr>{cell('th', escape(k))}{cell('td', escape(v))}</tr>" for k, v in facts
        )
        return (
            f"<div><p><b>{escape(title)}</b></p><table>{listed}</table>"
            + "".join(map(html_table, tables))
            + "".join(f'<p class="note">Note: {escape(note)}</p>' for note in notes)
            + "</div>"
        )

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def number(value: float, digits: int = 5) -> str:
    return f"{value:#.{digits}g}".rstrip(".") if math.isfinite(value) and value else _plain(value)


def _plain(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:g}"


def pvalue(value: float) -> str:
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def figure_rows(columns: Mapping[str, Any], level: float = 0.95) -> Rows:
    """A table's cells, each column in the format that its name calls for."""
    titles = {"se": "std. error", "lower": f"[{100 * level:g}%", "upper": "interval]"}
    formats: dict[str, Callable[[Any], str]] = {
        "estimate": number,
        "p": pvalue,
        **dict.fromkeys(["se", "lower", "upper", "F"], lambda value: number(value, 4)),
        **dict.fromkeys(["z", "t"], lambda value: "-" if math.isnan(value) else f"{value:.2f}"),
        **dict.fromkeys(
            ["%RSE", "%CV", "%shrinkage", "rse", "cv", "df", "den_df"],
            lambda v: f"{v:.1f}" if math.isfinite(v) else _plain(v),
        ),
    }
    cells = [list(map(formats.get(name, label_text), values)) for name, values in columns.items()]
    return [[titles.get(name, name) for name in columns], *map(list, zip(*cells, strict=True))]


def text_table(rows: Rows) -> str:
    return "\n".join(_text_table(rows))


def _text_table(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if k else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def html_table(rows: Rows) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if k else "left"}">{escape(cell)}</{tag}>'
            for k, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _wrapped(head: str, text: str, indent: int) -> str:
    if len(head + text) <= WIDTH and text.isprintable():
        return (head + text).rstrip()
    margin = " " * indent
    return "\n".join(
        fill(line, WIDTH, initial_indent=margin if k else head, subsequent_indent=margin)
        for k, line in enumerate(text.split("\n"))
    )


def make_summary(
    title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Rows], notes: Sequence[str]
) -> Summary:
    width = max(len(label) for label, _ in facts) + 2
    lines = [title]
    for label, text in facts:
        lines.append(_wrapped(label.ljust(width), text, width))
    for rows in tables:
        lines += ["", *_text_table(rows)]
    if notes:
        lines += ["", *(_wrapped("Note: ", note, 2) for note in notes)]
    summary = Summary("\n".join(lines))
    summary.parts = title, facts, tables, notes
    return summary
