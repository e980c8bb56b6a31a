"""Takes work with no effect out of Triton's interpreter, where it is most of the time."""

import dataclasses


def speed_up(monkeypatch):
    from triton.runtime import interpreter

    patch_language, launch, scopes = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    # It patches the whole language again at every call of a helper. Once in a launch is enough.
    def patch_once(function):
        if function.__module__ not in scopes:
            scopes[function.__module__] = patch_language(function)
        return scopes[function.__module__]

    def launch_afresh(*arguments, **options):
        scopes.clear()
        return launch(*arguments, **options)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
    # It works out whether each integer operation overflows, and drops the answer unless it is debugging.
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))
