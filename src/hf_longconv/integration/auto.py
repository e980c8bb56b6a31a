"""Imports every model, adds the package's bases and fast paths to it, and makes it known to the Auto classes."""

import functools
from typing import Any

import transformers

from hf_longconv.fast import overlay  # importing it lays the fast paths
from hf_longconv.fast.switch import use_fast_paths
from hf_longconv.hub.code import RenewsCode
from hf_longconv.hub.model import HubModel
from hf_longconv.hub.saved_config import config_beside_weights
from hf_longconv.integration import hyenadna
from hf_longconv.integration.configs import TidyConfig, warn_of_dead_taps
from hf_longconv.integration.lengthening import load_at_any_length
from hf_longconv.integration.opacus import OneSeriesARow, ReplayedConvolution
from hf_longconv.integration.vocabulary import PaddedVocabulary
from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.convolution_longconv import Convolution, LongConv
from hf_longconv.models.feature_extraction_longconv import LongConvFeatureExtractor
from hf_longconv.models.image_processing_longconv import LongConvImageProcessor, PixelSequenceImageProcessor
from hf_longconv.models.modeling_butterfly_gpt2 import (
    ButterflyGPT2Config,
    ButterflyGPT2ForSequenceClassification,
    ButterflyGPT2LMHeadModel,
    ButterflyGPT2Model,
    ButterflyGPT2PreTrainedModel,
)
from hf_longconv.models.modeling_longconv import (
    LongConvForCausalLM,
    LongConvForMaskedLM,
    LongConvForSequenceClassification,
    LongConvForTokenClassification,
    LongConvModel,
    LongConvPreTrainedModel,
)
from hf_longconv.models.modeling_longconv_fmri import (
    LongConvFMRIConfig,
    LongConvFMRIForClassification,
    LongConvFMRIForPreTraining,
    LongConvFMRIModel,
)
from hf_longconv.models.modeling_longconv_forecast import LongConvForecastConfig, LongConvForForecasting
from hf_longconv.models.modeling_longconv_image import LongConvForImageClassification, LongConvImageConfig
from hf_longconv.models.modeling_longconv_signal import (
    LongConvForAudioClassification,
    LongConvForAudioFrameClassification,
    LongConvSignalConfig,
)
from hf_longconv.transformers_internals import AutoImageProcessor
from hf_longconv.versions import ModelBase, replace_pipeline

_CONFIGS = (
    ButterflyGPT2Config,
    LongConvConfig,
    LongConvImageConfig,
    LongConvForecastConfig,
    LongConvFMRIConfig,
    LongConvSignalConfig,
)
_IMAGE_PROCESSORS = {LongConvConfig: PixelSequenceImageProcessor, LongConvImageConfig: LongConvImageProcessor}
_PIPELINES = {
    "audio-classification": "SignalClassificationPipeline",
    "image-classification": "FaithfulImageClassificationPipeline",
    "text-generation": "ContinuingTextGenerationPipeline",
}


class _MendsPipelines:
    def __new__(cls, *_: Any, **__: Any) -> Any:  # which also runs when a config is unpickled
        for task, name in _PIPELINES.items():  # `pipeline` reads the config before it picks its class
            replace_pipeline(task, f"hf_longconv.integration.pipelines.{name}")
        return super().__new__(cls)


class _LongConvAdditions(ModelBase):
    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a model as Transformers does, or HyenaDNA's. A longer `kernel_length` keeps the trained taps."""
        load = functools.partial(super().from_pretrained, pretrained_model_name_or_path, *args)
        saved = config_beside_weights(pretrained_model_name_or_path, kwargs)
        return load_at_any_length(functools.partial(hyenadna.load_any, load, saved, cls), saved, kwargs)

    def post_init(self) -> None:
        super().post_init()
        if not isinstance(self, LongConvModel):
            return
        if self.config.block_type == "hyena" and self.config.input_size is None:
            self.register_forward_pre_hook(hyenadna.warn_of_unknown_bases, with_kwargs=True)
        if conv := next((module for module in self.modules() if isinstance(module, LongConv)), None):
            warn_of_dead_taps(conv)


# The plain files must stand alone, so they cannot name these bases.
_ADDED_BASES: dict[type, tuple[type, ...]] = {
    LongConvConfig: (TidyConfig, RenewsCode, hyenadna.ReadsHyenaDNAConfig, _MendsPipelines),
    ButterflyGPT2Config: (TidyConfig, RenewsCode),
    LongConvImageProcessor: (RenewsCode,),
    LongConvFeatureExtractor: (RenewsCode,),
    LongConvPreTrainedModel: (_LongConvAdditions, HubModel),
    ButterflyGPT2PreTrainedModel: (HubModel,),
    LongConvForCausalLM: (PaddedVocabulary,),
    ButterflyGPT2LMHeadModel: (PaddedVocabulary,),
    LongConvForForecasting: (OneSeriesARow,),
    Convolution: (ReplayedConvolution,),
}


def _register() -> None:
    for plain, bases in _ADDED_BASES.items():
        plain.__bases__ = (*bases, *plain.__bases__)
    for config in _CONFIGS:
        transformers.AutoConfig.register(config.model_type, config)
        for auto_class, name in config.auto_classes.items():
            if auto_class != "AutoConfig":
                getattr(transformers, auto_class).register(config, globals()[name])
    for config, processor in _IMAGE_PROCESSORS.items():
        AutoImageProcessor.register(config, image_processor_classes={"pil": processor})
    transformers.AutoFeatureExtractor.register(LongConvSignalConfig, LongConvFeatureExtractor)
    hyenadna.register_hyenadna()


_register()
