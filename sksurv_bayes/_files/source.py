"""What the readers of every format provide: named columns of cells, a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sksurv_bayes._files.arrow import pa
from sksurv_bayes._typing import Ints

BLOCK_ROWS = 2**17


@dataclass(frozen=True)
class Block:
    """Consecutive rows, whose cells are text unless the format has types of its own."""

    cells: list[pa.Array]
    lines: Ints  # Where each row starts in the file, from 1.
    bytes_read: int
    malformed: dict[int, str] = field(default_factory=dict)  # By line: what is wrong with the row.


class Source(Protocol):
    """An open table."""

    names: list[str]
    unit: str  # What a user calls a position in it: "Line" or "Row".
    usual_decimal: str | None  # The mark to assume when no number shows which it is.

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Read the columns at `positions`, once."""


def block_of_rows(
    rows: Sequence[tuple[int, Sequence[str]]],
    positions: Sequence[int],
    bytes_read: int,
    malformed: dict[int, str],
) -> Block:
    """Turn pairs of a line and its cells into columns."""
    cells = [
        pa.array([row[at] or None if at < len(row) else None for _, row in rows], pa.string())
        for at in positions
    ]
    return Block(cells, np.array([line for line, _ in rows], np.int64), bytes_read, malformed)


def is_empty(row: Sequence[str]) -> bool:
    """Whether a row has nothing but spaces."""
    return not "".join(row).strip()
