"""Train or evaluate a causal language model: on WikiText-103, OpenWebText, the Pile, or your own text."""

from collections.abc import Sequence
from typing import Any

from hf_longconv.training.language import CONFIGS, LanguageModeling, language_task

from hf_longconv.training import command_line
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    data, optimization, housekeeping, model_fields = command_line.parse(
        __doc__, [LanguageModeling, Optimization, Housekeeping], CONFIGS, argv
    )
    loop = Loop(optimization, housekeeping)
    return loop.run(language_task(data, model_fields, optimization.max_steps != 0, housekeeping.output_dir))


if __name__ == "__main__":
    with command_line.plain_errors():
        main()
