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
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats
from sksurv_bayes.prediction._restricted_mean import LATTICE_STEP

_LARGEST_LOG_HAZARD = 300.0
# So few rows are no more than the lattice would have nodes, and stand for themselves.
_FEW_ROWS = 64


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
    first, masses = 0, np.zeros((0, draws.n_draws))
    for part in chunks(len(rows), BLOCK // draws.n_draws):
        values = log_hazards(part)
        below = max(first - (int(np.floor(values.min() / LATTICE_STEP)) - 2), 0)
        above = max(int(np.floor(values.max() / LATTICE_STEP)) + 4 - first - len(masses), 0)
        if below or above:
            first, masses = first - below, np.pad(masses, [(below, above), (0, 0)])
        _spread(values, weights[part], LATTICE_STEP, first, masses)
    used = np.flatnonzero(masses.any(axis=1))
    return Population((first + used[:, None]) * LATTICE_STEP, masses[used])


@kernel
def _spread(values: Floats, weights: Floats, step: float, first: int, masses: Floats) -> None:
    """Share each weight among four nodes, as cubic interpolation would read them.

    `step` is an argument because numba's cache would not notice a change in another file.
    """
    for row in range(len(values)):
        for draw in range(values.shape[1]):
            place = values[row, draw] / step - first
            cell = int(place)
            x = place - cell
            outer, inner = weights[row] * x * (x - 1) / 6, weights[row] * (x + 1) * (x - 2) / 2
            masses[cell - 1, draw] -= outer * (x - 2)
            masses[cell, draw] += inner * (x - 1)
            masses[cell + 1, draw] -= inner * x
            masses[cell + 2, draw] += outer * (x + 1)
