"""Numbers written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sksurv_bayes._files.arrow import as_mask, matches, pa, pc
from sksurv_bayes._files.text import MISSING_NUMBERS, as_text, holds, replace, tidy
from sksurv_bayes._typing import Bools, Floats

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\xa0\u202f\u2009\u2019"
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))"


def _grouped(separators: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"


def _ambiguous(marks: str) -> str:
    """1,234 and 1.234, which may be near one or above a thousand."""
    return rf"\s*[+\x{{2212}}-]?[1-9]\d{{0,2}}[{marks}]\d{{3}}\s*"


@dataclass
class NumberFormat:
    """A file's decimal mark: the one `stated`, or else the first that its numbers prove."""

    stated: str | None
    usual: str | None
    proven: str | None = None

    def learn(self, columns: Sequence[pa.Array]) -> None:
        """Look for proof in these columns of numbers. Once found, the mark never changes."""
        if self.stated or self.proven:
            return
        texts = [as_text(cells) for cells in columns if not is_numeric(cells)]
        votes = {mark: sum(_count_proofs(text, mark) for text in texts) for mark in ".,"}
        if any(votes.values()):
            self.proven = max(votes, key=votes.__getitem__)
        elif self.usual and any(holds(text, self.usual) for text in texts):
            self.proven = self.usual

    def parse(self, cells: pa.Array) -> tuple[Floats, Bools]:
        """The values, with NaN where there is none, and which cells are not numbers."""
        unreadable = np.zeros(len(cells), bool)
        if is_numeric(cells):
            return _as_floats(cells), unreadable
        text = as_text(cells)
        mark = self.stated or self.proven
        if not any(holds(text, other) for other in ".,(" if other != mark):
            pointed = pc.replace_substring(text, ",", ".") if mark == "," else text
            # Arrow is slow to refuse each cell, so try a few before all.
            with suppress(pa.ArrowInvalid):
                _as_floats(pointed[:100])
                return _as_floats(pointed), unreadable
        text = replace(tidy(text, MISSING_NUMBERS), "\N{MINUS SIGN}", "\N{MINUS SIGN}", "-")
        plain = self._respell(text, mark or ".")
        readable = matches(plain, _PLAIN)
        if not self.stated and (mark is None or holds(text, _OTHER[mark])):
            readable &= ~matches(text, _ambiguous(_OTHER[mark] if mark else ".,"))
        values = _as_floats(pc.if_else(readable, plain, pa.scalar(None, pa.string())))
        return values, ~readable & as_mask(text.is_valid())

    def explain(self, cell: str) -> str:
        """Why `parse` refused this cell, and what to do."""
        if not self.stated and matches(pa.array([cell]), _ambiguous(".,"))[0]:
            return "may hold decimals or thousands. Say which with --decimal . or --decimal ,"
        if re.fullmatch(r"\d+[-/.]\d+[-/.]\d{2,4}([ T].*)?|\d+:\d\d(:\d\d)?", cell):
            return "is a date or a time of day. Give a number, such as the days since the start."
        mark = self.stated or self.proven
        if mark and re.fullmatch(rf"[+-]?\d*[{_OTHER[mark]}]\d+", cell):
            return (
                f"does not use the file's decimal mark, {mark!r}. "
                "Use one mark throughout, or set it with --decimal."
            )
        return "is not a number. Write a plain one, or leave the cell empty if it is missing."

    @staticmethod
    def _respell(text: pa.Array, mark: str) -> pa.Array:
        """Drop well-placed thousands separators, and make the decimal mark a point."""
        separators = _OTHER[mark] + _SPACERS
        if any(holds(text, separator) for separator in separators):
            grouped = matches(text, rf"{_grouped(separators)}(?:[{mark}]\d*)?")
            text = pc.if_else(
                grouped, pc.replace_substring_regex(text, f"[{separators}]", ""), text
            )
        if mark == ",":
            # A point that is left is a mistake, and must not pass as a decimal mark.
            text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
        return text


def is_numeric(cells: pa.Array) -> bool:
    """Whether the file itself says that these are numbers."""
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)
    return any(check(cells.type) for check in checks)


def _count_proofs(text: pa.Array, mark: str) -> int:
    if not holds(text, mark):
        return 0
    whole = rf"[+\x{{2212}}-]?\d*|{_grouped(_OTHER[mark] + _SPACERS)}"
    decimal = matches(text, rf"\s*(?:{whole})[{mark}]\d+{_EXPONENT}\s*")
    return int(np.sum(decimal & ~matches(text, _ambiguous(mark))))


def _as_floats(cells: pa.Array) -> Floats:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
