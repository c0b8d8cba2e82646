"""The expected time free of the event, up to a horizon."""

from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._estimators.fitted import index_of, unwrap_for_curves
from sksurv_bayes._hazards.block import HazardBlock
from sksurv_bayes._hazards.rows import Hazards, with_bands
from sksurv_bayes._hazards.times import read_horizon
from sksurv_bayes._posterior.tables import Results, Summary, summarise_draws, tail_probability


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
    hazards, horizon = unwrap_for_curves(model).hazards(X), read_horizon(horizon)
    hazards.warn_past_follow_up(horizon)

    def summarise(models: list[Hazards]) -> Summary:
        results = Results((len(hazards),))

        def visit(block: HazardBlock) -> None:
            results[block.positions] = summarise_draws(block.restricted_mean(horizon), level)

        models[0].for_each_block(visit)
        return results.columns

    return pd.DataFrame(with_bands(summarise, [hazards], np.array([horizon])), index_of(X))
