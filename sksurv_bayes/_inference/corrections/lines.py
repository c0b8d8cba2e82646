"""Integrate the posterior along the line of each effect that is too skewed for an expansion.

See methods/corrections.md#skewed-effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sksurv_bayes._inference.laplace.newton import Mode
from sksurv_bayes._typing import Floats, Ints

# Past this skewness the Gaussian's sd is over 1 % off, as it is for a dummy with 25 events.
_SKEWED = 0.2
_MOST_LINES = 12  # Each costs 45 sweeps, so a table of rare dummies gets its worst ones only.
# In sds: close together near the mode, and out to 15, where the prior ends a separated effect.
_DISTANCES = np.sinh(np.linspace(-3.5, 3.5, 45)) * 0.9
_WIDTHS = np.gradient(_DISTANCES)
_LARGEST_TILT = 1.0  # It comes from the expansion, which is no guide past one sd.
# Two effects whose correlation leaves one of them less of its sd than this share one line.
_DUPLICATE = 1e-3


@dataclass(frozen=True)
class Lines:
    """The shift of the mean, and the true sd over the Gaussian's along each of `directions`."""

    shift: Floats
    directions: Floats
    sd_ratios: Floats
    largest_skewness: float


def integrate_skewed_effects(mode: Mode, shift: Floats, skewness_bounds: Floats) -> Lines:
    """Improve a first-order `shift`. `skewness_bounds` covers what comes before the levels."""
    sums, sds = mode.sums, np.sqrt(mode.factor.variances[: len(skewness_bounds)])
    candidates = np.flatnonzero(skewness_bounds > _SKEWED)
    units = np.zeros((sums.shape.size, len(candidates)))
    if not len(candidates):
        return Lines(shift, units, np.empty(0), 0.0)
    units[candidates, np.arange(len(candidates))] = 1.0
    directions: Floats = mode.factor.solve(units) / sds[candidates]
    skewness = np.abs(sums.third_derivatives(mode.position, directions))
    chosen = np.argsort(-skewness)[: min(_MOST_LINES, int((skewness > _SKEWED).sum()))]
    if not len(chosen):
        return Lines(shift, units[:, :0], np.empty(0), float(skewness.max()))
    directions, coordinates = _independent(directions[:, chosen], candidates[chosen], sds)
    first_order = coordinates @ shift[: len(sds)]
    means, sd_ratios = _line_moments(mode, directions, first_order)
    shift = shift + directions @ (means - first_order)
    return Lines(shift, directions, sd_ratios, float(skewness.max()))


def _independent(directions: Floats, which: Ints, sds: Floats) -> tuple[Floats, Floats]:
    """Make the coefficients' directions independent under the Gaussian, in the order given.

    Also return the map from the dense coefficients to the distance along each new direction.
    """
    lower, failure = linalg.lapack.dpotrf(directions[which] / sds[which, None], lower=True)
    if failure or (lower.diagonal() < _DUPLICATE).any():
        repeat = failure - 1 if failure else np.argmax(lower.diagonal() < _DUPLICATE)
        return _independent(np.delete(directions, repeat, axis=1), np.delete(which, repeat), sds)
    whitening, coordinates = np.linalg.inv(lower), np.zeros((len(which), len(sds)))
    coordinates[:, which] = whitening / sds[which]
    return directions @ whitening.T, coordinates


def _line_moments(mode: Mode, directions: Floats, first_order: Floats) -> tuple[Floats, Floats]:
    """Integrate the posterior along each direction; return the means and the sds."""
    sums, penalty = mode.sums, mode.penalty
    # The line itself explains half its third derivative of the shift; the rest tilts it.
    tilts = first_order - sums.third_derivatives(mode.position, directions) / 2
    means, sds = np.empty((2, len(tilts)))
    for line, direction in enumerate(directions.T):
        slope = np.clip(tilts[line], -_LARGEST_TILT, _LARGEST_TILT) + direction @ penalty.gradient
        curvature = direction @ penalty.precision.times(direction)
        log_density = sums.values_along(mode.position, direction, _DISTANCES)
        log_density += _DISTANCES * (slope - 0.5 * curvature * _DISTANCES)
        weights = _WIDTHS * np.exp(log_density - log_density.max())
        means[line] = weights @ _DISTANCES / weights.sum()
        sds[line] = np.sqrt(weights @ (_DISTANCES - means[line]) ** 2 / weights.sum())
    return means, sds
