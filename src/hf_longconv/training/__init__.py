"""The training loop, with its command line, checkpoints and resuming. It works for any task."""

from pathlib import Path

__path__.append(str(Path(__file__).parents[1] / "compat" / "training"))  # keeps moved modules importable from here
