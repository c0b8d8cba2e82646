"""Vickers and Elkin's decision curve. See methods/validation.md#net-benefit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._hazards.times import read_horizon
from sksurv_bayes._tables import as_floats
from sksurv_bayes._validation.horizon import require_follow_up, risks_and_cohort


def net_benefit(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    thresholds: ArrayLike | None = None,
    *,
    cause: Hashable | None = None,
) -> pd.DataFrame:
    """Weigh the good of treating the rows above a risk threshold against its harm.

    Net benefit is the share of rows that are treated and have the event by the horizon, less the
    share that are treated and do not, times the odds of the threshold. A model is worth using
    where it beats both treating all and treating none.

    Parameters
    ----------
    model, X, horizon, cause
        As in `validate`.
    y : structured array
        Exact or right-censored times, with or without competing causes and delayed entry.
    thresholds : array-like, optional
        Risks from which on a row is treated, from 0 to below 1. By default 0.01 to 0.99.

    Returns
    -------
    DataFrame
        A row a threshold, with ``threshold``, the model's ``net_benefit``, those of ``treat_all``
        and ``treat_none``, and the model's ``share_treated``. Where the few rows that are treated
        all leave before the horizon, their risk is that up to then.
    """
    horizon = read_horizon(horizon)
    cuts = np.arange(1, 100) / 100 if thresholds is None else np.atleast_1d(thresholds)
    if not (((cuts := as_floats(cuts, "thresholds")) >= 0) & (cuts < 1)).all():
        raise ValueError("thresholds must be risks from 0 to below 1, such as 0.2 for 20 %.")
    risks, cohort = risks_and_cohort(model, X, y, horizon, cause)
    require_follow_up(cohort.until(horizon), horizon)
    treated = (risks >= cut for cut in [0.0, *cuts])
    found = [
        (one.mean(), cohort.take(one).until(horizon).observed().incidence[-1]) for one in treated
    ]
    (_, *shares), (overall, *observed) = np.transpose(found)
    return pd.DataFrame(
        {
            "threshold": cuts,
            "net_benefit": shares * (observed - cuts) / (1 - cuts) + 0.0,
            "treat_all": (overall - cuts) / (1 - cuts),
            "treat_none": 0.0,
            "share_treated": shares,
        }
    )
