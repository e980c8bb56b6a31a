"""Runs `hf-longconv train tagging` with a dilated CNN, as a rival.

Each residual block has the norm, GELU and gated projection of ours, and a dense convolution of three taps in place of
the long one. The dilation doubles from block to block, from 1 to 256. All else is the command's own.
"""

import itertools
import sys
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from hf_longconv.commands.train import run_script
from hf_longconv.models.inputs_longconv import WHOLE_ROWS, BatchLayout
from hf_longconv.models.mixers_longconv import MIXERS, S4, Mixer, SequenceDropout
from hf_longconv.tasks.tagging import windows

DILATIONS = 9


class Dilated(Mixer):
    has_mlp, fixed_fields, built = False, S4.fixed_fields, itertools.count()

    def __init__(self, config: Any) -> None:
        super().__init__()
        width, dilation = config.hidden_size, 2 ** (next(self.built) % config.num_hidden_layers % DILATIONS)
        self.conv = nn.Conv2d(width, width, (1, 3), padding=(0, dilation), dilation=(1, dilation))
        self.dropout, self.out_proj = SequenceDropout(config.hidden_dropout, False), nn.Linear(width, 2 * width)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
        x = x if layout.real is None else x * layout.real[..., None]
        mixed = self.conv(x[:, None].permute(0, 3, 1, 2))[:, :, 0].mT  # as a channels-last image, which is fastest
        return functional.glu(self.out_proj(self.dropout(functional.gelu(mixed))))


if __name__ == "__main__":
    MIXERS["s4"] = Dilated
    windows.SHORTEST_CORE = sys.maxsize  # it is scored in one pass, as the task cannot know its reach
    run_script("tagging", ["--num_hidden_layers=9", *sys.argv[1:]], as_command=True)
