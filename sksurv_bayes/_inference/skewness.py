"""From a mode to a mean: what the third derivative of the likelihood does to the posterior.

The mean is the mode less ½ Σ ∇log|H|. The gradient of log|H| is a sum of third derivatives along
a square root of Σ, which differences of the likelihood's gradient give for any likelihood.
See "Corrected inference" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sksurv_bayes._inference.bends import BATCH, Bends
from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.newton import Mode
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats, Ints

# While one sd of a coefficient moves no log hazard by more than this, its skewness is no larger.
_NORMAL_REACH = 0.05
# Past this skewness a coefficient's sd is over 1 % off, and it is integrated along its line.
_SKEWED = 0.2
_MOST_LINES = 12
_LINE = np.sinh(np.linspace(-3.5, 3.5, 45)) * 0.9
_LINE_WEIGHTS = np.gradient(_LINE)


@dataclass(frozen=True)
class Skew:
    """The shift of the mean, and factors for the sd along some directions of the core.

    `pull` is the core's shift times its precision, so that it can serve at other sds too.
    `roughness` is the size of the next term in the log evidence, which is left out, and
    `row_gaps` the part of it that each row makes alone. `largest` is the greatest skewness of a
    coefficient with a fixed prior.
    """

    shift: Floats
    pull: Floats
    directions: Floats
    stretches: Floats
    roughness: float = 0.0
    row_gaps: float = 0.0
    largest: float = 0.0


def no_skew(model: LatentModel) -> Skew:
    """Leave a Gaussian as it is."""
    shift, n_core = np.zeros(model.size), model.n_core
    return Skew(shift, shift[:n_core], np.empty((n_core, 0)), np.empty(0))


def level_shift(model: LatentModel, mode: Mode) -> Floats:
    """Return the part of the shift that comes from the levels, which grows with their number."""
    if not model.matrix.n_levels:
        return np.zeros(model.size)
    variances = mode.factor.level_row_variances()
    return -0.5 * mode.factor.solve(_slope_from_levels(model, mode, variances)[0])


def measure_skew(model: LatentModel, mode: Mode, blur: Floats | None) -> Skew:
    """Find the whole shift, and integrate the most skewed coefficients along their lines.

    `blur` is the part of the rows' variances that the fit has allowed for already.
    """
    factor = mode.factor
    sds = np.sqrt(factor.variances[: model.first_level])
    reach = sds * np.concatenate([model.likelihood.baseline_reach, model.reach])
    slope: Floats = np.zeros(model.size)
    row_variances: Floats = np.zeros(model.matrix.n_rows)
    directions, variances = factor.spread(thorough=True)
    if model.matrix.n_levels or blur is not None:
        variances = variances if blur is None else variances - blur
        slope, row_variances = _slope_from_levels(model, mode, variances)
    if mode.prior.integrals is not None and mode.position.point.rows is not None:
        stand_in, true = _own_slopes(model, mode)
        slope, row_variances = slope + stand_in[0] - true[0], row_variances + stand_in[1] - true[1]
    if directions.shape[1] > model.first_level or (reach > _NORMAL_REACH).any():
        bends = Bends(model, mode, directions)
        slope, row_variances = slope - bends.total, row_variances + bends.row_variances
    shift = -0.5 * factor.solve(slope)
    # The terms are those of a series, which says nothing of a row past a variance of 1.
    expected, row_variances = mode.position.point.curvature[:, 0], np.clip(row_variances, 0, 1)
    roughness = float(expected @ row_variances**2) / 12
    row_gaps = float(expected**2 @ row_variances**3) / 12

    candidates = np.flatnonzero((reach > _SKEWED) & (model.fixed_precision[: len(sds)] > 0))
    directions = _covariance_columns(model, mode, candidates) / sds[candidates]
    skewness = np.abs(Bends(model, mode, directions).along)
    chosen = np.argsort(-skewness)[: min(_MOST_LINES, int((skewness > _SKEWED).sum()))]
    stretches: Floats = np.empty(0)
    directions, coordinates = _independent(directions[:, chosen], candidates[chosen], sds)
    if directions.size:
        first_order = coordinates @ shift[: model.first_level]
        means, stretches = _line_moments(model, mode, directions, first_order)
        shift += directions @ (means - first_order)
    # An expansion that asks for more than this has broken down.
    limit = 2 * np.sqrt(factor.variances) * stretches.max(initial=1.0)
    shift = np.clip(shift, -limit, limit)
    largest = float(skewness.max(initial=0.0))
    pull = factor.core.matrix @ shift[: model.n_core]
    return Skew(shift, pull, directions[: model.n_core], stretches, roughness, row_gaps, largest)


def _slope_from_levels(model: LatentModel, mode: Mode, variances: Floats) -> tuple[Floats, Floats]:
    """Return the share of ∇log|H| due to row variances, less what was integrated exactly."""
    prior = mode.prior
    slope = np.zeros(model.size)
    if prior.integrals is not None:
        own = prior.own_variances()
        variances = variances - model.matrix.levels @ own[model.first_level :]
        sharpness = prior.integrals.sharpness
        third = 2 * sharpness - sharpness**3 * prior.integrals.skew
        third += prior.precision[prior.integrated]
        slope[prior.integrated] = third * (mode.factor.variances - own)[prior.integrated]
    return slope + _hessian_times(model, mode, variances), variances


def _own_slopes(
    model: LatentModel, mode: Mode
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """Return the integrated levels' own share of ∇log|H| and of the row variances, twice.

    The first is that of the Poisson stand-in. The second is the true one, which is what has
    been integrated when rows are interval censored.
    """
    own, terms = mode.prior.own_variances(), mode.prior.by_term(model)
    directions = np.zeros((model.size, len(terms)))
    for term, levels in enumerate(terms):
        directions[levels, term] = np.sqrt(own[levels])
    variances, true = (
        model.matrix.levels @ own[model.first_level :],
        Bends(model, mode, directions),
    )
    return (_hessian_times(model, mode, variances), variances), (-true.total, true.row_variances)


def _hessian_times(model: LatentModel, mode: Mode, change_of_eta: Floats) -> Floats:
    largest, position = np.abs(change_of_eta).max(), mode.position
    if largest < 1e-9:
        return np.zeros(model.size)
    length, column = 1e-4 / largest, position.coefficients[:, None]
    moved = model.evaluate(model.eta(column) + length * change_of_eta[:, None], column)
    gradient = model.pull_back(moved.eta_gradient[:, 0], moved.baseline_gradient[:, 0])
    return (position.gradient - gradient) / length


def _covariance_columns(model: LatentModel, mode: Mode, which: Ints) -> Floats:
    """Return some columns of Σ."""
    units = np.zeros((model.size, len(which)))
    units[which, np.arange(len(which))] = 1.0
    return mode.factor.solve(units)


def _independent(directions: Floats, which: Ints, sds: Floats) -> tuple[Floats, Floats]:
    """Make the coefficients' directions independent under the Gaussian, in the order given.

    Also return the map from the dense coefficients to the distance along each new direction.
    """
    correlation = directions[which] / sds[which, None]
    lower, failure = linalg.lapack.dpotrf(correlation, lower=True) if len(which) else (np.eye(0), 0)
    if failure or (lower.diagonal() < 1e-3).any():
        repeat = failure - 1 if failure else np.argmax(lower.diagonal() < 1e-3)
        return _independent(np.delete(directions, repeat, axis=1), np.delete(which, repeat), sds)
    whitening, coordinates = np.linalg.inv(lower), np.zeros((len(which), len(sds)))
    coordinates[:, which] = whitening / sds[which]
    return directions @ whitening.T, coordinates


def _line_moments(
    model: LatentModel, mode: Mode, directions: Floats, first_order: Floats
) -> tuple[Floats, Floats]:
    """Integrate the posterior along each direction; return the means and the sds."""
    # The line itself explains half its third derivative of the shift; the rest tilts it.
    tilts = np.clip(first_order - Bends(model, mode, directions).along / 2, -1.0, 1.0)
    centre = mode.position.coefficients[:, None]
    eta, moves = model.eta(centre), model.change_of_eta(directions)
    means, sds = np.empty((2, len(tilts)))
    for line, (direction, tilt) in enumerate(zip(directions.T, tilts, strict=True)):
        log_density = _LINE * (tilt + direction @ mode.prior.gradient)
        log_density -= 0.5 * _LINE**2 * (direction**2 @ mode.prior.precision)
        of_baseline = direction[: model.likelihood.n_baseline, None]
        for part in chunks(len(_LINE), max(10 * BATCH // len(eta), 4)):
            log_density[part] += model.evaluate(
                eta + moves[:, line, None] * _LINE[part],
                centre[: len(of_baseline)] + of_baseline * _LINE[part],
            ).value
        weights = _LINE_WEIGHTS * np.exp(log_density - log_density.max())
        means[line] = weights @ _LINE / weights.sum()
        sds[line] = np.sqrt(weights @ (_LINE - means[line]) ** 2 / weights.sum())
    return means, sds
