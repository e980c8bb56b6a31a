"""The learned transform in the C++ core, against the plain one in float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flashbutterfly.cpu.learned import fused_learned_conv
from hf_longconv import LongConvModel, use_fast_paths
from hf_longconv.models.operators_longconv import learned_conv
from support.fusion import assert_all_close, in_float64, steps_behind, with_gradients, with_higher_derivatives
from support.models import tiny_model, tokens

pytestmark = pytest.mark.usefixtures("fuses", "each_instruction_set")
LAYOUTS = {"contiguous": lambda x: x.contiguous(), "last": lambda x: x.mT.contiguous().mT, "gaps": lambda x: x}


def operands(radix, taps, length, has_future=True, layout="last"):
    u, kernels = LAYOUTS[layout](torch.randn(2, 3, 2 * length)[..., ::2]), torch.randn(2, taps, 3).mT
    tensors = u, kernels[0], torch.randn(6)[::2], 0.1 * torch.randn(3, radix, radix, 2), *[kernels[1]] * has_future
    return [x.requires_grad_() for x in tensors]


def assert_as_plain(inputs, derive, grads):
    y, exact = fused_learned_conv(learned_conv, *inputs), list(map(in_float64, inputs))
    assert steps_behind(y) == ["_Learned"]
    assert_all_close(derive(y, inputs, grads), derive(learned_conv(*exact), exact, grads), 1e-4)


@settings(max_examples=20)
@given(st.sampled_from([16, 32, 48]), st.floats(0, 1), st.floats(0, 1), st.booleans(), st.sampled_from(list(LAYOUTS)))
def test_results_and_gradients(set_threads, radix, of_taps, of_length, has_future, layout):
    torch.manual_seed(0)
    set_threads(1 + has_future)
    taps = radix**2 // 2 + int(4000 * of_taps**2)
    inputs = operands(radix, taps, max(1, int(taps * of_length)), has_future, layout)
    assert_as_plain(inputs, with_gradients, LAYOUTS[layout](torch.randn(inputs[0].shape)))


def test_second_derivatives():
    assert_as_plain(operands(16, 130, 100), with_higher_derivatives, torch.randn(2, 2, 3, 100))


@pytest.mark.parametrize(("radix", "taps", "length"), [(8, 200, 200), (16, 100, 100), (16, 200, 201)])
def test_other_sizes_are_left_to_torch(radix, taps, length):
    inputs = operands(radix, taps, length)
    assert torch.equal(fused_learned_conv(learned_conv, *inputs), learned_conv(*inputs))


def test_a_padded_model_uses_the_core():
    model = tiny_model(LongConvModel, block_type="gated", butterfly_block_size=16, kernel_length=128)
    ids, mask = tokens(2, 50), torch.arange(50) >= torch.tensor([[0], [9]])
    actual = model(ids, mask)[0]
    assert "_Learned" in steps_behind(actual)
    with use_fast_paths(False):
        assert_all_close([actual], [model(ids, mask)[0]], 1e-4)
