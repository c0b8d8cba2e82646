"""Warn about fits that should not be taken at face value."""

from typing import Any

import numpy as np

from sksurv_bayes._design.encoding import place_terms
from sksurv_bayes._design.training import TrainingData
from sksurv_bayes._terms.labels import LabelCodes
from sksurv_bayes._terms.products import Product
from sksurv_bayes._terms.variables import Table
from sksurv_bayes._typing import Bools
from sksurv_bayes.exceptions import ApproximationWarning, ConvergenceWarning, DataWarning

# An estimated shift of the sds' posterior, in its own sds, past which a correction is in doubt.
LARGEST_CORRECTION_ERROR = 0.5
_LOWEST_EFFICIENCY = 0.3
_LARGEST_LOW_RANK_ERROR = 0.15
_SMALLEST_ESS = 100
_USE_NUTS = "Check the result with inference='nuts'"


def describe_training(data: TrainingData) -> dict[str, Any]:
    """Return the entries of `diagnostics_` that come from the rows alone."""
    names = data.encoding.layout.linear_names
    return {
        "n_rows": len(data.rows),
        "n_events": int(data.outcome.event.sum()),
        "constant_columns": [names[i] for i in np.flatnonzero(data.moments.constant[: len(names)])],
        "separated_effects": _separated_effects(data),
    }


def _separated_effects(data: TrainingData) -> list[str]:
    """Name the two-valued columns that have no events on one side, and the cells without any."""
    encoding, names, event = data.encoding, data.encoding.layout.linear_names, data.outcome.event
    single, found = data.moments.two_valued[: len(names)], []
    for term, places in place_terms(encoding.dense, encoding.places):
        if isinstance(term, Product) and (len(term.factors) > 1 or len(places) > 1):
            single[places] = False
            found += _cells_without_events(term, data.table, event)
    if len(candidates := np.flatnonzero(single)):
        high = data.rows.dense[np.ix_(np.flatnonzero(event), candidates)] > 0
        found[:0] = [names[place] for place in candidates[high.all(axis=0) | ~high.any(axis=0)]]
    return found


def _cells_without_events(term: Product, table: Table, event: Bools) -> list[str]:
    """A cell is a choice of one value for each factor that has labels, or only two numbers."""
    cells, sides = np.zeros(len(event), dtype=np.int64), []
    for factor in term.factors:
        if isinstance(factor.source, LabelCodes):
            labels, codes = factor.source, factor.source.known_codes(table, "level")
        else:
            values = table.numbers(factor.source)
            if not ((values == values.min()) | (values == values.max())).all():
                return []
            labels, codes = LabelCodes.learn(table, [factor.source])
        cells = cells * len(labels.labels) + codes
        sides.append([f"{labels.title}={label}" for label in labels.labels])
    empty = np.flatnonzero((np.bincount(cells) > 0) & (np.bincount(cells, event) == 0))
    return [
        ":".join(side[code] for side, code in zip(sides, codes, strict=True))
        for codes in zip(*np.unravel_index(empty, [len(side) for side in sides]), strict=True)
    ]


def fit_warnings(diagnostics: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
    """List each thing in `diagnostics` that needs the user's attention, with its category."""
    of_method = _of_sampler if diagnostics["inference"] == "nuts" else _of_approximation
    found = of_method(diagnostics)
    if names := diagnostics["separated_effects"]:
        message = (
            f"No events fall on one side of {', '.join(map(repr, names[:10]))}, so the data bound "
            "the effect in one direction only and the prior decides its size. Merge rare levels, "
            "drop the column, or give it a coef_prior that you believe."
        )
        found.append((message, DataWarning))
    return found


def _of_approximation(diagnostics: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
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


def _of_sampler(diagnostics: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
    found: list[tuple[str, type[Warning]]] = []
    if not diagnostics["converged"] or diagnostics["ess"] < _SMALLEST_ESS:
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
