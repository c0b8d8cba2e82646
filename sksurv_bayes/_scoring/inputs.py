"""Which steps of a model see the raw table, and which of its columns they need."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer

from sksurv_bayes._estimators.fitted import Fitted, unwrap_causes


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
    step, fitted = first_step(model), first_cause(model)
    if step is fitted.estimator and hasattr(step, "feature_names_in_"):
        return fitted.encoding.columns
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


def _select(names: list[str], columns: Any) -> list[str]:
    """Resolve a ColumnTransformer's selection: names, positions, a mask or a slice of either."""
    series = pd.Series(names, index=names)
    if isinstance(columns, slice):
        by_name = isinstance(columns.start, str) or isinstance(columns.stop, str)
    else:
        columns = np.atleast_1d(columns).tolist()
        by_name = any(isinstance(column, str) for column in columns)
    return list((series.loc if by_name else series.iloc)[columns])
