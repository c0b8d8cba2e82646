"""Reading users' tables: conversion, column choice, numbers and labels."""

from sksurv_bayes._tables.columns import (
    Columns,
    describe_rows,
    is_numeric,
    is_text,
    numeric_matrix,
    numeric_values,
    resolve_columns,
    unknown_column,
)
from sksurv_bayes._tables.frames import as_frame, as_polars, column_names, pick_columns, read_table
from sksurv_bayes._tables.labels import Label, factorize_labels

__all__ = [
    "Columns",
    "Label",
    "as_frame",
    "as_polars",
    "column_names",
    "describe_rows",
    "factorize_labels",
    "is_numeric",
    "is_text",
    "numeric_matrix",
    "numeric_values",
    "pick_columns",
    "read_table",
    "resolve_columns",
    "unknown_column",
]
