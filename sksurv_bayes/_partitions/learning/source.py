"""The user's partitions, and pieces of equal length that are cut from them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._design.training import never_at_risk
from sksurv_bayes._extras import import_extra
from sksurv_bayes._partitions.cluster import as_one_task
from sksurv_bayes._partitions.request import Roles
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats


class Piece(NamedTuple):
    """Rows that count in the fit."""

    number: int
    frame: pd.DataFrame
    outcome: Outcome
    weights: Floats


class Source:
    """Makes the delayed tasks of a pass."""

    def __init__(self, frame: Any, roles: Roles) -> None:
        self._partitions, self._roles = frame.to_delayed(), roles
        self._delayed = import_extra("dask", "dask").delayed

    def on_partitions(self, function: Callable[[pd.DataFrame, int], Any]) -> list[Any]:
        """Call a function with each partition and its number."""
        job = as_one_task(function)
        read = self._delayed(_read_partition)
        return [read(job, one, number) for number, one in enumerate(self._partitions)]

    def on_pieces(
        self, function: Callable[[Piece], Any], lengths: Sequence[int], n_pieces: int
    ) -> list[Any]:
        """Call a function with each piece, given the partitions' lengths."""
        job, tasks = as_one_task(functools.partial(_on_piece, function, self._roles)), []
        bounds, read = np.append(0, np.cumsum(lengths)), self._delayed(_read_piece)
        for number, rows in enumerate(chunks(int(bounds[-1]), -(-int(bounds[-1]) // n_pieces))):
            first, last = np.searchsorted(bounds, [rows.start, rows.stop - 1], side="right") - 1
            parts = [k for k in range(first, last + 1) if lengths[k]]
            spans = [
                (k, lengths[k], rows.start - int(bounds[k]), rows.stop - int(bounds[k]))
                for k in parts
            ]
            tasks.append(read(job, number, spans, *(self._partitions[k] for k in parts)))
        return tasks


def _read_partition(function: Callable[..., Any], partition: pd.DataFrame, number: int) -> Any:
    try:
        return function(partition, number)
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from None


def _read_piece(
    function: Callable[..., Any], number: int, spans: list[Any], *partitions: pd.DataFrame
) -> Any:
    parts = []
    for (which, length, start, stop), partition in zip(spans, partitions, strict=True):
        if len(partition) != length:
            raise ValueError(
                f"Partition {which} had {length:,} rows, and now has {len(partition):,}. A fit "
                "reads frame three times, so persist it, or write it to Parquet first."
            )
        parts.append(partition.iloc[max(start, 0) : stop])
    return function(number, joined_rows(parts))


def joined_rows(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables."""
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def _on_piece(
    function: Callable[[Piece], Any], roles: Roles, number: int, frame: pd.DataFrame
) -> Any:
    outcome, weights = roles.read(frame)
    if not (counts := (weights > 0) & ~never_at_risk(outcome)).all():
        frame, outcome, weights = frame[counts], outcome.take(counts), weights[counts]
    with np.errstate(over="ignore", invalid="ignore"):  # Such a column is refused by name.
        return function(Piece(number, frame, outcome, weights)) if len(frame) else None
