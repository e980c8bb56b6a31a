"""FlashButterfly: fast long convolutions for PyTorch."""

from flashbutterfly import butterfly as butterfly
from flashbutterfly.backends import BACKENDS, backend_status
from flashbutterfly.conv import long_conv
from flashbutterfly.fallback import BackendUnavailableError
from flashbutterfly.streaming import StreamingConv
from flashbutterfly.validation import MAX_LENGTH

__all__ = ["BACKENDS", "MAX_LENGTH", "BackendUnavailableError", "StreamingConv", "backend_status", "long_conv"]
