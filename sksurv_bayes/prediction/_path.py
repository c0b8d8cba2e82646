"""The survival of one subject whose covariates change over time."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import hazards_by_cause
from sksurv_bayes._hazards.block import all_causes
from sksurv_bayes._hazards.times import read_times
from sksurv_bayes._posterior.tables import Results, summarise_draws, tail_probability
from sksurv_bayes._threads import use_cores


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
    causes = hazards_by_cause(model, X)
    start, times = read_times(start, "start"), read_times(times)
    if len(start) != len(causes[0]) or (np.diff(start) <= 0).any():
        raise ValueError(
            f"start must have one time for each of the {len(causes[0])} rows of X, each later "
            "than the one before. Pass one subject's rows, sorted by time."
        )
    # Times before the path begins count as its first start, where the curve is 1.
    clipped = np.maximum(times, start[0])
    spells = np.searchsorted(start, clipped, side="right") - 1
    results, so_far = Results((len(times),)), np.zeros(causes[0].draws.n_draws)
    with use_cores():
        for row in range(spells.max(initial=-1) + 1):
            blocks = [cause.block(np.array([row])) for cause in causes]
            wanted, begins = np.flatnonzero(spells == row), start[row : row + 1]
            ends = np.append(clipped[wanted], start[row : row + 2][-1])
            totals = all_causes(block.cumulative_since(begins, ends) for block in blocks)
            for place in wanted:
                results[[place]] = summarise_draws(np.exp(-so_far - next(totals)), level)
            so_far += next(totals)[0]
    return results.long_form({"time": times})
