"""Plots that check a model, or compare several."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import beta, rankdata

from sksurv_bayes import _canvas as canvas
from sksurv_bayes._canvas import Axes
from sksurv_bayes._design.outcome import Outcome, read_outcome
from sksurv_bayes._estimators.fitted import unwrap
from sksurv_bayes._hazards.times import read_horizon
from sksurv_bayes._posterior.tables import summarise_normal, tail_probability
from sksurv_bayes._typing import Floats
from sksurv_bayes.exceptions import DataWarning
from sksurv_bayes.inspection import residuals

_MOST_GROUPS, _ROWS_A_GROUP = 10, 40
_MOST_DOTS = 3000
_TREND_DEGREE = 3


def plot_calibration(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    n_groups: int | None = None,
    level: float = 0.95,
    time_unit: str | None = None,
    ax: Any = None,
) -> Axes:
    """Draw observed against predicted risk by a horizon, in groups of like predictions.

    The observed risk is Kaplan-Meier's. Rows that the model was fitted on flatter it.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table, with a row a subject.
    y : structured array
        Exact or right-censored times, with or without delayed entry.
    horizon : float
        The time by which events count.
    n_groups : int, optional
        The number of groups of equal size. By default one for every 40 rows, from 2 to 10.
    level : float, default=0.95
        The confidence of the intervals.
    time_unit : str, optional
        For the labels, such as ``"days"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    fitted, horizon, tail = unwrap(model), read_horizon(horizon), tail_probability(level)
    rows = fitted.rows(X)
    outcome = read_outcome(y, len(rows))
    if (outcome.event & (outcome.upper > outcome.lower)).any():
        raise ValueError(
            "y is interval censored, so Kaplan-Meier cannot give the observed risk. To judge the "
            "model, use sksurv_bayes.metrics.loo."
        )
    if n_groups is None:
        n_groups = int(np.clip(len(rows) // _ROWS_A_GROUP, 2, _MOST_GROUPS))
    elif not isinstance(n_groups, Integral) or not 1 <= n_groups <= len(rows):
        raise ValueError(f"n_groups must be from 1 to the number of rows; got {n_groups!r}.")
    hazards = fitted.fit.hazards(rows).minus_log_mean_survival(np.array([horizon]))
    predicted, observed, lower, upper = _calibrate(
        -np.expm1(-hazards[:, 0]), outcome, horizon, n_groups, tail
    )
    ax = canvas.axes_or_new(ax)
    (points,) = ax.plot(predicted, observed, "o", markersize=5, zorder=3, clip_on=False)
    ax.vlines(predicted, lower, upper, color=points.get_color())
    end = min(1.1 * max(predicted.max(), upper.max()), 1.0)
    ax.plot([0, end], [0, end], color=canvas.GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    ax.set(xlim=(0, end), ylim=(0, end), aspect="equal")
    by = canvas.at_time(horizon, time_unit)
    return canvas.label_axes(ax, f"Predicted risk by {by}", f"Observed risk by {by}")


def plot_schoenfeld(
    model: Any,
    X: Any,
    y: Any,
    effect: str | None = None,
    *,
    level: float = 0.95,
    time_unit: str | None = None,
    ax: Any = None,
) -> Axes:
    """Draw an effect's scaled Schoenfeld residuals over time, with a cubic trend and its band.

    The trend estimates the effect at each time. Under proportional hazards it follows the dashed
    line. Event times are spaced evenly, so that a few late events do not fill the plot.

    Parameters
    ----------
    model, X, y
        As in `~sksurv_bayes.inspection.residuals`.
    effect : str, optional
        A linear effect or a smooth, by name. It is needed if the model has several.
    level : float, default=0.95
        The confidence of the trend's pointwise band.
    time_unit : str, optional
        For the labels, such as ``"days"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    tail_probability(level)
    table = residuals(model, X, y, "schoenfeld").sort_index(level="time")
    effect = canvas.choose(effect, table.columns.tolist(), "effect", "effect")
    times, values = table.index.get_level_values("time").to_numpy(), table[effect].to_numpy()
    places = (rankdata(times) - 0.5) / len(times)
    means = unwrap(model).estimator.summary()["mean"]
    ax, every = canvas.axes_or_new(ax), len(times) // _MOST_DOTS + 1
    ax.scatter(places[::every], values[::every], s=7, color=canvas.GREY, alpha=0.5, linewidths=0)
    if (degree := min(_TREND_DEGREE, len(np.unique(times)) - 2)) >= 0:
        grid = np.linspace(places[0], places[-1], 100)
        canvas.band(ax, grid, _trend(places, values, grid, degree, level))
    canvas.reference_line(ax.axhline, means.get(effect, 1.0))
    ticks = np.unique([float(f"{time:.2g}") for time in np.quantile(times, np.linspace(0, 1, 7))])
    ticks = np.unique(np.clip(ticks, times[0], times[-1]))
    ax.set_xticks(np.interp(ticks, times, places), [f"{tick:g}" for tick in ticks])
    quantity = "Log hazard ratio of" if effect in means else "Multiple of"
    time = canvas.with_unit("Time", time_unit)
    return canvas.label_axes(ax, f"{time}, spaced by events", f"{quantity} {canvas.short(effect)}")


def plot_comparison(comparison: pd.DataFrame, *, level: float = 0.95, ax: Any = None) -> Axes:
    """Draw how far each model's expected log predictive density falls short of the best one's.

    Parameters
    ----------
    comparison : DataFrame
        The result of `~sksurv_bayes.metrics.compare`.
    level : float, default=0.95
        The confidence of the intervals, from the standard errors of the paired differences.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not {"elpd_diff", "se_diff"} <= set(getattr(comparison, "columns", ())):
        raise TypeError("comparison must be the table from metrics.compare(models, X, y).")
    table = summarise_normal(comparison["elpd_diff"], comparison["se_diff"], level)
    ax = canvas.axes_or_new(ax, len(comparison))
    canvas.intervals(ax, comparison.index, pd.DataFrame(table))
    canvas.reference_line(ax.axvline, 0)
    return canvas.label_axes(
        ax, f"Difference in elpd from the best, with {canvas.percent(level)} interval"
    )


def _calibrate(risks: Floats, outcome: Outcome, horizon: float, n_groups: int, tail: float) -> Any:
    """Return each group's mean predicted risk, and its observed risk with an interval."""
    groups = (rankdata(risks) - 1) * n_groups // len(risks)  # Equal predictions stay together.
    found, labels = [], np.unique(groups)
    for group in labels:
        members = groups == group
        if (observed := _observed_risk(outcome.take(members), horizon, tail)) is not None:
            found.append([risks[members].mean(), *observed])
    if len(found) < len(labels):
        message = (
            f"In {len(labels) - len(found)} of {len(labels)} groups, follow-up ends before the "
            f"horizon {horizon:g}, so their risk is unknown. Use an earlier horizon."
        )
        if not found:
            raise ValueError(message)
        warnings.warn(message, DataWarning, stacklevel=3)
    return np.transpose(found)


def _observed_risk(outcome: Outcome, horizon: float, tail: float) -> tuple[float, ...] | None:
    """Return 1 minus Kaplan-Meier's estimate, with a binomial interval on Greenwood's variance."""
    exits = np.sort(outcome.lower)
    times, events = np.unique(outcome.upper[outcome.upper <= horizon], return_counts=True)
    at_risk = len(exits) - np.searchsorted(exits, times).astype(float)
    if outcome.entry is not None:
        at_risk -= len(exits) - np.searchsorted(np.sort(outcome.entry), times)
    survival = float(np.prod(1 - events / at_risk))
    if exits[-1] < horizon and survival > 0:
        return None
    # The size of an uncensored sample that would be as precise.
    if 0 < survival < 1:
        size = (1 - survival) / survival / (events / at_risk / (at_risk - events)).sum()
    else:
        size = (exits >= horizon).sum() + events.sum()
    dead, alive = size * (1 - survival), size * survival
    lower = beta.ppf(tail, dead, alive + 1) if dead else 0.0
    return 1 - survival, lower, beta.ppf(1 - tail, dead + 1, alive) if alive else 1.0


def _trend(places: Floats, values: Floats, grid: Floats, degree: int, level: float) -> pd.DataFrame:
    """Fit a polynomial by least squares."""
    design, at = (np.vander(x - 0.5, degree + 1) for x in (places, grid))
    inverse = np.linalg.pinv(design.T @ design)
    coefficients = inverse @ design.T @ values
    variance = ((values - design @ coefficients) ** 2).sum() / (len(values) - degree - 1)
    sd = np.sqrt(variance * ((at @ inverse) * at).sum(axis=1))
    return pd.DataFrame(summarise_normal(at @ coefficients, sd, level))
