"""Long-convolution sequence models for Hugging Face Transformers. Importing this registers the Auto classes."""

from hf_longconv import convert
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.data.fasta import read_fasta
from hf_longconv.models import auto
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
from hf_longconv.trainer.parameter_groups import parameter_groups
from hf_longconv.trainer.trainer import LongConvTrainer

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
    "LongConvTrainer",
    "PixelSequenceImageProcessor",
    "byte_tokenizer",
    "convert",
    "parameter_groups",
    "read_fasta",
]

auto.register(ButterflyGPT2Config, globals())
auto.register(LongConvConfig, globals(), PixelSequenceImageProcessor)
auto.register(LongConvImageConfig, globals(), LongConvImageProcessor)
auto.register(LongConvForecastConfig, globals())
auto.register(LongConvFMRIConfig, globals())
auto.register_pipelines()
register_hyenadna()
