"""Finding the header among title rows, and a column among the header's names."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sksurv_bayes._files.errors import (
    MAX_TITLE_ROWS,
    FileError,
    MissingColumnError,
    quote,
    quote_all,
)


class Header(NamedTuple):
    """The row that looks most like a header."""

    position: int
    names: list[str]  # Up to the last that is not blank.
    n_found: int  # Of the wanted names.


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> Header:
    """Pick the first row with the most `wanted` names. A title is narrower than its table."""
    keys = set(map(_key, wanted))
    rows = rows[: MAX_TITLE_ROWS + 1]
    if not rows:
        return Header(0, [], 0)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    ranks = [
        (len(keys.intersection(map(_key, set(row)))), 2 * count > max(filled))
        for row, count in zip(rows, filled, strict=True)
    ]
    best = ranks.index(max(ranks))
    names = [" ".join(cell.replace("\ufeff", "").split()) for cell in rows[best]]
    while names and not names[-1]:
        names.pop()
    return Header(best, names, ranks[best][0])


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The position of each wanted name. An exact match wins over a loose one."""
    by_key = defaultdict(list)
    for position, name in enumerate(names):
        if name:
            by_key[_key(name)].append(position)
    absent = [name for name in wanted if _key(name) not in by_key]
    if absent:
        close = difflib.get_close_matches(_key(absent[0]), by_key, n=1)
        hint = f"Did you mean {quote(names[by_key[close[0]][0]])}? " if close else ""
        raise MissingColumnError(
            f"The file has no column {quote_all(absent)}. {hint}Its header reads "
            f"{quote_all([name for name in names if name])}. The header must be among the first "
            f"{MAX_TITLE_ROWS + 1} rows, split by commas, semicolons, tabs or bars.",
            absent[0],
        )
    positions = []
    for name in wanted:
        loose = by_key[_key(name)]
        found = [position for position in loose if names[position] == name] or loose
        if len(found) > 1:
            raise FileError(
                f"Columns {found[0] + 1} and {found[1] + 1} are both named {quote(name)}. "
                "Rename or remove one."
            )
        positions.append(found[0])
    return positions


def _key(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())
