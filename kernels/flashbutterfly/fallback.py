"""The error and the warning for a backend that cannot run."""

import functools
import warnings


class BackendUnavailableError(RuntimeError):
    """Raised when a backend that was asked for by name cannot run the call."""


def give_way(requested: str, reason: str) -> None:
    """Reports that a backend cannot run.

    If it was requested by name, this raises `BackendUnavailableError`. For `auto` it warns, once for each reason, and
    returns so that the caller can use the `torch` backend.
    """
    if requested != "auto":
        raise BackendUnavailableError(f"backend {requested!r} cannot run: {reason}")
    _warn_once(f"flashbutterfly is using its slower `torch` backend, because {reason}")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
