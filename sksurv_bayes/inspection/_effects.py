"""Effects in units of time: how the restricted mean changes when a column is set."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import (
    Fitted,
    index_of,
    unwrap_for_curves,
)
from sksurv_bayes._hazards.block import HazardBlock
from sksurv_bayes._hazards.caution import widened
from sksurv_bayes._hazards.population import Population
from sksurv_bayes._hazards.rows import Hazards, for_each_block, with_bands
from sksurv_bayes._hazards.times import read_horizon
from sksurv_bayes._posterior.tables import (
    Results,
    Summary,
    long_form,
    summarise_draws,
    tail_probability,
)
from sksurv_bayes._tables import read_weights
from sksurv_bayes._tables.what_if import RawTable, key_name
from sksurv_bayes._threads import use_cores
from sksurv_bayes._typing import Floats

_GRID_POINTS = 20
# The default grid leaves out the extremes, where few rows have anything to say.
_GRID_RANGE = [0.025, 0.975]


def partial_dependence(
    model: Any,
    X: Any,
    column: str | int,
    horizon: float,
    grid: ArrayLike | None = None,
    level: float = 0.95,
    *,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Summarise the rows' average restricted mean, with one column set to each of some values.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table to average over, with a row a subject.
    column : str or int
        A raw column of numbers, text or categories.
    horizon : float
        The end of the period.
    grid : array-like, optional
        The values. By default, all that the column has; for more than 20 numbers, 20 even steps
        over the central 95 % of the rows.
    level : float, default=0.95
        The probability of the pointwise intervals.
    sample_weight : array-like of shape (n_rows,), optional
        Frequencies for the average.

    Returns
    -------
    DataFrame
        The grid under the column's name, then ``mean``, ``sd``, ``lower`` and ``upper`` in units
        of time.
    """
    tail_probability(level)
    fitted, table = unwrap_for_curves(model), RawTable(X)
    horizon, name = read_horizon(horizon), table.name(column)
    values = _default_grid(table, name) if grid is None else table.read_values(name, grid, "grid")
    hazards = fitted.hazards(table.changed({name: values[0]}))
    results = Results((len(values),))
    with use_cores():
        means = _average_means(fitted, hazards, table, name, values, horizon, sample_weight)
        for place, both in enumerate(means):
            results[place] = widened(*(summarise_draws(draws, level) for draws in both))
    return long_form(results.columns, {key_name(name): values})


def treatment_effect(
    model: Any,
    X: Any,
    column: str | int,
    horizon: float,
    values: ArrayLike | None = None,
    contrast: str = "difference",
    level: float = 0.95,
    *,
    average: bool = True,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Compare the restricted mean with every row treated to that with none treated.

    The effect is causal only if the model is right and holds every confounder. The interval
    is for the rows of X, and leaves out how another sample of rows would differ.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table, with a row a subject. Pass the treated rows for the effect on the treated.
    column : str or int
        The raw column of the treatment.
    horizon : float
        The end of the period.
    values : pair, optional
        The control's value and then the treatment's. By default the column's two values, in
        the order of its categories or else sorted; 0 and 1 if it holds only one of those.
    contrast : {"difference", "ratio"}, default="difference"
        Treated minus control, in units of time, or treated over control.
    level : float, default=0.95
        The probability of the interval.
    average : bool, default=True
        Contrast the averages over the rows. If False, give each row's own effect.
    sample_weight : array-like of shape (n_rows,), optional
        Frequencies for the average.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower``, ``upper``, and ``prob_longer``: the probability that the
        treatment lengthens the time. It has one row, or else the index of X.
    """
    tail_probability(level)
    if contrast not in ("difference", "ratio"):
        raise ValueError(f"contrast must be 'difference' or 'ratio'; got {contrast!r}.")
    fitted, table = unwrap_for_curves(model), RawTable(X)
    horizon, name = read_horizon(horizon), table.name(column)
    arms = _arms(table, name, values)
    hazards = fitted.hazards(table.changed({name: arms[0]}))

    def compare(control: Floats, treated: Floats) -> Summary:
        if contrast == "difference":
            effect = treated - control
        else:
            effect = np.maximum(treated, 1e-100) / np.maximum(control, 1e-100)
        return summarise_draws(effect, level) | {"prob_longer": (treated > control).mean(axis=1)}

    if average:
        with use_cores():
            means = _average_means(fitted, hazards, table, name, arms, horizon, sample_weight)
            both = (
                compare(control[None], treated[None])
                for control, treated in zip(*means, strict=True)
            )
            return pd.DataFrame(widened(*both))
    if sample_weight is not None:
        raise ValueError("sample_weight is for the average. Leave it out with average=False.")

    def summarise(models: list[Hazards]) -> Summary:
        results = Results((len(table.frame),), "prob_longer")

        def visit(blocks: list[HazardBlock]) -> None:
            results[blocks[0].positions] = compare(
                *(one.restricted_mean(horizon) for one in blocks)
            )

        for_each_block(models, visit)
        return results.columns

    arm_hazards = [hazards, hazards.of(fitted.rows(table.changed({name: arms[1]})))]
    for arm in arm_hazards:
        arm.warn_past_follow_up(horizon)
    return pd.DataFrame(with_bands(summarise, arm_hazards, np.array([horizon])), index_of(X))


def _average_means(
    fitted: Fitted,
    first: Hazards,
    table: RawTable,
    name: str,
    values: pd.Index,
    horizon: float,
    sample_weight: Any,
) -> Iterator[tuple[Floats, Floats]]:
    """Yield draws of the average restricted mean at each value, plain and cautious.

    `first` has the first value.
    Setting a column usually moves every row's log hazard alike, so the rows are condensed once.
    Where the model says that it does, one row gives the shift.
    """
    weights, additive = (
        read_weights(sample_weight, len(first)),
        first.are_proportional and fitted.is_additive_in(name),
    )
    shares = weights / weights.sum()
    fitted.warn_of_biased_averages()

    def populations(hazards: Hazards) -> tuple[Population, Population | None]:
        hazards.warn_past_follow_up(horizon, shares)
        plain = Population(hazards, shares)
        return plain, plain.cautious(np.array([horizon]))

    (plain, cautious), rows = populations(first), first.rows
    for place, value in enumerate(values):
        if place:
            rows = fitted.rows(table.changed({name: value}, slice(1 if additive else None)))
            if not (additive or (first.are_proportional and rows.is_shift_of(plain.rows))):
                plain, cautious = populations(first.of(rows))
        means = plain.restricted_mean(horizon, rows.take(slice(1)))
        yield means, cautious.restricted_mean(horizon, rows.take(slice(1))) if cautious else means


def _default_grid(table: RawTable, name: str) -> pd.Index:
    distinct = table.distinct(name)
    if len(distinct) <= _GRID_POINTS or not table.is_continuous(name):
        return distinct
    low, high = np.quantile(table.frame[name].dropna().to_numpy(dtype=float), _GRID_RANGE)
    if low == high:
        low, high = distinct[[0, -1]]
    return pd.Index(np.linspace(low, high, _GRID_POINTS))


def _arms(table: RawTable, name: str, values: Any) -> pd.Index:
    arms = table.distinct(name) if values is None else table.read_values(name, values, "values")
    if values is None and len(arms) == 1:
        # The rows are of one arm, as for the effect on the treated.
        dtype = table.frame[name].dtype
        if isinstance(dtype, pd.CategoricalDtype):
            arms = dtype.categories
        elif arms[0] in (0, 1):
            arms = pd.Index([0, 1]).astype(arms.dtype)
    if len(arms) != 2:
        found = f"Column {name!r} has" if values is None else "values has"
        raise ValueError(
            f"{found} {len(arms)} value(s), {arms[:5].tolist()}, but a treatment effect compares "
            "two. Pass values=(control, treated)."
        )
    return arms
