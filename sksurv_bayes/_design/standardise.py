"""Build the one copy of X that a fit needs: in time order, centred and scaled."""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._jit import kernel
from sksurv_bayes._threads import parallel_map, row_shares
from sksurv_bayes._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Moments:
    """Each column's weighted mean and sd, and its extremes."""

    mean: Floats
    sd: Floats
    low: Floats
    high: Floats

    @property
    def constant(self) -> Bools:
        """Whether a column varies by no more than rounding."""
        return self.high - self.low <= 4e-15 * np.abs(self.mean)

    @property
    def two_valued(self) -> Bools:
        """Whether a column is always at an extreme: only then is its variance this large."""
        bound = np.sqrt(np.abs(self.high - self.mean)) * np.sqrt(np.abs(self.mean - self.low))
        return ~self.constant & (self.sd > bound * (1 - 5e-7))


def gather(values: Floats, rows: Ints, destinations: Ints, out: Floats) -> None:
    """Set out[:, destinations] = values[rows], reading `values` in its own order."""
    places = np.full(len(values), -1)
    places[rows] = np.arange(len(rows))
    columns = np.ascontiguousarray(values.T).view()
    columns.flags.writeable = False  # pandas gives either kind, and each kind would be compiled.
    parallel_map(
        lambda share: _scatter(columns, places, destinations, share.start, share.stop, out),
        row_shares(*values.shape),
        values.size,
    )


def column_moments(dense: Floats, weights: Floats) -> Moments:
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
    return Moments(origin + first, sd, origin + low, origin + high)


def centre_and_scale(dense: Floats, centres: Floats, multipliers: Floats) -> None:
    """Standardise in place."""

    def apply(share: slice) -> None:
        dense[share] -= centres
        dense[share] *= multipliers

    parallel_map(apply, row_shares(*dense.shape), dense.size)


@kernel
def _scatter(
    columns: Floats, places: Ints, destinations: Ints, start: int, stop: int, out: Floats
) -> None:
    for row in range(start, stop):
        place = places[row]
        if place >= 0:
            for column in range(len(destinations)):
                out[place, destinations[column]] = columns[column, row]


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
