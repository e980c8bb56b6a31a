"""Opens the splits of a corpus, on the Hub or in the user's files."""

from pathlib import Path
from typing import Any, NamedTuple

import datasets
from datasets.utils.file_utils import xgetsize, xlistdir

from hf_longconv.data.corpus.folders import list_files, part_pattern, split_folder
from hf_longconv.data.corpus.hold_out import hold_out
from hf_longconv.data.corpus.patient_hub import be_patient
from hf_longconv.data.corpus.shards import Corpus, Files, HubSplit
from hf_longconv.data.sources import CorpusSource
from hf_longconv.data.splits import SPELLINGS, SPLITS, Spellings, given_files, title_of

_LARGEST_CACHED = 10**9  # bytes of training files


class Splits(NamedTuple):
    """The corpus of each split, the data's name for results, and whether training streams the data."""

    corpora: dict[str, Corpus]
    name: str
    streams: bool


def open_splits(source: CorpusSource, output_dir: str | None = None, edition: int = 2) -> Splits:
    """Opens the splits that `source` names, and holds out validation data if it has none.

    `output_dir` is never read as data, nor is one split's file as part of another's folder. For `edition`, see
    `EDITION` in `training/task.py`.
    """
    given = given_files(source)
    if bool(source.dataset_name) == bool(source.data_dir or given):
        raise ValueError("name the data with either --dataset_name, or --data_dir or --train_file")
    splits = _from_hub(source, _spellings(edition)) if source.dataset_name else _from_files(source, output_dir, edition)
    corpora = splits.corpora
    if "train" in corpora and "validation" not in corpora:
        corpora["train"], corpora["validation"] = hold_out(corpora["train"], source.validation_split_percentage)
    return splits._replace(corpora={split: corpora[split] for split in SPLITS if split in corpora})


def _spellings(edition: int) -> Spellings:
    unknown = ("eval", "t10k") if edition == 1 else ()
    return {split: [name for name in names if name not in unknown] for split, names in SPELLINGS.items()}


def _streams(source: CorpusSource, training_bytes: int) -> bool:
    return training_bytes > _LARGEST_CACHED if source.streaming is None else source.streaming


def _from_files(source: CorpusSource, output_dir: str | None, edition: int) -> Splits:
    given, spellings = given_files(source), _spellings(edition)
    ignored = {Path(path).resolve() for path in (*given.values(), output_dir) if path}
    inputs = {Path(path).resolve() for path in (*given.values(), source.data_dir) if path}
    if output_dir and Path(output_dir).resolve() in inputs:
        problem = f"{output_dir} holds the data, and a resumed run would read its own files"
        raise ValueError(f"{problem}; choose another --output_dir")
    paths = split_folder(Path(source.data_dir), given, ignored, spellings) if source.data_dir else {}
    paths |= {split: list_files(path, ignored=ignored) for split, path in given.items()}
    settings = source.text_column_name, source.encoding, source.keep_gutenberg_licence, edition
    files = {split: Files(names, *settings) for split, names in paths.items()}
    corpora = {
        split: Corpus(str(given.get(split, f"{source.data_dir} ({split})")), shards, source.wikitext_rows)
        for split, shards in files.items()
    }
    name = Path(source.data_dir or next(iter(given.values()))).resolve().name
    return Splits(corpora, name, "train" in files and _streams(source, files["train"].size()))


def _builder(name: str, config: str | None, spellings: Spellings) -> Any:
    """Loads the `datasets` builder of a data set, with all its splits.

    Beside a `train` folder, as in the Pile, `datasets` overlooks files that are named for the other splits.
    """
    builder: Any = datasets.load_dataset_builder(name, config)
    files = builder.config.data_files or {}
    if set(files) != {"train"} or not all(file.startswith(f"{builder.base_path}/train/") for file in files["train"]):
        return builder
    names = sorted(xlistdir(builder.base_path))
    matches = {split: list(filter(part_pattern(spellings[split]).fullmatch, names)) for split in SPLITS[1:]}
    beside = {split: matched for split, matched in matches.items() if matched}
    if not beside:
        return builder
    return datasets.load_dataset_builder(name, config, data_files={"train": list(files["train"]), **beside})


def _from_hub(source: CorpusSource, spellings: Spellings) -> Splits:
    name, config = str(source.dataset_name), source.dataset_config_name
    builder = _builder(name, config, spellings)
    addresses = builder.config.data_files or {}  # none if only a downloaded copy can be reached
    sizes = {split: {file: xgetsize(file) for file in addresses[split]} for split in SPLITS if split in addresses}
    if streams := _streams(source, sum(sizes.get("train", {}).values())):
        be_patient()
        loaded = builder.as_streaming_dataset()
    else:
        builder.download_and_prepare()
        loaded, sizes = builder.as_dataset(), {}
    rows_are_lines = source.wikitext_rows or name.rpartition("/")[2] == "wikitext"
    corpora = {}
    for split in filter(loaded.__contains__, SPLITS):
        shards = HubSplit(f"{name} ({split})", loaded[split], source.text_column_name, sizes.get(split, {}))
        corpora[split] = Corpus(shards.name, shards, rows_are_lines)
    if not corpora:
        raise ValueError(f"{name} has no split named {', '.join(SPLITS)}")
    return Splits(corpora, ", ".join(filter(None, [title_of(name), config])), streams)
