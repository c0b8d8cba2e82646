"""How each column is read, as plain data that a model file can store."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from sksurv_bayes._files.errors import FileError

Kind = Literal["auto", "number", "non_negative", "upper_bound", "flag", "category", "group"]


@dataclass(frozen=True)
class Column:
    """A column to read. `read_table` settles whatever is left open.

    Attributes
    ----------
    name : str
        Its name in the result. The file's header may differ in case, spaces and underscores.
    kind : str
        - "auto": "number", "flag" or "category", by its values.
        - "number": finite, as float64. "non_negative" is for times and weights.
        - "upper_bound": not negative, and infinite where missing.
        - "flag": 0/1, true/false or yes/no, as float64.
        - "category": one of `levels`, as a categorical of text.
        - "group": any label, as a categorical of text. `read_chunks` lets it be missing.
    levels : tuple of str, optional
        The labels of a category, or of a flag that has an `event_value`.
    event_value : str, optional
        The label that makes a flag 1, in any letter case. Its other labels are 0.
    """

    name: str
    kind: Kind = "auto"
    levels: tuple[str, ...] | None = None
    event_value: str | None = None


def to_plain(columns: Iterable[Column]) -> list[dict[str, Any]]:
    """Describe columns in the types of JSON."""
    return [
        vars(column) | {"levels": None if column.levels is None else list(column.levels)}
        for column in columns
    ]


def from_plain(entries: Any) -> list[Column]:
    """Check and undo `to_plain`."""
    if not isinstance(entries, list) or not all(map(_is_column, entries)):
        raise FileError("The model's list of columns is damaged. Use another copy, or fit again.")
    return [
        Column(**entry | {"levels": None if entry["levels"] is None else tuple(entry["levels"])})
        for entry in entries
    ]


def _is_column(entry: Any) -> bool:
    match entry:
        case {"name": str(), "kind": str(), "levels": list() | None, "event_value": str() | None}:
            labels_are_text = all(isinstance(level, str) for level in entry["levels"] or ())
            return len(entry) == 4 and entry["kind"] in get_args(Kind) and labels_are_text
    return False
