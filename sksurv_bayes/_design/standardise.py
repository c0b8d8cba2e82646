"""Build the one copy of X that a fit needs: in time order, centred and scaled."""

import numpy as np

from sksurv_bayes._jit import kernel
from sksurv_bayes._threads import parallel_map, row_shares
from sksurv_bayes._typing import Floats, Ints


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
