"""Effects in units of time: how the restricted mean changes when a column is set."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._design.layout import Rows
from sksurv_bayes._design.outcome import read_weights
from sksurv_bayes._fitted import Fitted, index_of, unwrap
from sksurv_bayes._posterior.tables import Summary, summarise_draws, tail_probability
from sksurv_bayes._terms.base import TermTransformer
from sksurv_bayes._threads import use_cores
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.inspection._population import Population, condense
from sksurv_bayes.inspection._what_if import RawTable, key_name
from sksurv_bayes.prediction._hazards import Results, visit_blocks
from sksurv_bayes.prediction._restricted_mean import Areas

_GRID_POINTS = 20
# The default grid leaves out the extremes, where few rows have anything to say.
_GRID_RANGE = [0.025, 0.975]
_KEPT_STRATA = 64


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
    fitted, table = unwrap(model), RawTable(X)
    areas, name = Areas(fitted, horizon), table.name(column)
    values = _default_grid(table, name) if grid is None else table.read_values(name, grid, "grid")
    average, results = _Average(fitted, areas, table, sample_weight), Results((len(values),))
    with use_cores():
        for place, value in enumerate(values):
            results[place] = summarise_draws(average.with_value(name, value), level)
    return results.long_form({key_name(name): values})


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
    fitted, table = unwrap(model), RawTable(X)
    areas, name = Areas(fitted, horizon), table.name(column)
    arms = _arms(table, name, values)

    def compare(control: Floats, treated: Floats) -> Summary:
        if contrast == "difference":
            effect = treated - control
        else:
            effect = np.maximum(treated, 1e-100) / np.maximum(control, 1e-100)
        return summarise_draws(effect, level) | {"prob_longer": (treated > control).mean(axis=1)}

    if average:
        means = _Average(fitted, areas, table, sample_weight)
        with use_cores():
            return pd.DataFrame(compare(*(means.with_value(name, arm)[None] for arm in arms)))
    if sample_weight is not None:
        raise ValueError("sample_weight is for the average. Leave it out with average=False.")
    both = [fitted.rows(table.changed({name: arm})) for arm in arms]
    results = Results((len(table.frame),), "prob_longer")

    def visit(block: Ints) -> None:
        results[block] = compare(*(areas.of_rows(rows.take(block)) for rows in both))

    with use_cores():
        visit_blocks(np.argsort(both[0].strata, kind="stable"), areas.n_draws, visit)
    return pd.DataFrame(results.columns, index_of(X))


class _Average:
    """Draws of the rows' average restricted mean.

    Setting a column usually moves every row's log hazard alike. What the rows have in common
    is kept apart as a shift, so that the rest is condensed once for all values. If our own terms
    are the only steps, what holds for two values holds for all, and one row then gives the shift.
    """

    def __init__(self, fitted: Fitted, areas: Areas, table: RawTable, sample_weight: Any) -> None:
        self._fitted, self._areas, self._table = fitted, areas, table
        weights = read_weights(sample_weight, len(table.frame))
        self._shares = weights / weights.sum()
        self._rest: Rows | None = None
        self._populations: dict[int, Population] = {}
        self._common, self._last_value = np.empty(0, dtype=bool), None
        self._only_shifts = False

    def with_value(self, name: str, value: Any) -> Floats:
        draws = self._fitted.posterior._draws
        needed = slice(1 if self._only_shifts else None)
        rows = self._fitted.rows(self._table.changed({name: value}, needed))
        first, offset = rows.dense[0].copy(), rows.offset[0]
        if not self._only_shifts:
            self._set_apart(rows, value)
        rest = self._rest
        assert rest is not None
        shift = (first * self._common) @ draws.dense_effects(slice(len(first))) + offset
        total = np.zeros(draws.n_draws)
        for stratum, positions in rest.by_stratum():
            population = self._populations.get(stratum)
            if population is None:
                population = condense(draws, rest.take(positions), self._shares[positions])
                if len(self._populations) < _KEPT_STRATA:
                    self._populations[stratum] = population
            total += population.total(self._areas.at(stratum, population.log_hazards + shift))
        return total

    def _set_apart(self, rows: Rows, value: Any) -> None:
        self._common = np.ptp(rows.dense, axis=0) <= 1e-12 * (1 + np.abs(rows.dense[0]))
        rows.dense[:, self._common] = 0.0
        rest = replace(rows, offset=rows.offset - rows.offset[0])
        if self._rest is None or not _same(rest, self._rest):
            self._rest, self._populations = rest, {}
        elif value != self._last_value and len(rows) > 1:
            self._only_shifts = all(isinstance(s, TermTransformer) for s in self._fitted.steps)
        self._last_value = value


def _same(one: Rows, other: Rows) -> bool:
    arrays = [name for name in vars(one) if name != "beyond_span"]
    return not one.beyond_span and all(
        np.array_equal(getattr(one, name), getattr(other, name)) for name in arrays
    )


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
