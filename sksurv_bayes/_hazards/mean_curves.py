"""Posterior mean curves at many times, which are exact at some and interpolated between."""

import numpy as np

from sksurv_bayes._baselines.base import Curves
from sksurv_bayes._hazards.times import TIMES_AT_ONCE
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats

_EXACT_TIMES = 160


class MeanCurves:
    """One stratum at rising times. The clock that it interpolates on is the mean baseline."""

    def __init__(self, curves: Curves, times: Floats) -> None:
        parts = chunks(len(times), TIMES_AT_ONCE // 8)
        means = [curves.cumulative_hazard(times[part]).mean(axis=1) for part in parts]
        self._clock = np.maximum.accumulate(np.concatenate(means))
        _, exact = np.unique(self._clock, return_index=True)
        if len(exact) > _EXACT_TIMES:
            # Closer together at both ends, where single events matter.
            places = (1 - np.cos(np.linspace(0, np.pi, _EXACT_TIMES))) / 2 * (len(exact) - 1)
            exact = exact[np.unique(np.round(places).astype(int))]
        self._exact_clock = self._clock[exact]
        self._baseline = curves.cumulative_hazard(times[exact])

    def minus_log(self, relative: Floats) -> Floats:
        """Return minus the log of the mean curves, given draws of the rows' relative hazards."""
        means, survival = np.empty((len(relative), len(self._baseline))), np.empty_like(relative)
        for column, cumulative in enumerate(self._baseline):
            np.exp(np.multiply(relative, -cumulative, out=survival), out=survival)
            means[:, column] = survival.mean(axis=1)
        result = np.empty((len(relative), len(self._clock)))
        for row, (hazard, curve) in enumerate(zip(relative, means, strict=True)):
            minus_log = 0.0 - np.log(np.maximum(curve, 1e-300))
            if len(lost := np.flatnonzero(curve < 1e-290)):
                # Where every draw underflows, the mildest one is all that counts.
                mildest = (self._baseline[lost] * hazard).min(axis=1)
                minus_log[lost] = mildest + np.log(len(hazard))
            rising = np.maximum.accumulate(minus_log)
            result[row] = np.interp(self._clock, self._exact_clock, rising)
        return result
