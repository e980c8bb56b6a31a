"""Imports every private name of Transformers that this package uses. If one is gone, the error says what to do."""

# ruff: noqa: F401  (the imports are for other modules)
import contextlib
from collections.abc import Iterator
from typing import Any

import transformers

_TRIED = "5.27.1"


@contextlib.contextmanager
def _advising() -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"hf-longconv does not work with transformers {transformers.__version__}: {error}. "
            f"Upgrade hf-longconv, or run `pip install transformers=={_TRIED}`."
        ) from error


with _advising():
    from transformers.cache_utils import STATIC_LAYER_TYPE_MAPPING
    from transformers.convert_slow_tokenizer import bytes_to_unicode
    from transformers.core_model_loading import WeightRenaming

    # Transformers 5.17 gives out the public name only if torchvision is installed, which our processors do not need.
    from transformers.models.auto.image_processing_auto import AutoImageProcessor
    from transformers.utils import cached_file

    # Were one of these renamed, our override of it would silently never run.
    _OVERRIDDEN = (
        transformers.GenerationMixin._prepare_generation_config,
        transformers.PreTrainedConfig._get_files_timestamps,
        transformers.PreTrainedConfig._remove_keys_not_serialized,
        transformers.PreTrainedModel._upload_modified_files,
    )


def trainer_internals() -> tuple[Any, Any]:
    """Returns `TrainingSummary` and `is_optimizer_factory`. They are imported late, as `Trainer` is slow to import."""
    with _advising():
        from transformers.modelcard import TrainingSummary
        from transformers.trainer_optimizer import is_optimizer_factory

        _ = transformers.Trainer._push_from_checkpoint
    return TrainingSummary, is_optimizer_factory
