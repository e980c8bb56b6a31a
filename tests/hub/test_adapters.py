"""A saved adapter and its base checkpoint are the whole model, whatever the checkpoint lacked."""

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForSequenceClassification

from hf_longconv import LongConvFMRIConfig, LongConvFMRIForPreTraining, LongConvModel
from support.models import assert_close, randomized, tiny_model, tokens

LABELS = {"labels": torch.tensor([0, 1])}
CASES = {
    "pair head": ({}, {"pair_head": True}),
    "future kernels": ({}, {"bidirectional": True}),
    "Hyena's future": ({"block_type": "hyena"}, {"bidirectional": True}),
    "BatchNorm": ({"block_type": "s4", "norm_type": "batch"}, {"bidirectional": True}),
}


def pairs():
    mask = torch.arange(12) < torch.tensor([[12], [9]])
    return {"input_ids": tokens(2, 12), "attention_mask": mask, "token_type_ids": torch.arange(12).expand(2, -1) // 6}


def trained(model, batch):
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(2):
        model.train()(**batch, **LABELS).loss.backward()
        optimizer.step()
    return model.eval()


@pytest.mark.parametrize("targets", [["out_proj"], "all-linear"])
@pytest.mark.parametrize("case", CASES)
def test_fresh_layers_are_trained_and_saved(tmp_path, case, targets):
    saved, overrides = CASES[case]
    tiny_model(LongConvModel, **saved).save_pretrained(tmp_path / "base")

    def load():
        return AutoModelForSequenceClassification.from_pretrained(tmp_path / "base", **overrides)

    tuned = trained(get_peft_model(load(), LoraConfig(task_type="SEQ_CLS", target_modules=targets)), batch := pairs())
    tuned.save_pretrained(tmp_path / "adapter")
    again = PeftModel.from_pretrained(load(), tmp_path / "adapter").eval()
    assert_close(again(**batch).logits, tuned(**batch).logits)
    assert_close(again.merge_and_unload()(**batch).logits, tuned(**batch).logits)


def test_transformers_own_route_saves_a_fresh_head_of_any_name(tmp_path):
    config = LongConvFMRIConfig(input_size=3, hidden_size=8, num_hidden_layers=1)
    randomized(LongConvFMRIForPreTraining(config)).save_pretrained(tmp_path / "base")
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path / "base")
    model.add_adapter(LoraConfig(target_modules=["out_proj"]))
    batch = {"input_values": torch.randn(2, 9, 3), "sampling_interval": 2.0}
    trained(model, batch).save_pretrained(tmp_path / "adapter")
    again = AutoModelForSequenceClassification.from_pretrained(tmp_path / "adapter")
    assert_close(again(**batch).logits, model(**batch).logits)


@pytest.mark.parametrize("is_trainable", [False, True])
def test_an_adapter_that_was_saved_without_them_still_loads(tmp_path, is_trainable):
    tiny_model(LongConvModel).save_pretrained(tmp_path / "base")
    lora = LoraConfig(task_type="SEQ_CLS", target_modules=["out_proj"], init_lora_weights=False)
    saved = get_peft_model(AutoModelForSequenceClassification.from_pretrained(tmp_path / "base"), lora)
    saved.save_pretrained(tmp_path / "adapter")
    base = AutoModelForSequenceClassification.from_pretrained(tmp_path / "base", pair_head=True)
    loaded = PeftModel.from_pretrained(base, tmp_path / "adapter", is_trainable=is_trainable).state_dict()
    assert_close(
        {name: loaded[name] for name in saved.state_dict() if "lora" in name},
        {name: x for name, x in saved.state_dict().items() if "lora" in name},
    )
