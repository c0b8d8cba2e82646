"""The probability of each competing cause."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._fitted import unwrap_causes
from sksurv_bayes._posterior.tables import summarise_draws, tail_probability
from sksurv_bayes._threads import chunks, use_cores
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.prediction._hazards import Hazards, Results, visit_blocks
from sksurv_bayes.prediction._times import (
    TIMES_AT_ONCE,
    breaks_until,
    read_times,
    smooth_grid,
    thin,
)

# Within a step, the causes' hazards are taken to keep their proportions.
_MOST_STEPS = 160
_STEP_RATIO = 1.15


def cumulative_incidence(model: Any, X: Any, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
    """Summarise each row's probability of having had each cause's event by each time.

    The causes' means and the mean of `survival_curves` sum to one.

    Parameters
    ----------
    model : CompetingRisks, Pipeline or search
        A fitted `~sksurv_bayes.CompetingRisks`, or something that ends in one.
    X : DataFrame or array-like
        The raw table.
    times : array-like
        The times, in any order.
    level : float, default=0.95
        The probability of the pointwise bands.

    Returns
    -------
    DataFrame
        ``row`` (the position in X), ``cause``, ``time``, ``mean``, ``sd``, ``lower`` and
        ``upper``, by row and then by cause, with the times in the order given.
    """
    tail_probability(level)
    causes, times = unwrap_causes(model), read_times(times)
    if None in causes:
        raise TypeError(
            "cumulative_incidence needs a CompetingRisks model. With one kind of event, the "
            "incidence is 1 minus survival_curves."
        )
    hazards = Hazards(causes.values(), X)
    results = Results((hazards.n_rows, len(causes), len(times)))
    with use_cores():
        for strata, positions in hazards.by_strata() if len(times) else ():
            _fill(results, hazards, strata, positions, times, level)
    return results.long_form(
        {"row": np.arange(hazards.n_rows), "cause": list(causes), "time": times}
    )


def _fill(
    results: Results, hazards: Hazards, strata: Ints, positions: Ints, times: Floats, level: float
) -> None:
    """Walk through time, sharing each fall of overall survival among the causes."""
    grid = np.union1d(_steps(hazards, strata, times.max()), times)
    columns: dict[int, list[int]] = {}
    for column, step in enumerate(np.searchsorted(grid, times).tolist()):
        columns.setdefault(step, []).append(column)

    @lru_cache(maxsize=2)
    def rises(start: int, stop: int) -> Floats:
        before = hazards.cumulative(strata, grid[start - 1 : start]) if start else 0.0
        steps = np.diff(hazards.cumulative(strata, grid[start:stop]), axis=1, prepend=before)
        return np.maximum(steps, 0.0).swapaxes(0, 1)

    def each_rise() -> Iterator[Floats]:
        for part in chunks(len(grid), TIMES_AT_ONCE):
            yield from rises(part.start, part.stop)

    def visit(block: Ints) -> None:
        relative = hazards.relative(block)
        survival, incidence = np.ones(relative.shape[1:]), np.zeros(relative.shape)
        for step, rise in enumerate(each_rise()):
            each = relative * rise[:, None]
            total = np.maximum(each.sum(axis=0), 1e-300)
            fall = -np.expm1(-total) * survival
            survival -= fall
            each *= np.divide(fall, total, out=fall)
            incidence += each
            if step in columns:
                summary = summarise_draws(np.minimum(incidence, 1.0).swapaxes(0, 1), level)
                for column in columns[step]:
                    results[block, :, column] = summary

    visit_blocks(positions, hazards.n_draws, visit)


def _steps(hazards: Hazards, strata: Ints, end: float) -> Floats:
    grids = [
        breaks_until(baseline, stratum, end)
        if baseline.is_step
        else smooth_grid(baseline, stratum, end, _STEP_RATIO)
        for baseline, stratum in zip(hazards.baselines, strata.tolist(), strict=True)
    ]
    return thin(np.unique(np.concatenate(grids)), _MOST_STEPS)
