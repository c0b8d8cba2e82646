"""Settling, from all of a column's cells, what its `Column` leaves open."""

import unicodedata
import warnings
from dataclasses import replace

from sksurv_bayes._files.arrow import as_mask, matches, pa, pc
from sksurv_bayes._files.cells import FLAG_WORDS
from sksurv_bayes._files.errors import FileError, quote, quote_all
from sksurv_bayes._files.numbers import is_numeric
from sksurv_bayes._files.schema import Column, Kind
from sksurv_bayes._files.text import MISSING_NUMBERS, as_labels, as_text, tidy
from sksurv_bayes._tables import are_written_dates
from sksurv_bayes.exceptions import DataWarning

# Wider than what can be read: amounts, shares and dates must be refused, not taken for labels.
_NUMBER_LIKE = (
    r"[-+\x{2212}(\p{Sc}\s]*[.,]?\d[-\d.,'/:\pZ\x{2019}]*(?:[eE][+-]?\d+|T[\d:.+Z-]+|Z)?"
    r"[%)\p{Sc}\pZ]*"
)
_RANGE = r"\d{1,3} ?- ?\d{1,3}"  # As in age bands, which are labels.
_SAMPLE = 1000


def settle(column: Column, cells: pa.Array, *, raw: bool = False) -> Column:
    """Choose the kind of an "auto" column, and list the labels of a labelled event.

    For a model that takes a `raw` table, dates are labels.
    """
    if column.kind == "auto" and raw and not is_numeric(cells):
        labels = as_labels(as_text(cells[:_SAMPLE])).drop_null()
        if are_written_dates(labels.to_pylist()):
            return replace(column, kind="group")
    if column.kind == "auto":
        return replace(column, kind=_infer_kind(column.name, cells))
    if column.event_value is not None and column.levels is None:
        return _settle_event(column, column.event_value, cells)
    return column


def warn_of_twins(name: str, labels: list[str]) -> None:
    """Warn if two labels differ only in letter case, letter width or a final full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if twin != label:
            warnings.warn(
                f"Column {quote(name)} has both {quote(twin)} and {quote(label)}, which count as "
                "different labels. If they mean the same, spell them alike.",
                DataWarning,
                stacklevel=2,
            )
            return


def _infer_kind(name: str, cells: pa.Array) -> Kind:
    if pa.types.is_boolean(cells.type):
        return "flag"
    if is_numeric(cells):
        return "number"
    if pa.types.is_dictionary(cells.type):
        return "category"
    tally = pc.value_counts(as_text(cells))
    text = tidy(tally.field("values"), MISSING_NUMBERS)
    counts = tally.field("counts").to_numpy()[as_mask(text.is_valid())]
    text = text.drop_null()
    numeric = matches(text, _NUMBER_LIKE) & ~matches(text, _RANGE)
    if not numeric.all():
        labels = as_labels(tally.field("values")).drop_null()
        if set(pc.utf8_lower(labels).to_pylist()) <= {*FLAG_WORDS, "0", "1"}:
            return "flag"
    # Either count can show numbers: a few stray words, or one word on most of the rows.
    if 2 * counts[numeric].sum() < counts.sum() and 2 * numeric.sum() <= len(numeric):
        return "category"
    padded = matches(text, r"0\d+")
    if not padded.any() or not matches(text, r"\d+")[numeric].all():
        return "number"
    if len(pc.utf8_length(text.filter(numeric)).unique()) == 1:
        return "category"
    raise FileError(
        f"Column {quote(name)} has values such as {quote(text.filter(padded)[0].as_py())}, which "
        "may be codes or numbers. Name the column in --categorical or in --numeric."
    )


def _settle_event(column: Column, event_value: str, cells: pa.Array) -> Column:
    labels = as_labels(as_text(cells).unique()).drop_null().to_pylist()
    levels = sorted({label.casefold() for label in labels})
    event = (as_labels(pa.array([event_value]))[0].as_py() or "").casefold()
    if event not in levels:
        raise FileError(
            f"Column {quote(column.name)} never holds {quote(event_value)}. "
            f"Set --event-value to one of {quote_all(levels)}."
        )
    if len(levels) > 2:
        others = quote_all([level for level in levels if level != event])
        warnings.warn(
            f"In column {quote(column.name)}, {others} all count as censored. "
            "Check that none of them is an event.",
            DataWarning,
            stacklevel=2,
        )
    return replace(column, levels=tuple(levels), event_value=event)
