"""Imports every model, and makes it known to Transformers' Auto classes and pipelines."""

import transformers
from transformers.pipelines import PIPELINE_REGISTRY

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
        transformers.AutoImageProcessor.register(config, image_processor_classes={"pil": processor})
    transformers.AutoFeatureExtractor.register(LongConvSignalConfig, LongConvFeatureExtractor)
    for name, class_name in _PIPELINES.items():  # by name, so that they are imported only when they are used
        task = PIPELINE_REGISTRY.supported_tasks[name]
        if str(task["impl"]).startswith("transformers."):  # another library's choice stays
            task["impl"] = f"hf_longconv.models.pipelines.{class_name}"
    register_hyenadna()


_register()
