import pytest
import torch
from transformers import StaticCache

from support.models import KERNEL_LENGTH, assert_close, tiny_model, tokens


@pytest.fixture(params=[[1], [0], []], ids=["hybrid", "attention-first", "attention-free"])
def model(request):
    return tiny_model(attention_layers=request.param)


@pytest.mark.parametrize(
    "options",
    [{}, {"do_sample": True, "num_return_sequences": 2}, {"num_beams": 3}],
    ids=["greedy", "sampling", "beams"],
)
def test_cached_equals_uncached_far_past_the_kernel(model, options):
    ids = tokens(2, 6)
    mask = torch.tensor([[1] * 6, [0, 0, 0, 1, 1, 1]])
    options |= {"max_new_tokens": 3 * KERNEL_LENGTH, "output_logits": True, "return_dict_in_generate": True}
    results = []
    for use_cache in (True, False):
        torch.manual_seed(1)
        results.append(model.generate(ids, attention_mask=mask, use_cache=use_cache, **options))
    assert torch.equal(results[0].sequences, results[1].sequences)
    assert_close(torch.stack(results[0].logits), torch.stack(results[1].logits))


@pytest.mark.parametrize("chunks", [[1] * 20, [1, 19], [7, 1, 1, 9, 2]])
def test_any_split_into_chunks_equals_one_pass(model, chunks):
    ids, cache, logits = tokens(2, 20), None, []
    for chunk in ids.split(chunks, dim=1):
        output = model(chunk, cache=cache)
        cache = output.cache
        logits.append(output.logits)
    assert_close(torch.cat(logits, dim=1), model(ids, use_cache=False).logits)


def test_the_old_name_of_the_cache_argument_is_not_swallowed(model):
    ids = tokens(1, 9)
    for module in (model, model.model):
        cache = module(ids[:, :8]).cache
        with pytest.warns(FutureWarning, match="`cache`"):
            assert_close(module(ids[:, 8:], past_key_values=cache)[0], module(ids)[0][:, 8:])


def test_static_cache_is_refused(model):
    with pytest.raises(ValueError, match="DynamicCache"):
        model(tokens(1, 4), cache=StaticCache(model.config, max_cache_len=16))
