"""From a column's cells to values of its kind, with whatever is wrong with each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksurv_bayes._files.arrow import as_mask, matches, pa, pc
from sksurv_bayes._files.errors import quote_all
from sksurv_bayes._files.numbers import NumberFormat
from sksurv_bayes._files.schema import Column
from sksurv_bayes._files.text import as_labels, as_text, holds
from sksurv_bayes._typing import Bools

NUMBER_KINDS = ("number", "non_negative", "upper_bound")

# Spreadsheets write TRUE and FALSE in their own language.
FLAG_WORDS = {
    **dict.fromkeys(("true", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0),
    **dict.fromkeys(("false", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0),
}
_FLAGS = FLAG_WORDS | {"1": 1.0, "t": 1.0, "0": 0.0, "f": 0.0}
_SPREADSHEET_ERROR = r"#(?:DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!)"


class Converted(NamedTuple):
    """A column's values. A cell is good, missing or bad."""

    values: Any
    missing: Bools
    bad: Bools
    explain: Callable[[str], str]  # Completes a sentence that starts with a bad cell's text.


def convert(cells: pa.Array, column: Column, numbers: NumberFormat) -> Converted:
    """Read `cells` as the kind of `column`."""
    if column.kind in NUMBER_KINDS:
        return _numbers(cells, column, numbers)
    # Only the distinct cells need tidying.
    encoded = as_text(cells).dictionary_encode(null_encoding="encode")
    labels, spelling = as_labels(encoded.dictionary), encoded.indices.to_numpy()
    found = _flags(labels, column) if column.kind == "flag" else _labels(labels, column)
    return Converted(
        found.values[spelling], found.missing[spelling], found.bad[spelling], found.explain
    )


def _numbers(cells: pa.Array, column: Column, numbers: NumberFormat) -> Converted:
    values, bad = numbers.parse(cells)
    missing = np.isnan(values) & ~bad
    if column.kind != "number":
        bad |= values < 0
    if column.kind == "upper_bound":
        values, missing = np.where(missing, np.inf, values), np.zeros_like(missing)
    else:
        bad |= np.isinf(values)

    def explain(cell: str) -> str:
        (value,), (unreadable,) = numbers.parse(pa.array([cell]))
        if unreadable:
            return numbers.explain(cell)
        return f"is {'infinite' if np.isinf(value) else 'negative'}. Correct or remove the row."

    return Converted(values, missing, bad, explain)


def _flags(labels: pa.Array, column: Column) -> Converted:
    if column.event_value is None:
        meaning = _FLAGS
        reason = (
            "is not 0/1, true/false or yes/no. Correct it; "
            "or, if these are events with other labels, name the event's in --event-value."
        )
    else:
        meaning = {level.casefold(): 0.0 for level in column.levels or ()}
        meaning[column.event_value.casefold()] = 1.0
        reason = _unknown_label(column)
    folded = [label and label.casefold() for label in labels.to_pylist()]
    values = np.array([meaning.get(label, np.nan) for label in folded], float)
    missing = as_mask(labels.is_null())
    return Converted(values, missing, np.isnan(values) & ~missing, lambda _: reason)


def _labels(labels: pa.Array, column: Column) -> Converted:
    missing = as_mask(labels.is_null())
    if column.levels is None:
        levels = labels.drop_null().unique()
        if holds(levels, "#"):
            levels = levels.filter(~matches(levels, _SPREADSHEET_ERROR))
        reason = "is a spreadsheet's error, not a label. Correct the formula."
    else:
        levels, reason = pa.array(column.levels, pa.string()), _unknown_label(column)
    codes = pc.index_in(labels, value_set=levels).fill_null(-1).to_numpy()
    values = pd.Categorical.from_codes(codes, pd.Index(levels.to_pandas()))
    return Converted(values, missing, (codes < 0) & ~missing, lambda _: reason)


def _unknown_label(column: Column) -> str:
    known = quote_all(column.levels or (), most=6)
    return f"is not a label that the model knows ({known}). Correct it, or fit again."
