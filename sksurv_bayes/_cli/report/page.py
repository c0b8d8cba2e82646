"""One self-contained HTML page. Every piece of text is escaped on its way in."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from sksurv_bayes._cli.advice import in_options
from sksurv_bayes._description.layout import Lines, Titled
from sksurv_bayes._extras import import_extra
from sksurv_bayes._text import element, printable

# The page needs no script and no network, so a browser is told to allow neither.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { font-size: 1.3rem; border-bottom: 1px solid #ccd3dc; margin: 2.2rem 0 .7rem }
h3 { font-size: 1.1rem; margin: 1.8rem 0 .4rem }
p, li, dd { margin: .4rem 0; max-width: 46rem }
dl { display: grid; grid-template-columns: fit-content(34%) minmax(0, 1fr); gap: .3rem 1.2rem }
dt { font-weight: 600 }
dd { margin: 0 }
.warning, .doubts { background: #fff4dc; border-left: 4px solid #c77f00; padding: .4rem .8rem }
.doubts { padding-left: 1.8rem }
.table { overflow-x: auto; margin: 1.2rem 0 .6rem }
.table p { font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e3e7ed; text-align: right }
th:first-child, .text { text-align: left }
th:first-child { padding-left: 0 }
td:not(.text) { white-space: nowrap }
thead th { vertical-align: bottom; border-color: #98a2b0 }
tbody th { font-weight: 400 }
code { white-space: nowrap }
pre { white-space: pre-wrap; background: #f3f5f8; padding: .6rem .8rem; font-size: .875rem }
figure { display: inline-block; vertical-align: top; width: 28.5rem; max-width: 100%;
  margin: 1rem 1rem 0 0 }
img { width: 100% }
figcaption, footer, .note { color: #525d6c; font-size: .875rem }
footer { margin-top: 3rem }
@media (max-width: 32rem) {
  body { margin: 1rem auto; padding: 0 .7rem }
  table { font-size: .75rem }
  th, td { padding: .25rem .25rem }
  figure { margin-right: 0 }
}
@media print {
  body { font-size: 10pt; max-width: none; margin: 0 }
  h1 { font-size: 17pt } h2 { font-size: 13pt } h3 { font-size: 11pt }
  h2, h3, .table p { break-after: avoid }
  figure, tr, li, dl, pre { break-inside: avoid }
  figure { width: 48%; margin-right: 1.5% }
  figcaption, footer, pre, .note { font-size: 8.5pt }
  .table { overflow: visible }
}
"""
_FIGURE_WIDTH = 4.7  # In inches. Its text is then still legible on a phone.
_NO_DOUBTS = "The fit gave no warning, and none of the checks below failed."


class Page:
    """Collects headings, text, tables and plots in order."""

    def __init__(self, title: str) -> None:
        self._matplotlib = import_extra("matplotlib", "plot")
        self._title, self._parts = title, [element("h1", title)]
        self._doubts, self._place_of_doubts = list[str](), 1

    def add(self, tag: str, text: str, kind: str = "") -> None:
        """Add a heading, a paragraph, a command or the footer."""
        self._parts.append(_with_options_whole(element(tag, text, kind)))

    def facts(self, facts: dict[str, str]) -> None:
        """Add short texts under their names."""
        pairs = (element("dt", name) + element("dd", text) for name, text in facts.items())
        self._parts.append(_with_options_whole(f"<dl>{''.join(pairs)}</dl>"))

    def list_doubts_here(self) -> None:
        """Keep this place for every doubt, whenever it comes up."""
        self.add("h2", "What is in doubt")
        self._place_of_doubts = len(self._parts)

    def doubt(self, text: str) -> None:
        """Add to that list."""
        if (text := in_options(text)) not in self._doubts:
            self._doubts.append(text)

    def warn(self, text: str) -> None:
        """Add to that list, and say it here too."""
        self.doubt(text)
        self.add("p", in_options(text), "warning")

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        """Say why a part does not apply to this model, and note any warning about it."""
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except ValueError as error:
                self.warn(f"There is no {part}. {error}")
        for warning in caught:
            self.doubt(str(warning.message))

    def show(self, part: Lines | Titled) -> None:
        """Add some lines, or a table."""
        self._parts.append(part.html())

    def plot(self, caption: str, draw: Callable[..., Any], height: float = 3.5) -> None:
        """Add what ``draw(ax=...)`` draws, as an image whose text is set by the browser."""
        from matplotlib.figure import Figure

        figure, image = Figure(figsize=(_FIGURE_WIDTH, height), layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
        with self._matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(image, format="svg", metadata={"Date": None})
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._parts.append(
            f'<figure><img alt="{escape(printable(caption))}" src="{source}">'
            f"{element('figcaption', caption)}</figure>"
        )

    def html(self) -> str:
        """Return the whole document."""
        head = (
            '<meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{element('title', self._title)}<style>{_STYLE}</style>"
        )
        items, at = "".join(element("li", text) for text in self._doubts), self._place_of_doubts
        doubts = (
            f'<ul class="doubts">{_with_options_whole(items)}</ul>'
            if items
            else element("p", _NO_DOUBTS)
        )
        body = "\n".join([*self._parts[:at], doubts, *self._parts[at:]])
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )


def _with_options_whole(html: str) -> str:
    """Keep a browser from breaking a line at an option's hyphens."""
    return re.sub(r"(?<= )--[a-z]+(-[a-z]+)*", r"<code>\g<0></code>", html)
