"""Decodes text files, whatever their encoding, line ends and compression."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from hf_longconv.data.containers import DAMAGED_ARCHIVE, open_bytes

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")  # what `surrogateescape` makes of a bad byte
_LONGEST_LINE = 2**28  # characters; enough for a human chromosome
_TOP = 2**14  # bytes
_UNREADABLE = (*DAMAGED_ARCHIVE, OSError)  # bzip2 has no error of its own


class Bookmark(NamedTuple):
    """A place in a file, from which reading can go on."""

    offset: int = 0
    lines: int = 0  # before it; or rows, in a file that has no lines


START = Bookmark()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Reads a whole text file, as `open_text` decodes it."""
    return "".join(read_lines(path, encoding))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yields the lines of a text file, as `open_text` decodes it."""
    with open_text(path, encoding) as text:
        yield from text


def first_bytes(file: IO[bytes]) -> bytes:
    """Reads enough of a file to tell its format. A damaged one gives nothing: reading it names the fault."""
    try:
        return file.read(_TOP)
    except _UNREADABLE:
        return b""


def top_bytes(path: Path) -> bytes:
    """The `first_bytes` of a file, unpacked."""
    try:
        with open_bytes(path) as file:
            return first_bytes(file)
    except ValueError:  # such as an archive of several files
        return b""


def decoded_top(top: bytes, encoding: str | None) -> str:
    """Decodes the first bytes of a file, with plain line ends. What is not valid is replaced."""
    encoding = next((known for mark, known in _MARKS.items() if top.startswith(mark)), encoding or "utf-8")
    try:
        return io.TextIOWrapper(io.BytesIO(top), encoding, "replace").read().removeprefix("\ufeff")
    except (LookupError, UnicodeError):  # reading the file names the fault
        return ""


def read_top(path: Path, encoding: str | None) -> str:
    """The start of a file's text, by which its format is told."""
    return decoded_top(top_bytes(path), encoding)


@contextlib.contextmanager
def open_text(path: Path, encoding: str | None = None, start: Bookmark = START) -> Iterator["TextReader"]:
    """Opens a text file, which may be compressed or a workbook, to be read from `start` on."""
    with open_bytes(path) as file:
        yield TextReader(file, str(path), encoding, start)


class TextReader:
    """Decodes a binary file into text with plain line ends, and names the line of any fault.

    A byte-order mark decides the encoding; next `encoding`; then UTF-8. `lines` counts the line ends read so far, and
    `latest` is the text that was read last.
    """

    def __init__(self, file: IO[bytes], name: str, encoding: str | None = None, start: Bookmark = START) -> None:
        self.lines, self._name, self._is_fresh = start.lines, name, not start.offset
        self._encoding, self.latest = encoding or "utf-8", ""
        try:
            first = file.read(4)
            file.seek(0)
            self._encoding = next((known for mark, known in _MARKS.items() if first.startswith(mark)), self._encoding)
            self._text = io.TextIOWrapper(file, self._encoding, "surrogateescape")
            self._text.seek(start.offset)
        except LookupError:
            raise ValueError(f"{encoding!r} is not a text encoding that Python knows") from None
        except _UNREADABLE as error:
            raise self._damaged(error) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.read, "")

    def bookmark(self) -> Bookmark:
        """The place after what has been read, from which another reader can go on."""
        return Bookmark(self._text.tell(), self.lines)

    def line_number(self) -> int:
        """The number, from 1, of the line that was read last."""
        return self.lines + (not self.latest.endswith("\n"))

    def read(self, size: int | None = None) -> str:
        """Reads a line; or `size` characters, and at most as many again to reach the end of their line."""
        try:
            text = self._text.readline(_LONGEST_LINE) if size is None else self._text.read(size)
            if self._is_fresh and text.startswith("\ufeff"):
                text = text[1:] if size is None else text[1:] + self._text.read(1)
            if size is not None:
                text += self._text.readline(size)
        except _UNREADABLE as error:
            raise self._damaged(error) from None
        except UnicodeError as error:
            raise ValueError(f"{self._name} is not valid {self._encoding} after line {self.lines}: {error}") from None
        self._check(text)
        self._is_fresh, self.latest = False, text
        self.lines += text.count("\n")
        return text

    def _damaged(self, error: Exception) -> Exception:
        if getattr(error, "errno", None):  # the disk's fault, and not the file's
            return error
        return ValueError(f"{self._name} is truncated or damaged after line {self.lines}: {error}")

    def _check(self, text: str) -> None:
        if len(text) >= _LONGEST_LINE - 1:
            raise ValueError(f"{self._name}, line {self.lines + 1} has {_LONGEST_LINE:,} characters or more; split it")
        if not text.isascii() and (undecoded := _UNDECODED.search(text)):
            line = self.lines + text.count("\n", 0, undecoded.start()) + 1
            raise ValueError(
                f"{self._name}, line {line}: byte 0x{ord(undecoded[0]) & 0xFF:02x} is not valid {self._encoding}. "
                "Save the file as UTF-8, or name its encoding, as in `--encoding cp1252`."
            )
        if "\0" in text:
            raise ValueError(
                f"{self._name} holds NUL characters, so it is not {self._encoding} text. "
                "If it is a tar archive, unpack it. "
                "If it is UTF-16 with no byte-order mark, pass `--encoding utf-16-le` or `--encoding utf-16-be`."
            )
