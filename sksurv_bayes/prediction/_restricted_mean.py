"""The area under a survival curve.

For one draw the area is a smooth function of the log hazard alone. It is worked out on a lattice
of log hazards, and interpolated.
"""

import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._design.layout import Rows
from sksurv_bayes._fitted import Fitted, index_of, unwrap
from sksurv_bayes._jit import kernel
from sksurv_bayes._posterior.tables import summarise_draws, tail_probability
from sksurv_bayes._threads import chunks, use_cores
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.exceptions import DataWarning
from sksurv_bayes.prediction._hazards import Results, visit_blocks
from sksurv_bayes.prediction._times import breaks_until, read_horizon, smooth_grid, thin

# Cubic interpolation of exp(-exp(x)) at this spacing is good to 1e-5.
_NODES_A_DOUBLING = 6
LATTICE_STEP = math.log(2) / _NODES_A_DOUBLING
# The lattice's range, in logs of the cumulative hazard at the horizon.
_LOWEST, _N_NODES = -14.0, 216
_DRAWS_IN_CACHE = 128
_MOST_JUMPS, _POINTS_BETWEEN_JUMPS = 256, 8
_PANEL_RATIO, _GAUSS_POINTS = 1.5, 4
_CACHED_STRATA = 8


def restricted_mean(model: Any, X: Any, horizon: float, level: float = 0.95) -> pd.DataFrame:
    """Summarise each row's expected time free of the event, from 0 to `horizon`.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table. A group that was not in training is integrated over.
    horizon : float
        The end of the period.
    level : float, default=0.95
        The probability of the interval, which is for the expectation and not for one subject.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper`` in units of time, with the index of X.

    Warns
    -----
    DataWarning
        If the horizon is past the last training time and the baseline is flat from there on.
    """
    tail_probability(level)
    fitted = unwrap(model)
    areas, rows = Areas(fitted, horizon), fitted.rows(X)
    results = Results((len(rows),))

    def visit(block: Ints) -> None:
        results[block] = summarise_draws(areas.of_rows(rows.take(block)), level)

    with use_cores():
        visit_blocks(np.argsort(rows.strata, kind="stable"), areas.n_draws, visit)
    return pd.DataFrame(results.columns, index_of(X))


class Areas:
    """Draws of the restricted mean at one horizon."""

    def __init__(self, fitted: Fitted, horizon: Any) -> None:
        self._horizon, self._draws = read_horizon(horizon), fitted.posterior._draws
        self._baseline, self.n_draws = fitted.posterior._state.baseline, self._draws.n_draws
        self._tables = lru_cache(_CACHED_STRATA)(self._new_table)
        last = fitted.estimator.unique_times_[-1]
        if self._baseline.is_step and self._horizon > last:
            warnings.warn(
                f"The horizon {self._horizon:g} is past the last training time, {last:g}. This "
                "model has no events after that, so the restricted mean is too long. Use an "
                "earlier horizon, or MonotoneSplinePH, which extrapolates.",
                DataWarning,
                stacklevel=3,
            )

    def of_rows(self, rows: Rows) -> Floats:
        """Return the area of each row in each draw."""
        values = self._draws.log_hazard(rows)
        for stratum, positions in rows.by_stratum():
            values[positions] = self.at(stratum, values[positions])
        return values

    def at(self, stratum: int, log_hazards: Floats) -> Floats:
        """Return the area at log hazards that have a column a draw."""
        widths, shapes, log_totals, table = self._tables(stratum)
        values = np.ascontiguousarray(np.minimum(log_hazards + log_totals, 600.0))
        _interpolate(widths, shapes, table, values)
        return np.clip(values, 0.0, self._horizon, out=values)

    def _new_table(self, stratum: int) -> tuple[Floats, Floats, Floats, Floats]:
        widths, cumulative = self._quadrature(stratum)
        totals = np.maximum(cumulative[-1], 1e-300)
        shapes = np.ascontiguousarray(cumulative / totals)
        parts = chunks(self.n_draws, _DRAWS_IN_CACHE)
        table = np.hstack([_tabulate(widths, shapes[:, part].copy()) for part in parts])
        return widths, shapes, np.log(totals), table

    def _quadrature(self, stratum: int) -> tuple[Floats, Floats]:
        """Return the weights of a rule over time, and the cumulative baseline at its points."""
        evaluate, horizon = self._draws.curves(stratum).cumulative_hazard, self._horizon
        if not self._baseline.is_step:
            edges = smooth_grid(self._baseline, stratum, horizon, _PANEL_RATIO)
            points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
            halves = np.diff(edges)[:, None] / 2
            times = edges[:-1, None] + halves * (points + 1)
            return (halves * weights).ravel(), evaluate(times.ravel())
        jumps = breaks_until(self._baseline, stratum, horizon)
        edges = np.union1d([0.0, horizon], np.minimum(thin(jumps, _MOST_JUMPS), horizon))
        widths, count = np.diff(edges), 1 if len(jumps) <= _MOST_JUMPS else _POINTS_BETWEEN_JUMPS
        total = np.zeros((len(widths), self.n_draws))
        for point in range(count):
            total += evaluate(edges[:-1] + widths * (point + 0.5) / count)
        return widths, total / count


@kernel
def _tabulate(widths: Floats, shapes: Floats) -> Floats:
    """Work out the area at each node. Doubling a hazard squares survival, so no exp is needed."""
    n_draws = shapes.shape[1]
    table, risk = np.zeros((_N_NODES, n_draws)), np.empty(n_draws)
    for first in range(_NODES_A_DOUBLING):
        total = np.exp(_LOWEST + first * LATTICE_STEP)
        for point in range(len(widths)):
            width = widths[point]
            for draw in range(n_draws):
                tiny = total * shapes[point, draw]
                risk[draw] = tiny * (1 - tiny / 2)
            for node in range(first, _N_NODES, _NODES_A_DOUBLING):
                areas = table[node]
                for draw in range(n_draws):
                    areas[draw] += width * (1 - risk[draw])
                    risk[draw] *= 2 - risk[draw]
    return table


@kernel
def _interpolate(widths: Floats, shapes: Floats, table: Floats, values: Floats) -> None:
    """Replace each log cumulative hazard by its area, which is summed afresh off the lattice."""
    for row in range(len(values)):
        for draw in range(values.shape[1]):
            place = (values[row, draw] - _LOWEST) / LATTICE_STEP
            if not 1 <= place < _N_NODES - 2:
                total, area = np.exp(values[row, draw]), 0.0
                for point in range(len(widths)):
                    area += widths[point] * np.exp(-total * shapes[point, draw])
                values[row, draw] = area
                continue
            cell = int(place)
            x = place - cell
            outer = (x + 1) * table[cell + 2, draw] - (x - 2) * table[cell - 1, draw]
            inner = (x - 1) * table[cell, draw] - x * table[cell + 1, draw]
            values[row, draw] = x * (x - 1) * outer / 6 + (x + 1) * (x - 2) * inner / 2
