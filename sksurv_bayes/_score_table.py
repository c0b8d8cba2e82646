"""Scores with one row for each input row, as the command line and Dask write them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline

from sksurv_bayes import prediction
from sksurv_bayes._design.targets import as_non_negative
from sksurv_bayes._fitted import Fitted, unwrap_causes
from sksurv_bayes._posterior.tables import tail_probability
from sksurv_bayes._typing import Floats

_PARTS = {"mean": "", "lower": "_lower", "upper": "_upper"}


def models_by_cause(model: Any) -> dict[Any, Any]:
    """Return a model of the raw table for each cause. Without competing risks the key is None."""
    causes = unwrap_causes(model)
    if None in causes:
        return {None: model}
    return {cause: make_pipeline(*one.steps, one.estimator) for cause, one in causes.items()}


def first_cause(model: Any) -> Fitted:
    """Open a model, or with competing risks that of any one cause: all take the same columns."""
    return next(iter(unwrap_causes(model).values()))


def first_step(model: Any) -> Any:
    """Return the step that is given the raw table."""
    fitted = first_cause(model)
    step = (*fitted.steps, fitted.estimator)[0]
    while hasattr(step, "steps"):
        step = next(inner for _, inner in step.steps if inner not in (None, "passthrough"))
    return step


def input_names(model: Any) -> list[str] | None:
    """List the columns that a model needs, or return None if it was fitted without names."""
    step = first_step(model)
    if not hasattr(step, "feature_names_in_"):
        return None if step.n_features_in_ else []
    names = step.feature_names_in_.tolist()
    if not isinstance(step, ColumnTransformer):
        return list(names)
    used = set()
    for _, transformer, columns in step.transformers_:
        if transformer != "drop":
            used |= set(_select(names, columns))
    return [name for name in names if name in used]


class ScoreTable:
    """Turns raw tables into risk scores and probabilities at `times`, each with an interval."""

    def __init__(self, model: Any, times: ArrayLike | None, level: float) -> None:
        tail_probability(level)
        self._model, self._models, self._level = model, models_by_cause(model), level
        self._times = as_non_negative(np.atleast_1d([] if times is None else times), "times")
        stamps = [np.format_float_positional(time, trim="-") for time in self._times]
        if len(set(stamps)) < len(stamps):
            raise ValueError("The times hold one value twice. Give each once.")
        if None in self._models:
            stems = ["risk", *(f"survival_{stamp}" for stamp in stamps)]
        else:
            stems = [f"risk_{cause}" for cause in self._models]
            stems += [f"incidence_{cause}_{stamp}" for cause in self._models for stamp in stamps]
        self.columns = [stem + suffix for stem in stems for suffix in _PARTS.values()]

    def __call__(self, X: Any) -> dict[str, Floats]:
        """Return each of `columns`."""
        if not len(X):
            return {name: np.empty(0) for name in self.columns}
        with np.errstate(over="ignore", invalid="ignore"):
            tables = [prediction.risk_scores(one, X, self._level) for one in self._models.values()]
        if not all(np.isfinite(table.to_numpy()).all() for table in tables):
            raise ValueError("A value is so large that the risk score overflows. Correct it.")
        if count := len(self._times):
            tables += [long.iloc[at::count] for long in self._curves(X) for at in range(count)]
        values = [table[part].to_numpy() for table in tables for part in _PARTS]
        return dict(zip(self.columns, values, strict=True))

    def _curves(self, X: Any) -> Sequence[pd.DataFrame]:
        if None in self._models:
            return [prediction.survival_curves(self._model, X, self._times, level=self._level)]
        table = prediction.cumulative_incidence(self._model, X, self._times, level=self._level)
        return [table[table["cause"] == cause] for cause in self._models]


def _select(names: list[str], columns: Any) -> list[str]:
    """Resolve a ColumnTransformer's selection: names, positions, a mask or a slice of either."""
    series = pd.Series(names, index=names)
    if isinstance(columns, slice):
        by_name = isinstance(columns.start, str) or isinstance(columns.stop, str)
    else:
        columns = np.atleast_1d(columns).tolist()
        by_name = any(isinstance(column, str) for column in columns)
    return list((series.loc if by_name else series.iloc)[columns])
