"""Survival curves and the baseline hazard, with bands."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._design.targets import as_non_negative
from sksurv_bayes._fitted import unwrap
from sksurv_bayes._memory import require_memory
from sksurv_bayes._posterior.survival import for_each_block
from sksurv_bayes._posterior.tables import summarise_draws, tail_probability
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats, Ints

_COLUMNS = ("mean", "sd", "lower", "upper")
_TIMES_AT_ONCE = 1024


def survival_curves(model: Any, X: Any, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
    """Summarise each row's probability of surviving past each time.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table. A group that was not in training is integrated over.
    times : array-like
        The times, in any order.
    level : float, default=0.95
        The probability of the pointwise bands, which include the baseline's uncertainty.

    Returns
    -------
    DataFrame
        ``row`` (the position in X), ``time``, ``mean``, ``sd``, ``lower`` and ``upper``, row
        after row with the times in the order given.
    """
    tail_probability(level)
    fitted, times = unwrap(model), as_non_negative(np.atleast_1d(times), "times")
    rows, draws = fitted.rows(X), fitted.posterior._draws
    job = f"A table of {len(rows):,} rows at {len(times):,} times"
    require_memory(8.0 * len(rows) * len(times), job, "Ask for fewer rows or times at once.")
    table = {name: np.empty((len(rows), len(times))) for name in _COLUMNS}
    for part in chunks(len(times), _TIMES_AT_ONCE):

        def prepare(stratum: int, part: slice = part) -> Floats:
            return draws.curves(stratum).cumulative_hazard(times[part])

        def visit(positions: Ints, hazards: Floats, baseline: Floats, part: slice = part) -> None:
            for column, cumulative in enumerate(baseline, part.start):
                survival = hazards * -cumulative
                for name, values in summarise_draws(np.exp(survival, out=survival), level).items():
                    table[name][positions, column] = values

        for_each_block(draws, rows, prepare, visit)
    keys = {"row": np.repeat(np.arange(len(rows)), len(times)), "time": np.tile(times, len(rows))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in table.items()}, copy=False)


def baseline_hazard(
    model: Any, times: ArrayLike, cumulative: bool = False, level: float = 0.95
) -> pd.DataFrame:
    """Summarise the hazard of the average training row, whose risk score is 0.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    times : array-like
        The times, in any order.
    cumulative : bool, default=False
        Give the cumulative hazard. Otherwise, for `~sksurv_bayes.BayesianCoxPH` and
        `~sksurv_bayes.GammaProcessPH`, whose baselines jump, the hazard is each jump divided by
        the time since the one before.
    level : float, default=0.95
        The probability of the pointwise bands.

    Returns
    -------
    DataFrame
        ``time``, ``mean``, ``sd``, ``lower`` and ``upper``; with strata, first ``stratum``.
    """
    fitted, times = unwrap(model), as_non_negative(np.atleast_1d(times), "times")
    draws, moments = fitted.posterior._draws, fitted.posterior._moments
    strata = fitted.estimator._encoding.strata
    average = np.exp(moments.average_row @ draws.core + moments.average_intercept)
    tables = []
    for stratum, label in enumerate([None] if strata is None else strata.labels):
        curves = draws.curves(stratum)
        evaluate = curves.cumulative_hazard if cumulative else curves.hazard
        for part in chunks(len(times), _TIMES_AT_ONCE) or [slice(0)]:
            keys: dict[str, Any] = {} if strata is None else {"stratum": [label] * len(times[part])}
            summary = summarise_draws(evaluate(times[part]) * average, level)
            tables.append(pd.DataFrame({**keys, "time": times[part], **summary}))
    return pd.concat(tables, ignore_index=True)
