"""A baseline that jumps: gamma increments whose rates depend on the coefficients.

Neighbouring jumps share one gamma variable, so the size of a model does not follow the number
of rows times the number of draws. See methods/curves.md#a-baseline-that-jumps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtr

from sksurv_bayes._baselines.base import LARGEST_LOG, BaselineInputs
from sksurv_bayes._design.targets import TIE_TOLERANCE
from sksurv_bayes._typing import Floats, Ints

_NORMAL_SCORES = np.linspace(-4.5, 4.5, 73)
MOST_JUMP_BINS = 128  # For each stratum.


@dataclass(frozen=True)
class StepBaseline:
    """Bin b rises by exp(log_jumps[fit, b] + slopes[b] @ core) times a gamma of mean 1.

    `shares` is the part of its bin's rise that is complete at each of `times`. The log of a
    rise is concave in the coefficients: it loses jensen_correction[fit, b] times a draw's
    `mahalanobis_excess`.
    """

    times: Floats
    shares: Floats
    stratum_starts: Ints
    bin_starts: Ints
    shapes: Floats
    log_jumps: Floats
    slopes: Floats
    jensen_correction: Floats | None = None

    @property
    def is_step(self) -> bool:
        """The cumulative hazard is constant between `break_times`."""
        return True

    @property
    def n_noise_rows(self) -> int:
        """Each bin takes a row."""
        return MOST_JUMP_BINS

    def break_times(self, stratum: int) -> Floats:
        """Return the times of the jumps."""
        return self.times[self.stratum_starts[stratum] : self.stratum_starts[stratum + 1]]

    def draw(self, stratum: int, inputs: BaselineInputs) -> "StepCurves":
        """Draw each bin's rise."""
        start, stop = self.stratum_starts[stratum : stratum + 2]
        bins = slice(*np.searchsorted(self.bin_starts, [start, stop]))
        log_rises = self.log_jumps[:, bins][inputs.fits].T
        log_rises = log_rises + self.slopes[bins] @ inputs.core[: self.slopes.shape[1]]
        if self.jensen_correction is not None:
            log_rises -= self.jensen_correction[:, bins][inputs.fits].T * inputs.mahalanobis_excess
        rises = np.exp(np.minimum(log_rises, LARGEST_LOG))
        rises *= _unit_gammas(self.shapes[bins], inputs.normals(len(rises)))
        return StepCurves(
            self.times[start:stop], self.shares[start:stop], self.bin_starts[bins] - start, rises
        )


class StepCurves:
    """Draws of a step baseline: 0 before the first jump and constant after the last."""

    def __init__(self, times: Floats, shares: Floats, bin_starts: Ints, rises: Floats) -> None:
        # A first, empty bin stands for all the time before any jump.
        nothing = np.zeros((1, rises.shape[1]))
        self._times, self._bin_starts = times, bin_starts
        self._shares = np.concatenate([[0.0], shares])
        self._rises = np.vstack([nothing, rises])
        self._before = np.vstack([nothing, np.cumsum(self._rises[:-1], axis=0)])

    def cumulative_hazard(self, times: Floats) -> Floats:
        """Evaluate the cumulative hazard."""
        passed = np.searchsorted(self._times, times * (1 + TIE_TOLERANCE), side="right")
        bins = np.searchsorted(self._bin_starts, passed, side="left")
        return self._before[bins] + self._shares[passed, None] * self._rises[bins]

    def hazard(self, times: Floats) -> Floats:
        """Spread each bin's rise evenly over the time since the bin before it ended."""
        ends = self._times[np.append(self._bin_starts, len(self._times))[1:] - 1]
        widths = np.diff(ends, prepend=0.0)
        rates = self._rises[1:] / np.where(widths > 0, widths, np.inf)[:, None]
        rates = np.vstack([rates, self._rises[:1]])
        return rates[np.searchsorted(ends, times * (1 - TIE_TOLERANCE), side="left")]


def _unit_gammas(shapes: Floats, normals: Floats) -> Floats:
    """Turn standard normals into gammas of mean 1, through a table of quantiles a shape."""
    distinct, which = np.unique(np.maximum(shapes, 1e-12), return_inverse=True)
    quantiles = gammaincinv(distinct[:, None], ndtr(_NORMAL_SCORES)) / distinct[:, None]
    table = np.log(np.maximum(quantiles, 1e-300))
    spacing = _NORMAL_SCORES[1] - _NORMAL_SCORES[0]
    place = np.clip((normals - _NORMAL_SCORES[0]) / spacing, 0, len(_NORMAL_SCORES) - 1.000001)
    cell = place.astype(np.int64)
    low, high = table[which[:, None], cell], table[which[:, None], cell + 1]
    return np.exp(low + (place - cell) * (high - low))
