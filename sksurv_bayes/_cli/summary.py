"""The command ``summary``, and the account of a model that the other commands print."""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._cli.console import count, printable, show
from sksurv_bayes._cli.saved import open_model
from sksurv_bayes._estimators.base import BayesianPH, fit_of
from sksurv_bayes._estimators.fit_warnings import fit_warnings
from sksurv_bayes._estimators.fitted import unwrap_causes

_HEADINGS = {
    "hazard_ratio": "HR",
    "hazard_ratio_lower": "HR lower",
    "hazard_ratio_upper": "HR upper",
    "prob_positive": "P(HR > 1)",
}


def run(arguments: Namespace) -> None:
    """Print a saved model."""
    write = as_json if arguments.format == "json" else as_text
    show(write(*open_model(arguments), arguments.level))


def estimators_by_cause(model: Any) -> dict[Any, BayesianPH]:
    """Return the estimator of each cause. Without competing risks the key is None."""
    return {cause: one.estimator for cause, one in unwrap_causes(model).items()}


def headline(estimator: BayesianPH) -> str:
    """Say what was fitted to how much."""
    facts: dict[str, Any] = estimator.diagnostics_
    strata = fit_of(estimator).encoding.n_strata
    line = f"{type(estimator).__name__}, {facts['inference']} inference: "
    line += f"{count(facts['n_rows'], 'row')}, {count(facts['n_events'], 'event')}"
    return line + (f", {strata:,} strata" if strata > 1 else "")


def tables(estimator: BayesianPH, level: float) -> dict[str, pd.DataFrame]:
    """Return the tables that have rows, by their titles."""
    intervals = f"with {100 * level:g}% credible intervals"
    found = {
        f"Linear effects: log hazard ratio and hazard ratio (HR), {intervals}": (
            estimator.summary(level).rename(columns=_HEADINGS)
        ),
        f"Standard deviation of each term, {intervals}": estimator.posterior_.sd_summary(level),
        f"Correlation of each slope, or spatial share of each variance, {intervals}": (
            estimator.posterior_.correlation_summary(level)
        ),
    }
    return {title: table for title, table in found.items() if len(table)}


def warnings_of(estimator: BayesianPH) -> list[str]:
    """Repeat the warnings of the fit."""
    return [message for message, _ in fit_warnings(estimator.diagnostics_)]


def quality(estimator: BayesianPH) -> list[str]:
    """Describe the evidence, and whatever is in doubt."""
    lines = []
    if math.isfinite(evidence := estimator.log_marginal_likelihood_):
        lines.append(f"Log marginal likelihood: {evidence:.2f}")
    if changing := [
        term.name for term in fit_of(estimator).encoding.dense if term.kind == "time-varying"
    ]:
        lines.append(f"Effects that change with time, shown as averages: {', '.join(changing)}")
    constant: Any = estimator.diagnostics_["constant_columns"]
    if constant:
        lines.append(f"Constant in training, so not estimated: {', '.join(constant)}")
    found = [f"Warning: {message}" for message in warnings_of(estimator)]
    return lines + (found or ["The fit converged, with no warnings."])


def remarks(notes: Any) -> list[str]:
    """Describe what `fit` noted beside the model."""
    lines = []
    if notes and notes["n_dropped"]:
        lines.append(f"Left out for missing values: {count(notes['n_dropped'], 'row')}")
    if notes and (result := notes["cross_validation"]):
        folds, by = result["folds"], result["grouped_by"]
        lines.append(
            f"Cross-validated concordance: {result['concordance']:.3f} ({len(folds)} folds"
            f"{'' if by is None else f' by {by}'}, from {min(folds):.3f} to {max(folds):.3f})"
        )
        if result["n_unscored"]:
            rows = count(result["n_unscored"], "row")
            lines.append(f"Not scored, for a label that no other fold has: {rows}")
    return lines


def format_number(value: float) -> str:
    """Round for reading."""
    return f"{value:#.4g}".removesuffix(".")


def as_text(model: Any, notes: Any, level: float) -> str:
    """Lay out the summary for a terminal."""
    blocks = []
    for cause, estimator in estimators_by_cause(model).items():
        blocks.append(
            ("" if cause is None else f"Cause {printable(cause)}. ") + headline(estimator)
        )
        for title, table in tables(estimator, level).items():
            shown = table.rename(index=printable).rename_axis(None)
            with pd.option_context("display.max_colwidth", None):
                blocks.append(f"{title}\n{shown.to_string(float_format=format_number)}")
        blocks.append("\n".join(quality(estimator)))
    return "\n\n".join(filter(None, [*blocks, "\n".join(remarks(notes))]))


def as_json(model: Any, notes: Any, level: float) -> str:
    """Lay out the summary for a program. A number that is not finite is null."""
    fits = {cause: _facts(one, level) for cause, one in estimators_by_cause(model).items()}
    document = fits.get(None) or {"causes": [{"cause": key} | fit for key, fit in fits.items()]}
    noted = {name: notes and notes[name] for name in ("n_dropped", "cross_validation")}
    return json.dumps(_plain({"level": level} | document | noted), indent=2, allow_nan=False)


def _facts(estimator: BayesianPH, level: float) -> dict[str, Any]:
    return {
        "estimator": type(estimator).__name__,
        "effects": estimator.summary(level).reset_index().to_dict("records"),
        "terms": estimator.posterior_.sd_summary(level).reset_index().to_dict("records"),
        "correlations": estimator.posterior_.correlation_summary(level)
        .reset_index()
        .to_dict("records"),
        "log_marginal_likelihood": estimator.log_marginal_likelihood_,
        "diagnostics": estimator.diagnostics_,
        "warnings": warnings_of(estimator),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
