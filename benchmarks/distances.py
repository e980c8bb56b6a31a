"""Scores the default recipes on generated data whose class is only the distance between two marks.

Other flags go to `hf-longconv train classification`. The marks keep away from a row's ends, which would give their
distance away.
"""

import argparse
import contextlib
import json
import sys
import tempfile
from pathlib import Path

import numpy

from hf_longconv import cli

TEST_ROWS = 500


def signal_row(label: int, generator: numpy.random.Generator) -> dict[str, object]:
    """1,500 samples of noise, with two pulses that are 300 or 400 samples apart."""
    signal, start = 0.5 * generator.normal(size=1500), generator.integers(200, 900)
    for place in (start, start + 300 + 100 * label):
        signal[place : place + 16] += 2 * numpy.hanning(16)
    return {"signal": signal.round(3).tolist()}


def dna_row(label: int, generator: numpy.random.Generator) -> dict[str, object]:
    """600 random bases, with two motifs that are 200 or 300 bases apart."""
    bases, start = generator.choice(list("ACGT"), 600), generator.integers(20, 270)
    for place, motif in ((start, "TGACGTCA"), (start + 200 + 100 * label, "GGGCGGGG")):
        bases[place : place + len(motif)] = list(motif)
    return {"sequence": "".join(bases)}


KINDS = {"signal": (signal_row, 400), "dna": (dna_row, 2000)}  # how a row is made, and the training rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("kind", choices=KINDS)
    options, flags = parser.parse_known_args()
    (make_row, rows), generator = KINDS[options.kind], numpy.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        for split, count in (("train", rows), ("test", TEST_ROWS)):
            records = (make_row(row % 2, generator) | {"label": row % 2} for row in range(count))
            Path(folder, f"{split}.jsonl").write_text("".join(f"{json.dumps(record)}\n" for record in records))
        with contextlib.redirect_stdout(sys.stderr):
            if cli.main(["train", "classification", f"--data_dir={folder}", f"--output_dir={folder}/model", *flags]):
                raise SystemExit("the run failed")
        print(f"Test accuracy: {json.loads(Path(folder, 'model', 'results.json').read_text())['test_accuracy']:.1%}")


if __name__ == "__main__":
    main()
