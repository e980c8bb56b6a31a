"""`hf-longconv recipes`: lists the built-in recipes, or prints one."""

import argparse

from hf_longconv.tasks import TASKS
from hf_longconv.training.recipes import built_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", nargs="?", choices=TASKS, help="list only the recipes of this task")
    parser.add_argument("name", nargs="?", help="print this recipe, for example to copy and edit it")


def run(options: argparse.Namespace) -> None:
    for task in [options.task] if options.task else TASKS:
        texts = {name: path.read_text(encoding="utf-8") for name, path in built_in(task).items()}
        if options.name is None:
            print(task, *(f"  {name:<28}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()), sep="\n")
        elif options.name in texts:
            print(texts[options.name], end="")
        else:
            raise ValueError(f"{task} has no recipe {options.name!r}, but these: {', '.join(texts)}")
