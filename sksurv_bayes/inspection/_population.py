"""The log hazards of many rows, condensed for each draw into weights on a lattice.

An average over the rows of any smooth function of the log hazard then costs the same for a
million rows as for a hundred.
"""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._design.layout import Rows
from sksurv_bayes._jit import kernel
from sksurv_bayes._posterior.draws import Draws
from sksurv_bayes._posterior.survival import BLOCK
from sksurv_bayes._threads import chunks, parallel_map
from sksurv_bayes._typing import Floats
from sksurv_bayes.prediction._restricted_mean import LATTICE_STEP

_LARGEST_LOG_HAZARD = 300.0
# So few rows are no more than the lattice would have nodes, and stand for themselves.
_FEW_ROWS = 64
_SHARES = 4


@dataclass(frozen=True)
class Population:
    """Arrays with a row a point and a column a draw, or one column for all draws."""

    log_hazards: Floats
    weights: Floats

    def total(self, values: Floats) -> Floats:
        """Sum over the rows, given a function's values at `log_hazards`."""
        return (self.weights * values).sum(axis=0)


def condense(draws: Draws, rows: Rows, weights: Floats) -> Population:
    """Condense weighted rows."""

    def log_hazards(part: slice) -> Floats:
        values = draws.log_hazard(rows.take(part))
        return np.clip(values, -_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD, out=values)

    if len(rows) <= _FEW_ROWS:
        return Population(log_hazards(slice(None)), weights[:, None])

    def lattice(share: slice) -> tuple[int, Floats]:
        first = 0
        masses: Floats = np.zeros((draws.n_draws, 0))  # A draw's nodes lie together, for the cache.
        for part in chunks(share.stop - share.start, BLOCK // draws.n_draws):
            block = slice(share.start + part.start, share.start + part.stop)
            values = log_hazards(block)
            low, high = np.floor(np.array([values.min(), values.max()]) / LATTICE_STEP)
            first, masses = _widened(first, masses, int(low) - 2, int(high) + 4)
            _spread(values, weights[block], LATTICE_STEP, first, masses)
        return first, masses

    shares = chunks(len(rows), max(-(-len(rows) // _SHARES), 1000))
    (first, masses), *others = parallel_map(lattice, shares, len(rows) * draws.n_draws)
    for start, more in others:
        first, masses = _widened(first, masses, start, start + more.shape[1])
        masses[:, start - first : start - first + more.shape[1]] += more
    used = np.flatnonzero(masses.any(axis=0))
    return Population((first + used[:, None]) * LATTICE_STEP, masses.T[used])


def _widened(first: int, masses: Floats, start: int, stop: int) -> tuple[int, Floats]:
    """Extend a lattice that begins at node `first` to cover the nodes from `start` to `stop`."""
    below, above = max(first - start, 0), max(stop - first - masses.shape[1], 0)
    return first - below, np.pad(masses, [(0, 0), (below, above)]) if below or above else masses


@kernel
def _spread(values: Floats, weights: Floats, step: float, first: int, masses: Floats) -> None:
    """Share each weight among four nodes, as cubic interpolation would read them.

    `step` is an argument because numba's cache would not notice a change in another file.
    """
    density = 1 / step
    for row in range(len(values)):
        for draw in range(values.shape[1]):
            place = values[row, draw] * density - first
            x = place - np.floor(place)
            nodes = masses[draw, int(place) - 1 :]
            outer, inner = (
                weights[row] * x * (x - 1) * (1 / 6),
                weights[row] * (x + 1) * (x - 2) / 2,
            )
            nodes[0] -= outer * (x - 2)
            nodes[1] += inner * (x - 1)
            nodes[2] -= inner * x
            nodes[3] += outer * (x + 1)
