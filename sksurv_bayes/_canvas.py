"""The marks and labels that all plots share. Users' text is never read as markup."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from sksurv_bayes._extras import import_extra

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.45"
# More names than this do not fit along an axis.
MOST_NAMES = 40
_WIDTH, _HEIGHT = 5.6, 3.8
_LONGEST_NAME = 40
_MOST_RUG_MARKS = 2000


def axes_or_new(ax: Any, n_names: int | None = None) -> Axes:
    """Return `ax`, or new axes, as tall as a list of `n_names` needs."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        height = _HEIGHT if n_names is None else 1.1 + 0.26 * max(n_names, 3)
        _, ax = pyplot.subplots(figsize=(_WIDTH, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(label: Any) -> str:
    """Write a name on one line that leaves room for the plot."""
    text = " ".join(str(label).split())
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def with_unit(quantity: str, time_unit: str | None) -> str:
    """Add the unit to the name of a time, if it is known."""
    return quantity if time_unit is None else f"{quantity} ({time_unit})"


def at_time(time: float, time_unit: str | None) -> str:
    """Write a time as in "365 days" or "time 365"."""
    return f"time {time:g}" if time_unit is None else f"{time:g} {time_unit}"


def percent(level: float) -> str:
    """Write a credible level."""
    return f"{100 * level:g}%"


def label_axes(ax: Axes, x: str, y: str = "") -> Axes:
    """Name both axes."""
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    return ax


def reference_line(draw: Any, at: float) -> None:
    """Mark no effect, with an axes' axhline or axvline."""
    draw(at, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)


def band(ax: Axes, x: Any, table: pd.DataFrame, *, step: bool = False) -> Any:
    """Draw a table's mean and interval as a curve, in the next colour, and return the line."""
    (line,) = ax.plot(x, table["mean"], drawstyle="steps-post" if step else "default")
    shade(ax, x, table, line.get_color(), step=step)
    return line


def shade(
    ax: Axes, x: Any, table: pd.DataFrame, colour: Any, alpha: float = 0.2, *, step: bool = False
) -> Any:
    """Fill a table's interval."""
    ends = table["lower"], table["upper"]
    return ax.fill_between(x, *ends, color=colour, alpha=alpha, lw=0, step="post" if step else None)


def intervals(ax: Axes, names: Iterable[Any], table: pd.DataFrame, size: float = 5) -> None:
    """Draw a table's rows from the top down, each as a named point with its interval."""
    places = np.arange(len(table))
    (points,) = ax.plot(table["mean"], places, "o", markersize=size, zorder=3)
    ax.hlines(places, table["lower"], table["upper"], color=points.get_color())
    ax.set_yticks(places, [short(name) for name in names], **PLAIN)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def rug(ax: Axes, values: pd.Series) -> None:
    """Mark where the rows lie along the x axis, without widening it."""
    marks = np.sort(values.dropna().to_numpy(dtype=float))
    marks, limits = marks[:: len(marks) // _MOST_RUG_MARKS + 1], ax.get_xlim()
    ax.vlines(marks, 0, 0.03, transform=ax.get_xaxis_transform(), color="k", alpha=0.3, lw=0.5)
    ax.set_xlim(limits)


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[Any], title: str = "") -> None:
    """Add entries to the axes' legend."""
    texts = [short(label) for label in labels]
    if (earlier := ax.get_legend()) is not None:
        handles = [*earlier.legend_handles, *handles]
        texts = [*(text.get_text() for text in earlier.get_texts()), *texts]
    # Matplotlib may drop a label that starts with an underscore, so the texts go in afterwards.
    box = ax.legend(handles, ["-"] * len(texts), frameon=False, fontsize="small", alignment="left")
    box.set_title(short(title))
    box.get_title().set(fontsize="small", **PLAIN)
    for artist, text in zip(box.get_texts(), texts, strict=True):
        artist.set(text=text, **PLAIN)


def choose(name: Any, choices: Sequence[str], argument: str, kind: str) -> str:
    """Check a name, which may be left out if there is only one to choose from."""
    if not choices:
        raise ValueError(f"The model has no {kind} to plot.")
    if name is None and len(choices) == 1:
        return choices[0]
    if name not in choices:
        raise ValueError(f"{argument} must be one of {list(choices[:20])}; got {name!r}.")
    return name
