"""Decide what each column of the estimator's table is for."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from sksurv_bayes._tables import is_text, resolve_columns
from sksurv_bayes._terms.names import TermColumn, parse_column


@dataclass
class ColumnRoles:
    """The table's column names, sorted by role."""

    strata: list[str]
    offset: str | None
    linear: list[str] = field(default_factory=list)
    text: set[str] = field(default_factory=set)  # The linear columns that need dummies.
    trends: list[tuple[str, TermColumn]] = field(default_factory=list)
    bases: dict[str, list[tuple[str, TermColumn]]] = field(default_factory=dict)
    groupings: dict[str, str] = field(default_factory=dict)
    slopes: list[tuple[str, TermColumn]] = field(default_factory=list)


def assign_roles(frame: pd.DataFrame, strata: Any, offset: Any) -> ColumnRoles:
    """Read the roles from the estimator's arguments, the columns' names and their types."""
    offsets = _named_columns(frame, offset, "offset")
    if len(offsets) > 1:
        raise ValueError(f"offset names {len(offsets)} columns. Add them up into one.")
    roles = ColumnRoles(_named_columns(frame, strata, "strata"), next(iter(offsets), None))
    if roles.offset in roles.strata:
        raise ValueError(f"Column {roles.offset!r} cannot be both the offset and a stratum.")
    for name, dtype in zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True):
        column = parse_column(name)
        if name in roles.strata or name == roles.offset:
            if column is not None:
                raise ValueError(
                    f"Column {name!r} is part of the term {column.term}, so it cannot be a "
                    "stratum or the offset. Choose a column that no transformer has replaced."
                )
        elif column is None:
            roles.linear.append(name)
            if dtype.kind not in "biuf" and is_text(frame[name]):
                roles.text.add(name)
        elif column.role == "trend":
            roles.trends.append((name, column))
        elif column.role == "basis":
            roles.bases.setdefault(column.term, []).append((name, column))
        elif column.role == "levels":
            roles.groupings[column.term] = name
        else:
            roles.slopes.append((name, column))
    return roles


def _named_columns(frame: pd.DataFrame, columns: Any, argument: str) -> list[str]:
    """Resolve columns, also under the prefix that a ColumnTransformer has given them."""
    if columns is None:
        return []
    names = frame.columns.tolist()

    def unprefixed(column: Any) -> Any:
        if not isinstance(column, str) or column in names:
            return column
        matches = [name for name in names if name.endswith(f"__{column}")]
        if len(matches) == 1:
            return matches[0]
        for term in filter(None, map(parse_column, names)):
            if term.term in (f"s({column})", f"frailty({column})"):
                raise ValueError(
                    f"{argument} names column {column!r}, which an earlier step has replaced by "
                    f"the term {term.term}. List that step's columns, and leave this one out."
                )
        return column

    listed = columns if isinstance(columns, list | tuple) else [columns]
    return resolve_columns(frame, [unprefixed(column) for column in listed], argument)
