"""From the bytes of a text file to pieces of text that end with a line."""

import codecs
import io
from collections.abc import Iterator

from sksurv_bayes._files.errors import MAX_ROW_LENGTH, FileError

PIECE_LENGTH = 2**22

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_pieces(file: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """Decode whole lines, with every line end as a line feed and no blank lines at the end."""
    encoding = _marked_encoding(file.peek(1024)[:1024]) or encoding or "utf-8"
    try:
        # Escaping bad bytes, to refuse them afterwards, keeps their line known.
        stream = io.TextIOWrapper(file, encoding, errors="surrogateescape")
    except LookupError:
        raise FileError(f"{encoding!r} is no known encoding. Try cp1252 or utf-8.") from None
    line = 1
    with stream:
        try:
            while piece := stream.read(PIECE_LENGTH):
                if len(piece) < PIECE_LENGTH:
                    piece = piece.rstrip("\n\x1a")  # Old programs end a file with Ctrl-Z.
                else:
                    piece += stream.readline(MAX_ROW_LENGTH + 1)
                _check_lengths(piece, line)
                _check_characters(piece, line, encoding)
                yield piece if piece.endswith("\n") else piece + "\n"
                line += piece.count("\n")
        except UnicodeError:
            raise FileError(
                f"The file is cut short or is not {encoding}. Save it again as UTF-8."
            ) from None


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows: the high bytes of digits and separators are zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _check_lengths(piece: str, line: int) -> None:
    start = 0
    while len(piece) - start > MAX_ROW_LENGTH:
        end = piece.rfind("\n", start, start + MAX_ROW_LENGTH + 1)
        if end < 0:
            raise FileError(
                f"Line {_line_at(piece, start, line)} is longer than the limit of "
                f"{MAX_ROW_LENGTH:,} characters. Check that this is a table, with a row a line."
            )
        start = end + 1


def _check_characters(piece: str, line: int, encoding: str) -> None:
    if "\0" in piece:
        at = _line_at(piece, piece.index("\0"), line)
        raise FileError(
            f"Line {at} holds a zero byte, so the file is damaged or is not text. "
            "Save it as CSV, Parquet or xlsx."
        )
    try:
        if not piece.isascii():
            piece.encode()
    except UnicodeEncodeError as error:
        raise FileError(
            f"Line {_line_at(piece, error.start, line)} is not {encoding} text (byte "
            f"0x{ord(piece[error.start]) & 0xFF:02x}). Save the file as UTF-8, or name its code "
            "page: --encoding cp1252 is that of Windows in western Europe and the Americas."
        ) from None


def _line_at(piece: str, position: int, first_line: int) -> int:
    return first_line + piece.count("\n", 0, position)
