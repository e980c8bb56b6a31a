"""Decodes text files as people save them."""

import codecs
from pathlib import Path

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with plain line ends. A byte-order mark decides the encoding; next `encoding`; then UTF-8."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding or "utf-8")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: byte 0x{raw[error.start]:02x} is not valid {encoding}. "
            "Save the file as UTF-8, or name its encoding, as in `--encoding cp1252`."
        ) from None
    if "\0" in text:
        raise ValueError(
            f"{path} holds NUL characters, so it is not {encoding} text. "
            "If it is UTF-16 with no byte-order mark, pass `--encoding utf-16-le` or `--encoding utf-16-be`."
        )
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
