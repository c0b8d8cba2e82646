"""Reading a table whole, to fit, or in chunks, to score."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._files.arrow import pa
from sksurv_bayes._files.cells import NUMBER_KINDS, Converted, convert
from sksurv_bayes._files.errors import FileError, quote
from sksurv_bayes._files.header import locate
from sksurv_bayes._files.kinds import settle, warn_of_twins
from sksurv_bayes._files.numbers import NumberFormat
from sksurv_bayes._files.opening import ReadOptions, open_source
from sksurv_bayes._files.schema import Column, Kind
from sksurv_bayes._files.source import BLOCK_ROWS, Block
from sksurv_bayes._files.text import as_text
from sksurv_bayes._typing import Bools

__all__ = ["Chunk", "ReadOptions", "Table", "read_by_position", "read_chunks", "read_table"]


@dataclass(frozen=True)
class Table:
    """A whole file."""

    frame: pd.DataFrame  # Indexed by line in the file.
    columns: list[Column]  # With nothing left open, in the order of `frame`.
    n_dropped: int
    n_missing: dict[str, int]  # By column, before any row was dropped.


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a file."""

    frame: pd.DataFrame  # The good rows, indexed by line in the file. There may be none.
    good: Bools  # For every row.
    bytes_read: int  # So far, of the file's size. Always 0 for a pipe.
    ids: tuple[str, pa.Array] | None
    problems: pa.Array | None  # For every row, if bad rows are marked.

    def output(self, results: Any) -> pa.Table:
        """Spread `results`, columns with a value for each good row, over all the rows.

        The id comes first, and ``problem`` last. A bad row's results are null.
        """
        columns = [] if self.ids is None else [self.ids]
        source_row = pa.array(np.cumsum(self.good) - 1, mask=~self.good)
        for name, values in results.items():
            array = pa.array(values, from_pandas=True)
            if len(array) != len(self.frame):
                raise ValueError(f"{name!r} has {len(array)} values for {len(self.frame)} rows.")
            columns.append((name, array if self.good.all() else array.take(source_row)))
        if self.problems is not None:
            columns.append(("problem", self.problems))
        if self.ids is not None and self.ids[0] in dict(columns[1:]):
            raise FileError(
                f"The id column {quote(self.ids[0])} is named like a result. Rename it."
            )
        return pa.table(dict(columns))

    def without(self, problems: dict[int, str]) -> "Chunk":
        """Mark more rows as bad, given what is wrong with each by its line."""
        assert self.problems is not None
        refused = self.frame.index.isin(list(problems))
        rows = np.flatnonzero(self.good)[refused]
        good, messages = self.good.copy(), self.problems.to_numpy(zero_copy_only=False)
        good[rows], messages[rows] = False, [problems[line] for line in self.frame.index[refused]]
        marks = pa.array(messages, pa.string())
        return replace(self, frame=self.frame[~refused], good=good, problems=marks)


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[Column],
    *,
    rest: bool = False,
    skip: Sequence[str] = (),
    drop_missing: bool = False,
    may_be_missing: Collection[str] = (),
    raw_from: int | None = None,
    options: ReadOptions | None = None,
) -> Table:
    """Read `columns`, and with `rest` every other named column but `skip`, and settle types.

    A bad cell is an error. So is a missing one, unless `drop_missing` is set or its column
    `may_be_missing`. The columns at `raw_from` and after may hold gaps and dates.
    """
    options = options or ReadOptions()
    wanted = [column.name for column in columns]
    with open_source(path, wanted, options) as source:
        positions = locate(wanted, source.names)
        _check_distinct(wanted, positions)
        if rest:
            taken = {*positions, *locate(skip, source.names)}
            others = [name for at, name in enumerate(source.names) if name and at not in taken]
            positions += locate(others, source.names)
            columns = [*columns, *map(Column, others)]
        block = _join(list(source.blocks(positions)))
    inferred = {column.name for column in columns if column.kind == "auto"}
    raw = set() if raw_from is None else {column.name for column in columns[raw_from:]}
    columns = [
        settle(c, own, raw=c.name in raw) for c, own in zip(columns, block.cells, strict=True)
    ]
    may_be_missing = {*may_be_missing, *(() if drop_missing else raw)}
    numbers = NumberFormat(options.decimal, source.usual_decimal)
    rows = _Rows(block, columns, numbers, source.unit, may_be_missing)
    if rows.bad.any():
        first = rows.bad.argmax()
        message = rows.problem(first, missing=False) + _in_all(rows.bad)
        if block.lines[first] not in block.malformed and rows.culprit(first, False) in inferred:
            message += " If the column holds labels, name it in --categorical."
        raise FileError(message)
    if rows.missing.any() and not drop_missing:
        raise FileError(
            f"{rows.problem(rows.missing.argmax())}{_in_all(rows.missing)} "
            "Fill in such rows, or leave them out with --drop-missing."
        )
    if rows.missing.all():
        raise FileError(
            "Every row has a missing value, so none is left. Leave out the columns that are "
            f"mostly empty, starting with {quote(rows.emptiest())}."
        )
    frame = rows.frame(~rows.missing)
    columns = [_fix_levels(frame, column) for column in columns]
    return Table(frame, columns, int(rows.missing.sum()), rows.n_missing)


def read_by_position(
    path: str | os.PathLike[str], kinds: Callable[[list[str]], list[Kind]], options: ReadOptions
) -> pd.DataFrame:
    """Read every column, named or not, as the `kinds` that the header's names call for."""
    with open_source(path, [], options) as source:
        names = list(source.names)
        columns = [Column(f"number {at}", kind) for at, kind in enumerate(kinds(names), 1)]
        block = _join(list(source.blocks(list(range(len(names))))))
    numbers = NumberFormat(options.decimal, source.usual_decimal)
    rows = _Rows(block, columns, numbers, source.unit, ())
    if (faulty := rows.bad | rows.missing).any():
        raise FileError(rows.problem(faulty.argmax()) + _in_all(faulty))
    return rows.frame(~faulty).set_axis(names, axis=1)


def read_chunks(
    path: str | os.PathLike[str],
    columns: Sequence[Column],
    *,
    id_column: str | None = None,
    mark_bad_rows: bool = False,
    may_be_missing: Collection[str] = (),
    chunk_rows: int | None = None,
    options: ReadOptions | None = None,
) -> Iterator[Chunk]:
    """Stream settled `columns` in order, in at least one chunk.

    A row with a bad or missing cell is an error, unless `mark_bad_rows` is set. Only a group, or a
    column that `may_be_missing`, can have gaps. The cells of `id_column` are passed on as they are.
    """
    if any(column.kind == "auto" for column in columns):
        raise ValueError("Chunks need settled kinds, or a type could change between them.")
    options = options or ReadOptions()
    wanted = [column.name for column in columns] + ([] if id_column is None else [id_column])
    with open_source(path, wanted, options) as source:
        positions = locate(wanted, source.names)
        _check_distinct(wanted, positions[: len(columns)])
        numbers = NumberFormat(options.decimal, source.usual_decimal)
        optional = {*may_be_missing, *(column.name for column in columns if column.kind == "group")}
        blocks = source.blocks(positions)
        for block in _limit_size(blocks, len(positions), chunk_rows or BLOCK_ROWS):
            rows = _Rows(block, columns, numbers, source.unit, optional)
            faulty = rows.bad | rows.missing
            problems = None
            if mark_bad_rows:
                messages = [rows.problem(row) for row in np.flatnonzero(faulty)]
                message_of_row = pa.array(np.cumsum(faulty) - 1, mask=~faulty)
                problems = pa.array(messages, pa.string()).take(message_of_row)
            elif faulty.any():
                problem = rows.problem(faulty.argmax())
                raise FileError(f"{problem} To go on past such rows, use --mark-bad-rows.")
            ids = None if id_column is None else (id_column, block.cells[-1])
            yield Chunk(rows.frame(~faulty), ~faulty, block.bytes_read, ids, problems)


class _Rows:
    """A block's values, and which of its rows are bad or incomplete."""

    def __init__(
        self,
        block: Block,
        columns: Sequence[Column],
        numbers: NumberFormat,
        unit: str,
        optional: Collection[str],
    ) -> None:
        self._block, self._unit = block, unit
        pairs = list(zip(columns, block.cells, strict=False))
        numbers.learn([cells for column, cells in pairs if column.kind in NUMBER_KINDS])
        self._cells = {column.name: cells for column, cells in pairs}
        self._converted: dict[str, Converted] = {}
        self.bad = np.isin(block.lines, list(block.malformed))
        self.missing = np.zeros_like(self.bad)
        self.n_missing: dict[str, int] = {}
        for column, cells in pairs:
            found = convert(cells, column, numbers)
            self.n_missing[column.name] = int(found.missing.sum())
            missing = found.missing & (column.name not in optional)
            self._converted[column.name] = found._replace(
                missing=missing, explain=cache(found.explain)
            )
            self.bad |= found.bad
            self.missing |= missing

    def frame(self, kept: Bools) -> pd.DataFrame:
        rows = slice(None) if kept.all() else kept
        values = {name: found.values[rows] for name, found in self._converted.items()}
        return pd.DataFrame(values, index=pd.Index(self._block.lines[rows]))

    def emptiest(self) -> str:
        return max(self._converted, key=lambda name: self._converted[name].missing.sum())

    def culprit(self, row: Any, missing: bool) -> str:
        """The first column that is bad in a row, or with `missing` also one that is missing."""
        return next(
            name
            for name, found in self._converted.items()
            if found.bad[row] or (missing and found.missing[row])
        )

    def problem(self, row: Any, missing: bool = True) -> str:
        """Describe the first fault of a faulty row."""
        line = self._block.lines[row]
        if line in self._block.malformed:
            return f"{self._unit} {line}: {self._block.malformed[line]}"
        name = self.culprit(row, missing)
        found, cells = self._converted[name], self._cells[name]
        place = f"{self._unit} {line}, column {quote(name)}"
        if found.missing[row]:
            return f"{place}: the value is missing."
        cell = as_text(cells.slice(row, 1))[0].as_py().strip()
        return f"{place}: {quote(cell)} {found.explain(cell)}"


def _check_distinct(names: Sequence[str], positions: Sequence[int]) -> None:
    seen = set()
    for name, position in zip(names, positions, strict=False):
        if position in seen:
            raise FileError(f"Column {quote(name)} is asked for twice. Give it one role.")
        seen.add(position)


def _join(blocks: list[Block]) -> Block:
    if not any(len(block.lines) for block in blocks):
        raise FileError("The file has a header, but no rows.")
    columns = zip(*(block.cells for block in blocks), strict=True)
    return Block(
        [pa.concat_arrays(parts) for parts in columns],
        np.concatenate([block.lines for block in blocks]),
        blocks[-1].bytes_read,
        {line: fault for block in blocks for line, fault in block.malformed.items()},
    )


def _limit_size(blocks: Iterator[Block], n_columns: int, n_rows: int) -> Iterator[Block]:
    """Split long blocks, since results take room by the row. Yield an empty one for none."""
    any_rows = False
    for block in blocks:
        for start in range(0, len(block.lines), n_rows):
            any_rows = True
            rows = slice(start, start + n_rows)
            yield replace(
                block, cells=[part[rows] for part in block.cells], lines=block.lines[rows]
            )
    if not any_rows:
        yield Block([pa.array([], pa.string())] * n_columns, np.zeros(0, np.int64), 0)


def _fix_levels(frame: pd.DataFrame, column: Column) -> Column:
    """Sort the labels that are left in `frame`, and record those of a category."""
    if column.kind not in ("category", "group") or column.levels is not None:
        return column
    levels = sorted(frame[column.name].dropna().unique())
    frame[column.name] = frame[column.name].cat.set_categories(levels)
    warn_of_twins(column.name, levels)
    return replace(column, levels=tuple(levels)) if column.kind == "category" else column


def _in_all(faulty: Bools) -> str:
    return f" ({faulty.sum():,} rows have faults like this.)" if faulty.sum() > 1 else ""
