import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flashbutterfly import long_conv
from hf_longconv.fast import streaming
from hf_longconv.fast.streaming import ConvState, Kernel
from support.numerics import relative_error


def streamed(k):
    return Kernel(k.shape[1], lambda taps: k[:, :taps], version=0, backend="auto")


def direct(x, k):
    return long_conv(x.double().mT, k.double(), backend="direct").mT


def stored_values(state):
    tensors = [state._inputs, state._epoch.taps, *state._epoch.tiles.values()]
    return sum(tensor.untyped_storage().nbytes() // tensor.itemsize for tensor in tensors)


ACTIONS = st.tuples(st.sampled_from(["steps", "chunk", "padded chunk", "take back", "swap rows"]), st.integers(1, 150))


@given(st.sampled_from([1, 2, 31, 33, 100, 700]), st.lists(ACTIONS, min_size=3, max_size=10))
def test_any_history_equals_the_direct_convolution(taps, actions):
    torch.manual_seed(0)
    k, state = torch.randn(3, taps), ConvState()
    x, real = torch.zeros(2, 0, 3), torch.zeros(2, 0, dtype=torch.bool)
    for action, count in [("chunk", taps), *actions, ("steps", 40)]:
        if action == "swap rows":
            x, real = x.flip(0), real.flip(0)
            state.select_rows(lambda rows: rows.flip(0))
        elif action == "take back":
            count = min(count, x.shape[1])
            if count and state.can_take_back(count, x.shape[1]):
                state.take_back(count, None if real[:, -count:].all() else real[:, -count:])
                x, real = x[:, :-count], real[:, :-count]
        else:
            new = torch.randn(2, count, 3)
            mask = torch.rand(2, count) > 0.5 if action == "padded chunk" else None
            pieces = new.split(1 if action == "steps" else count, 1)
            y = torch.cat([state.advance(piece, mask, streamed(k)) for piece in pieces], 1)
            mask = torch.ones(2, count, dtype=torch.bool) if mask is None else mask
            x, real = torch.cat([x, new], 1), torch.cat([real, mask], 1)
            for row in range(2):
                if mask[row].any():
                    expected = direct(x[None, row, real[row]], k)[0, -mask[row].sum() :]
                    torch.testing.assert_close(y[row, mask[row]].double(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("taps", [64, 4096])
def test_work_is_quasi_linear_and_the_state_is_bounded(monkeypatch, taps):
    lengths = []

    def counted(u, k, backend):
        lengths.append(u.shape[-1])
        return long_conv(u, k, backend=backend)

    monkeypatch.setattr(streaming, "long_conv", counted)
    k, x, state = torch.randn(1, taps), torch.randn(1, 6 * taps, 1), ConvState()
    outputs = [state.advance(x[:, : 3 * taps], None, streamed(k))]
    assert len(lengths) == 1
    for token in x[:, 3 * taps :].split(1, 1):
        outputs.append(state.advance(token, None, streamed(k)))
        assert stored_values(state) <= 6 * taps
    assert sum(lengths[1:]) <= 3 * taps * (math.log2(taps) + 2)
    assert relative_error(torch.cat(outputs, 1), direct(x, k)) < 1e-5
