"""Tells errors that a user can fix, which get a short message, from bugs, which get a traceback."""

# Classes are matched by name, so that reporting an early error imports none of their libraries.
_OUT_OF_MEMORY = {"MemoryError", "OutOfMemoryError"}
_USERS_ERRORS = {"OSError", "ValueError", "StrictDataclassError", "BackendUnavailableError"}
_LONGEST = 900  # characters


def explain(error: Exception) -> str:
    """Returns the message of an error that the user can mend. Any other error is raised again, for its traceback."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    text = str(error)
    # The start of a long message names the cause, and its end gives the advice. The middle may quote a whole file.
    brief = text if len(text) <= _LONGEST else f"{text[: _LONGEST * 2 // 3]} [...] {text[-_LONGEST // 3 :]}"
    if kinds & _OUT_OF_MEMORY or "can't allocate memory" in text:
        return f"out of memory. Lower --per_device_train_batch_size or --batch_tokens, or a size or length. {brief}"
    if kinds & _USERS_ERRORS:
        return brief
    raise error
