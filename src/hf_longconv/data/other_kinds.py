"""Names the kinds of file that hold no text for a model, so that none of them is read as one."""

import re
from pathlib import Path

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.text_files import read_top, top_bytes

_BY_MAGIC = {
    "audio": rb"RIFF....WAVE|fLaC[\0\x80]|OggS\0|ID3[\x02-\x04]|FORM....AIF|\.snd\0|NIST_1A\n|\xff[\xf2\xf3\xfa\xfb]",
    "a video or audio": rb"\0...ftyp|\x1aE\xdf\xa3|RIFF....AVI ",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|P[1-6]\r?\n(#[^\n]*\n)*\d+\s+\d+\s",
    "a PDF document": rb"%PDF-\d",
    "an array of numbers": rb"\x93NUMPY|\x89HDF|MATLAB \d\.\d MAT-file",
    "a database": rb"SQLite format 3\0",
    "a BAM or CRAM file of alignments": rb"BAM\x01|CRAM[\x01-\x04]",
    "a 2bit genome": rb"\x43\x27\x41\x1a",
}
_CONTROL = re.compile(r"[\x01-\x06\x0e-\x19\x1c-\x1f\x7f]")  # without those that terminals' logs hold
_MOST_CONTROLS = 0.02  # random bytes have 0.09
_BED_SUFFIXES = (".bed", ".bedgraph", ".narrowpeak", ".broadpeak")
_GET_FASTA = "which holds positions and no sequences. Fetch those from the genome, as with `bedtools getfasta`"
_CONVERT = "Signals are read from .ts files and tables, so convert ARFF to one"
_BY_TOP = {
    f"a BED file, {_GET_FASTA}": r"((#|track |browser ).*\n)*+chr[\w.]+\t\d+\t\d+(\t|\n|$)",
    f"a GFF file, {_GET_FASTA}": r"##gff-version",
    "a VCF file, which holds variants and no sequences": r"##fileformat=VCF",
    "a SAM file of alignments. Convert it, as with `samtools fastq`": r"@(HD\tVN|SQ\tSN):",
    f"a file of series of numbers, and no text. {_CONVERT}": r"(?i)([#%].*\n|\n)*+@(problemName|relation)\s",
}


def refuse_binary(name: str, top: bytes) -> None:
    """Raises if the first bytes of the file `name` are those of a known format that is not text."""
    for kind, magic in _BY_MAGIC.items():
        if re.match(magic, top, re.DOTALL):
            raise ValueError(f"{name} is {kind}, and not a text or a table")


def refuse_other_kind(path: Path, encoding: str | None) -> None:
    """Raises if a file is binary, or in a format of text that holds neither words nor sequences."""
    refuse_binary(str(path), top_bytes(path))
    top = read_top(path, encoding)
    if len(_CONTROL.findall(top)) > max(2, _MOST_CONTROLS * len(top)):
        raise ValueError(f"{path} is full of control characters, so it is binary data, and not a text or a table")
    if plain_suffix(str(path)) in _BED_SUFFIXES:
        raise ValueError(f"{path} is a BED file, {_GET_FASTA}")
    for kind, start in _BY_TOP.items():
        if re.match(start, top):
            raise ValueError(f"{path} is {kind}")
