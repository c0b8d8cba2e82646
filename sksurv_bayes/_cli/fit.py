"""The command ``fit``."""

from argparse import Namespace
from typing import Any

import pandas as pd
from sklearn.pipeline import make_pipeline

import sksurv_bayes as sb
from sksurv_bayes._cli.console import UsageError, check_output, count, show, tell
from sksurv_bayes._cli.folds import cross_validate, fit_weighted
from sksurv_bayes._cli.inputs import as_numbers_if_all_are
from sksurv_bayes._cli.outcome import FORMS_IN_WORDS, OutcomeColumns
from sksurv_bayes._cli.summary import as_text
from sksurv_bayes._files import schema
from sksurv_bayes._files.errors import FileError, quote, quote_all
from sksurv_bayes._files.reading import ReadOptions, read_table
from sksurv_bayes._files.schema import Column, Kind
from sksurv_bayes._persistence import save_with_notes

_ESTIMATORS: dict[str, Any] = {
    "cox": sb.BayesianCoxPH,
    "gamma-process": sb.GammaProcessPH,
    "piecewise": sb.PiecewiseExponentialPH,
    "monotone-spline": sb.MonotoneSplinePH,
}
# The options that give a column its part in the model, with the type that each needs.
_ROLES: dict[str, Kind] = {
    "linear": "auto",
    "smooth": "number",
    "frailty": "group",
    "spatial": "number",
    "ridge": "auto",
    "strata": "category",
    "offset": "number",
}


def run(arguments: Namespace) -> None:
    """Fit, save and summarise."""
    outcome = OutcomeColumns.from_arguments(arguments)
    if outcome is None:
        raise UsageError(f"Give {FORMS_IN_WORDS}.")
    model, named = _build_model(arguments, outcome), _named_columns(arguments)
    check_output(arguments.output, arguments.data)
    aside = list(outcome.columns.values())
    if arguments.cv_by is not None and arguments.cv_by not in named:
        aside.append(Column(arguments.cv_by, "group"))
    table = read_table(
        arguments.data,
        [*aside, *named.values()],
        rest=arguments.linear is None,
        skip=arguments.exclude,
        drop_missing=arguments.drop_missing,
        options=ReadOptions(arguments.encoding, arguments.decimal, arguments.sheet),
    )
    columns = table.columns[len(aside) :]
    if arguments.linear is None:
        rest = [column.name for column in columns[len(named) :]]
        tell(f"Using the remaining columns as linear effects: {quote_all(rest, most=200)}.")
    if arguments.drop_missing:
        tell(f"Dropped {count(table.n_dropped, 'row')} with missing values.")
    _check_types(columns, arguments, len(table.frame))

    X = pd.DataFrame(
        {column.name: _with_model_labels(table.frame[column.name]) for column in columns},
        index=table.frame.index,
    )
    y, weights = outcome.target(table.frame), outcome.weights(table.frame)
    notes = {
        "columns": schema.to_plain(columns),
        "outcome": outcome.to_plain(table.columns[: len(outcome.columns)]),
        "n_dropped": table.n_dropped,
        "cross_validation": None,
    }
    fit_weighted(model, X, y, weights)
    if arguments.cv is not None:
        groups = None if arguments.cv_by is None else table.frame[arguments.cv_by]
        notes["cross_validation"] = cross_validate(
            model, X, y, arguments.cv, groups=groups, weights=weights, seed=arguments.seed
        )
    save_with_notes(model, arguments.output, notes)
    show(as_text(model, notes, arguments.level))


def _build_model(arguments: Namespace, outcome: OutcomeColumns) -> Any:
    intervals = "lower" in outcome.columns
    estimator = _ESTIMATORS[arguments.estimator or ("piecewise" if intervals else "cox")](
        strata=arguments.strata or None,
        offset=arguments.offset,
        inference=arguments.inference,
        random_state=arguments.seed,
    )
    for broken, message in (
        (
            intervals and not estimator._takes_intervals,
            "--lower and --upper need --estimator piecewise or monotone-spline.",
        ),
        (arguments.slope and not arguments.frailty, "--slope needs the groups of a --frailty."),
        (len(arguments.spatial) not in (0, 2, 3), "--spatial takes two or three columns."),
        (arguments.cv_by and not arguments.cv, "--cv-by goes with --cv."),
        (arguments.draws and arguments.inference != "nuts", "--draws goes with --inference nuts."),
    ):
        if broken:
            raise UsageError(message)
    if arguments.draws:
        estimator.set_params(n_draws=arguments.draws)
    # The frailty comes first, since its slope may be a column that a later term replaces.
    terms = [
        sb.FrailtyEncoder(arguments.frailty, slope=arguments.slope or None),
        sb.BSplineBasis(arguments.smooth),
        sb.SpatialBasis(arguments.spatial),
        sb.RidgeBlock(arguments.ridge),
    ]
    final = sb.CompetingRisks(estimator) if "cause" in outcome.columns else estimator
    return make_pipeline(*(term for term in terms if term.columns), final)


def _named_columns(arguments: Namespace) -> dict[str, Column]:
    """List the columns that the options name. One with a type but no role is linear."""
    roles: dict[str, str] = {}
    for role in _ROLES:
        given = getattr(arguments, role)
        for name in [given] if isinstance(given, str) else given or []:
            if name in roles:
                raise UsageError(f"Column {quote(name)} is in --{roles[name]} and in --{role}.")
            roles[name] = role
    kinds = {name: _ROLES[role] for name, role in roles.items()}
    for name in arguments.slope:
        kinds.setdefault(name, "auto")
    for name in arguments.numeric:
        if kinds.get(name) in ("category", "group") or name in arguments.categorical:
            raise UsageError(f"Column {quote(name)} is used as labels, so it cannot be --numeric.")
        kinds[name] = "number"
    for name in arguments.categorical:
        if kinds.get(name) == "number" or name in (*arguments.ridge, *arguments.slope):
            raise UsageError(f"Column {quote(name)} is used as numbers, so it is not categorical.")
        kinds[name] = "group" if kinds.get(name) == "group" else "category"
    for name in set(arguments.exclude) & set(kinds):
        raise UsageError(f"Column {quote(name)} is in the model and in --exclude.")
    return {name: Column(name, kind) for name, kind in kinds.items()}


def _check_types(columns: list[Column], arguments: Namespace, n_rows: int) -> None:
    for column in columns:
        name, n_labels = column.name, len(column.levels or ())
        if n_labels and name in (*arguments.ridge, *arguments.slope):
            raise FileError(
                f"Column {quote(name)} holds labels, such as {quote_all(column.levels or (), 3)}, "
                "but --ridge and --slope need numbers. Code it as 0/1."
            )
        if 2 * n_labels > n_rows > 20 and name not in (*arguments.strata, *arguments.categorical):
            raise FileError(
                f"Column {quote(name)} has {n_labels:,} labels in {n_rows:,} rows, so it looks "
                "like an identifier. Name it in --exclude, --frailty or --categorical."
            )


def _with_model_labels(values: pd.Series) -> pd.Series:
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    labels = as_numbers_if_all_are(values.cat.categories.tolist())
    values = values.cat.rename_categories(pd.Index(labels, dtype=object))
    return values.cat.reorder_categories(pd.Index(sorted(labels), dtype=object))
