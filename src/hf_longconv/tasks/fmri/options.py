"""The flags of the fMRI task."""

import dataclasses
import math
from typing import Literal

from hf_longconv.common.options import described, require
from hf_longconv.data.sources import RunSource


@dataclasses.dataclass(kw_only=True)
class FMRI(RunSource):
    """The runs, and which of the two stages to train."""

    stage: Literal["upstream", "downstream"] = described("upstream", "predict the next time point, or label events")
    model_name_or_path: str | None = described(None, "a saved model to start from, such as the upstream one")
    event_seconds: float = described(16.0, "read after an event's onset, or its duration if that is longer")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "event_seconds", 0 < self.event_seconds < math.inf, "above 0")
