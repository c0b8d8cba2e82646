"""The baseline hazard, with bands."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import unwrap
from sksurv_bayes._hazards.rows import average_row
from sksurv_bayes._hazards.times import TIMES_AT_ONCE, read_times
from sksurv_bayes._posterior.tables import summarise_draws
from sksurv_bayes._threads import chunks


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
    strata, tables = fitted.encoding.strata, []
    for stratum, label in enumerate([None] if strata is None else strata.labels):
        row = average_row(fitted.posterior, stratum)
        evaluate = row.cumulative if cumulative else row.rates
        for part in chunks(len(times), TIMES_AT_ONCE) or [slice(0)]:
            keys: dict[str, Any] = {} if strata is None else {"stratum": [label] * len(times[part])}
            draws = np.reshape(list(evaluate(times[part])), (-1, fitted.posterior.draws.n_draws))
            tables.append(
                pd.DataFrame({**keys, "time": times[part], **summarise_draws(draws, level)})
            )
    return pd.concat(tables, ignore_index=True)
