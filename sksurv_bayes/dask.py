"""Score a Dask DataFrame. It needs the extra ``dask``."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from sksurv_bayes._extras import import_extra
from sksurv_bayes._scoring.labels import RawColumns
from sksurv_bayes._scoring.restoring import restore_types
from sksurv_bayes._scoring.table import ScoreTable

__all__ = ["score_partitions"]


def score_partitions(
    model: Any,
    X: Any,
    times: ArrayLike | None = None,
    *,
    keep: str | Sequence[str] = (),
    level: float = 0.95,
) -> Any:
    """Score a Dask DataFrame lazily, partition by partition.

    The model is one task of the graph. So a worker receives it once, however many partitions it
    scores, and the scheduler can supply it again if a worker is lost.

    Parameters
    ----------
    model : estimator, Pipeline or search
        A fitted model. Changing it after this call does not change the result.
    X : dask.dataframe.DataFrame
        The raw table. The model's columns are picked from it by name.
    times : array-like, optional
        Also give the probability of surviving past each of these times.
    keep : str or list of str, optional
        Columns of X to copy into the result, such as an identifier.
    level : float, default=0.95
        The probability of the intervals.

    Returns
    -------
    dask.dataframe.DataFrame
        X's index and partitions, with ``risk`` and a column such as ``survival_365`` for each
        time, each followed by its ``_lower`` and ``_upper``. Competing risks give ``risk_<cause>``
        and ``incidence_<cause>_<time>`` instead.
    """
    dask, frames = import_extra("dask", "dask"), import_extra("dask.dataframe", "dask")
    if not isinstance(X, frames.DataFrame):
        raise TypeError(
            f"X must be a Dask DataFrame; got {type(X).__name__}. Use dask.dataframe.from_pandas, "
            "or the functions of sksurv_bayes.prediction for a table in memory."
        )
    table, raw = ScoreTable(model, times, level), RawColumns.of(model)
    names = raw.names if raw.named else []
    keep = [keep] if isinstance(keep, str) else list(keep)
    if absent := [name for name in [*names, *keep] if name not in X.columns]:
        raise ValueError(f"X has no column {absent}. Its columns are {list(X.columns)[:20]}.")
    if clashes := [name for name in keep if name in table.columns]:
        raise ValueError(f"keep names {clashes}, as the results are named too. Rename them in X.")
    if raw.named:
        X = X[list(dict.fromkeys([*names, *keep]))]
    meta = _score_partition(X._meta, (table, raw), keep)
    pickler = import_extra("cloudpickle", "dask")
    shared = dask.delayed(pickler.loads, pure=False)(pickler.dumps((table, raw)))
    return X.map_partitions(_score_partition, shared, keep, meta=meta)


def _score_partition(
    partition: pd.DataFrame, scorer: tuple[ScoreTable, RawColumns], keep: list[str]
) -> pd.DataFrame:
    table, raw = scorer
    if raw.named:
        rows = restore_types(partition[raw.names], raw)
    else:
        rows = partition.drop(columns=keep)
        rows = restore_types(rows.rename(columns=dict(zip(rows, raw.names, strict=False))), raw)
    kept = {name: partition[name].array for name in keep}
    return pd.DataFrame(kept | table(rows if raw.named else rows.to_numpy()), index=partition.index)
