"""Makes the models known to Transformers' Auto classes."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from hf_longconv.models.longconv.causal_lm import LongConvForCausalLM
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.modeling import LongConvModel


def register() -> None:
    AutoConfig.register(LongConvConfig.model_type, LongConvConfig)
    AutoModel.register(LongConvConfig, LongConvModel)
    AutoModelForCausalLM.register(LongConvConfig, LongConvForCausalLM)
    # `Trainer` shifts the labels for label smoothing only if it finds the class in this table.
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[LongConvConfig.model_type] = LongConvForCausalLM.__name__
