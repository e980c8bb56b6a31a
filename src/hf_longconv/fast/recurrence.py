"""Runs a kernel of modes as a recurrence, whose state has one size after any number of inputs.

With `d` the input, delayed by the kernel's first taps, and `p = exp(a)` a mode's pole:

    state[t] = p state[t - 1] + d[t]
    y[t] = sum_j first_taps[j] x[t - j] + Re sum_m w[m] state[t, m]
"""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from flashbutterfly import long_conv
from hf_longconv.fast.streaming import continuing_backend
from hf_longconv.models.modes_longconv import ModalConv

_CHUNK, _CHUNKS_AT_ONCE = 64, 32


class ModalState:
    """What a `ModalConv` remembers. Hyena's short convolution has one too, with no modes."""

    def __init__(self) -> None:
        self._recent: Any = None  # (batch, first taps, channels): the latest inputs
        self._state: Any = None  # complex (batch, channels, modes)
        self._poles: Any = None  # complex (channels, modes), for the weights' `_version`
        self._version: Hashable | None = None

    def advance(self, conv: Any, x: Tensor, real: Tensor | None, version: Hashable | None) -> Tensor:
        """Takes the inputs `x`, and returns their outputs, without the skip term.

        `real` is false for padding. `version` changes with the weights, and is None if nothing of them may be kept.
        """
        has_modes = isinstance(conv, ModalConv)
        taps = conv.kernel if has_modes else conv.regularized(0)[0]
        if self._recent is None:
            self._recent = x.new_zeros(len(x), taps.shape[1], x.shape[2])
            modes = conv.modes.shape[2] if has_modes else 0
            self._state = x.new_zeros(len(x), x.shape[2], modes, dtype=torch.complex128)
        if len(self._recent) != len(x):
            raise ValueError(f"the cache holds a batch of {len(self._recent)}, and the input one of {len(x)}")
        if has_modes and (version is None or version != self._version):
            self._poles, self._version = torch.complex(*conv.exponents_and_weights()[:2]).exp(), version

        def run(x: Tensor, recent: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Returns the outputs at some real inputs, and the `recent` inputs and the `state` after them."""
            inputs, length, count = torch.cat([recent, x], 1), x.shape[1], taps.shape[1]
            y = long_conv(inputs.mT, taps, backend=continuing_backend(conv.backend(), x)).mT[:, count:]
            if has_modes and length:
                from_modes, state = self._through_modes(conv, inputs[:, :length].mT.double(), state)
                y = y + from_modes.mT
            return y.to(x.dtype), inputs[:, length:].clone(), state

        if real is None:
            y, self._recent, self._state = run(x, self._recent, self._state)
            return y
        rows = zip(x.split(1), real, self._recent.split(1), self._state.split(1), strict=True)
        outputs, recents, states = zip(*(run(own[:, mask], *rest) for own, mask, *rest in rows), strict=True)
        self._recent, self._state = torch.cat(recents), torch.cat(states)
        return torch.zeros_like(x).index_put((real,), torch.cat(outputs, 1)[0])

    def _through_modes(self, conv: ModalConv, d: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the modes' output for `d`, `(batch, channels, length)`, and the state after it.

        Within a chunk that is a convolution. Only from chunk to chunk does it go through the state.
        """
        weights = torch.complex(conv.modes[:, 2].double(), conv.modes[:, 3].double())
        if (length := d.shape[2]) == 1:
            state = torch.addcmul(d, self._poles, state)
            return (weights * state).real.sum(2, keepdim=True), state
        size, outputs = min(_CHUNK, length), []
        factors = torch.cat([torch.ones_like(weights)[..., None], self._poles[..., None].expand(-1, -1, size)], 2)
        powers = factors.cumprod(2)  # (channels, modes, size + 1)
        responses = weights[..., None] * powers
        taps, whole = responses[..., :size].real.sum(1).float(), length // size * size
        for part in filter(torch.numel, (*d[..., :whole].split(size * _CHUNKS_AT_ONCE, 2), d[..., whole:])):
            count = min(size, part.shape[2])
            chunks = part.unflatten(2, (-1, count)).transpose(1, 2)  # (batch, chunks, channels, count)
            within = long_conv(chunks.flatten(0, 1).float(), taps, backend=continuing_backend(conv.backend(), d))
            gains = torch.einsum("bnct,cmtp->bncmp", chunks.flip(3), torch.view_as_real(powers[..., :count]))
            states = [state]
            for gain in torch.view_as_complex(gains.contiguous()).unbind(1):
                states.append(torch.addcmul(gain, powers[..., count], states[-1]))
            state, before = states.pop(), torch.view_as_real(torch.stack(states, 1))
            readout = torch.view_as_real(responses[..., 1 : count + 1].conj_physical())
            y = within.view(chunks.shape) + torch.einsum("bncmp,cmtp->bnct", before, readout)
            outputs.append(y.transpose(1, 2).flatten(2))
        return torch.cat(outputs, 2), state

    def select_rows(self, select: Callable[[Tensor], Tensor]) -> None:
        """Applies `select`, which picks or repeats rows of the batch, to everything that the state holds."""
        if self._recent is not None:
            self._recent, self._state = select(self._recent), select(self._state)
