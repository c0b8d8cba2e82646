"""The baseline hazard, with bands."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._fitted import unwrap
from sksurv_bayes._posterior.tables import summarise_draws
from sksurv_bayes._threads import chunks
from sksurv_bayes.prediction._times import TIMES_AT_ONCE, read_times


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
    fitted, times = unwrap(model), read_times(times)
    draws, moments = fitted.posterior._draws, fitted.posterior._moments
    strata = fitted.estimator._encoding.strata
    average = np.exp(moments.average_row @ draws.core + moments.average_intercept)
    tables = []
    for stratum, label in enumerate([None] if strata is None else strata.labels):
        curves = draws.curves(stratum)
        evaluate = curves.cumulative_hazard if cumulative else curves.hazard
        for part in chunks(len(times), TIMES_AT_ONCE) or [slice(0)]:
            keys: dict[str, Any] = {} if strata is None else {"stratum": [label] * len(times[part])}
            summary = summarise_draws(evaluate(times[part]) * average, level)
            tables.append(pd.DataFrame({**keys, "time": times[part], **summary}))
    return pd.concat(tables, ignore_index=True)
