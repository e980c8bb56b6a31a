"""Draws a run's losses."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def plot_losses(history: list[dict[str, float]], path: Path) -> None:
    """Draws the training and validation losses against the step, into the picture `path`."""
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for field, label, style in (("loss", "Training", ".-"), ("eval_loss", "Validation", "o--")):
        entries = [entry for entry in history if field in entry]
        axes.plot([entry["step"] for entry in entries], [entry[field] for entry in entries], style, label=label)
    axes.set(xlabel="Step", ylabel="Loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)
