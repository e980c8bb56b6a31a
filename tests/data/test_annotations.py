import gzip

import pytest

from hf_longconv.data.annotations import read_intervals

GFF = """##gff-version 3
c . gene 1 90 . - . ID=g
c . mRNA 1 90 . - . ID=g.1;Parent=g
c . mRNA 1 90 . - . ID=g.2;Parent=g
c . CDS 61 70 . - 0 Parent=g.2,g.2-Protein;
c . CDS 31 40 . - 0 Parent=g.2,g.1
c . CDS 11 20 . - 0 Parent=g.1,g.1-Protein;
c . exon 1 20 . - . Parent=g.1
d . CDS 1 3 . + 0 ID=bare
d . CDS 10 12 . + 0 ID=bare
##FASTA
>c
ACGT
""".replace(" ", "\t")
GTF = "".join(
    f'{record}\t.\tCDS\t{start}\t{stop}\t.\t{strand}\t0\tgene_id "{record}"; transcript_id "{name}";\n'
    for record, start, stop, strand, name in [
        ("c", 11, 20, "-", "t1"),
        ("c", 61, 70, "-", "t2"),
        ("c", 31, 40, "-", "t1"),
        ("d", 1, 3, "+", "t3"),
        ("d", 10, 12, "+", "t3"),
    ]
)
BED = "track name=x\nc 10 20 CDS 0 -\nc 20 30 intron 0 -\nc 30 40 CDS 0 -\n"
BED += "d 0 3 CDS 0 +\nd 3 9 intron 0 +\nd 9 12 CDS 0 +"


def read(folder, text, types=()):
    (path := folder / "labels").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")))
    return sorted(read_intervals(path, None, types))


@pytest.mark.parametrize("text", [GFF, GTF, BED, BED.replace(" ", "\t").replace("track\t", "track ")])
def test_every_format_gives_the_first_transcript_and_its_introns(tmp_path, text):
    expected = [("c", 10, 20, "CDS", "-"), ("c", 20, 30, "intron", "-"), ("c", 30, 40, "CDS", "-")]
    expected += [("d", 0, 3, "CDS", "+"), ("d", 3, 9, "intron", "+"), ("d", 9, 12, "CDS", "+")]
    assert read(tmp_path, text) == expected


def test_other_features_and_bare_intervals(tmp_path):
    assert read(tmp_path, GFF, ["gene", "exon"]) == [("c", 0, 20, "exon", "-"), ("c", 0, 90, "gene", "-")]
    assert read(tmp_path, "c\t4\t9\n") == [("c", 4, 9, "feature", "")]


@pytest.mark.parametrize(
    ("text", "types", "problem"),
    [
        (GFF, ["cds"], "no 'cds'. Choose --feature_types among 'CDS'"),
        (GFF.replace("61\t70", "71\t70"), [], "line 5 .* '71' to '70'"),
        (GFF.replace("\t70\t.\t-\t0\t", "\n"), [], "line 5 has 4 fields"),
        (BED, ["CDS"], "is BED"),
        ("# nothing\n", [], "no annotations"),
    ],
)
def test_faults_are_named(tmp_path, text, types, problem):
    with pytest.raises(ValueError, match=problem):
        read(tmp_path, text, types)
