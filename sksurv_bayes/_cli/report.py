"""The command ``report``."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sksurv_bayes import __version__, plotting
from sksurv_bayes._canvas import MOST_NAMES
from sksurv_bayes._cli import summary
from sksurv_bayes._cli.console import check_output, tell
from sksurv_bayes._cli.inputs import Inputs
from sksurv_bayes._cli.outcome import FORMS_IN_WORDS, OutcomeColumns
from sksurv_bayes._cli.page import Page
from sksurv_bayes._cli.saved import open_model
from sksurv_bayes._description.facts import parts_of
from sksurv_bayes._description.layout import Titled
from sksurv_bayes._estimators.competing import one_cause
from sksurv_bayes._estimators.fitted import apply_steps, unwrap
from sksurv_bayes._files.atomic import atomic_write
from sksurv_bayes._files.reading import ReadOptions, read_table
from sksurv_bayes._scoring.table import models_by_cause
from sksurv_bayes._terms.base import Term
from sksurv_bayes._text import count
from sksurv_bayes._typing import Floats
from sksurv_bayes.inspection import check_proportional_hazards, term_importance

_PERCENTILES = (10, 50, 90)
_MOST_SCHOENFELD_PLOTS, _MOST_TERM_PLOTS = 4, 8


def run(arguments: Namespace) -> None:
    """Write the page."""
    outcome = OutcomeColumns.from_arguments(arguments)
    check_output(arguments.output, arguments.data, arguments.model)
    page = Page(f"Survival model {Path(arguments.model).name}")
    model, notes = open_model(arguments)
    if outcome is None and notes is not None:
        outcome = OutcomeColumns.from_plain(notes["outcome"])
    inputs = Inputs.of(model, notes)
    table = read_table(
        arguments.data,
        [*(outcome.columns.values() if outcome else ()), *inputs.columns],
        drop_missing=arguments.drop_missing,
        may_be_missing=inputs.may_be_missing(),
        options=ReadOptions(arguments.encoding, arguments.decimal, arguments.sheet),
    )
    X = inputs.table(table.frame)
    y = weights = None
    if outcome is not None:
        y, weights = outcome.target(table.frame), outcome.weights(table.frame)

    rows = f"{count(len(X), 'row')} of {Path(arguments.data).name}"
    dropped = f", without {table.n_dropped:,} that have missing values" if table.n_dropped else ""
    page.add("p", f"The tables of effects describe the fit. Curves and checks use {rows}{dropped}.")
    for line in summary.remarks(notes):
        page.add("p", line)
    if y is None:
        tell(f"The model does not name its outcome. For the checks, give {FORMS_IN_WORDS}.")
        page.warn(f"The checks are left out, since they need the outcome: give {FORMS_IN_WORDS}.")
    _add_causes(page, model, X, y, weights, arguments.level)
    page.add("footer", f"Made by sksurv-bayes {__version__}.")
    with atomic_write(arguments.output) as file:
        file.write(page.html().encode())


def _add_causes(
    page: Page, model: Any, X: Any, y: Any, weights: Floats | None, level: float
) -> None:
    models = models_by_cause(model)
    if y is not None and (None in models) == ("cause" in y.dtype.names):
        raise ValueError("A model of competing risks needs --cause, and any other model does not.")
    for cause, one in models.items():
        prefix, risks = "" if cause is None else f"Cause {cause}: ", one.predict(X)
        page.add("h2", f"{prefix}The fit")
        for part in parts_of(unwrap(one), level):
            page.show(part)
        page.add("h2", f"{prefix}Effects")
        _add_effects(page, one, X, level)
        page.add("h2", f"{prefix}Curves")
        _add_curves(page, model, cause, X, risks, level)
        if y is not None:
            page.add("h2", f"{prefix}Checks")
            target = y if cause is None else one_cause(y, cause)
            _add_checks(page, one, X, target, weights, level, calibrate=cause is None)


def _add_effects(page: Page, model: Any, X: Any, level: float) -> None:
    fitted = unwrap(model)
    state = fitted.posterior.state
    if "column_uses" in fitted.fit.diagnostics:
        _add_largest_terms(page, model, X, level)
        return
    if n_effects := len(state.layout.linear_names):
        draw = partial(plotting.plot_hazard_ratios, model, level=level)
        height = 1.1 + 0.26 * min(max(n_effects, 3), MOST_NAMES)
        page.plot("Hazard ratios, each for one unit of its column.", draw, height)
    for term in fitted.encoding.dense:
        with _optional(page, f"plot of {term.name}"):
            _add_surface_or_smooth(page, model, X, term, level)
    for frailty in state.layout.frailties:
        draw = partial(plotting.plot_frailties, model, frailty.name, level=level)
        height = max(3.8, 1.1 + 0.15 * frailty.size) if frailty.size <= MOST_NAMES else 3.8
        page.plot(f"The levels of {frailty.name}, in order of risk.", draw, height)
    for name in (name for name in state.sd_priors if name in state.marginals):
        draw = partial(plotting.plot_sd, model, name, level=level)
        page.plot(f"How much {name} varies: its sd before and after the data.", draw)


def _add_largest_terms(page: Page, model: Any, X: Any, level: float) -> None:
    """An automatic model has too many to draw them all."""
    with _optional(page, "plot of the terms"):
        draw = partial(plotting.plot_term_importance, model, X, level=level)
        page.plot("The terms that matter most.", draw, 5.0)
        for name in term_importance(model, X).index[:_MOST_TERM_PLOTS]:
            if name in X.columns:
                draw = partial(plotting.plot_smooth, model, X, name, level=level)
                page.plot(f"The main effect of {name}.", draw)


def _add_surface_or_smooth(page: Page, model: Any, X: Any, term: Term, level: float) -> None:
    columns = list(term.inputs)
    if term.kind in ("smooth", "smooth by"):
        draw = partial(plotting.plot_smooth, model, X, columns[0], level=level)
        page.plot(f"The smooth effect of {columns[0]}.", draw)
    elif term.kind == "time-varying":
        written = term.name.removeprefix("tv(").removesuffix(")")
        draw = partial(plotting.plot_time_varying_effect, model, X, written, level=level)
        page.plot(f"The effect of {written} over time, as the model has it.", draw)
    elif term.kind == "tensor":
        draw = partial(plotting.plot_surface, model, X, columns)
        page.plot(f"The joint effect of {' and '.join(columns)}.", draw)
    elif term.kind == "surface":
        captions = {"mean": "spatial effect", "prob_positive": "probability of excess risk"}
        for statistic, caption in captions.items():
            draw = partial(plotting.plot_surface, model, X, columns, statistic)
            page.plot(f"The {caption} over {' and '.join(columns)}.", draw)


def _add_curves(page: Page, model: Any, cause: Any, X: Any, risks: Floats, level: float) -> None:
    chosen = np.argsort(risks, kind="stable")[[len(risks) * p // 100 for p in _PERCENTILES]]
    rows = X.take(chosen, axis=0)
    if cause is None:
        labels = [f"{percentile}th percentile of risk" for percentile in _PERCENTILES]
        draw = partial(plotting.plot_survival, model, rows, labels=labels, level=level)
        page.plot("Survival of three rows, at low, middle and high risk.", draw)
    else:
        draw = partial(plotting.plot_cumulative_incidence, model, rows[-1:], level=level)
        page.plot(f"Incidence for the row at the 90th percentile of risk of cause {cause}.", draw)
    with _optional(page, "plot of the baseline"):
        draw = partial(plotting.plot_baseline_hazard, models_by_cause(model)[cause], level=level)
        page.plot("The baseline, which is that of the average training row.", draw)


def _add_checks(
    page: Page, model: Any, X: Any, y: Any, weights: Floats | None, level: float, calibrate: bool
) -> None:
    fitted = unwrap(model)
    with _optional(page, "concordance"):
        index = fitted.estimator.score(apply_steps(fitted.steps, X), y, weights)
        page.add("p", f"Concordance: {index:.3f}. Rows that the model was fitted on flatter it.")
    if "upper" in y.dtype.names:
        page.add("p", "Calibration and the test of proportional hazards need exact times.")
        return
    if weights is not None:
        page.warn("The plots below count each row once, whatever its weight.")
    with _optional(page, "test of proportional hazards"):
        test = check_proportional_hazards(model, X, y, sample_weight=weights)
        page.show(Titled("Proportional hazards: a small p-value says that an effect changes", test))
        clearest = test["p_value"].iloc[:-1].nsmallest(_MOST_SCHOENFELD_PLOTS)
        for effect in clearest.index:
            draw = partial(plotting.plot_schoenfeld, model, X, y, effect, level=level)
            page.plot(f"The effect of {effect} over time. The dashed line is its average.", draw)
    if calibrate and y["event"].any():
        with _optional(page, "calibration plot"):
            horizon = float(f"{np.median(y['time'][y['event']]):.2g}")
            draw = partial(plotting.plot_calibration, model, X, y, horizon, level=level)
            page.plot("Calibration, in groups of like predictions. The diagonal is perfect.", draw)


@contextmanager
def _optional(page: Page, part: str) -> Iterator[None]:
    """Put on the page why a part does not apply to this model, and any warning about it."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        except ValueError as error:
            page.warn(f"There is no {part}. {error}")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        page.warn(message)
