import functools

import peft
import pytest
import torch
from transformers import AutoModelForCausalLM

from hf_longconv import parameter_groups
from support.generation_checks import GenerationChecks
from support.model_checks import ModelChecks, with_lora
from support.models import assert_close, gradients, tiny_model, tokens


class TestHybrid(ModelChecks, GenerationChecks):
    auto_class = "AutoModelForCausalLM"

    @pytest.fixture
    def make_model(self):
        return functools.partial(tiny_model, smooth_width=1, squash=0.01)

    @pytest.fixture
    def model(self, make_model):
        return make_model()


def test_lora_can_train_the_kernels_too(tmp_path):
    model, ids = tiny_model(), tokens(2, 12)
    model.save_pretrained(tmp_path / "base")
    kernel = model.model.layers[0].mixer.key_conv.kernel.clone()
    adapted = with_lora(model, ["q_proj"], modules_to_save=["key_conv", "value_conv"], task_type="CAUSAL_LM")
    groups = parameter_groups(adapted, weight_decay=0, kernel_learning_rate=0.5)
    assert len(groups[-1]["params"]) == 4
    gradients(adapted, input_ids=ids, labels=ids)
    torch.optim.SGD(groups, 0.1).step()
    adapted.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    loaded = peft.PeftModel.from_pretrained(
        AutoModelForCausalLM.from_pretrained(tmp_path / "base"), tmp_path / "adapter"
    )
    options = {"input_ids": ids, "max_new_tokens": 20}
    assert torch.equal(loaded.generate(**options), adapted.generate(**options, use_cache=False))
    merged = loaded.merge_and_unload()
    assert not torch.allclose(merged.model.layers[0].mixer.key_conv.kernel, kernel, atol=1e-3)
    assert_close(merged(ids).logits, adapted(ids).logits)
