"""Cells as tidy text, and the spellings of a missing value."""

import unicodedata

from sksurv_bayes._files.arrow import pa, pc
from sksurv_bayes._files.errors import FileError

MISSING_LABELS = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n"),
    *(".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"),
)
# These can be real labels, as in a treatment of "none".
MISSING_NUMBERS = (*MISSING_LABELS, "none", "missing", "nil")


def as_text(cells: pa.Array) -> pa.Array:
    """Write cells of any type as text, and whole numbers in plain digits."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:
        raise FileError(f"A column of type {cells.type} holds neither numbers nor text.") from None
    if pa.types.is_floating(cells.type):
        values = cells.cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
        digits = pc.if_else(whole, values, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
        return pc.if_else(whole, digits, text)
    return text


def tidy(cells: pa.Array, missing: tuple[str, ...]) -> pa.Array:
    """Trim cells, and make the `missing` spellings null."""
    text = pc.utf8_trim_whitespace(as_text(cells))
    # Exports write ="007" to keep a spreadsheet from dropping the zeros.
    text = replace(text, '="', r'^="([^"]*)"$', r"\1")
    absent = pc.is_in(pc.ascii_lower(text), value_set=pa.array(missing))
    return pc.if_else(absent, pa.scalar(None, pa.string()), text)


def as_labels(cells: pa.Array) -> pa.Array:
    """Give one spelling to each label: 7.0 is 7, but 007 stays 007."""
    text = tidy(cells, MISSING_LABELS)
    if not _raw_bytes(text).isascii():
        composed = [label and unicodedata.normalize("NFC", label) for label in text.to_pylist()]
        text = pa.array(composed, pa.string())
    for mark in ".,":
        text = replace(text, f"{mark}0", rf"^(-?\d+)[{mark}]00?$", r"\1")
    return text


def replace(text: pa.Array, sign: str, pattern: str, replacement: str) -> pa.Array:
    """Replace `pattern`, skipping the slow search if its `sign` is nowhere."""
    return pc.replace_substring_regex(text, pattern, replacement) if holds(text, sign) else text


def holds(text: pa.Array, sign: str) -> bool:
    """Whether `sign` may be in some cell. This is far quicker than a look at each."""
    return sign.encode() in _raw_bytes(text)


def _raw_bytes(text: pa.Array) -> bytes:
    data = text.buffers()[2]
    return b"" if data is None else data.to_pybytes()
