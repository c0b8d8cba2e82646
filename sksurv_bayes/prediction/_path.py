"""The survival of one subject whose covariates change over time."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._fitted import unwrap_causes
from sksurv_bayes._posterior.tables import summarise_draws, tail_probability
from sksurv_bayes._threads import chunks, use_cores
from sksurv_bayes.prediction._hazards import Hazards, Results
from sksurv_bayes.prediction._times import TIMES_AT_ONCE, read_times


def survival_along_path(
    model: Any, X: Any, start: ArrayLike, times: ArrayLike, level: float = 0.95
) -> pd.DataFrame:
    """Summarise the survival of one subject whose covariates follow a path.

    This is a probability only if the path is set in advance, as a treatment plan is. A marker
    that can be measured only in the living gives a summary of the hazard, and no more.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table of one subject's start-stop rows, in order of time.
    start : array-like of shape (n_rows,)
        When each row takes effect, such as the ``entry`` field of the subject's target. A row
        holds until the next one starts, and the last holds for ever. The subject is alive at the
        first start.
    times : array-like
        The times, in any order.
    level : float, default=0.95
        The probability of the pointwise bands.

    Returns
    -------
    DataFrame
        ``time``, ``mean``, ``sd``, ``lower`` and ``upper``.
    """
    tail_probability(level)
    hazards = Hazards(unwrap_causes(model).values(), X)
    start, times = read_times(start, "start"), read_times(times)
    if len(start) != hazards.n_rows or (np.diff(start) <= 0).any():
        raise ValueError(
            f"start must have one time for each of the {hazards.n_rows} rows of X, each later "
            "than the one before. Pass one subject's rows, sorted by time."
        )
    strata = {row: found for found, positions in hazards.by_strata() for row in positions.tolist()}
    # Times before the path begins count as its first start, where the curve is 1.
    clipped = np.maximum(times, start[0])
    spells = np.searchsorted(start, clipped, side="right") - 1
    results, so_far = Results((len(times),)), np.zeros(hazards.n_draws)
    with use_cores():
        for row in range(spells.max(initial=-1) + 1):
            relative = hazards.relative(np.array([row]))
            ends = hazards.cumulative(strata[row], start[row : row + 2])
            wanted = np.flatnonzero(spells == row)
            for part in chunks(len(wanted), TIMES_AT_ONCE):
                rises = hazards.cumulative(strata[row], clipped[wanted[part]]) - ends[:, :1]
                cumulative = so_far + (relative * np.maximum(rises, 0.0)).sum(axis=0)
                results[wanted[part]] = summarise_draws(np.exp(-cumulative), level)
            so_far += (relative[:, 0] * (ends[:, -1] - ends[:, 0])).sum(axis=0)
    return results.long_form({"time": times})
