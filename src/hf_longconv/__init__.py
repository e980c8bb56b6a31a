"""Long-convolution sequence models for Hugging Face Transformers. Importing this registers the Auto classes."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__all__ = [
    "ButterflyGPT2Config",
    "ButterflyGPT2ForSequenceClassification",
    "ButterflyGPT2LMHeadModel",
    "ButterflyGPT2Model",
    "LongConvConfig",
    "LongConvFMRIConfig",
    "LongConvFMRIForClassification",
    "LongConvFMRIForPreTraining",
    "LongConvFMRIModel",
    "LongConvFeatureExtractor",
    "LongConvForAudioClassification",
    "LongConvForAudioFrameClassification",
    "LongConvForCausalLM",
    "LongConvForForecasting",
    "LongConvForImageClassification",
    "LongConvForMaskedLM",
    "LongConvForSequenceClassification",
    "LongConvForTokenClassification",
    "LongConvForecastConfig",
    "LongConvImageConfig",
    "LongConvImageProcessor",
    "LongConvModel",
    "LongConvSignalConfig",
    "LongConvTrainer",
    "PixelSequenceImageProcessor",
    "Stream",
    "byte_tokenizer",
    "convert",
    "parameter_groups",
    "read_fasta",
    "use_fast_paths",
]

# Each name is imported on first use, so that loading a model does not import `Trainer`, and with it `datasets`.
_MODULES = {
    "byte_tokenizer": "data.byte_level",
    "convert": "convert",
    "Stream": "integration.stream",
    "read_fasta": "data.fasta",
    "parameter_groups": "transformers_trainer.parameter_groups",
    "LongConvTrainer": "transformers_trainer.trainer",
}

if TYPE_CHECKING:
    from hf_longconv import convert
    from hf_longconv.data.byte_level import byte_tokenizer
    from hf_longconv.data.fasta import read_fasta
    from hf_longconv.integration.auto import *  # noqa: F403
    from hf_longconv.integration.stream import Stream
    from hf_longconv.transformers_trainer.parameter_groups import parameter_groups
    from hf_longconv.transformers_trainer.trainer import LongConvTrainer


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name, 'integration.auto')}")
    return module if name == "convert" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _is_for_a_command() -> bool:
    """A command checks its flags and files before it imports torch. `sys.argv` is as here while `-m` finds a module."""
    is_main_module = sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in (__name__, f"-m{__name__}")
    return is_main_module or getattr(sys.modules.get("hf_longconv_launcher"), "has_started", False)


if not _is_for_a_command():
    importlib.import_module(f"{__name__}.integration.auto")
