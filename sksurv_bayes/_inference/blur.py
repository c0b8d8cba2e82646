"""A further correction for dense terms with about as many coefficients as events.

There each row's log hazard stays uncertain, with a variance u, and the peak of the posterior is
not typical of it. Adding u / 2 to each log hazard makes the fit match the likelihood averaged
over that uncertainty, which is Gaussian variational inference. What that bound still lacks is
integrated row by row. See "Corrected inference" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sksurv_bayes._inference.factor import Cholesky
from sksurv_bayes._inference.levels import integrate_levels
from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.newton import Mode
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats

_MOST_ROUNDS = 25
_SETTLED = 0.03  # The change of the variances, in posterior sds of the log hazards.
_BLOCK = 4_000_000


def settle(
    model: LatentModel, mode: Mode, variances: Floats, refit: Callable[[LatentModel, Mode], Mode]
) -> tuple[LatentModel, Mode, Floats]:
    """Refit until the rows' variances are those of the fit. `mode` was found with `variances`."""
    blurred = with_blur(model, variances)
    for _ in range(_MOST_ROUNDS):
        expected, found = mode.position.point.curvature[:, 0], _dense_row_variances(model, mode)
        if expected @ (found - variances) ** 2 < (2 * _SETTLED) ** 2:
            return blurred, mode, variances
        # A larger variance raises the row's expected events, which lowers the variance again.
        feedback = 0.5 * found**2 * expected * np.maximum(1 - found * expected, 0.0)
        variances = variances + np.clip((found - variances) / (1 + feedback), -4.0, 4.0)
        blurred = with_blur(model, variances)
        mode = refit(blurred, mode)
    return blurred, replace(mode, converged=False), variances


def with_blur(model: LatentModel, variances: Floats) -> LatentModel:
    """Return the model whose hazards are averaged over the rows' variances."""
    return replace(model, offset=model.offset + variances / 2)


def blur_evidence(mode: Mode, variances: Floats) -> tuple[float, float]:
    """Return what to add to Laplace's formula for the bound, and for the rows' own gaps."""
    point = mode.position.point
    bound = -0.5 * float(point.eta_gradient[:, 0] @ variances)
    counts = (variances > 1e-6) & (point.curvature[:, 0] > 0)
    expected, variances = point.curvature[counts, 0], variances[counts]
    from_the_rest = np.maximum(1 - expected * variances, 0.02) / variances
    at_the_centre = expected * np.exp(-variances / 2)
    gaps = integrate_levels(
        np.zeros(len(expected)), expected, at_the_centre, from_the_rest
    ).log_mass
    gaps += expected - at_the_centre - 0.5 * expected / (from_the_rest + expected)
    gaps -= 0.5 * np.log(from_the_rest / (from_the_rest + expected))
    return bound, float(gaps.sum())


def _dense_row_variances(model: LatentModel, mode: Mode) -> Floats:
    """Return the variance of each η from the dense effects, given the baseline and the levels."""
    matrix, effects = model.matrix, slice(model.likelihood.n_baseline, model.first_level)
    gram = matrix.gram(mode.position.point.curvature[:, 0])
    root = Cholesky(gram + np.diag(mode.prior.precision[effects])).root
    blocks = (matrix.dense[rows] @ root for rows in chunks(matrix.n_rows, _BLOCK // len(root)))
    return np.concatenate([np.einsum("ij,ij->i", moves, moves) for moves in blocks])
