"""The mixers, by the value of a config's `block_type`."""

from typing import Any

from hf_longconv.layers.gated import Gated
from hf_longconv.layers.h3 import H3
from hf_longconv.layers.hyena import Hyena
from hf_longconv.layers.s4 import S4

# A checkpoint's code has only the entry of its `block_type`.
MIXERS: dict[str, Any] = {
    "h3": H3,
    "gated": Gated,
    "s4": S4,
    "hyena": Hyena,
}
