"""Tells the errors that a user can mend from our own faults."""

# By name, so that an early error needs none of their libraries.
_OUT_OF_MEMORY = {"MemoryError", "OutOfMemoryError"}
_USERS_ERRORS = {"OSError", "ValueError", "StrictDataclassError", "BackendUnavailableError"}
_LONGEST = 900  # characters


def explain(error: Exception) -> str:
    """Returns the message of an error that the user can mend. Any other error is raised again, for its traceback."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if kinds & _OUT_OF_MEMORY or "can't allocate memory" in str(error):
        advice = "Lower --per_device_train_batch_size or --batch_tokens, or a size or length"
        return f"out of memory. {advice}. {_brief(error)}"
    if kinds & _USERS_ERRORS:
        return _brief(error)
    raise error


def _brief(error: Exception) -> str:
    """The start names the cause, and the end gives the advice. What lies between may quote a whole file."""
    text = str(error)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST * 2 // 3]} [...] {text[-_LONGEST // 3 :]}"
