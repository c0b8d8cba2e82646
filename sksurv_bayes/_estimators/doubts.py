"""Warn about fits that should not be taken at face value."""

import warnings
from typing import Any

import numpy as np

from sksurv_bayes._design.training import TrainingData
from sksurv_bayes.exceptions import ApproximationWarning, ConvergenceWarning, DataWarning

# An estimated shift of the sds' posterior, in its own sds, past which a correction is in doubt.
LARGEST_CORRECTION_ERROR = 0.5
_LOWEST_EFFICIENCY = 0.3
_LARGEST_LOW_RANK_ERROR = 0.15
_LARGEST_R_HAT, _SMALLEST_ESS = 1.05, 100
_USE_NUTS = "Check the result with inference='nuts'"


def separated_effects(data: TrainingData) -> list[str]:
    """Name the two-valued columns and the levels for which one side has no events."""
    encoding, names = data.encoding, data.encoding.layout.linear_names
    candidates = np.flatnonzero(data.moments.two_valued[: len(names)])
    if not len(candidates):
        return []
    events = data.rows.dense[np.ix_(np.flatnonzero(data.outcome.event), candidates)] > 0
    found = [names[place] for place in candidates[events.all(axis=0) | ~events.any(axis=0)]]
    for dummies in encoding.dummies:
        labels = dummies.codes.labels
        own = (candidates >= dummies.start) & (candidates < dummies.start + len(labels) - 1)
        if len(labels) > 2 and events[:, own].any(axis=1).all():
            found.append(f"{dummies.codes.title}={labels[0]}")
    return found


def warn_of_doubts(diagnostics: dict[str, Any]) -> None:
    """Raise a warning for each thing in `diagnostics` that needs the user's attention."""
    doubts = _sampler_doubts if diagnostics["inference"] == "nuts" else _approximation_doubts
    found = doubts(diagnostics)
    if names := diagnostics["separated_effects"]:
        message = (
            f"No events fall on one side of {', '.join(map(repr, names[:10]))}, so the data bound "
            "the effect in one direction only and the prior decides its size. Merge rare levels, "
            "drop the column, or give it a coef_prior that you believe."
        )
        found.append((message, DataWarning))
    for message, category in found:
        warnings.warn(message, category, stacklevel=3)


def _approximation_doubts(diagnostics: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
    found: list[tuple[str, type[Warning]]] = []
    if not diagnostics["converged"]:
        message = (
            f"The fit did not converge: a mode may be {diagnostics['newton_decrement']:.2g} "
            "posterior sds away, or the posterior of an sd has no end. Raise max_iter, or use "
            "tighter priors."
        )
        found.append((message, ConvergenceWarning))
    elif not diagnostics["positive_definite"]:
        message = (
            "The posterior is flat or not peaked in some direction, so its intervals are "
            "unreliable. Remove duplicated columns, or use tighter priors."
        )
        found.append((message, ConvergenceWarning))
    if diagnostics["quadrature_efficiency"] < _LOWEST_EFFICIENCY:
        message = (
            "A few quadrature nodes carry all the weight: the data can hardly tell some terms "
            f"apart. {_USE_NUTS}, raise n_nodes, or drop one of the overlapping terms."
        )
        found.append((message, ApproximationWarning))
    if diagnostics["low_rank_error"] > _LARGEST_LOW_RANK_ERROR:
        message = (
            "The strata are too small for the low-rank form of a frailty with this many levels, "
            f"so its sd may be off. {_USE_NUTS}, or merge strata."
        )
        found.append((message, ApproximationWarning))
    if diagnostics.get("correction_error", 0.0) > LARGEST_CORRECTION_ERROR:
        message = (
            "The corrected approximation cannot be trusted here: the data say little about many "
            "coefficients, and the posterior of the sds may be off by up to "
            f"{diagnostics['correction_error']:.1f} of its own sds. {_USE_NUTS}."
        )
        found.append((message, ApproximationWarning))
    return found


def _sampler_doubts(diagnostics: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
    found: list[tuple[str, type[Warning]]] = []
    if diagnostics["r_hat"] > _LARGEST_R_HAT or diagnostics["ess"] < _SMALLEST_ESS:
        message = (
            f"The chains have not mixed: the largest R-hat is {diagnostics['r_hat']:.3f} and the "
            f"smallest effective sample size {diagnostics['ess']:.0f}. Raise n_draws."
        )
        found.append((message, ConvergenceWarning))
    if diagnostics["divergences"]:
        message = (
            f"{diagnostics['divergences']} of {diagnostics['n_draws']} draws diverged, so part of "
            "the posterior may have been missed. Use tighter priors, above all for the sds."
        )
        found.append((message, ConvergenceWarning))
    return found
