"""Small data sets in the formats that the classification script reads."""

import io

import datasets
import numpy
from PIL import Image

from hf_longconv.cli import main
from hf_longconv.data.lra import retrieval
from support.corpora import publish_files


def generate(task, folder, examples=10, **options):
    flags = [f"--{name}={value}" for name, value in {"output_dir": folder, "examples": examples, **options}.items()]
    assert main(["generate-data", task, *flags]) == 0


def write_retrieval(folder, rows=4, text="A paper"):
    (folder / "tsv_data").mkdir(parents=True)
    for name in retrieval.FILES.values():
        lines = [f"{row % 2}.0\tP{row}\tQ{row}\t{text} {row}\t{text}\n" for row in range(rows)]
        (folder / "tsv_data" / name).write_text("".join(lines), encoding="utf-8")


def pictures(count):
    return numpy.random.default_rng(0).integers(256, size=(count, 32, 32, 3), dtype=numpy.uint8)


def publish(repo_id, column, values, names):
    """A data set on the loopback Hub, with the same train and test splits."""
    is_text = isinstance(values[0], str)
    features = datasets.Features(
        {column: datasets.Value("string") if is_text else datasets.Image(), "label": datasets.ClassLabel(names=names)}
    )
    values = list(values if is_text else map(Image.fromarray, values))
    rows = datasets.Dataset.from_dict(
        {column: values, "label": [row % len(names) for row in range(len(values))]}, features
    )
    rows.to_parquet(file := io.BytesIO())
    publish_files(repo_id, {f"data/{split}-00000-of-00001.parquet": file.getvalue() for split in ("train", "test")})
