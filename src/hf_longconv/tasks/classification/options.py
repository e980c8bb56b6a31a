"""The flags of classification: its own, and those of every modality."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

from hf_longconv.common.options import described, require, require_positive
from hf_longconv.data.sources import Encoded, SplitsOrHub
from hf_longconv.data.splits import given_files
from hf_longconv.data.walking import is_archive
from hf_longconv.modalities import MODALITIES
from hf_longconv.modalities.base import Modality

_MODEL_TYPES = [*dict.fromkeys(name for kind in MODALITIES.values() for name in kind.models), None]
_Problem = Literal["single_label_classification", "multi_label_classification", "regression"]


def _of_all_modalities(attribute: str) -> Any:
    """A dataclass with the fields of every modality's flags, and their checks."""
    kinds = tuple(dict.fromkeys(getattr(kind, attribute) for kind in MODALITIES.values()))

    def check(self: Any) -> None:
        """Runs the `__post_init__` of each modality's flags that has one."""
        for kind in kinds:
            getattr(kind, "__post_init__", bool)(self)

    bases = tuple(kind for kind in kinds[::-1] if not any(kind in other.__mro__[1:] for other in kinds))
    return dataclasses.make_dataclass(attribute, [], bases=bases, namespace={"check_modalities": check})


_ReadingFlags, _TrainingFlags = map(_of_all_modalities, ("reading_flags", "training_flags"))


@dataclasses.dataclass(kw_only=True)
class Reading(_ReadingFlags, Encoded):  # type: ignore[misc, valid-type]
    """How `predict` and `embed` read a file of examples."""

    batch_tokens: int = described(16384, "tokens, samples or pixels in one pass, padding included")

    def __post_init__(self) -> None:
        self.check_modalities()
        require_positive(self, "batch_tokens")


@dataclasses.dataclass(kw_only=True)
class Classification(_TrainingFlags, SplitsOrHub):  # type: ignore[misc, valid-type]
    """The data and the model of a classifier's run."""

    task: str = described("text", "the kind of input, which `train` recognises if it can", choices=list(MODALITIES))
    label_column_name: str = described("label", "the column of labels: numbers, names, or lists of them")
    model_name_or_path: str | None = described(None, "a saved model to start from, with any head")
    new_head: bool = described(False, "replace that model's head, even if it knows all of the data's classes")
    uncut: bool = described(False, "read whole texts or signals, though that model was trained on cut ones")
    model_type: str | None = described(None, "longconv_image reads images in two dimensions", choices=_MODEL_TYPES)
    problem_type: _Problem | None = described(
        None, "by default told from the labels; texts and images need `regression`"
    )
    class_weights: Literal["balanced"] | None = described(None, "makes all classes count alike in the loss")
    label_smoothing_factor: float = described(0.0, "the share of a row's target that is spread over all classes")
    max_train_samples: int | None = described(None, "train on a seeded sample of so many rows")
    max_eval_samples: int | None = described(None, "score a seeded sample of so many validation rows, and test rows")

    def __post_init__(self) -> None:
        self.check_modalities()
        require_positive(self, "max_train_samples", "max_eval_samples")
        require(self, "label_smoothing_factor", 0 <= self.label_smoothing_factor < 1, "at least 0 and below 1")
        for name in ("new_head", "uncut") if self.model_name_or_path is None else ():
            require(self, name, not getattr(self, name), "left out without --model_name_or_path")
        if self.problem_type == "regression":
            require(self, "class_weights", not self.class_weights, "left out in regression")
        applicable = {field.name for field in dataclasses.fields(MODALITIES[self.task].training_flags)}
        for field in dataclasses.fields(_TrainingFlags):
            if field.name not in applicable and not getattr(_TrainingFlags, field.name, None):
                require(self, field.name, not getattr(self, field.name), f"left out with --task {self.task}")

    def modality(self) -> Modality:
        """The kind of input, set up with these flags."""
        return MODALITIES[self.task](self)

    def check_files(self) -> None:
        """Reads the first row of each file too, which shows a wrong column, and finds the LRA release's files."""
        super().check_files()
        reader = self.modality().reader
        if self.data_dir and not reader.comes_as_files:
            reader.find_release(Path(self.data_dir))
        for split, path in given_files(self).items() if reader.comes_as_files else ():
            if path.is_file() and not is_archive(path):
                next(reader.read_split(path, split), None)
