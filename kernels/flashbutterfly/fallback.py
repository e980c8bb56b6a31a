"""How a backend says that it cannot run."""

import functools
import warnings


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for by name cannot run this call."""


def give_way(requested: str, reason: str) -> None:
    """Raises for a named backend. For `auto` it warns, once for each reason, and the caller goes on to `torch`."""
    if requested != "auto":
        raise BackendUnavailableError(f"backend {requested!r} cannot run: {reason}")
    _warn_once(f"flashbutterfly is using its slower `torch` backend, because {reason}")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
