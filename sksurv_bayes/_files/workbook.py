"""Excel workbooks (xlsx)."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from sksurv_bayes._extras import import_extra
from sksurv_bayes._files.errors import (
    MAX_TITLE_ROWS,
    MAX_WORKBOOK_BYTES,
    FileError,
    check_width,
    quote,
    quote_all,
)
from sksurv_bayes._files.header import find_header
from sksurv_bayes._files.source import Block, block_of_rows, is_empty

_SHEET_ROWS = 2**20  # Excel's own limit.
_BLOCK_CELLS = 2**18


class WorkbookSource:
    """The sheet that is named, or else the only one with the `wanted` columns."""

    unit = "Row"
    usual_decimal: str | None = "."

    def __init__(
        self, file: io.BufferedReader, wanted: Sequence[str], sheet: str | None, decimal: str | None
    ) -> None:
        openpyxl = import_extra("openpyxl", "cli")
        self._file, self._decimal = file, decimal or "."
        with _reporting_damage():
            _check_size(file)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = [each for each in book.worksheets if sheet in (None, each.title)]
            if not sheets:
                raise FileError(
                    f"The workbook has no sheet {sheet!r}, only {quote_all(book.sheetnames)}."
                )
            self._sheet, self.names, self._header_row = self._choose(sheets, wanted)
        check_width(len(self.names))

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Read the columns at `positions`, once."""
        rows = (row for row in self._rows(self._sheet) if row[0] > self._header_row)
        while True:
            with _reporting_damage():
                batch = list(islice(rows, _BLOCK_CELLS // len(self.names)))
            if not batch:
                return
            yield block_of_rows(batch, positions, self._file.tell(), {})

    def _choose(self, sheets: list[Any], wanted: Sequence[str]) -> tuple[Any, list[str], int]:
        found = []
        for sheet in sheets:
            top = list(islice(self._rows(sheet), MAX_TITLE_ROWS + 1))
            header = find_header([cells for _, cells in top], wanted)
            if header.names:
                found.append((header.n_found, (sheet, header.names, top[header.position][0])))
        if not found:
            raise FileError("The sheet is empty. It needs a header, and then the rows.")
        most = max(n_found for n_found, _ in found)
        best = [choice for n_found, choice in found if n_found == most]
        if len(best) > 1 and most == len(set(wanted)):
            titles = quote_all([sheet.title for sheet, _, _ in best])
            raise FileError(f"Sheets {titles} all have these columns. Choose one with --sheet.")
        return best[0]

    def _rows(self, sheet: Any) -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # Some programs state too small a size, which would drop rows.
        for number, row in enumerate(sheet.iter_rows(), start=1):
            if number > _SHEET_ROWS:
                raise FileError(f"Sheet {quote(sheet.title)} has more rows than Excel allows.")
            cells = [self._text(cell) for cell in row]
            if not is_empty(cells):
                yield number, cells

    def _text(self, cell: Any) -> str:
        value = cell.value
        if value is None:
            return ""
        if isinstance(value, bool) or not isinstance(value, int | float):
            return str(value)
        if value % 1:
            return repr(value).replace(".", self._decimal)
        # The number 7 shown as 007 is the label 007.
        padded = re.fullmatch("0{2,30}", cell.number_format)
        return str(int(value)).zfill(len(padded[0]) if padded else 0)


def _check_size(file: io.BufferedReader) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_WORKBOOK_BYTES:
        raise FileError(
            f"The workbook unpacks to {size >> 20:,} MiB, and the limit is "
            f"{MAX_WORKBOOK_BYTES >> 20} MiB. Save the sheet as CSV."
        )


@contextmanager
def _reporting_damage() -> Iterator[None]:
    with warnings.catch_warnings():
        # These are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        except FileError:
            raise
        except Exception as error:  # openpyxl has no error class for a damaged file.
            raise FileError(
                f"The file is an archive, but no readable xlsx workbook ({quote(str(error))}). "
                "Unpack it, or save it again as xlsx or CSV."
            ) from error
