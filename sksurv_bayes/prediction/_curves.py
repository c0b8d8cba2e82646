"""Survival curves with bands, from the start or for rows that have survived a while."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import hazards_by_cause
from sksurv_bayes._hazards.block import HazardBlock, all_causes
from sksurv_bayes._hazards.caution import Caution
from sksurv_bayes._hazards.quick import QuickCurves, failing
from sksurv_bayes._hazards.rows import Hazards, for_each_block, with_bands
from sksurv_bayes._hazards.times import TIMES_AT_ONCE, read_row_times, read_times
from sksurv_bayes._posterior.tables import (
    Results,
    Summary,
    long_form,
    summarise_draws,
    tail_probability,
)
from sksurv_bayes._tables import describe_rows
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Bools, Floats, Ints
from sksurv_bayes.exceptions import ApproximationWarning

# With fewer effective draws than this, a band shrinks to a point.
_FEWEST_DRAWS = 20


def survival_curves(
    model: Any, X: Any, times: ArrayLike, given: ArrayLike | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Summarise each row's probability of surviving past each time.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model. For `~sksurv_bayes.CompetingRisks`, surviving means no event of any cause.
    X : DataFrame or array-like
        The raw table. A group that was not in training is integrated over.
    times : array-like
        The times, in any order. They count from 0, also with `given`.
    given : float or array-like, optional
        A time that the rows are known to have survived, or one for each row. Curves are 1 until
        then. That survival is evidence, above all of a low frailty, and each draw is weighted by
        it. So ``mean`` is the mean curve divided by its value at `given`.
    level : float, default=0.95
        The probability of the pointwise bands, which include the baseline's uncertainty.

    Returns
    -------
    DataFrame
        ``row`` (the position in X), ``time``, ``mean``, ``sd``, ``lower`` and ``upper``, row
        after row with the times in the order given.

    Warns
    -----
    ApproximationWarning
        If surviving to `given` is so unlikely that a handful of draws would have all the weight.
        The weights are then flattened, and the curve errs towards higher risk.
    """
    tail_probability(level)
    causes, times = hazards_by_cause(model, X), read_times(times)
    n_rows = len(causes[0])
    survived = None if given is None else read_row_times(given, n_rows, "given")
    causes[0].warn_past_follow_up(times)
    if survived is None or not survived.any():
        summary = _from_the_start(causes, times, level)
    else:
        summary = _from_given(causes, times, survived, level)
    return long_form(summary, {"row": np.arange(n_rows), "time": times})


def _from_the_start(causes: list[Hazards], times: Floats, level: float) -> Summary:
    """Use the moments where they serve, and the draws elsewhere."""
    first, shape = causes[0], (len(causes[0]), len(times))
    results, holds = Results(shape), np.zeros(shape, dtype=bool)

    def from_moments(columns: Ints, positions: Ints, curves: QuickCurves) -> None:
        cells = positions if len(columns) == len(times) else np.ix_(positions, columns)
        results[cells], holds[cells] = curves.survival(tail_probability(level))

    for part in chunks(len(times), TIMES_AT_ONCE) if len(causes) == 1 else ():
        first.quickly(times[part], partial(from_moments, np.arange(part.start, part.stop)))
    if holds.any():
        holds &= ~first.has_next_jump(times)
    for rows, columns in failing(holds):
        models, cells = [one.of(one.rows.take(rows)) for one in causes], np.ix_(rows, columns)
        found = with_bands(partial(_of_draws, times[columns], level), models, times[columns])
        for name, values in results.columns.items():
            values[cells] = np.where(holds[cells], values[cells], found[name])
    if holds.any() and not holds.all():  # Where the two meet, a curve must not rise.
        order = np.argsort(times)
        for values in (results.columns[name] for name in ("mean", "lower", "upper")):
            values[:, order] = np.minimum.accumulate(values[:, order], axis=1)
    return results.columns


def _of_draws(times: Floats, level: float, causes: list[Hazards]) -> Summary:
    results = Results((len(causes[0]), len(times)))

    def visit(blocks: list[HazardBlock]) -> None:
        for column, total in enumerate(all_causes(block.cumulative(times) for block in blocks)):
            survival = np.exp(np.negative(total, out=total), out=total)
            results[blocks[0].positions, column] = summarise_draws(survival, level)

    for_each_block(causes, visit)
    return results.columns


def _from_given(causes: list[Hazards], times: Floats, survived: Floats, level: float) -> Summary:
    doubtful = np.zeros(len(survived), dtype=bool)

    def visit(results: Results, blocks: list[HazardBlock]) -> None:
        rows, start = blocks[0].positions, survived[blocks[0].positions]
        weights, doubtful[rows] = _weights(np.sum([b.cumulative_at_own(start) for b in blocks], 0))
        since = all_causes(block.cumulative_since(start, times) for block in blocks)
        for column, total in enumerate(since):
            results[rows, column] = _summarise_weighted(np.exp(-total), weights, level)

    def summarise(models: list[Hazards]) -> Summary:
        results = Results((len(survived), len(times)))
        for_each_block(models, partial(visit, results))
        return results.columns

    summary = with_bands(summarise, causes, times, Caution(fading=False))
    if doubtful.any():
        warnings.warn(
            f"The model gives almost no chance of surviving to `given` ({describe_rows(doubtful)}),"
            " so those curves are rough. Check those rows, and the unit of `given`.",
            ApproximationWarning,
            stacklevel=3,
        )
    return summary


def _weights(cumulative: Floats) -> tuple[Floats, Bools]:
    """Weigh each row's draws by their survival, and tell which rows had to be flattened."""
    excess = cumulative - cumulative.min(axis=1, keepdims=True)
    weights = np.exp(-excess)
    few = weights.sum(axis=1) ** 2 < _FEWEST_DRAWS * (weights**2).sum(axis=1)
    if few.any():
        # The mildest draws then lie within a factor e of each other.
        scale = np.partition(excess[few], _FEWEST_DRAWS, axis=1)[:, _FEWEST_DRAWS, None]
        weights[few] = np.exp(-excess[few] / np.maximum(scale, 1.0))
    return weights, few


def _summarise_weighted(draws: Floats, weights: Floats, level: float) -> Summary:
    tail, total = tail_probability(level), weights.sum(axis=1)
    mean = (draws * weights).sum(axis=1) / total
    sd = np.sqrt(((draws - mean[:, None]) ** 2 * weights).sum(axis=1) / total)
    order, rows = np.argsort(draws, axis=1), np.arange(len(draws))
    below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    lower, upper = (
        draws[rows, order[rows, (below < share * below[:, -1:]).sum(axis=1)]]
        for share in (tail, 1 - tail)
    )
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
