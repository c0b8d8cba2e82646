"""Risk scores."""

from typing import Any

import pandas as pd

from sksurv_bayes._estimators.fitted import index_of, unwrap


def risk_scores(model: Any, X: Any, level: float = 0.95) -> pd.DataFrame:
    """Summarise each row's log hazard, relative to the average training row.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table. A group that was not in training has the population's variance.
    level : float, default=0.95
        The probability of the interval, which is the normal one for the mean and sd.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper``, with the index of X.
    """
    fitted = unwrap(model)
    return pd.DataFrame(fitted.posterior.risk_summary(fitted.rows(X), level), index_of(X))
