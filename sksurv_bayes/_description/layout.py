"""Set lines and tables as plain text, or as HTML in which users' text stays text."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from sksurv_bayes._text import element, format_number, printable

_WRITTEN = r"[-<>.,\d%() /]*( to [-<>.,\d%) ]*)?|Reference"


class Lines(NamedTuple):
    """A paragraph's lines. Those that start with "Warning" stand out."""

    lines: list[str]

    def text(self) -> str:
        """Write them for a terminal."""
        return "\n".join(map(printable, self.lines))

    def html(self) -> str:
        """Write them for a page."""
        return "\n".join(element("p", x, "warning" * x.startswith("Warning")) for x in self.lines)


class Titled(NamedTuple):
    """A table, which is shown with its index."""

    title: str
    table: pd.DataFrame

    def text(self) -> str:
        """Write it for a terminal. Numbers are set to the right, and text to the left."""
        rows = [["", *map(printable, self.table.columns)], *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = ["<", *("<" if kind else ">" for kind in self._kinds())]
        formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
        lines = ("  ".join(map(format, row, formats)) for row in rows)
        return "\n".join([printable(self.title), *map(str.rstrip, lines)])

    def html(self) -> str:
        """Write it for a page."""

        def cells(tag: str, name: object, values: Any) -> str:
            pairs = zip(values, self._kinds(), strict=True)
            return f"<tr>{element('th', name)}{''.join(element(tag, *pair) for pair in pairs)}</tr>"

        head = cells("th", self.table.index.name or "", self.table.columns)
        body = "".join(cells("td", name, values) for name, *values in self._rows())
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        return f'<div class="table">{element("p", self.title)}{table}</div>'

    def _kinds(self) -> list[str]:
        """Numbers that have been written out already are numbers too."""
        columns = (column for _, column in self.table.items())
        numeric = (
            x.dtype.kind in "iuf" or x.map(str).str.fullmatch(_WRITTEN).all() for x in columns
        )
        return ["" if is_number else "text" for is_number in numeric]

    def _rows(self) -> list[list[str]]:
        return [
            [
                printable(name),
                *(format_number(x) if isinstance(x, float) else printable(x) for x in values),
            ]
            for name, *values in self.table.itertuples()
        ]


class Description(str):
    """Text that shows as itself in a console, and as HTML in a notebook."""

    _parts: Sequence[Lines | Titled]

    def __new__(cls, parts: Sequence[Lines | Titled]) -> Self:
        description = super().__new__(cls, "\n\n".join(part.text() for part in parts))
        description._parts = parts
        return description

    def __getnewargs__(self) -> tuple[Any]:
        return (self._parts,)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        body = "\n".join(part.html() for part in self._parts)
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
