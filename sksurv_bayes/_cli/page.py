"""One self-contained HTML page. Every piece of text is escaped on its way in."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

from sksurv_bayes._description.layout import Lines, Titled
from sksurv_bayes._extras import import_extra
from sksurv_bayes._text import element, printable

# The page needs no script and no network, so a browser is told to allow neither.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 2.5rem }
p { margin: .4rem 0 }
.warning { background: #fff4dc; border-left: 4px solid #c77f00; padding: .4rem .8rem }
.table { overflow-x: auto; margin: 1.2rem 0 }
.table p { font-weight: 600 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e3e7ed; text-align: right }
th:first-child, .text { text-align: left }
td:not(.text) { white-space: nowrap }
tbody th { font-weight: 400 }
figure { display: inline-block; vertical-align: top; width: 32rem; max-width: 100%;
  margin: 1rem 1rem 0 0; break-inside: avoid }
img { width: 100% }
figcaption, footer { color: #525d6c; font-size: .875rem }
footer { margin-top: 3rem }
"""


class Page:
    """Collects headings, text, tables and plots in order."""

    def __init__(self, title: str) -> None:
        self._matplotlib = import_extra("matplotlib", "plot")
        self._title, self._parts = title, [element("h1", title)]

    def add(self, tag: str, text: str) -> None:
        """Add a heading, a paragraph or the footer."""
        self._parts.append(element(tag, text))

    def warn(self, text: str) -> None:
        """Add a paragraph that stands out."""
        self._parts.append(element("p", text, "warning"))

    def show(self, part: Lines | Titled) -> None:
        """Add some lines, or a table."""
        self._parts.append(part.html())

    def plot(self, caption: str, draw: Callable[..., Any], height: float = 3.8) -> None:
        """Add what ``draw(ax=...)`` draws, as an image whose text is set by the browser."""
        from matplotlib.figure import Figure

        figure, image = Figure(figsize=(5.6, height), layout="constrained"), io.BytesIO()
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
        body = "\n".join(self._parts)
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )
