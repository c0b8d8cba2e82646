"""Third derivatives of any likelihood, as second differences of its gradient."""

import numpy as np

from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.newton import Mode
from sksurv_bayes._likelihoods.base import Point
from sksurv_bayes._threads import chunks, parallel_map
from sksurv_bayes._typing import Floats

# Directions are evaluated together, in batches of about this many values of η.
BATCH = 60_000
_PROBE = 0.02  # The largest change of a log hazard in a finite difference.


class Bends:
    """Second differences of the likelihood's gradient along directions.

    `total` is their sum, `along` the third derivative along each direction, and `row_variances`
    the sum of squares of the changes of each row's log expected events.
    """

    def __init__(self, model: LatentModel, mode: Mode, directions: Floats) -> None:
        self._model, self._position, self._directions = model, mode.position, directions
        n_rows, n_baseline = model.matrix.n_rows, model.likelihood.n_baseline
        by_eta, by_baseline = np.zeros(n_rows), np.zeros(n_baseline)
        self.row_variances, self.along = np.zeros(n_rows), np.empty(directions.shape[1])
        self.total: Floats = np.zeros(model.size)
        if not directions.size:
            return
        self._eta = model.eta(mode.position.coefficients[:, None])
        batches = chunks(directions.shape[1], max(BATCH // n_rows, 8))
        # A few batches at a time, so that memory does not grow with the number of directions.
        for group in chunks(len(batches), 4):
            results = parallel_map(self._batch, batches[group], 4 * n_rows * 8)
            for eta_part, baseline_part, variances in results:
                by_eta += eta_part
                by_baseline += baseline_part
                self.row_variances += variances
        self.total = model.pull_back(by_eta, by_baseline)

    def _batch(self, batch: slice) -> tuple[Floats, Floats, Floats]:
        model, point, directions = self._model, self._position.point, self._directions[:, batch]
        moves, of_baseline = (
            model.change_of_eta(directions),
            directions[: len(point.baseline_gradient)],
        )
        length = _probe_lengths(moves, of_baseline)
        centre, steps = self._position.coefficients[:, None], moves * length
        ahead = model.evaluate(self._eta + steps, centre + directions * length)
        behind = model.evaluate(
            np.subtract(self._eta, steps, out=steps), centre - directions * length
        )
        by_eta = ahead.eta_gradient
        by_eta += behind.eta_gradient
        by_eta -= 2 * point.eta_gradient
        by_baseline = (
            ahead.baseline_gradient + behind.baseline_gradient - 2 * point.baseline_gradient
        )
        scale = length**-2
        along = np.einsum("ij,ij->j", moves, by_eta) + (of_baseline * by_baseline).sum(axis=0)
        self.along[batch] = along * scale
        return by_eta @ scale, by_baseline @ scale, _relative_squares(point, ahead) @ scale


def _probe_lengths(moves: Floats, of_baseline: Floats) -> Floats:
    """Choose how far to go along each direction for a finite difference."""
    size = np.maximum(moves.max(axis=0), -moves.min(axis=0)) + np.abs(of_baseline).sum(axis=0)
    return _PROBE / np.maximum(size, _PROBE)


def _relative_squares(point: Point, moved: Point) -> Floats:
    """Square the relative changes of the rows' curvatures.

    These are the changes of η less those of the baseline, which is all that a row can feel.
    """
    change = moved.curvature - point.curvature
    change /= np.maximum(point.curvature, 1e-100)
    return np.square(change, out=change)
