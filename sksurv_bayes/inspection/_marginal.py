"""Survival curves averaged over the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._estimators.fitted import unwrap_for_curves
from sksurv_bayes._hazards.caution import widened
from sksurv_bayes._hazards.population import Population
from sksurv_bayes._hazards.times import TIMES_AT_ONCE, read_times
from sksurv_bayes._posterior.tables import (
    Results,
    Summary,
    long_form,
    summarise_draws,
    tail_probability,
)
from sksurv_bayes._tables import as_frame, describe_rows, read_weights, resolve_columns
from sksurv_bayes._tables.what_if import key_name
from sksurv_bayes._threads import chunks, use_cores
from sksurv_bayes._typing import Floats, Ints


def marginal_survival(
    model: Any,
    X: Any,
    times: ArrayLike,
    by: Any = None,
    level: float = 0.95,
    *,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Summarise the share of the rows of X that survive past each time.

    Rows are averaged within each posterior draw. Subgroups keep their own covariates, so their
    curves describe them and are not adjusted; for that, see `treatment_effect`.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model.
    X : DataFrame or array-like
        The raw table, with a row a subject.
    times : array-like
        The times, in any order.
    by : str, int, list of them, or Series, optional
        The columns of X whose values form subgroups, or a Series or array with a label a row.
    level : float, default=0.95
        The probability of the pointwise bands.
    sample_weight : array-like of shape (n_rows,), optional
        Frequencies.

    Returns
    -------
    DataFrame
        The columns of `by`, then ``time``, ``mean``, ``sd``, ``lower`` and ``upper``. Subgroups
        are in sorted order, and the times in the order given.
    """
    tail_probability(level)
    fitted, times = unwrap_for_curves(model), read_times(times)
    hazards = fitted.hazards(X)
    fitted.warn_of_biased_averages()
    weights = read_weights(sample_weight, len(hazards))
    labels, groups = _subgroups(as_frame(X), by, weights)
    results = Results((len(groups), len(times)))
    with use_cores():
        for place, group in enumerate(groups):
            members, shares = (
                hazards.of(hazards.rows.take(group)),
                weights[group] / weights[group].sum(),
            )
            members.warn_past_follow_up(times, shares)
            results[place] = _summarise(Population(members, shares), times, level)
    table = long_form(results.columns, {"group": np.arange(len(groups)), "time": times})
    keys = labels.iloc[table.pop("group")].reset_index(drop=True)
    return pd.concat([keys.rename(columns=lambda name: key_name(name, "time")), table], axis=1)


def _summarise(population: Population, times: Floats, level: float) -> Summary:
    def summarise(own: Population) -> Summary:
        results, order = Results((len(times),)), np.argsort(times)
        before: Floats | float = 1.0
        for part in chunks(len(times), TIMES_AT_ONCE):
            curves = np.clip(own.survival(times[order[part]]), 0.0, before)
            if own is population:  # Interpolation may not take a curve upwards.
                curves = np.minimum.accumulate(curves, axis=0)
                before = curves[-1:].copy()
            results[order[part]] = summarise_draws(curves, level)
        return results.columns

    cautious = population.cautious(times)
    plain = summarise(population)
    return plain if cautious is None else widened(plain, summarise(cautious))


def _subgroups(frame: pd.DataFrame, by: Any, weights: Floats) -> tuple[pd.DataFrame, list[Ints]]:
    """Return each subgroup's labels, and the positions of its rows that have weight."""
    kept = np.flatnonzero(weights)
    if by is None:
        return pd.DataFrame(index=[0]), [kept]
    if isinstance(by, str | int | np.integer | list | tuple):
        keys = frame[resolve_columns(frame, by, "by")]
    elif np.shape(by) == (len(frame),):
        keys = pd.Series(by).to_frame(str(getattr(by, "name", None) or "group"))
    else:
        raise ValueError(f"by must name columns of X, or have a label for its {len(frame)} rows.")
    for name, missing in keys.isna().items():
        if missing.any():
            raise ValueError(
                f"Column {name!r} has missing values ({describe_rows(missing)}), so those rows "
                "are in no subgroup. Give them a label such as 'unknown', or drop them."
            )
    keys = keys.iloc[kept].reset_index(drop=True)
    codes = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
    order = np.argsort(codes, kind="stable")
    _, starts = np.unique(codes[order], return_index=True)
    return keys.iloc[order[starts]], np.split(kept[order], starts[1:])
