"""CSV and its relatives.

Arrow parses a piece in which every line is one row of the usual width. It cannot say on which
line a row starts, so any other piece goes to the slower `csv` module, which can.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sksurv_bayes._files.arrow import as_mask, pa, pa_csv, pc
from sksurv_bayes._files.decoding import read_pieces
from sksurv_bayes._files.errors import MAX_ROW_LENGTH, MAX_TITLE_ROWS, FileError, check_width
from sksurv_bayes._files.header import Header, find_header
from sksurv_bayes._files.source import Block, block_of_rows, is_empty

# The comma comes last, so that a lone column of decimal commas is not split.
_DELIMITERS = "\t;|,"


class _Record(NamedTuple):
    start: int  # Lines before it in the piece.
    stop: int
    cells: list[str]


class DelimitedSource:
    """A text file whose delimiter and header are those that show the `wanted` names."""

    unit = "Line"

    def __init__(
        self, file: io.BufferedReader, wanted: Sequence[str], encoding: str | None
    ) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # Our own limit comes first.
        self._file = file
        pieces = read_pieces(file, encoding)
        lines = _split(next(pieces, ""))
        self._delimiter, header, records = _detect_layout(lines, wanted)
        if not header.names:
            raise FileError("The file is empty. It needs a header, and then a row a line.")
        self.names = header.names
        check_width(len(self.names))
        self.usual_decimal = "." if self._delimiter == "," or len(self.names) == 1 else None

        # Spreadsheets pad rows with empty cells, but evenly. Uneven padding is a shifted row.
        top, *body = records[header.position :]
        widths = Counter(len(row.cells) for row in body if len(row.cells) >= len(self.names))
        self._usual_width = max(widths, key=widths.__getitem__, default=len(top.cells))
        self._widths = {len(self.names), len(top.cells), self._usual_width}
        check_width(self._usual_width)
        self._first_line = top.stop + 1
        self._pieces = chain(["".join(lines[top.stop :])], pieces)

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Read the columns at `positions`, once."""
        line, unfinished = self._first_line, ""
        for piece in self._pieces:
            text = unfinished + piece
            n_lines = text.count("\n")
            block, unfinished = self._parse_regular(text, line, n_lines, positions), ""
            if block is None:
                block, unfinished = self._parse_irregular(text, line, positions)
            yield block
            line += n_lines - unfinished.count("\n")
            if len(unfinished) > MAX_ROW_LENGTH:
                break
        if unfinished:
            raise _open_quote(line)

    def _parse_regular(
        self, text: str, line: int, n_lines: int, positions: Sequence[int]
    ) -> Block | None:
        if '"' in text and " " in text and f'{self._delimiter} "' in text:
            return None
        padding = range(len(self.names), self._usual_width)
        included = [str(at) for at in dict.fromkeys([*positions, 0, *padding])]
        # One more row goes missing from the count if the text ends inside quotes.
        data = (text + self._delimiter * (self._usual_width - 1) + "\n").encode()
        try:
            table = pa_csv.read_csv(
                pa.BufferReader(data),
                pa_csv.ReadOptions(
                    column_names=[str(at) for at in range(self._usual_width)],
                    block_size=len(data) + 1,
                    use_threads=False,
                ),
                pa_csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pa_csv.ConvertOptions(
                    include_columns=included,
                    column_types=dict.fromkeys(included, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != n_lines + 1 or any(table[str(at)].null_count <= n_lines for at in padding):
            return None
        table = table.slice(0, n_lines)
        lines = np.arange(line, line + n_lines)
        if empty := self._empty_rows(text, table["0"].combine_chunks()):
            kept = np.delete(np.arange(n_lines), empty)
            table, lines = table.take(kept), lines[kept]
        return Block([table[str(at)].combine_chunks() for at in positions], lines, self._tell())

    def _empty_rows(self, text: str, first_cells: pa.Array) -> list[int]:
        if len(self.names) == 1:  # Here an empty line is a missing value.
            return []
        blank = first_cells.is_null()
        if " " in text:
            blank = pc.or_kleene(blank, pc.utf8_is_space(first_cells))
        suspects = np.flatnonzero(as_mask(blank)).tolist()
        lines = text.split("\n") if suspects else []
        return [row for row in suspects if not lines[row].strip(f'{self._delimiter}" \t\xa0')]

    def _parse_irregular(self, text: str, line: int, positions: Sequence[int]) -> tuple[Block, str]:
        lines = _split(text)
        width, rows, malformed, done = len(self.names), [], {}, 0
        for start, done, cells in _records(lines, self._delimiter):
            if done - start > 1:
                self._check_quotes(lines[start:done], line + start)
            if is_empty(cells):
                if width > 1:
                    continue
            elif len(cells) not in self._widths or not is_empty(cells[width:]):
                malformed[line + start] = (
                    f"the row has {len(cells)} cells, but the header has {width}. Complete or "
                    f"remove it, or put quotes around a cell that holds {self._delimiter!r}."
                )
            rows.append((line + start, cells))
        return block_of_rows(rows, positions, self._tell(), malformed), "".join(lines[done:])

    def _check_quotes(self, lines: list[str], line: int) -> None:
        """Tell a cell with line breaks from a stray quote that swallows the rows below."""
        if sum(map(len, lines)) > MAX_ROW_LENGTH:
            raise _open_quote(line)
        try:
            list(csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise _open_quote(line) from None

    def _tell(self) -> int:
        return self._file.tell() if self._file.seekable() else 0


def _detect_layout(lines: list[str], wanted: Sequence[str]) -> tuple[str, Header, list[_Record]]:
    declared = re.match(r'"?sep=([,;|\t])', lines[0]) if lines else None
    layouts = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        records = islice(_records(lines, delimiter), bool(declared), None)
        top = list(islice((row for row in records if not is_empty(row.cells)), 2 * MAX_TITLE_ROWS))
        layouts.append((delimiter, find_header([row.cells for row in top], wanted), top))
    return max(layouts, key=lambda layout: (layout[1].n_found, len(layout[1].names)))


def _records(lines: list[str], delimiter: str) -> Iterator[_Record]:
    """Parse up to the last finished row: an unfinished one swallows the line that is added."""
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start = 0
    for cells in reader:
        if reader.line_num <= len(lines):
            yield _Record(start, reader.line_num, cells)
        start = reader.line_num


def _split(text: str) -> list[str]:
    # str.splitlines would also split at form feeds and Unicode separators.
    return io.StringIO(text).readlines()


def _open_quote(line: int) -> FileError:
    return FileError(
        f"Line {line} opens a quote that is not properly closed within {MAX_ROW_LENGTH:,} "
        'characters. Close or remove it; a quote inside a quoted cell is written "".'
    )
