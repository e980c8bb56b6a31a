"""Makes up data to try a tagger on: a genome with genes, and a circuit's input and output."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy
from numpy.random import Generator

from hf_longconv.data.bases import reverse_complement

_STOPS = ["TAA", "TAG", "TGA"]
_CODONS = [codon for codon in map("".join, itertools.product("ACGT", repeat=3)) if codon not in _STOPS]
_TEST_SHARE, _ECHO = 0.2, 300


def write_genes(folder: Path, length: int, seed: int, intron_length: int = 120) -> None:
    """Writes `train.fa` and `test.fa`, of about `length` bases together, and their genes as GFF3.

    The seed makes up a species, with its own shares of bases and of codons.
    """
    rng = numpy.random.default_rng(seed)
    base_shares, codon_shares = rng.dirichlet([30] * 4), rng.dirichlet([4] * len(_CODONS))

    def noise(mean_length: int) -> str:
        return "".join(rng.choice(list("ACGT"), int(rng.gamma(3, mean_length / 3)), p=base_shares))

    for split, share in ("train", 1 - _TEST_SHARE), ("test", _TEST_SHARE):
        pieces, rows, end = [], ["##gff-version 3"], 0
        while end < share * length:
            coding = "".join(["ATG", *rng.choice(_CODONS, rng.integers(100, 500), p=codon_shares), rng.choice(_STOPS)])
            parts = list(_spliced(coding, (f"GTAAG{noise(intron_length)}TTTCAG" for _ in itertools.count()), rng))
            if (strand := rng.choice(["+", "-"])) == "-":
                parts = list(map(reverse_complement, reversed(parts)))
            pieces += [spacer := noise(1000), *parts]
            ends = list(itertools.accumulate(map(len, parts), initial=end + len(spacer)))
            name, end = f"gene{len(rows)}", ends[-1]
            rows.append(f"{split}\t.\tgene\t{ends[0] + 1}\t{end}\t.\t{strand}\t.\tID={name}")
            for index in range(0, len(parts), 2):
                phase = -len("".join(parts[:index:2] if strand == "+" else parts[index + 2 :: 2])) % 3
                rows.append(
                    f"{split}\t.\tCDS\t{ends[index] + 1}\t{ends[index + 1]}\t.\t{strand}\t{phase}\tParent={name}"
                )
        lines = [f">{split}", *re.findall(".{1,80}", "".join(pieces))]
        (folder / f"{split}.fa").write_text("\n".join(lines) + "\n")
        (folder / f"{split}.gff3").write_text("\n".join(rows) + "\n")


def _spliced(coding: str, introns: Iterator[str], rng: Generator) -> Iterator[str]:
    """Yields the exons of a coding sequence, with an intron between each two."""
    cuts = sorted(rng.choice(range(30, len(coding) - 30, 31), rng.integers(6), replace=False))
    for start, stop in itertools.pairwise([0, *cuts, len(coding)]):
        yield from [next(introns), coding[start:stop]] if start else [coding[:stop]]


def write_circuit(folder: Path, length: int, seed: int) -> None:
    """Writes `train.csv` and `test.csv`, of `length` rows together: a resonator that clips, and has an echo."""
    rng, ringing = numpy.random.default_rng(seed), 0.3 * 0.95 ** numpy.arange(150) * numpy.sin(0.5 * numpy.arange(150))
    for split, share in ("train", 1 - _TEST_SHARE), ("test", _TEST_SHARE):
        inputs = rng.normal(size=round(share * length))
        outputs = numpy.tanh(numpy.convolve(inputs, ringing)[: len(inputs)])
        outputs[_ECHO:] += 0.5 * outputs[:-_ECHO]
        table = numpy.stack([inputs, outputs], 1)
        numpy.savetxt(folder / f"{split}.csv", table, "%.5f", ",", header="input,output", comments="")
