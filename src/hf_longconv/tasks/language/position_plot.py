"""Draws a language model's loss against the position in its window, which shows what the context is worth."""

from pathlib import Path

from matplotlib.figure import Figure


def plot_by_position(by_split: dict[str, list[dict[str, float]]], path: Path) -> None:
    """Draws each split's `loss` against its `context`, into the picture `path`."""
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for split, groups in by_split.items():
        axes.plot([x["context"] for x in groups], [x["loss"] for x in groups], "o-", label=split.capitalize())
    axes.set_xscale("log", base=2)
    axes.set(xlabel="Tokens of context, at most", ylabel="Loss")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=120)
