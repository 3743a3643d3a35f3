"""Draws the tutorial's figures: python docs/figures.py [FOLDER]"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rmi_design as rmi

DOCS = Path(__file__).parent
GAP = np.array([1, 0, -1, 0, 0, 0])
BLUE, ORANGE = "#0072B2", "#D55E00"


def drones(limit):
    """The problem file as the tutorial prints it."""
    text = re.search(r"```toml\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "drones.toml").write_text(text, encoding="utf-8")
        return rmi.load_problem(Path(folder, "drones.toml"), {"limit.variances": limit})


def new_axes(x_label, y_label):
    axes = Figure(figsize=(7, 3.2), dpi=110, layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def gaps():
    problem, axes = drones(0.06), new_axes("step k", "mean-square error of a gap (m²)")
    designs = {"Kalman gains": rmi.compare(problem).designs["kalman"], "LMI gains": rmi.synthesize(problem)}
    for (name, design), colour in zip(designs.items(), (ORANGE, BLUE), strict=True):
        run = rmi.simulate(design, 10_000, steps=40)
        axes.plot(run.bounds @ GAP @ GAP, color=colour, label=f"{name}: proved bound")
        axes.plot(run.covariance @ GAP @ GAP, ".", color=colour, markersize=4, label="simulated")
    axes.axhline(0.06, color="0.3", linestyle="--", linewidth=1, label="the limit")
    axes.legend(frameon=False, loc="lower right")
    return axes.figure


def price():
    limits, axes = np.geomspace(0.005, 0.09, 12), new_axes("limit on each gap's variance (m²)", "trace of the bound")
    axes.semilogx(limits, [rmi.synthesize(drones(limit)).mean_trace for limit in limits], "o-", color=BLUE)
    axes.set_xticks([0.005, 0.01, 0.02, 0.04, 0.08], ["0.005", "0.01", "0.02", "0.04", "0.08"])
    axes.set_ylim(bottom=0)
    axes.minorticks_off()
    return axes.figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else DOCS / "images"
    for figure in (gaps, price):
        figure().savefig(folder / f"{figure.__name__}.png", metadata={"Software": None})
