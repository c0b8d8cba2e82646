"""Plots of the posterior's own parameters: linear effects, frailty levels and sds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksurv_bayes import _canvas as canvas
from sksurv_bayes._canvas import MOST_NAMES, Axes
from sksurv_bayes._estimators.fitted import unwrap
from sksurv_bayes._typing import Floats
from sksurv_bayes.inspection import term_importance

# Log hazard ratios are drawn up to this size, past which a log axis overflows.
_LARGEST_EFFECT = 200.0
# An interval past a ratio of a million, as of an effect in the year 0, would flatten the others.
_ON_THE_SCALE = np.log(1e6)
_MOST_RANKS = 2000


def plot_hazard_ratios(
    model: Any, effects: Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
) -> Axes:
    """Draw a forest of the linear effects' hazard ratios, each for one unit of its column.

    An interval that would dwarf the others ends in an arrow at the edge.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    effects : list of str, optional
        Names from ``summary()``, in the order to draw. By default all, or the 40 whose means are
        most sds from 0.
    level : float, default=0.95
        The probability of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = unwrap(model).estimator.summary(level)
    known, note = table.index.tolist(), ""
    if effects is None and len(table) > MOST_NAMES:
        clearest = np.argsort(-(table["mean"] / table["sd"]).abs().to_numpy())[:MOST_NAMES]
        table, note = (
            table.iloc[np.sort(clearest)],
            f"\nThe clearest {MOST_NAMES} of {len(known):,}",
        )
    elif effects is not None:
        names = [effects] if isinstance(effects, str) else effects
        table = table.loc[
            [canvas.choose(name, known, "effects", "linear effect") for name in names]
        ]
    if table.empty:
        raise ValueError("There is no linear effect to plot. For a smooth, use plot_smooth.")
    logs = table[["mean", "lower", "upper"]].clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)
    ax = canvas.axes_or_new(ax, len(table))
    canvas.intervals(ax, table.index, np.exp(logs))
    canvas.reference_line(ax.axvline, 1)
    ax.set_xscale("log")
    _leave_off_the_scale(ax, logs.to_numpy())
    _ratio_axis(ax)
    figures = ax.secondary_yaxis("right")
    ratios = table[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]].to_numpy()
    figures.set_yticks(range(len(table)), [_written(*row) for row in ratios], fontsize="small")
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    return canvas.label_axes(ax, f"Hazard ratio, with {canvas.percent(level)} interval{note}")


def plot_frailties(
    model: Any, term: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Axes:
    """Draw a frailty's levels in order of risk. Up to 40 are named.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    term : str, optional
        A name such as ``"frailty(id)"``. It is needed if the model has several frailties.
    level : float, default=0.95
        The probability of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    fitted = unwrap(model)
    names = [frailty.name for frailty in fitted.posterior.layout.frailties]
    term = canvas.choose(term, names, "term", "frailty")
    table = fitted.estimator.posterior_.term_summary(term, level).sort_values("mean", kind="stable")
    effect = f"Log hazard ratio, with {canvas.percent(level)} interval"
    if len(table) <= MOST_NAMES:
        ax = canvas.axes_or_new(ax, 1 + len(table) * 5 // 9)
        canvas.intervals(ax, table.index[::-1], table.iloc[::-1], size=3.5)
        ax.tick_params(axis="y", labelsize="x-small" if len(table) > 15 else "small")
        canvas.reference_line(ax.axvline, 0)
        return canvas.label_axes(ax, effect, canvas.short(term))
    ranks = np.unique(np.linspace(1, len(table), _MOST_RANKS).round().astype(int))
    ax, shown = canvas.axes_or_new(ax), table.iloc[ranks - 1]
    (points,) = ax.plot(ranks, shown["mean"], "o", markersize=2, zorder=3)
    ax.vlines(ranks, shown["lower"], shown["upper"], color=points.get_color(), alpha=0.3, lw=0.7)
    canvas.reference_line(ax.axhline, 0)
    return canvas.label_axes(ax, f"Rank in {canvas.short(term)}", effect)


def plot_sd(model: Any, term: str | None = None, *, level: float = 0.95, ax: Any = None) -> Axes:
    """Draw the posterior density of a term's sd against its prior.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    term : str, optional
        One of ``posterior_.terms``. It is needed if several have an sd that is not fixed.
    level : float, default=0.95
        The probability of the shaded interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    fitted = unwrap(model)
    posterior, state = fitted.estimator.posterior_, fitted.posterior.state
    learned = [name for name in state.sd_priors if name in state.marginals]
    term = canvas.choose(term, learned, "term", "learned sd")
    lower, upper = posterior.sd_summary(level).loc[term, ["lower", "upper"]]
    end = 1.15 * max(posterior.sd_summary(0.99).loc[term, "upper"], upper)
    sds, inside = np.linspace(end / 1000, end, 400), np.linspace(lower, upper, 200)
    prior: Any = state.sd_priors[term]
    ax = canvas.axes_or_new(ax)
    (after,) = ax.plot(sds, posterior.sd_pdf(term, sds))
    (before,) = ax.plot(sds, prior.pdf(sds), color=canvas.GREY, linestyle="--")
    area = ax.fill_between(
        inside, posterior.sd_pdf(term, inside), color=after.get_color(), alpha=0.2, linewidth=0
    )
    ax.set_xlim(0, end)
    # A density may be infinite at 0.
    ax.set_ylim(0, 1.1 * np.max([line.get_ydata() for line in (after, before)], axis=0)[8:].max())
    labels = ["Posterior", f"{canvas.percent(level)} interval", "Prior"]
    canvas.legend(ax, [after, area, before], labels)
    return canvas.label_axes(ax, f"Standard deviation of {canvas.short(term)}", "Density")


def plot_term_importance(
    model: Any, X: Any, top: int = 15, *, level: float = 0.95, ax: Any = None
) -> Axes:
    """Draw the terms with the largest shares of the log hazard's variation.

    Parameters
    ----------
    model, X, level
        As in `~sksurv_bayes.inspection.term_importance`.
    top : int, default=15
        How many terms to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(top, int | np.integer) or top < 1:
        raise ValueError(f"top must be a positive whole number; got {top!r}.")
    table = 100 * term_importance(model, X, level)
    if table.empty:
        raise ValueError("The model has no term to plot.")
    shown, rest = table.iloc[:top], table["mean"].iloc[top:]
    ax = canvas.axes_or_new(ax, len(shown) + 1)
    canvas.intervals(ax, shown.index, shown)
    ax.set_xlim(left=-0.015 * shown["upper"].max())
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    note = f"\nThe other {len(rest):,} terms have {rest.sum():.0f}% together" * bool(len(rest))
    return canvas.label_axes(
        ax, f"Share of the variation (%), with {canvas.percent(level)} interval{note}"
    )


def _leave_off_the_scale(ax: Axes, logs: Floats) -> None:
    """Fit the axis to the ordinary intervals, and point to where the others go on."""
    from matplotlib.markers import CARETLEFT, CARETRIGHT

    ordinary = np.abs(logs).max(axis=1) < _ON_THE_SCALE
    if ordinary.all() or not ordinary.any():
        return
    low, high = logs[ordinary].min(initial=0.0), logs[ordinary].max(initial=0.0)
    low, high = low - (high - low) / 10, high + (high - low) / 10
    ax.set_xlim(np.exp(low), np.exp(high))
    colour = ax.collections[-1].get_edgecolor()[0]
    for edge, beyond, caret in ((low, logs < low, CARETLEFT), (high, logs > high, CARETRIGHT)):
        rows = np.flatnonzero(beyond.any(axis=1))
        ax.plot(np.full(len(rows), np.exp(edge)), rows, ls="", marker=caret, color=colour)


def _ratio_axis(ax: Axes) -> None:
    """Give a logarithmic x axis ticks that are plain numbers."""
    from matplotlib import ticker

    low, high = ax.get_xlim()
    if high / low < 5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high / low < 200:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _written(ratio: float, lower: float, upper: float) -> str:
    """Write a ratio with enough decimals to tell the ends of its interval apart."""
    if not 1e-3 < lower <= upper < 1e4:
        return f"{ratio:.2g} ({lower:.2g} to {upper:.2g})"
    decimals = int(np.clip(1 - np.floor(np.log10(min(max(upper - lower, 1e-9), lower))), 2, 6))
    return f"{ratio:.{decimals}f} ({lower:.{decimals}f} to {upper:.{decimals}f})"
