"""Train a forecaster on ETTh1 or on your own CSV file, score it, and forecast past the file's end."""

from collections.abc import Sequence
from typing import Any

from hf_longconv.training.forecasting import Forecasting, forecasting_task

from hf_longconv import LongConvForecastConfig
from hf_longconv.training import command_line
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    data, optimization, housekeeping, model_fields = command_line.parse(
        __doc__, [Forecasting, Optimization, Housekeeping], [LongConvForecastConfig], argv
    )
    loop = Loop(optimization, housekeeping)
    return loop.run(forecasting_task(data, model_fields, trains=optimization.max_steps != 0))


if __name__ == "__main__":
    with command_line.plain_errors():
        main()
