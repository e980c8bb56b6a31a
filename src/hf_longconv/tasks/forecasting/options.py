"""The flags of forecasting."""

import dataclasses
import warnings

from hf_longconv.common.options import described, listed, require
from hf_longconv.data.sources import SeriesSource


@dataclasses.dataclass
class Forecasting(SeriesSource):
    """The table, its splits, and the form of a batch's rows."""

    model_name_or_path: str | None = described(None, "a saved forecaster, to use or to start from")
    split_steps: list[int] = listed("steps for training, validation and testing; by default 70, 10 and 20 in a hundred")
    sample_series: bool | None = described(None, "a row holds one series and not all, so that a batch stays small")
    mirror_windows: bool = described(False, "also train on each window upside down, so that no drift is learnt")

    def __post_init__(self) -> None:
        fits = not self.split_steps or (len(self.split_steps) == 3 and min(self.split_steps) >= 0)
        require(self, "split_steps", fits, "three numbers, each at least 0")

    def check_files(self) -> None:
        """Looks for the columns that flags name too. Targets may also name the series of a long table."""
        from hf_longconv.data.series.csv_series import read_series

        super().check_files()
        if self.train_file and (self.time_column_name or self.id_column_names or self.target_column_names):
            with warnings.catch_warnings(action="ignore"):  # the run reads it again
                read_series(self, 0)
