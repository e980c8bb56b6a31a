"""Train or evaluate a long-convolution classifier: on the Long Range Arena, on images, or on your own texts."""

from collections.abc import Sequence
from typing import Any

from hf_longconv.training.classification import Classification, classification_task

from hf_longconv import LongConvConfig, LongConvImageConfig
from hf_longconv.training import command_line
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    data, optimization, housekeeping, model_fields = command_line.parse(
        __doc__, [Classification, Optimization, Housekeeping], [LongConvConfig, LongConvImageConfig], argv
    )
    loop = Loop(optimization, housekeeping)
    with loop.accelerator.main_process_first():  # the others then find the data in the cache
        task = classification_task(data, model_fields, trains=optimization.max_steps != 0)
    return loop.run(task)


if __name__ == "__main__":
    with command_line.plain_errors():
        main()
