import contextlib
import copy

import pytest
import torch
from transformers import DynamicCache, DynamicLayer

from hf_longconv import LongConvModel
from hf_longconv.models.compat_longconv import CACHE_NAME
from hf_longconv.models.mixers_longconv import Gated
from support.generation_checks import assert_cached_equals_uncached
from support.models import KERNEL_LENGTH, assert_close, tiny_model, tokens


@pytest.fixture(params=[[1], [0], []], ids=["hybrid", "attention-first", "attention-free"])
def model(request):
    with torch.no_grad():
        yield tiny_model(attention_layers=request.param)


def test_beams_through_several_tiles_and_epochs():
    assert_cached_equals_uncached(tiny_model(kernel_length=100), num_beams=2, max_new_tokens=140)


def test_cropping_takes_back_padding_too(model):
    ids, mask = tokens(2, 30), (torch.rand(2, 30) > 0.4).long()
    mask[:, -3:] = 1
    cache = model(ids[:, :20], attention_mask=mask[:, :20]).cache
    model(tokens(2, 1), attention_mask=torch.cat([mask[:, :20], mask[:, -1:]], 1), cache=cache)
    cache.crop(-10)
    cache.batch_repeat_interleave(2)
    cache.batch_select_indices(torch.tensor([1, 2]))
    assert cache.get_seq_length() == 11
    logits = model(ids[:, 11:], attention_mask=mask, cache=cache).logits
    assert_close(logits[:, -3:], model(ids, attention_mask=mask).logits[:, -3:])


def test_reordered_rows_are_cropped_by_their_own_padding(model):
    ids, mask = tokens(2, 14), torch.ones(2, 14, dtype=torch.long)
    mask[0, 7:10] = 0
    cache = model(ids[:, :12], attention_mask=mask[:, :12]).cache
    cache.reorder_cache(torch.tensor([1, 0]))
    cache.crop(-6)
    ids, mask = ids.flip(0), mask.flip(0)
    logits = model(ids[:, 6:], attention_mask=mask, cache=cache).logits
    assert_close(logits[:, -3:], model(ids, attention_mask=mask).logits[:, -3:])


def test_cropping_further_than_the_kernel_needs_recording(model):
    ids = tokens(1, 100)
    cache = model(ids).cache
    cache.crop(-KERNEL_LENGTH)
    assert_close(model(ids[:, -KERNEL_LENGTH:], cache=cache).logits, model(ids).logits[:, -KERNEL_LENGTH:])
    with pytest.raises(ValueError, match="activate_past_recording"):
        cache.crop(-60)
    cache = model(ids[:, :40]).cache
    cache.activate_past_recording()
    for token in tokens(60, 1, 1):
        model(token, cache=cache)
    cache.crop(-60)
    assert_close(model(ids[:, 40:], cache=cache).logits, model(ids).logits[:, 40:])


def test_a_prompts_cache_can_be_copied_and_reset(model):
    ids = tokens(1, 12)
    with torch.inference_mode():
        cache = model(ids[:, :10]).cache
    model(tokens(1, 1), cache=copy.deepcopy(cache))
    assert_close(model(ids[:, 10:11], cache=cache).logits, model(ids).logits[:, 10:11])
    cache.reset()
    if any(layer.get_seq_length() for layer in cache.layers if type(layer) is DynamicLayer):
        with pytest.raises(ValueError, match="different lengths"):  # Transformers 5.17 only zeroes attention's keys
            model(ids, cache=cache)
    else:
        assert_close(model(ids, cache=cache).logits, model(ids).logits)


@torch.no_grad()
def test_generate_goes_on_from_a_cache(model):
    ids, options = tokens(1, 9), {"max_new_tokens": 6, "output_logits": True, "return_dict_in_generate": True}
    actual = model.generate(ids, cache=(cache := model(ids[:, :8]).cache), **options)
    assert cache.get_seq_length() > 8
    assert_close(actual.logits, model.generate(ids, use_cache=False, **options).logits)


@torch.no_grad()
def test_a_warm_cache_keeps_nothing_made_from_an_old_kernel():
    model, ids = tiny_model(num_hidden_layers=1), tokens(1, 12)
    cache = model(ids[:, :11]).cache
    model.model.layers[0].mixer.value_conv.kernel.normal_(0, 0.25)  # no stored input depends on this one
    assert_close(model(ids[:, 11:], cache=cache).logits, model(ids).logits[:, 11:])


@pytest.mark.parametrize(("field", "value"), [("squash", 0.2), ("smooth_width", 2), ("smooth_domain", "frequency")])
@torch.no_grad()
def test_a_step_follows_a_change_of_the_regularisation(field, value):
    model, ids = tiny_model(num_hidden_layers=1, block_type="gated", smooth_width=1), tokens(1, 12)
    cache = model(ids[:, :10]).cache
    model(ids[:, 10:11], cache=cache)  # opens an epoch
    setattr(model.config, field, value)
    assert_close(model(ids[:, 11:], cache=cache).logits, model(ids).logits[:, 11:])


def test_the_old_name_of_the_cache_argument_is_not_swallowed(model):
    ids = tokens(1, 9)
    for module in (model, model.model):
        cache = module(ids[:, :8]).cache
        with pytest.warns(FutureWarning, match="`cache`") if CACHE_NAME == "cache" else contextlib.nullcontext():
            assert_close(module(ids[:, 8:], past_key_values=cache)[0], module(ids)[0][:, 8:])


def test_unfit_caches_are_refused():
    model, ids = tiny_model(), tokens(1, 4)
    with pytest.raises(ValueError, match="DynamicCache"):
        model.generate(ids, max_new_tokens=2, cache_implementation="static")
    with pytest.raises(ValueError, match="other layers"):
        model(ids, cache=tiny_model(attention_layers=[0])(ids).cache)
    with pytest.raises(ValueError, match="batch of 1"):
        model(tokens(2, 1), cache=model(ids).cache)
    with pytest.raises(ValueError, match="bidirectional"):
        tiny_model(LongConvModel, bidirectional=True)(ids, cache=DynamicCache())


def test_a_cache_that_a_refused_crop_left_uneven_is_refused():
    model = tiny_model(attention_layers=[0])
    cache = model(tokens(1, 100)).cache
    with pytest.raises(ValueError, match="cannot crop"):
        cache.crop(-40)
    with pytest.raises(ValueError, match="different lengths"):
        model(tokens(1, 1), cache=cache)


@pytest.mark.parametrize("edit", ["copied mixer", "new mixer", "removed block"])
def test_a_model_whose_blocks_were_edited_decodes_rightly(edit):
    model = tiny_model(block_type="gated")
    blocks = model.model.layers
    if edit == "removed block":
        del blocks[0]
        model.config.num_hidden_layers -= 1
    else:
        blocks[2].mixer = copy.deepcopy(blocks[1].mixer) if edit == "copied mixer" else Gated(model.config).eval()
    assert_cached_equals_uncached(model, max_new_tokens=5)
