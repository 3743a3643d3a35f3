"""Saves the example scripts' figures, in the folder named on the command line or in ./figures."""

import sys
from pathlib import Path

from matplotlib import pyplot


def save(figure, name):
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    pyplot.close(figure)
    print(f"wrote {folder / name}.png")


def cases(runs, title):
    """Bound (dashed) and mean-square error (solid) of several simulations, by label."""
    figure, axes = pyplot.subplots(figsize=(9, 3.5), layout="constrained")
    for index, (label, run) in enumerate(runs.items()):
        axes.semilogy(range(1, len(run.mse)), run.mse[1:], color=f"C{index}", label=f"{label}: error")
        axes.semilogy(run.bound_trace, color=f"C{index}", linestyle="--", label=f"{label}: bound")
    axes.set(xlabel="step k", ylabel="squared error", title=title)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
