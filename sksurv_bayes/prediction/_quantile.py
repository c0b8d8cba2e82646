"""The median and other quantiles of the survival time."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._estimators.fitted import index_of, unwrap_for_curves
from sksurv_bayes._hazards.block import HazardBlock
from sksurv_bayes._hazards.rows import Hazards, with_bands
from sksurv_bayes._posterior.tables import Results, Summary, summarise_draws, tail_probability


def survival_quantile(model: Any, X: Any, q: float = 0.5, level: float = 0.95) -> pd.DataFrame:
    """Summarise the time by which a share `q` of subjects like each row have had the event.

    A quantile is not reached if the curve is still above ``1 - q`` at its stratum's last time.
    Nothing is extrapolated, and what is not reached is infinite.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table.
    q : float, default=0.5
        The share. The default gives the median survival time.
    level : float, default=0.95
        The probability of the interval.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower``, ``upper`` and ``prob_reached``, with the index of X. If
        ``prob_reached`` is under a half, ``mean`` and ``sd`` are infinite. Otherwise they count
        the draws that fall short at the last training time, so they err on the low side.
    """
    tail_probability(level)
    if not isinstance(q, Real) or not 0 < float(q) < 1:
        raise ValueError(f"q must be one number between 0 and 1, such as 0.5; got {q!r}.")
    hazards = unwrap_for_curves(model).hazards(X)
    ends = np.minimum(hazards.follow_up()[0], hazards.last_time)

    def visit(results: Results, block: HazardBlock) -> None:
        end = float(ends[block.positions[0]])
        times = block.time_to_reach(-np.log1p(-q), end)
        reached, capped = np.isfinite(times).mean(axis=1), np.minimum(times, end)
        results[block.positions] = summarise_draws(times, level) | {
            "mean": np.where(reached < 0.5, np.inf, capped.mean(axis=1)),
            "sd": np.where(reached < 0.5, np.inf, capped.std(axis=1)),
            "prob_reached": reached,
        }

    def summarise(models: list[Hazards]) -> Summary:
        results = Results((len(hazards),), "prob_reached")
        models[0].for_each_block(partial(visit, results))
        return results.columns

    summary = with_bands(summarise, [hazards], lambda plain: np.minimum(plain["lower"], ends))
    return pd.DataFrame(summary, index_of(X))
