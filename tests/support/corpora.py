import json
import random

from huggingface_hub import create_repo, upload_file


def documents(count, seed=0, most_words=20):
    generator = random.Random(seed)
    words = ["long", "café", "kernel", "taps,", "“signal”", "42", "line\nend", "sum.\n\n"]
    return [
        f"{index} " + " ".join(generator.choices(words, k=generator.randint(1, most_words))) for index in range(count)
    ]


def json_lines(texts):
    return "".join(json.dumps({"text": text}, ensure_ascii=False) + "\n" for text in texts)


def write_corpus(folder):
    (folder / "train").mkdir(parents=True)
    for seed, name in enumerate(["train/00.jsonl", "train/01.jsonl", "val.jsonl"]):
        (folder / name).write_text(json_lines(documents(4, seed)), encoding="utf-8")
    return folder


def publish_files(repo_id, files):
    """A data set on the loopback Hub."""
    create_repo(repo_id, exist_ok=True)
    for name, content in files.items():
        upload_file(path_or_fileobj=content, path_in_repo=name, repo_id=repo_id, repo_type="dataset")
