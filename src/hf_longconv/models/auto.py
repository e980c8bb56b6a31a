"""Imports every model, and makes it known to Transformers' Auto classes and pipelines."""

import transformers

from hf_longconv.models.butterfly_gpt2.configuration import ButterflyGPT2Config
from hf_longconv.models.butterfly_gpt2.modeling import (
    ButterflyGPT2ForSequenceClassification,
    ButterflyGPT2LMHeadModel,
    ButterflyGPT2Model,
)
from hf_longconv.models.fmri.configuration import LongConvFMRIConfig
from hf_longconv.models.fmri.modeling import (
    LongConvFMRIForClassification,
    LongConvFMRIForPreTraining,
    LongConvFMRIModel,
)
from hf_longconv.models.forecasting.configuration import LongConvForecastConfig
from hf_longconv.models.forecasting.modeling import LongConvForForecasting
from hf_longconv.models.hyenadna.auto import register_hyenadna
from hf_longconv.models.image.configuration import LongConvImageConfig
from hf_longconv.models.image.modeling import LongConvForImageClassification
from hf_longconv.models.image.processing import LongConvImageProcessor, PixelSequenceImageProcessor
from hf_longconv.models.longconv.causal_lm import LongConvForCausalLM
from hf_longconv.models.longconv.classification import LongConvForSequenceClassification, LongConvForTokenClassification
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.masked_lm import LongConvForMaskedLM
from hf_longconv.models.longconv.modeling import LongConvModel
from hf_longconv.models.signal.configuration import LongConvSignalConfig
from hf_longconv.models.signal.modeling import LongConvForAudioClassification
from hf_longconv.models.signal.processing import LongConvFeatureExtractor
from hf_longconv.transformers_internals import AutoImageProcessor
from hf_longconv.versions import replace_pipeline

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


def _register() -> None:
    for config in _CONFIGS:
        transformers.AutoConfig.register(config.model_type, config)
        for auto_class, name in config.auto_classes.items():
            if auto_class != "AutoConfig":
                getattr(transformers, auto_class).register(config, globals()[name])
    for config, processor in _IMAGE_PROCESSORS.items():
        AutoImageProcessor.register(config, image_processor_classes={"pil": processor})
    transformers.AutoFeatureExtractor.register(LongConvSignalConfig, LongConvFeatureExtractor)
    for task, name in _PIPELINES.items():
        replace_pipeline(task, f"hf_longconv.models.pipelines.{name}")
    register_hyenadna()


_register()
