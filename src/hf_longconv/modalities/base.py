"""The base class of the kinds of input, such as texts and images."""

import abc
import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterator
from pathlib import Path
from typing import Any, ClassVar

from hf_longconv.modalities.reader import Reader
from hf_longconv.modalities.recipes import small_recipe
from hf_longconv.training.recipes import Recipe

Tensors = dict[str, Any]  # a model's arguments


@dataclasses.dataclass(kw_only=True)
class NoFlags:
    """The flags of a modality that has none."""


class Modality(abc.ABC):
    """A kind of input: its flags, and how the examples that its `reader` finds become a model's arguments.

    A subclass's module is imported before the flags are checked, so it imports torch and Transformers only in methods.

    Args:
        options: The command's flags, among which are this modality's own.
    """

    reader_class: ClassVar[type[Reader]]
    input_names: ClassVar[Collection[str]]  # the `main_input_name` of the models that read it
    reading_flags: ClassVar[type] = NoFlags  # a dataclass of the flags of `predict` and `embed`
    training_flags: ClassVar[type] = NoFlags  # a dataclass of the flags of `train`
    recorded_flags: ClassVar[Collection[str]] = ()  # flags that go into the results, and that a resumed run must keep
    # By `--model_type`, the public names of the config and the classifier. The first is the default.
    models: ClassVar[dict[str, tuple[str, str]]] = {"longconv": ("LongConvConfig", "LongConvForSequenceClassification")}
    clue_name: ClassVar[str | None] = None  # names the trivial baseline that guesses from `clue`, if there is one

    def __init__(self, options: Any) -> None:
        self.options, self.reader = options, self.reader_class(options)

    @classmethod
    def suits(cls, model: Any) -> bool:
        """Whether a saved model reads this kind of input."""
        return model.main_input_name in cls.input_names

    # Training

    def describe_inputs(self, processor: Any, rows: Any) -> str:
        """A sentence on the size of the training `rows` as the model reads them, if there is anything to say."""
        return ""

    def check_options(self) -> None:  # noqa: B027
        """Raises if a flag is wrong in a way that shows without the data, which can take minutes to read."""

    def check_split(self, rows: Any, name: str) -> None:  # noqa: B027
        """Raises if the rows of the split `name` cannot be trained on."""

    @abc.abstractmethod
    def make_processor(self, splits: dict[str, Any], model_type: str, edition: int) -> Any:
        """Makes the tokenizer or processor of a run, which is saved with the model.

        `edition` is the version of data preparation that the run began with: see `EDITION` in `training/task.py`.
        """

    def renew_processor(self, processor: Any, rows: Any) -> list[str]:
        """Fits a saved model's processor to new training `rows`, where it must. Returns what it keeps, in words."""
        return ["its processor"]

    @abc.abstractmethod
    def config_fields(self, processor: Any, model_type: str) -> dict[str, Any]:
        """The fields of a fresh model's config that follow from the processor. The user's flags win."""

    def load_model(self, load: Callable[[dict[str, Any]], Any], fields: dict[str, Any]) -> Any:
        """Loads the model that a run starts from. `load` takes the `fields` of its config that are to change."""
        return load(fields)

    def fit_fresh_model(self, model: Any, processor: Any, rows: Any) -> None:  # noqa: B027
        """Sets whatever in a fresh model follows from the training `rows`."""

    def adapt(self, processor: Any, config: Any, splits: dict[str, Any]) -> dict[str, Any]:
        """Fits the processor to the model that was built. Returns facts that a resumed run must share."""
        return {}

    @abc.abstractmethod
    def batch(self, processor: Any, contents: list[Any]) -> Tensors:
        """The model's arguments for some examples."""

    def augment(self, batch: Tensors) -> Tensors:
        """Changes a batch at random, in training only. The batch is still on the CPU."""
        return batch

    def views(self, batch: Tensors) -> list[Tensors]:
        """The forms of a batch whose results are averaged in evaluation, `predict` and `embed`."""
        return [batch]

    def clue(self, content: Any) -> Hashable:
        """What is plain at a glance in an example, and yet tells most about its class: see `clue_name`."""
        return None

    def default_recipe(self, rows: Any, fields: dict[str, Any]) -> Recipe:
        """The flags that suit the training `rows`. `fields` are those of the config that the user has set."""
        return small_recipe(len(rows))

    # Applying a saved model

    @abc.abstractmethod
    def encode_file(self, model: Any, source: str, path: Path) -> Iterator[tuple[dict[str, Any], Tensors]]:
        """Reads `path` for `model`, which was saved as `source`.

        Yields each example's columns for the output, and the model's arguments with no axis for the batch.
        """

    def body_inputs(self, model: Any, batch: Tensors) -> Tensors:
        """The arguments for the model's body, which `embed` calls without the head."""
        return batch
