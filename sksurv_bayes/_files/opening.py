"""Choosing a reader by what a file holds, whatever its name."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sksurv_bayes._files.delimited import DelimitedSource
from sksurv_bayes._files.errors import FileError
from sksurv_bayes._files.parquet import ParquetSource
from sksurv_bayes._files.source import Source
from sksurv_bayes._files.workbook import WorkbookSource

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
}


@dataclass(frozen=True)
class ReadOptions:
    """What a file may leave ambiguous. None means to go by the file, or to stop and ask."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FileError(f"The decimal mark must be '.' or ',', but is {self.decimal!r}.")


@contextmanager
def open_source(
    path: str | os.PathLike[str], wanted: Sequence[str], options: ReadOptions
) -> Iterator[Source]:
    """Open the table that has the `wanted` columns."""
    with Path(path).open("rb") as file:
        yield _choose_reader(file, wanted, options)


def _choose_reader(file: io.BufferedReader, wanted: Sequence[str], options: ReadOptions) -> Source:
    start = file.peek(8)
    for signature, description in _UNREADABLE.items():
        if start.startswith(signature):
            raise FileError(f"The file is {description}.")
    # A header may start with PAR1 too, so take in the first byte of Parquet's metadata.
    is_parquet = start.startswith(b"PAR1\x15")
    if not (is_parquet or start.startswith(b"PK\x03\x04")):
        return DelimitedSource(file, wanted, options.encoding)
    if not file.seekable():
        raise FileError("Parquet and xlsx cannot be read from a pipe. Give the file's name.")
    if is_parquet:
        return ParquetSource(file)
    return WorkbookSource(file, wanted, options.sheet, options.decimal)
