"""`hf-longconv generate-data`: writes seeded data, for the Long Range Arena's ListOps and Pathfinder or for tagging."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from hf_longconv.common.options import whole_number
from hf_longconv.common.whole_files import scratch_folder
from hf_longconv.data.lra import listops, pathfinder, pathfinder_drawing, release
from hf_longconv.tasks.tagging import made_up

_SIZES = {"listops": 100_000, "pathfinder": 200_000, "genes": 400_000, "circuit": 75_000}
_FOR_TAGGING = {"genes": made_up.write_genes, "circuit": made_up.write_circuit}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tasks = parser.add_subparsers(dest="task", required=True)
    for name, count in _SIZES.items():
        task = tasks.add_parser(name, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
        task.add_argument("--output_dir", type=Path, required=True, help="the task's folder is made inside it")
        how_many = f"how many{' positions' * (name in _FOR_TAGGING)}, in all splits together"
        task.add_argument("--examples", type=whole_number, default=count, help=how_many)
        task.add_argument("--seed", type=whole_number, default=0, help="the same seed gives the same files")
        if name == "listops":
            task.add_argument("--min_length", type=whole_number, default=500, help="fewest tokens in an example")
            task.add_argument("--max_length", type=whole_number, default=2000, help="most tokens in an example")
        elif name == "pathfinder":
            sizes = pathfinder.SIZES
            task.add_argument("--image_size", type=whole_number, choices=sizes, default=32, help="128 is Path-X")
            task.add_argument(
                "--dashes",
                type=whole_number,
                nargs="+",
                choices=range(2, pathfinder.DASHES + 1),
                metavar="N",
                default=[pathfinder.DASHES],
                help="the length of a path, from 2 to 14; each number gets a folder of --examples images",
            )


def run(options: argparse.Namespace) -> None:
    if options.examples < 10 or options.seed < 0:
        raise ValueError("--examples must be at least 10, and --seed at least 0")
    settings = {name: value for name, value in vars(options).items() if name not in ("command", "output_dir")}
    writers: dict[Path, Callable[[Path], None]] = {}
    if write_tagged := _FOR_TAGGING.get(options.task):
        writers[options.output_dir / options.task] = lambda folder: write_tagged(folder, options.examples, options.seed)
    elif options.task == "listops":
        held_out, lengths = max(1, options.examples // 50), range(options.min_length, options.max_length + 1)
        counts = options.examples - 2 * held_out, held_out, held_out
        writers[options.output_dir / "listops-1000"] = partial(
            listops.generate, counts=counts, lengths=lengths, seed=options.seed
        )
    else:
        draw = partial(pathfinder_drawing.generate, count=options.examples, size=options.image_size, seed=options.seed)
        for dashes in options.dashes:
            writers[options.output_dir / pathfinder.folder_name(options.image_size, dashes)] = partial(
                draw, dashes=dashes
            )
    if taken := next(filter(Path.exists, writers), None):
        other_way = ", or leave its length out of --dashes" * (len(writers) > 1)
        raise FileExistsError(f"{taken} exists. Nothing was overwritten: choose another --output_dir{other_way}.")
    for target, write in writers.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(target.parent) as scratch:
            (folder := scratch / "data").mkdir()
            write(folder)
            (folder / release.GENERATED_MARK).write_text(json.dumps(settings, indent=1))
            folder.rename(target)
        print(f"Wrote {options.examples:,} examples to {target}")
