"""The error for a faulty file, and the limits past which a file is refused."""

from collections.abc import Sequence

MAX_COLUMNS = 10_000
MAX_ROW_LENGTH = 1_000_000  # Characters in one row of a text file.
MAX_TITLE_ROWS = 50  # Rows above the header, empty ones aside.
MAX_WORKBOOK_BYTES = 512 * 2**20  # Unpacked.


class FileError(ValueError):
    """A file cannot be read or written as asked. The message is meant for the user."""


def check_width(n_columns: int) -> None:
    """Refuse a table that is too wide."""
    if n_columns > MAX_COLUMNS:
        raise FileError(
            f"The file has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save only those that the model needs."
        )


class MissingColumnError(FileError):
    """The file lacks the column `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def quote(text: str) -> str:
    """Show text from a file briefly, with its control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quote_all(texts: Sequence[str], most: int = 12) -> str:
    """Show the first few of `texts`."""
    shown = ", ".join(map(quote, texts[:most])) or "none"
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"
