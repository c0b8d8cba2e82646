"""The probability of each competing cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import hazards_by_cause, unwrap_causes
from sksurv_bayes._hazards.block import HazardBlock
from sksurv_bayes._hazards.rows import Hazards, for_each_block, with_bands
from sksurv_bayes._hazards.times import read_times, thin
from sksurv_bayes._posterior.tables import (
    Results,
    Summary,
    long_form,
    summarise_draws,
    tail_probability,
)
from sksurv_bayes._typing import Floats

# Within a step, the causes' hazards are taken to keep their proportions.
_MOST_STEPS = 160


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
    hazards = hazards_by_cause(model, X)

    def summarise(models: list[Hazards]) -> Summary:
        results = Results((len(hazards[0]), len(causes), len(times)))
        if len(times):
            for_each_block(models, lambda blocks: _fill(results, blocks, times, level))
        return results.columns

    hazards[0].warn_past_follow_up(times)
    keys = {"row": np.arange(len(hazards[0])), "cause": list(causes), "time": times}
    return long_form(with_bands(summarise, hazards, times), keys)


def _fill(results: Results, blocks: list[HazardBlock], times: Floats, level: float) -> None:
    """Walk through time, sharing each fall of overall survival among the causes."""
    steps = np.unique(np.concatenate([block.steps(times.max()) for block in blocks]))
    grid = np.union1d(thin(steps, _MOST_STEPS), times)
    columns: dict[int, list[int]] = {}
    for column, step in enumerate(np.searchsorted(grid, times).tolist()):
        columns.setdefault(step, []).append(column)

    survival: Floats | float = 1.0
    incidences: list[Any] = [0.0] * len(blocks)
    for step, rises in enumerate(zip(*(block.increments(grid) for block in blocks), strict=True)):
        survival, incidences = _step(survival, incidences, rises)
        if step in columns:
            own = grid[step : step + 1]
            _, reached = _step(survival, incidences, [block.next_jump(own) for block in blocks])
            summary = summarise_draws(np.minimum(np.stack(reached, axis=1), 1.0), level)
            for column in columns[step]:
                results[blocks[0].positions, :, column] = summary


def _step(
    survival: Floats | float, incidences: list[Any], rises: Sequence[Floats]
) -> tuple[Floats, list[Any]]:
    total = np.maximum(sum(rises[1:], rises[0]), 1e-300)
    fall = -np.expm1(-total) * survival
    each = fall / total
    return survival - fall, [
        so_far + rise * each for so_far, rise in zip(incidences, rises, strict=True)
    ]
