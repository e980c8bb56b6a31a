"""Train a model of fMRI runs: upstream on the next time point, or downstream on labelled events."""

from collections.abc import Sequence
from typing import Any

from hf_longconv.training.fmri import FMRI, fmri_task

from hf_longconv import LongConvFMRIConfig
from hf_longconv.training import command_line
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    data, optimization, housekeeping, model_fields = command_line.parse(
        __doc__, [FMRI, Optimization, Housekeeping], [LongConvFMRIConfig], argv
    )
    loop = Loop(optimization, housekeeping)
    return loop.run(fmri_task(data, model_fields, trains=optimization.max_steps != 0))


if __name__ == "__main__":
    with command_line.plain_errors():
        main()
