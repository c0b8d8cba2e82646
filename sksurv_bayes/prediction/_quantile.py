"""The median and other quantiles of the survival time."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._fitted import index_of, unwrap
from sksurv_bayes._jit import kernel
from sksurv_bayes._posterior.survival import for_each_block
from sksurv_bayes._posterior.tables import summarise_draws, tail_probability
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.prediction._hazards import Results
from sksurv_bayes.prediction._times import breaks_until, smooth_grid, thin

# Up to this many jumps, a quantile is one of their times. Past it, it is interpolated.
_MOST_JUMPS = 2048
_GRID_RATIO = 1.02


def survival_quantile(model: Any, X: Any, q: float = 0.5, level: float = 0.95) -> pd.DataFrame:
    """Summarise the time by which a share `q` of subjects like each row have had the event.

    A quantile is not reached if the curve is still above ``1 - q`` at the last training time.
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
    fitted = unwrap(model)
    rows, draws, baseline = (
        fitted.rows(X),
        fitted.posterior._draws,
        fitted.posterior._state.baseline,
    )
    end, results = float(fitted.estimator.unique_times_[-1]), Results((len(rows),), "prob_reached")

    def prepare(stratum: int) -> tuple[Floats, Floats, bool]:
        if baseline.is_step:
            jumps = breaks_until(baseline, stratum, end)
            grid, exact = thin(jumps, _MOST_JUMPS), len(jumps) <= _MOST_JUMPS
        else:
            grid, exact = smooth_grid(baseline, stratum, end, _GRID_RATIO), False
        return grid, np.ascontiguousarray(draws.curves(stratum).cumulative_hazard(grid).T), exact

    def visit(positions: Ints, hazards: Floats, prepared: tuple[Floats, Floats, bool]) -> None:
        times = -np.log1p(-q) / np.maximum(hazards, 1e-300)
        _first_crossings(*prepared, times)
        reached, capped = np.isfinite(times).mean(axis=1), np.minimum(times, end)
        results[positions] = summarise_draws(times, level) | {
            "mean": np.where(reached < 0.5, np.inf, capped.mean(axis=1)),
            "sd": np.where(reached < 0.5, np.inf, capped.std(axis=1)),
            "prob_reached": reached,
        }

    for_each_block(draws, rows, prepare, visit)
    return pd.DataFrame(results.columns, index_of(X))


@kernel
def _first_crossings(grid: Floats, cumulative: Floats, exact: bool, targets: Floats) -> None:
    """Replace each target by the first time at which its draw's cumulative hazard reaches it."""
    for draw in range(targets.shape[1]):
        curve = cumulative[draw]
        for row in range(len(targets)):
            target = targets[row, draw]
            low, high = 0, len(grid)
            while low < high:
                middle = (low + high) // 2
                if curve[middle] < target:
                    low = middle + 1
                else:
                    high = middle
            if low == len(grid):
                targets[row, draw] = np.inf
            elif exact or low == 0:
                targets[row, draw] = grid[low]
            else:
                share = (curve[low] - target) / (curve[low] - curve[low - 1])
                targets[row, draw] = grid[low] - share * (grid[low] - grid[low - 1])
