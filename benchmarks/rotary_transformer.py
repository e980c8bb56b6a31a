"""Runs `hf-longconv train classification` with a modern Transformer, as a rival on the Long Range Arena.

It has pre-norm blocks with RMSNorm, SwiGLU, rotary positions, normalised queries and keys, and torch's fused attention.
The data, the curriculum, the pooling and the loop are the command's own. The recipes are in `rotary/`.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_longconv import LongConvForSequenceClassification
from hf_longconv.commands.train import run_script
from hf_longconv.models.inputs_longconv import WHOLE_ROWS, BatchLayout
from hf_longconv.models.mixers_longconv import MIXERS, Mixer

LONGEST_WAVE = 1000  # in radians a step, the slowest rotation is about its inverse


class RotaryAttention(Mixer):
    def __init__(self, config: Any) -> None:
        super().__init__()
        width, self.heads = config.hidden_size, config.num_attention_heads
        self.in_proj, self.out_proj = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.query_norm, self.key_norm = nn.RMSNorm(width // self.heads), nn.RMSNorm(width // self.heads)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
        query, key, value = self.in_proj(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        query, key = rotated(self.query_norm(query)), rotated(self.key_norm(key))
        if layout.real is None:
            attended = functional.scaled_dot_product_attention(query, key, value)
        else:  # a row at a time, so that padding costs nothing
            rows = zip(query.split(1), key.split(1), value.split(1), layout.real.sum(1).tolist(), strict=True)
            attended = torch.cat([attend_to_first(*row) for row in rows])
        return self.out_proj(attended.transpose(1, 2).flatten(2))


def attend_to_first(query: Tensor, key: Tensor, value: Tensor, length: int) -> Tensor:
    attended = functional.scaled_dot_product_attention(query[:, :, :length], key[:, :, :length], value[:, :, :length])
    return functional.pad(attended, (0, 0, 0, query.shape[2] - length))


def rotated(x: Tensor) -> Tensor:
    """Turns each pair of features of `(batch, heads, length, features)` by an angle that grows with the position."""
    pairs = torch.view_as_complex(x.unflatten(3, (-1, 2)))
    positions, indices = (torch.arange(size, device=x.device) for size in pairs.shape[2:])
    angles = positions[:, None] * LONGEST_WAVE ** -(indices / len(indices))
    return torch.view_as_real(pairs * (1j * angles).exp()).flatten(3)


def main() -> None:
    MIXERS["rotary"] = RotaryAttention
    classifier: Any = LongConvForSequenceClassification
    initialise = classifier.post_init

    def post_init(self: Any) -> None:
        """Gives pixels the start that ours get. With no bias, the first norm would keep only their signs."""
        initialise(self)
        if self.config.input_size:
            self.model.embed_values.reset_parameters()

    classifier.post_init = post_init
    run_script("classification")


if __name__ == "__main__":
    main()
