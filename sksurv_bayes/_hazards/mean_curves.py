"""Posterior mean curves at many times, which are exact at some and interpolated between."""

from collections.abc import Iterable

import numpy as np

from sksurv_bayes._baselines.base import Curves
from sksurv_bayes._hazards.times import TIMES_AT_ONCE
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats

_EXACT_TIMES = 160


class MeanCurves:
    """One stratum at rising times. The clock that it interpolates on is the mean baseline.

    It is exact at `exact_times`, which include any `cuts`, and has draws of the `baseline` there.
    """

    def __init__(self, curves: Curves, times: Floats, cuts: Floats) -> None:
        both = np.union1d(times, cuts)
        parts = chunks(len(both), TIMES_AT_ONCE // 8)
        means = [curves.cumulative_hazard(both[part]).mean(axis=1) for part in parts]
        clock = np.maximum.accumulate(np.concatenate(means))
        _, exact = np.unique(clock, return_index=True)
        if len(exact) > _EXACT_TIMES:
            # Closer together at both ends, where single events matter.
            places = (1 - np.cos(np.linspace(0, np.pi, _EXACT_TIMES))) / 2 * (len(exact) - 1)
            at_cuts = np.searchsorted(clock, clock[np.searchsorted(both, cuts)])
            exact = np.union1d(exact[np.round(places).astype(int)], at_cuts)
        self._clock, self._exact_clock = clock[np.searchsorted(both, times)], clock[exact]
        self.exact_times = both[exact]
        self.baseline = curves.cumulative_hazard(self.exact_times)

    def minus_log(self, cumulative: Iterable[Floats]) -> Floats:
        """Return minus the log of the mean curves, given the rows' draws at each exact time."""
        exact = np.maximum.accumulate(list(map(_minus_log_mean, cumulative)), axis=0)
        result = np.empty((exact.shape[1], len(self._clock)))
        for row, curve in enumerate(exact.T):
            result[row] = np.interp(self._clock, self._exact_clock, curve)
        return result


def _minus_log_mean(cumulative: Floats) -> Floats:
    survival = np.negative(cumulative)
    mean = np.exp(survival, out=survival).mean(axis=1)
    result = 0.0 - np.log(np.maximum(mean, 1e-300))
    if len(lost := np.flatnonzero(mean < 1e-290)):
        # Where every draw underflows, the mildest one is all that counts.
        result[lost] = cumulative[lost].min(axis=1) + np.log(cumulative.shape[1])
    return result
