"""Parquet files."""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sksurv_bayes._files.arrow import pa, pq
from sksurv_bayes._files.errors import FileError, check_width, quote
from sksurv_bayes._files.source import BLOCK_ROWS, Block

_BLOCK_CELLS = 2**21


class ParquetSource:
    """A Parquet file, read in pieces however large its row groups are."""

    unit = "Row"
    usual_decimal: str | None = "."

    def __init__(self, file: io.BufferedReader) -> None:
        self._size = os.fstat(file.fileno()).st_size
        with _reporting_damage():
            self._reader = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
            self._fields = list(self._reader.schema_arrow)
        check_width(len(self._fields))
        # pandas stores an unnamed index under this prefix.
        self.names = [
            "" if field.name.startswith("__index_level_") else field.name.strip()
            for field in self._fields
        ]

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Read the columns at `positions`, once."""
        fields = [self._fields[at] for at in positions]
        for field in fields:
            if pa.types.is_nested(field.type):
                raise FileError(
                    f"Column {quote(field.name)} holds lists or records. "
                    "Give each value a column of its own, or leave the column out."
                )
            if pa.types.is_duration(field.type):
                raise FileError(
                    f"Column {quote(field.name)} holds durations. Save it as numbers in one unit."
                )
        names = [field.name for field in fields]
        n_rows = min(BLOCK_ROWS, _BLOCK_CELLS // max(len(names), 1))
        done = 0
        with _reporting_damage():
            for batch in self._reader.iter_batches(n_rows, columns=names, use_threads=False):
                lines = np.arange(done, done + len(batch)) + 1
                done += len(batch)
                share = done / max(self._reader.metadata.num_rows, 1)
                yield Block([batch[name] for name in names], lines, round(share * self._size))


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FileError(
            f"The Parquet file is damaged or cut short ({str(error).strip()}). Copy it again."
        ) from None
