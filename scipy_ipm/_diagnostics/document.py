"""Paragraphs and tables that show as text in a terminal and as HTML in a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

WIDTH = 96
LISTED_AT_MOST = 12  # Rows of a table.


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float]]
    omitted: int = 0

    def cells(self) -> list[list[str]]:
        body = [[c if isinstance(c, str) else f"{c + 0.0:.7g}" for c in row] for row in self.rows]
        return [list(self.header), *body]

    def is_numeric(self) -> list[bool]:
        return [
            any(not isinstance(c, str) for c in column) for column in zip(*self.rows, strict=True)
        ]

    def text(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        formats = [">" if numeric else "<" for numeric in self.is_numeric()]
        lines = [
            "  ".join(f"{c:{f}{w}}" for c, f, w in zip(row, formats, widths, strict=True)).rstrip()
            for row in cells
        ]
        lines += [f"... and {self.omitted} more"] * bool(self.omitted)
        return "\n  ".join([self.title, *lines])

    def html(self) -> str:
        sides = ["right" if numeric else "left" for numeric in self.is_numeric()]

        def line(row: list[str], tag: str) -> str:
            pairs = zip(row, sides, strict=True)
            inner = "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in pairs)
            return f"<tr>{inner}</tr>"

        header, *body = self.cells()
        rows = "".join(line(row, "td") for row in body)
        more = f"<p>... and {self.omitted} more</p>" if self.omitted else ""
        return (
            f"<p><b>{escape(self.title)}</b></p>"
            f"<table><thead>{line(header, 'th')}</thead><tbody>{rows}</tbody></table>{more}"
        )


class Document:
    """Print it, or leave it as the last line of a notebook cell."""

    def __init__(self, headline: str, parts: Sequence[str | Table]) -> None:
        self._headline = headline
        self._parts = [part for part in parts if (part.rows if isinstance(part, Table) else part)]

    def __repr__(self) -> str:
        parts = [self._headline, *self._parts]
        return "\n\n".join(
            p.text() if isinstance(p, Table) else textwrap.fill(p, WIDTH) for p in parts
        )

    def _repr_html_(self) -> str:
        parts = [p.html() if isinstance(p, Table) else f"<p>{escape(p)}</p>" for p in self._parts]
        return f"<div><h4>{escape(self._headline)}</h4>{''.join(parts)}</div>"
