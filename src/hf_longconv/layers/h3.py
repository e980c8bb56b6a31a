"""The H3 mixer (Fu, Dao et al. 2023), with long convolutions in place of its two state-space models."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

from hf_longconv.layers.long_conv import ConvSettings, LongConv
from hf_longconv.layers.padding import Padding


class H3(nn.Module):
    """`out(q * value_conv(key_conv(k) * v))`"""

    def __init__(self, width: int, settings: ConvSettings) -> None:
        super().__init__()
        self.q_proj = nn.Linear(width, width)
        self.k_proj = nn.Linear(width, width)
        self.v_proj = nn.Linear(width, width)
        self.key_conv = LongConv(width, settings)
        self.value_conv = LongConv(width, settings)
        self.out_proj = nn.Linear(width, width)

    def forward(
        self,
        hidden_states: Tensor,
        padding: Padding | None = None,
        with_past: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = None,
    ) -> Tensor:
        """`with_past` puts the keys and values of earlier tokens before the new ones. `padding` covers both."""
        length = hidden_states.shape[1]
        query, key, value = self.q_proj(hidden_states), self.k_proj(hidden_states), self.v_proj(hidden_states)
        if with_past is not None:
            key, value = with_past(key, value)
            query = functional.pad(query, (0, 0, key.shape[1] - length, 0))
        if padding is not None:  # after the projections, whose biases would fill the padding again
            query, key, value = padding.hide(query), padding.hide(key), padding.hide(value)
        mixed = self.value_conv(self.key_conv(key), in_gate=value, out_gate=query)
        if padding is not None:
            mixed = padding.restore(mixed)
        return self.out_proj(mixed[:, -length:])
