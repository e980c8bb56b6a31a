import pytest
import torch
from torch.nn import functional
from transformers import AttentionInterface, DynamicCache
from transformers.models.gpt2.modeling_gpt2 import eager_attention_forward

from flashbutterfly import BackendUnavailableError
from hf_longconv import LongConvForCausalLM, LongConvModel
from hf_longconv.versions import enable_activation_checkpointing
from support.models import KERNEL_LENGTH, assert_close, gradients, tiny_config, tiny_model, tokens
from support.numerics import relative_error


def test_fresh_weights_follow_gpt2_and_the_paper():
    model = LongConvForCausalLM(tiny_config(hidden_size=128, num_hidden_layers=2, kernel_init="random"))
    for block in model.model.layers:
        assert block.mixer.q_proj.weight.std().item() == pytest.approx(0.02, rel=0.05)
        assert block.mixer.out_proj.weight.std().item() == pytest.approx(0.01, rel=0.05)
        assert block.mlp.down_proj.weight.std().item() == pytest.approx(0.01, rel=0.05)
    assert model.model.layers[0].mixer.key_conv.kernel.std().item() == pytest.approx(0.002, rel=0.1)
    assert model.model.layers[0].mixer.key_conv.skip.std().item() == pytest.approx(1, rel=0.25)


def test_loss_is_the_next_token_cross_entropy():
    model, ids = tiny_model(), tokens(2, 9)
    labels = ids.index_fill(1, torch.tensor([3, 4]), -100)
    output = model(ids, labels=labels)
    assert_close(output.loss, functional.cross_entropy(output.logits[:, :-1].mT, labels[:, 1:]))


@pytest.mark.parametrize("backend", ["auto", "direct"])
@pytest.mark.parametrize("length", [1, 5, 3 * KERNEL_LENGTH + 1])
def test_backends_agree_with_float64_on_the_whole_model(backend, length):
    model, ids = tiny_model(conv_backend=backend), tokens(2, length + 1)
    actual = gradients(model, input_ids=ids, labels=ids)
    model.config.conv_backend = "torch"
    assert relative_error(actual, gradients(model.double(), input_ids=ids, labels=ids)) < 1e-5


def test_backend_of_the_config_reaches_the_operator():
    model = tiny_model().double()
    model.config.conv_backend = "cpu"
    with pytest.raises(BackendUnavailableError):
        model(tokens(1, 4))


@pytest.mark.parametrize("smooth_domain", ["time", "frequency"])
def test_stays_causal_after_training(smooth_domain):
    model, ids = tiny_model(smooth_width=1, smooth_domain=smooth_domain, kernel_dropout=0.1).train(), tokens(4, 40)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(10):
        gradients(model, input_ids=ids, labels=ids)
        optimizer.step()
    other_ending = torch.cat([ids[:, :25], tokens(4, 15)], dim=1)
    assert_close(model.eval()(other_ending).logits[:, :25], model(ids).logits[:, :25])
    model.config.conv_backend = "direct"
    assert torch.equal(model(other_ending).logits[:, :25], model(ids).logits[:, :25])


def test_an_input_longer_than_the_kernel_is_a_sliding_window():
    model, ids = tiny_model(num_hidden_layers=1), tokens(1, 100)
    reach = 2 * (KERNEL_LENGTH - 1) + 1  # two convolutions in a row
    last = model(ids).logits[:, -1]
    assert_close(model(ids[:, -reach:]).logits[:, -1], last)
    assert not torch.allclose(model(ids[:, 1 - reach :]).logits[:, -1], last, atol=1e-4)


@pytest.mark.parametrize("attention_layers", [[], [0]])
def test_bidirectional_body_sees_later_tokens(attention_layers):
    model = tiny_model(LongConvModel, bidirectional=True, num_hidden_layers=1, attention_layers=attention_layers)
    first, second = model(torch.tensor([[1, 2, 3], [1, 2, 4]])).last_hidden_state[:, 0]
    assert not torch.allclose(first, second, atol=1e-3)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize(
    "rows", [["0001111111", "1111111111"], ["1111110000", "0011111000"], ["1100110101", "0000000001", "0000000000"]]
)
def test_a_padded_row_gives_what_it_gives_alone(attention, bidirectional, rows):
    model = tiny_model(LongConvModel, bidirectional=bidirectional, attn_implementation=attention)
    mask = torch.tensor([list(map(int, row)) for row in rows])
    ids = tokens(*mask.shape)
    padded = model(ids, attention_mask=mask).last_hidden_state
    assert padded.isfinite().all()
    for row, real in enumerate(mask.bool()):
        if real.any():
            assert_close(padded[row, real], model(ids[None, row, real]).last_hidden_state[0])


def test_embeddings_hidden_states_attentions_and_tuples():
    model, ids = tiny_model(attn_implementation="eager"), tokens(2, 7)
    embeddings = model.get_input_embeddings()(ids)
    output = model(inputs_embeds=embeddings, output_hidden_states=True, output_attentions=True)
    assert torch.equal(output.logits, model(ids, return_dict=False)[0])
    assert len(output.hidden_states) == 4
    assert torch.equal(output.hidden_states[0], embeddings)
    assert torch.equal(model.lm_head(output.hidden_states[-1]), output.logits)
    assert [weights.shape for weights in output.attentions] == [(2, 2, 7, 7)]
    assert_close(model(ids, logits_to_keep=2).logits, output.logits[:, -2:])
    for_each_row, marked = torch.arange(len(ids))[:, None], ids % 2 == 0
    assert_close(model(ids, logits_to_keep=for_each_row).logits[:, 0], output.logits.diagonal().T)
    assert_close(model(ids, logits_to_keep=marked).logits, output.logits[marked])


def test_gradients_agree_with_cache_and_with_checkpointing():
    model, ids = tiny_model(kernel_dropout=0.2, hidden_dropout=0.1).train(), tokens(2, 20)
    mask = torch.ones_like(ids).index_fill(1, torch.tensor([0, 6]), 0)
    calls = []
    model.model.layers[0].mixer.register_forward_pre_hook(lambda *_: calls.append(None))

    def run(**options):
        torch.manual_seed(1)
        return gradients(model, input_ids=ids, attention_mask=mask, labels=ids, **options)

    plain = run(use_cache=False)
    assert relative_error(run(use_cache=True), plain) < 1e-6
    enable_activation_checkpointing(model)
    calls.clear()
    assert relative_error(run(), plain) < 1e-6
    assert len(calls) == 2
    assert relative_error(run(cache=DynamicCache(config=model.config)), plain) < 1e-6  # no block adds to it twice


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_trains_at_length_1000(dtype, autocast):
    model, ids = LongConvForCausalLM(tiny_config(kernel_length=1000)), tokens(1, 1000)
    expected = gradients(model, input_ids=ids, labels=ids)
    with torch.autocast("cpu", dtype, enabled=autocast):
        actual = gradients(model if autocast else model.to(dtype), input_ids=ids, labels=ids)
    assert relative_error(actual, expected) < 0.05


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"input_ids": None}, "exactly one"),
        ({"inputs_embeds": torch.zeros(1, 4, 16)}, "exactly one"),
        ({"input_ids": torch.ones(4).long()}, r"\(batch, length"),
        ({"input_ids": torch.ones(1, 0).long()}, r"\(batch, length"),
        ({"attention_mask": torch.ones(1, 3)}, "`attention_mask`"),
        ({"attention_mask": torch.ones(1, 1, 4, 4)}, "`attention_mask`"),
        ({"position_ids": torch.tensor([[0, 1, 0, 1]]), "cache": DynamicCache()}, "packed"),
        ({"position_ids": torch.arange(4)}, "`position_ids`"),
        ({"seq_idx": torch.tensor([[0, 0, 1, 1]])}, "`seq_idx`"),
        ({"is_causal": False}, "`is_causal`"),
    ],
)
def test_bad_input_is_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        tiny_model()(**{"input_ids": torch.ones(1, 4).long()} | inputs)


@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("padding", [0, 3])
def test_a_registered_attention_function_gets_a_mask_to_add(bidirectional, padding):
    AttentionInterface.register("as_gpt2", eager_attention_forward)
    model, ids = tiny_model(LongConvModel, bidirectional=bidirectional), tokens(2, 9)
    mask = torch.arange(9) < torch.tensor([[9], [9 - padding]])
    expected = model(ids, mask)[0]
    model.set_attn_implementation("as_gpt2")
    assert_close(model(ids, mask)[0], expected)
