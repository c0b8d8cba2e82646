"""The column-name rule that joins transformers to estimators.

A term's column ends in a marker, so a prefix from a ``ColumnTransformer`` does no harm::

    <s(tpi)|trend 1/21|scale 1|rows 1043>
    <s(tpi)|basis 2/21|scale 0.915|rows 1043>
    <ridge|basis 1/2|scale 1|rows 1043|of age>
    <frailty(id)|levels>
    <frailty(id):trt|slope of frailty(id)|scale 0.707>

The characters ``% < > |`` of a term's name or a column's label are percent-encoded.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias
from urllib.parse import unquote

from sksurv_bayes._tables import Label

Role: TypeAlias = Literal["basis", "trend", "levels", "slope"]

_ESCAPES = str.maketrans({character: f"%{ord(character):02X}" for character in "%<>|"})
_MARKER = re.compile(
    r"<(?P<term>[^<>|]+)\|(?:levels|"
    r"(?:(?P<role>basis|trend) (?P<position>\d+)/(?P<count>\d+)|slope of (?P<group>[^<>|]+))"
    r"\|scale (?P<scale>\d+(?:\.\d+)?(?:e[-+]\d+)?)(?:\|rows (?P<n_rows>\d+))?"
    r"(?:\|of (?P<label>[^<>|]*))?)>"
)
# A scaler that meets a level quotes it in its error, so the tag carries the advice.
_LEVEL_TAG = "<frailty level, not to be scaled or encoded|"
_LEVEL_TYPES: dict[str, Callable[[str], Label]] = {
    "int": int,
    "float": float,
    "str": str,
    "bool": "True".__eq__,
}


@dataclass(frozen=True)
class TermColumn:
    """What a column's name says about it.

    Attributes
    ----------
    term : str
        The name of the term, such as ``s(tpi)``.
    role : {"basis", "trend", "levels", "slope"}
        A penalised column; an unpenalised one; a frailty's categorical column; or numbers
        that multiply the levels of ``group``.
    group : str or None
        For a slope, the term name of its levels column.
    position, count : int
        The column's place in its term, from 1, and the term's number of columns. Trend and
        basis columns are counted together, the trend first.
    scale : float
        The column's root mean square over the training rows, to three digits.
    n_rows : int
        For a trend or basis column, the number of training rows.
    label : str or None
        For a basis column that stands for one raw column, that column's name.
    """

    term: str
    role: Role
    group: str | None = None
    position: int = 1
    count: int = 1
    scale: float = 1.0
    n_rows: int = 0
    label: str | None = None


def format_levels(term: str) -> str:
    """Name a frailty's categorical column."""
    return f"<{term.translate(_ESCAPES)}|levels>"


def format_slope(term: str, group: str, scale: float) -> str:
    """Name a column that multiplies the levels of the term ``group``."""
    return f"<{term.translate(_ESCAPES)}|slope of {group.translate(_ESCAPES)}|scale {scale:.3g}>"


def format_block(
    term: str, n_trend: int, scales: list[float], n_rows: int, labels: list[str] | None = None
) -> list[str]:
    """Name the columns of a numeric block, of which the first ``n_trend`` are unpenalised."""
    term = term.translate(_ESCAPES)
    ends = [f"|of {label.translate(_ESCAPES)}" for label in labels or ()] or [""] * len(scales)
    return [
        f"<{term}|{'trend' if position <= n_trend else 'basis'} {position}/{len(scales)}"
        f"|scale {scale:.3g}|rows {n_rows}{end}>"
        for position, (scale, end) in enumerate(zip(scales, ends, strict=True), start=1)
    ]


def parse_column(name: object) -> TermColumn | None:
    """Read a term column's name. Any other name gives None."""
    return _parse(name) if isinstance(name, str) and name.endswith(">") else None


@lru_cache(maxsize=8192)
def _parse(name: str) -> TermColumn | None:
    match = _MARKER.fullmatch(name, max(name.rfind("<"), 0))
    if match is None:
        return None
    term = unquote(match["term"])
    if match["scale"] is None:
        return TermColumn(term, "levels")
    scale = float(match["scale"])
    if match["group"] is not None:
        return TermColumn(term, "slope", unquote(match["group"]), scale=scale)
    role: Role = "basis" if match["role"] == "basis" else "trend"
    position, count = int(match["position"]), int(match["count"])
    label = None if match["label"] is None else unquote(match["label"])
    return TermColumn(term, role, None, position, count, scale, int(match["n_rows"] or 0), label)


def mentioned_term(name: str) -> str | None:
    """Find a marker anywhere in a name, as in the names that encoders derive from ours."""
    match = _MARKER.search(name)
    return None if match is None else unquote(match["term"])


def encode_levels(labels: Iterable[Label]) -> list[str]:
    """Tag labels as text that keeps their type and cannot be taken for a number."""
    return [f"{_LEVEL_TAG}{type(label).__name__}|{label}>" for label in labels]


def is_level(value: object) -> bool:
    """Tell whether a value came from `encode_levels`."""
    return isinstance(value, str) and value.startswith(_LEVEL_TAG) and value.endswith(">")


def decode_levels(tagged: Iterable[str]) -> list[Label]:
    """Recover the labels that `encode_levels` tagged."""
    labels = []
    for value in tagged:
        kind, _, text = value[len(_LEVEL_TAG) : -1].partition("|") if is_level(value) else 3 * [""]
        if kind not in _LEVEL_TYPES:
            raise ValueError(
                f"{value!r} in a frailty column was not written by FrailtyEncoder. Move the step "
                "that changed the column in front of the FrailtyEncoder."
            )
        labels.append(_LEVEL_TYPES[kind](text))
    return labels
