"""Unpacks a file by its content: a compressed stream, a zip archive of one file, or a workbook."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

from hf_longconv.data.workbooks import largest_sheet

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DAMAGED_ARCHIVE = (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, lzma.LZMAError, zstd.ZstdError)
NOT_DATA = re.compile(r"\.|__MACOSX$|_SUCCESS$|(README|LICEN[CS]E)(\.|$)|Thumbs\.db$")
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": zstd.open,  # a frame, or the index that `pzstd` puts first
}
_OLD_WORKBOOK, _IN_A_WORKBOOK = b"\xd0\xcf\x11\xe0", {"[Content_Types].xml", "content.xml"}


def plain_suffix(name: str) -> str:
    """That of what the file holds."""
    if name.lower().endswith(".zip") and zipfile.is_zipfile(name) and len(members := _members(name)) == 1:
        name = members[0]
    return Path(re.sub(r"\.(gz|zst|bz2|xz|zip)$", "", name.lower())).suffix


def open_bytes(path: Path) -> Any:
    """A workbook reads as CSV."""
    with path.open("rb") as file:
        start = file.read(8)
    members = _members(path) if start.startswith(b"PK\x03\x04") else None
    if start.startswith(_OLD_WORKBOOK) or _IN_A_WORKBOOK.intersection(members or ()):
        return io.BytesIO(largest_sheet(path.absolute(), path.stat().st_ctime_ns))
    if members is None:
        return next((opener for mark, opener in _STREAMS.items() if re.match(mark, start)), open)(path, "rb")
    if len(members) != 1 or re.search(r"(?i)\.(gz|zst|bz2|xz|zip|xlsx?|ods|parquet)$", members[0]):
        raise ValueError(f"{path} holds {len(members)} files, such as {members[:3]}. Unpack it, and name what to read")
    with zipfile.ZipFile(path) as archive:
        try:
            return archive.open(members[0])
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"{path} cannot be read, so unpack it: {error}") from None


def _members(path: str | Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    return [
        name for name in names if not any(re.match(NOT_DATA.pattern, part, re.IGNORECASE) for part in name.split("/"))
    ]
