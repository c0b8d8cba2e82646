"""Each row's log likelihood under a baseline that has a hazard."""

import numpy as np

from sksurv_bayes._baselines.base import Curves
from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._observed import accumulated_hazards
from sksurv_bayes._typing import Floats

_LARGEST_LOG_HAZARD = 300.0


def log_densities(eta: Floats, curves: Curves, outcome: Outcome) -> Floats:
    """Return the log density of an exact time, or the log probability of a censored one.

    Both are given survival to the row's entry. `eta` and the result have a column a draw.
    """
    survived, across = accumulated_hazards(curves, outcome)
    hazards = np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD))
    total = -hazards * survived
    with np.errstate(divide="ignore"):
        if (exact := outcome.lower == outcome.upper).any():
            total[exact] += eta[exact] + np.log(curves.hazard(outcome.lower[exact]))
        spans = outcome.event & ~exact
        total[spans] += np.log(-np.expm1(-hazards[spans] * across[spans]))
    return total
