"""Decodes text files as people save them."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")  # what `surrogateescape` makes of a bad byte

DAMAGED_GZIP = (EOFError, gzip.BadGzipFile, zlib.error)


def open_bytes(path: Path) -> Any:
    """The file, decompressed if it is gzipped."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def read_text(path: Path, encoding: str | None = None) -> str:
    return "".join(read_lines(path, encoding))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    with open_bytes(path) as file:
        yield from decode_lines(file, str(path), encoding)


def decode_lines(file: IO[bytes], name: str, encoding: str | None = None) -> Iterator[str]:
    """Lines with plain ends, in bounded memory. A byte-order mark decides the encoding; next `encoding`; then UTF-8."""
    number = 0
    try:
        start = file.read(4)
        file.seek(0)
        encoding = next((marked for mark, marked in _MARKS.items() if start.startswith(mark)), encoding or "utf-8")
        for number, line in enumerate(io.TextIOWrapper(file, encoding, "surrogateescape"), 1):
            _check(line, name, number, encoding)
            yield line.removeprefix("\ufeff") if number == 1 else line
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding that Python knows") from None
    except DAMAGED_GZIP as error:
        raise ValueError(f"{name} is truncated or damaged after line {number}: {error}") from None
    except UnicodeError as error:
        raise ValueError(f"{name} is not valid {encoding} after line {number}: {error}") from None


def _check(line: str, name: str, number: int, encoding: str) -> None:
    if not line.isascii() and (undecoded := _UNDECODED.search(line)):
        raise ValueError(
            f"{name}, line {number}: byte 0x{ord(undecoded[0]) & 0xFF:02x} is not valid {encoding}. "
            "Save the file as UTF-8, or name its encoding, as in `--encoding cp1252`."
        )
    if "\0" in line:
        raise ValueError(
            f"{name} holds NUL characters, so it is not {encoding} text. "
            "If it is UTF-16 with no byte-order mark, pass `--encoding utf-16-le` or `--encoding utf-16-be`."
        )
