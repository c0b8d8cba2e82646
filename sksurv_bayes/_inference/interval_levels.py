"""Level integrals for interval-censored rows, whose likelihood is not of Poisson's form.

The effective penalty integrates a Poisson stand-in with the same slope and curvature. Here each
level's true likelihood is integrated, and the fit is moved by the difference.
See "Corrected inference" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.newton import Mode
from sksurv_bayes._likelihoods.base import SeparateRows
from sksurv_bayes._typing import Floats, Ints

# The trapezoid rule, in sds of the stand-in. The true posterior has the longer right tail.
_SCORES = np.arange(-4.5, 6.1, 0.75)
# The move follows a quadratic, which says nothing of log hazards farther off than this.
_LONGEST_MOVE = 1.5


@dataclass(frozen=True)
class Amendment:
    """What to add to the log evidence and to the means, and factors for the levels' variances."""

    log_evidence: float
    gain: float  # The part of it that comes from the move, and is only a quadratic's estimate.
    shift: Floats
    level_shift: Floats
    level_ratio: Floats


def amend_levels(model: LatentModel, mode: Mode) -> Amendment | None:
    """Compare the true integrals with the stand-in's, if they differ at all."""
    prior = mode.prior
    if prior.integrals is None or mode.position.point.rows is None:
        return None
    centres, sds, level_shift, pull = np.zeros((4, model.size))
    centres[prior.integrated] = prior.integrals.mean
    sds[prior.integrated] = np.sqrt(prior.integrals.variance)
    log_evidence, level_ratio = 0.0, np.ones(model.size)
    for term, levels in enumerate(prior.by_term(model)):
        moves = np.zeros((model.size, len(_SCORES)))
        moves[levels] = centres[levels, None] + sds[levels, None] * _SCORES
        log_true, log_stand_in, rows = _integrands(model, mode, moves, levels)
        top = log_stand_in.max(axis=1, keepdims=True)
        true, stand_in = np.exp(np.minimum(log_true - top, 50.0)), np.exp(log_stand_in - top)
        log_evidence += float(np.log(true.sum(axis=1) / stand_in.sum(axis=1)).sum())
        true /= true.sum(axis=1, keepdims=True)
        stand_in /= stand_in.sum(axis=1, keepdims=True)
        level_shift[levels] = sds[levels] * ((true - stand_in) @ _SCORES)
        level_ratio[levels] = np.clip(_variance(true) / (_variance(stand_in) + 1e-9), 0.1, 10.0)

        # The gradient of the integral is the gradient's mean under the level's posterior.
        weights = np.full((model.size, len(_SCORES)), 1 / len(_SCORES))
        weights[levels] = true
        by_row = weights[model.first_level + model.matrix.level_columns[:, term]]
        change = model.pull_back(*rows.mean_gradient(by_row)) - mode.position.gradient
        change[levels] = 0.0
        pull += change
    shift = mode.factor.solve(pull)
    dense_move = model.matrix.dense @ shift[model.likelihood.n_baseline : model.first_level]
    farthest = np.abs(np.append(dense_move, shift[: model.likelihood.n_baseline])).max()
    length = min(1.0, _LONGEST_MOVE / max(farthest, 1e-300))
    gain = (length - length**2 / 2) * float(pull @ shift)
    return Amendment(log_evidence + gain, gain, length * shift, level_shift, level_ratio)


def _integrands(
    model: LatentModel, mode: Mode, moves: Floats, levels: Ints
) -> tuple[Floats, Floats, SeparateRows]:
    """Return the log of the true integrand and of the stand-in, with a row a level."""
    position, own = mode.position, levels - model.first_level
    columns = position.coefficients[:, None] + moves
    rows, at_the_mode = model.evaluate(model.eta(columns), columns).rows, position.point.rows
    assert rows is not None
    assert at_the_mode is not None
    true = (model.matrix.levels.T @ (rows.values() - at_the_mode.values()))[own]
    expected = model.matrix.level_totals(position.point.curvature[:, 0])[own, None]
    t = moves[levels]
    stand_in = position.gradient[levels, None] * t - expected * (np.expm1(t) - t)
    log_prior = -0.5 * mode.prior.gaussian_precision[levels, None] * columns[levels] ** 2
    return np.nan_to_num(true, nan=-np.inf) + log_prior, stand_in + log_prior, rows


def _variance(weights: Floats) -> Floats:
    return weights @ _SCORES**2 - (weights @ _SCORES) ** 2
