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
_OPENERS_BY_MAGIC: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": zstd.open,  # a frame, or the index that `pzstd` puts first
}
_XLS_MAGIC, _WORKBOOK_MEMBERS = b"\xd0\xcf\x11\xe0", {"[Content_Types].xml", "content.xml"}


def plain_suffix(name: str) -> str:
    """The lower-case suffix that a file has once unpacked: `.csv` for `a.csv.gz`, or for a zip of one CSV file."""
    if name.lower().endswith(".zip") and zipfile.is_zipfile(name) and len(members := zip_members(name)) == 1:
        name = members[0]
    return Path(re.sub(r"\.(gz|zst|bz2|xz|zip)$", "", name.lower())).suffix


def open_bytes(path: Path) -> Any:
    """Opens a file to read its unpacked bytes. A workbook reads as CSV."""
    with path.open("rb") as file:
        start = file.read(8)
    members = zip_members(path) if start.startswith(b"PK\x03\x04") else None
    if start.startswith(_XLS_MAGIC) or _WORKBOOK_MEMBERS.intersection(members or ()):
        return io.BytesIO(largest_sheet(path.absolute(), path.stat().st_ctime_ns))
    if members is None:
        return (_decompressor(start) or open)(path, "rb")
    if len(members) != 1 or re.search(r"(?i)\.(gz|zst|bz2|xz|zip|xlsx?|ods|parquet)$", members[0]):
        raise ValueError(f"{path} holds {len(members)} files, such as {members[:3]}. Unpack it, and name what to read")
    with zipfile.ZipFile(path) as archive:
        try:
            return archive.open(members[0])
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"{path} cannot be read, so unpack it: {error}") from None


def decompressed(file: Any) -> Any:
    """Wraps an open binary file, such as an archive's member, to read its unpacked bytes."""
    opener = _decompressor(file.read(8))
    file.seek(0)
    return opener(file, "rb") if opener else file


def _decompressor(start: bytes) -> Any:
    return next((opener for magic, opener in _OPENERS_BY_MAGIC.items() if re.match(magic, start)), None)


def zip_members(path: str | Path) -> list[str]:
    """The names of a zip archive's files, without hidden files, READMEs and the like."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    not_data = re.compile(NOT_DATA.pattern, re.IGNORECASE)
    return [name for name in names if not any(map(not_data.match, name.split("/")))]
