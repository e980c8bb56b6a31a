"""Reads the tagged stretches of a genome, from GFF3, GTF or BED."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.text_files import read_lines

GENE_PARTS = ("CDS", "intron")


class Interval(NamedTuple):
    """A tagged stretch of a record. As in BED, it counts from 0, and ends before `stop`."""

    record: str
    start: int
    stop: int
    name: str
    strand: str  # "+", "-" or else empty


def read_intervals(path: Path, encoding: str | None, feature_types: Sequence[str] = ()) -> list[Interval]:
    """Reads a BED file's rows, or the features of a GFF3 file that have one of these types, by default `GENE_PARTS`."""
    lines = itertools.takewhile(lambda line: not line.startswith(("##FASTA", ">")), read_lines(path, encoding))
    rows = [
        (f"{path}, line {number}", [cell.strip() for cell in line.split("\t" if "\t" in line else None)])
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.startswith("#") and line.split()[0] not in ("track", "browser")
    ]
    if not rows:
        raise ValueError(f"{path} has no annotations")
    if len(cells := rows[0][1]) >= 8 and not cells[2].isdecimal():
        return _from_gff(rows, feature_types or GENE_PARTS, path)
    if feature_types:
        raise ValueError(f"{path} is BED, whose classes are its names; leave out --feature_types")
    return [_interval(place, cells + [""] * 5, first=0) for place, cells in rows]


def _interval(place: str, cells: list[str], first: int) -> Interval:
    """Checks a row that has the columns of BED, and whose positions count from `first`."""
    record, start, stop, name, _, strand, *_ = cells
    if not (start.isdecimal() and stop.isdecimal() and first <= int(start) <= int(stop)):
        raise ValueError(f"{place} is neither GFF3 nor BED: {start[:20]!r} to {stop[:20]!r} is no stretch of a record")
    name = "feature" if name in ("", ".") else name
    return Interval(record, int(start) - first, int(stop), name, strand if strand in ("+", "-") else "")


def _from_gff(rows: list[tuple[str, list[str]]], types: Sequence[str], path: Path) -> list[Interval]:
    """Takes the first transcript of each gene. If the file lists no introns, they are the gaps between CDS."""
    from gffutils.feature import feature_from_line

    genes, features = dict[str, str](), list[tuple[Interval, list[str]]]()  # by transcript; with their parents
    for place, cells in rows:
        if len(cells) < 8:
            raise ValueError(f"{place} has {len(cells)} fields, and GFF3 has nine, between tabs")
        interval = _interval(place, [cells[index] for index in (0, 3, 4, 2, 5, 6)], first=1)
        fields = feature_from_line("\t".join(cells)).attributes
        # GFF3 names the two in a transcript's row, and GTF in every row.
        genes |= zip(fields.get("ID", ()), fields.get("Parent", ()), strict=False)
        genes |= zip(fields.get("transcript_id", ()), fields.get("gene_id", ()), strict=False)
        features.append((interval, fields.get("Parent") or fields.get("transcript_id") or fields.get("ID") or [place]))
    found = {interval.name for interval, _ in features}
    derives_introns = "intron" in types and "intron" not in found and "CDS" in found
    if absent := [name for name in types if name not in found and not (name == "intron" and derives_introns)]:
        raise ValueError(f"{path} has no {absent[0]!r}. Choose --feature_types among {some_quoted(sorted(found), 20)}")
    parts = collections.defaultdict(list)
    for interval, parents in features:
        if interval.name in types or (derives_introns and interval.name == "CDS"):
            for parent in [name for name in parents if name in genes] or parents:  # the others may be proteins
                parts[parent].append(interval)
    firsts = {genes.get(name) or (name,): name for name in reversed([*genes, *parts]) if name in parts}
    transcripts = [parts[name] for name in firsts.values()]
    introns = [intron for transcript in transcripts for intron in _gaps(transcript)] if derives_introns else []
    return [interval for transcript in transcripts for interval in transcript if interval.name in types] + introns


def _gaps(transcript: list[Interval]) -> Iterator[Interval]:
    for left, right in itertools.pairwise(sorted(part for part in transcript if part.name == "CDS")):
        if left.stop < right.start and (left.record, left.strand) == (right.record, right.strand):
            yield left._replace(start=left.stop, stop=right.start, name="intron")
