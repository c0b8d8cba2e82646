"""The prior's part of Newton's objective, as a quadratic about the present coefficients.

For Laplace's method that is the Gaussian prior itself. The corrected method gives each frailty
level an effective penalty instead, under which maximising over the level equals integrating it
out. Its coefficient is then log E exp(b). See "Corrected inference" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._inference.levels import LevelIntegrals, integrate_levels
from sksurv_bayes._inference.model import LatentModel, Position
from sksurv_bayes._typing import Floats, Ints

# Past this prior precision a level's posterior is normal to more digits than the integral has.
_NORMAL_ENOUGH = 1e7
# A level that its rows hardly feel has an effective penalty of next to no curvature. This share
# of the prior's keeps its variance, which cancels from the evidence, from swamping the others'.
_SOFTEST = 0.02


@dataclass(frozen=True)
class Quadratic:
    """A log prior's local shape. With the log likelihood, less ½ log|H|, `value` is the evidence.

    `integrated` lists the levels with an effective penalty, and `own_precision` is their
    curvature with all else held fixed.
    """

    value: float
    gradient: Floats
    precision: Floats
    gaussian_precision: Floats
    integrated: Ints
    own_precision: Floats
    integrals: LevelIntegrals | None = None

    def own_variances(self) -> Floats:
        """Return the variance that has been integrated exactly, for each coefficient."""
        variances = np.zeros(len(self.precision))
        variances[self.integrated] = 1 / self.own_precision
        return variances

    def by_term(self, model: LatentModel) -> list[Ints]:
        """Split the integrated levels by frailty term."""
        starts = [
            block.span.start for block in model.blocks if block.span.start >= model.first_level
        ]
        return np.split(self.integrated, np.searchsorted(self.integrated, starts[1:]))

    def change(self, step: Floats) -> float:
        """Return the change of the log prior over a step."""
        return float(step.dot(self.gradient - 0.5 * self.precision * step))


def integrable_levels(model: LatentModel, position: Position) -> Ints:
    """List the levels that just scale their rows' hazards: intercepts, and slopes of 0/1."""
    matrix = model.matrix
    if not matrix.n_levels:
        return np.empty(0, dtype=np.int64)
    plain = ((matrix.multipliers == 0) | (matrix.multipliers == 1)).all(axis=0)
    frailties = [block.span for block in model.blocks if block.span.start >= model.first_level]
    sizes = [span.stop - span.start for span in frailties]
    at_risk = matrix.level_totals(position.point.curvature[:, 0]) > 0
    return model.first_level + np.flatnonzero(np.repeat(plain, sizes) & at_risk)


class Penalty:
    """The prior at given sds, with the levels in `integrated` treated exactly."""

    def __init__(self, model: LatentModel, log_sds: Floats, integrated: Ints) -> None:
        self._model, self.precision = model, model.precision(log_sds)
        self._integrated = integrated[self.precision[integrated] < _NORMAL_ENOUGH]
        self._normaliser = np.log(self.precision)

    def at(self, position: Position) -> Quadratic:
        """Expand about the position."""
        model, precision, levels = self._model, self.precision, self._integrated
        distance = position.coefficients - model.prior_mean
        gradient = -precision * distance
        if not len(levels):
            value = 0.5 * float(self._normaliser.sum() + gradient.dot(distance))
            return Quadratic(value, gradient, precision, precision, levels, np.empty(0))

        values = 0.5 * (self._normaliser + gradient * distance)
        expected = model.matrix.level_totals(position.point.curvature[:, 0])
        expected = expected[levels - model.first_level]
        events = position.gradient[levels] + expected
        prior, present = precision[levels], distance[levels]
        integrals = integrate_levels(present, events, expected, prior)
        stiffness = prior * np.maximum(integrals.sharpness * integrals.covariance, _SOFTEST)
        precision = precision.copy()
        precision[levels] = stiffness
        gradient[levels] = stiffness * integrals.log_mean_exp - prior * (present + integrals.mean)
        own_precision = expected + stiffness
        values[levels] = integrals.log_mass + 0.5 * np.log(own_precision)
        return Quadratic(
            float(values.sum()),
            gradient,
            precision,
            self.precision,
            levels,
            own_precision,
            integrals,
        )
