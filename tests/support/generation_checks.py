"""What every causal language model must do. A test class inherits these, and gives `make_model` and `model`."""

import pytest
import torch
from transformers import DataCollatorWithFlattening, DynamicCache, TextStreamer, pipeline

from hf_longconv import use_fast_paths
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.models.compat_longconv import CACHE_NAME
from support.model_checks import with_lora
from support.models import KERNEL_LENGTH, assert_close, gradients, tokens
from support.numerics import relative_error

FAR = 3 * KERNEL_LENGTH + 2


def generate(model, ids, **options):
    """The tokens, and the logits of each step."""
    torch.manual_seed(1)
    options = {"max_new_tokens": FAR, "output_logits": True, "return_dict_in_generate": True} | options
    output = model.generate(input_ids=ids, **options)
    return output.sequences, torch.stack(output.logits)


def assert_same_generation(actual, expected):
    assert torch.equal(actual[0], expected[0])
    assert_close(actual[1], expected[1])


def assert_cached_equals_uncached(model, **options):
    ids, mask = tokens(2, 6), torch.tensor([[1] * 6, [0, 0, 0, 1, 1, 1]])
    results = [generate(model, ids, attention_mask=mask, use_cache=use_cache, **options) for use_cache in (True, False)]
    assert_same_generation(*results)


class GenerationChecks:
    exits_early = True

    @pytest.mark.parametrize(
        "options",
        [{}, {"do_sample": True, "num_return_sequences": 2}, {"num_beams": 3, "num_return_sequences": 2}],
        ids=["greedy", "sampling", "beams"],
    )
    def test_cached_equals_uncached_with_left_padding(self, model, options):
        assert_cached_equals_uncached(model, **options)

    @pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}], ids=["beams", "lookup"])
    def test_the_plain_cache_decodes_alike(self, model, options):
        ids, options = tokens(1, 4).repeat(1, 3), options | {"max_new_tokens": 8}
        expected = generate(model, ids, **options)
        with use_fast_paths(False):
            assert_same_generation(generate(model, ids, **options), expected)

    def test_cached_equals_uncached_after_updates_and_with_lora(self, model):
        ids = tokens(2, 12)
        assert_cached_equals_uncached(model, max_new_tokens=5)
        gradients(model, input_ids=ids, labels=ids)
        torch.optim.Adam(model.parameters(), 0.05).step()
        assert_cached_equals_uncached(model, max_new_tokens=5)
        adapted = with_lora(model, self.lora_targets, task_type="CAUSAL_LM")
        assert_cached_equals_uncached(adapted, max_new_tokens=5)
        assert_cached_equals_uncached(adapted.merge_and_unload(), max_new_tokens=5)

    @pytest.mark.parametrize("method", ["assistant", "prompt lookup", "early exit", "chunked prefill", "own cache"])
    def test_other_ways_to_decode_give_the_greedy_result(self, model, make_model, method):
        if method == "early exit" and not self.exits_early:
            pytest.skip("this model always runs all its layers")
        ids = tokens(1, 5).repeat(1, 8)
        assistant = make_model()
        assistant.generation_config.update(num_assistant_tokens=25, assistant_confidence_threshold=0)
        options = {
            "assistant": {"assistant_model": assistant, "max_new_tokens": 12},
            "prompt lookup": {"prompt_lookup_num_tokens": 20},
            "early exit": {"assistant_early_exit": 2},
            "chunked prefill": {"prefill_chunk_size": 7},
            "own cache": {CACHE_NAME: DynamicCache()},
        }[method]
        expected = generate(model, ids, use_cache=False, max_new_tokens=options.get("max_new_tokens", FAR))
        assert_same_generation(generate(model, ids, **options), expected)

    def test_a_padded_prompt_continues_as_it_does_alone(self, model):
        ids, mask = tokens(2, 12), torch.tensor([[1] * 12, [0] * 11 + [1]])
        sequences, logits = generate(model, ids, attention_mask=mask, prefill_chunk_size=5)
        assert_same_generation((sequences[1:, 11:], logits[:, 1:]), generate(model, ids[1:, 11:]))

    @pytest.mark.parametrize("chunks", [[1] * 20, [1, 19], [7, 1, 1, 9, 2]])
    @pytest.mark.parametrize("with_grad", [False, True])
    def test_any_split_into_chunks_equals_one_pass(self, model, chunks, with_grad):
        ids, cache, logits = tokens(2, 20), None, []
        with torch.set_grad_enabled(with_grad):
            for chunk in ids.split(chunks, dim=1):
                output = model(chunk, **{CACHE_NAME: cache})
                cache = output[CACHE_NAME]
                logits.append(output.logits)
        assert_close(torch.cat(logits, dim=1), model(ids, use_cache=False).logits)

    def test_generates_offloaded_and_in_bfloat16(self, model, tmp_path):
        ids = tokens(1, 6)
        offloaded = self.load_offloaded(model, tmp_path)
        assert_same_generation(generate(offloaded, ids, max_new_tokens=4), generate(model, ids, max_new_tokens=4))
        sequences, logits = generate(self.load(tmp_path, dtype=torch.bfloat16), ids)
        assert relative_error(logits[:, 0], model(sequences).logits[0, 5:-1]) < 0.1

    def test_packed_documents_give_what_they_give_apart(self, model):
        documents = [tokens(length) for length in (5, 1, 1, 37, 9, 8)]
        batch = DataCollatorWithFlattening()([{"input_ids": document} for document in documents])
        apart = torch.cat([model(document[None]).logits for document in documents], 1)
        assert_close(model(**batch, use_cache=False).logits, apart)
        expected = torch.autograd.grad(model.loss_function(apart, batch["labels"], apart.shape[2]), model.parameters())
        actual = gradients(model, **batch, use_cache=False)
        assert relative_error(actual, torch.cat([gradient.flatten() for gradient in expected])) < 1e-5

    def test_pipelines_give_the_same_in_a_batch(self, make_model, tmp_path):
        texts, tokenizer = ["A", "Long convolutions", "Fünf"], byte_tokenizer()
        make_model(vocab_size=len(tokenizer), pad_token_id=tokenizer.pad_token_id).save_pretrained(tmp_path)
        tokenizer.save_pretrained(tmp_path)
        writer, options = pipeline("text-generation", tmp_path), {"max_new_tokens": 8, "do_sample": False}
        assert writer(texts, batch_size=3, **options) == [writer(text, **options) for text in texts]
        extractor = pipeline("feature-extraction", tmp_path, return_tensors=True)
        for text, batched in zip(texts, extractor(texts, batch_size=3), strict=True):
            assert_close(batched[:, : len(text.encode())], extractor(text))

    def test_streams_the_text_that_it_returns(self, make_model, capsys):
        tokenizer = byte_tokenizer()
        model, inputs = make_model(vocab_size=128), tokenizer("Long ", return_tensors="pt")
        (sequence,) = model.generate(**inputs, max_new_tokens=20, streamer=TextStreamer(tokenizer))
        assert capsys.readouterr().out == tokenizer.decode(sequence) + "\n"
