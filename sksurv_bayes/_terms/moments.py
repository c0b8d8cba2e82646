"""What the training rows say of the size of each column."""

from dataclasses import dataclass, field, replace

import numpy as np

from sksurv_bayes._jit import kernel
from sksurv_bayes._terms.outliers import Outliers, find_outliers
from sksurv_bayes._threads import parallel_map, row_shares
from sksurv_bayes._typing import Bools, Floats


@dataclass(frozen=True)
class ColumnMoments:
    """Each column's weighted mean and sd, and its extremes.

    In the mean and the sd, `outliers` count as the nearest ordinary value.
    """

    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    outliers: dict[int, Outliers] = field(default_factory=dict)

    @property
    def constant(self) -> Bools:
        """Whether a column varies by no more than rounding."""
        return self.high - self.low <= 4e-15 * np.abs(self.mean)

    @property
    def two_valued(self) -> Bools:
        """Whether a column is always at an extreme: only then is its variance this large."""
        bound = np.sqrt(np.abs(self.high - self.mean)) * np.sqrt(np.abs(self.mean - self.low))
        return ~self.constant & (self.sd > bound * (1 - 5e-7))

    @property
    def typical_step(self) -> Floats:
        """The change that a default prior is stated for: an sd, or half the gap of two values.

        By its sd, a rare dummy would get almost no prior.
        """
        return np.where(self.two_valued, (self.high - self.low) / 2, self.sd)


def column_moments(dense: Floats, weights: Floats, searched: Bools | bool = True) -> ColumnMoments:
    """Summarise (rows, columns). Only the `searched` columns can have outliers."""
    moments = _plain_moments(dense, weights)
    searched = searched & ~moments.constant & np.isfinite(moments.sd)
    if not searched.any():
        return moments
    extremes = moments.low, np.where(searched, moments.high, moments.low)
    outliers = find_outliers(dense.T, weights, extremes)
    for place, found in outliers.items():
        ordinary = _plain_moments(np.clip(dense[:, [place]], found.low, found.high), weights)
        moments.mean[place], moments.sd[place] = ordinary.mean[0], ordinary.sd[0]
    return replace(moments, outliers=outliers)


def _plain_moments(dense: Floats, weights: Floats) -> ColumnMoments:
    """Summarise the columns in one pass, about the first row so that a shift costs no digits."""
    origin = dense[0].copy()

    def summarise(share: slice) -> Floats:
        totals = np.zeros((4, len(origin)))
        _accumulate(dense[share], weights[share], origin, totals)
        return totals

    parts = np.array(parallel_map(summarise, row_shares(*dense.shape), dense.size))
    low, high = parts[:, 2].min(axis=0), parts[:, 3].max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):  # The caller names such a column.
        first, second = parts[:, :2].sum(axis=0) / weights.sum()
        sd = np.sqrt(np.maximum(second - first**2, 0.0))
    return ColumnMoments(origin + first, sd, origin + low, origin + high)


@kernel
def _accumulate(dense: Floats, weights: Floats, origin: Floats, totals: Floats) -> None:
    for row in range(len(weights)):
        for column in range(len(origin)):
            value = dense[row, column] - origin[column]
            totals[0, column] += weights[row] * value
            totals[1, column] += weights[row] * value * value
            if value < totals[2, column]:
                totals[2, column] = value
            elif value > totals[3, column]:
                totals[3, column] = value
