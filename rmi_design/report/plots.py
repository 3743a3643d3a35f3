"""The figure that holds a result's panels."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from ..errors import ProblemError, require_choice
from ..files.disk import FilePath, replacing

# Draws on one set of Matplotlib axes.
Panel = Callable[[Any], None]


def figure(available: Mapping[str, Panel], kinds: Sequence[str] = (), managed: bool = True) -> Any:
    """A `managed` figure belongs to pyplot, so that plt.show() and notebooks display it."""
    if not available:
        raise ProblemError("this result has no design to plot")
    for kind in kinds:
        require_choice("plot", kind, list(available))
    kinds = kinds or list(available)
    options: dict[str, Any] = {"figsize": (9, 0.3 + 2.5 * len(kinds)), "layout": "constrained"}
    if managed:
        from matplotlib import pyplot

        sheet = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        sheet = Figure(**options)
    for axes, kind in zip(sheet.subplots(len(kinds), squeeze=False)[:, 0], kinds, strict=True):
        available[kind](axes)
    return sheet


def draw(available: Mapping[str, Panel], stream: IO[bytes], kind: str) -> None:
    figure(available, managed=False).savefig(stream, format=kind, dpi=110)


def write_plot(available: Mapping[str, Panel], path: FilePath) -> None:
    kind = Path(path).suffix.lower().lstrip(".")
    require_choice("ending for a plot", kind, ("png", "svg", "pdf"))
    with replacing(path) as stream:
        draw(available, stream, kind)
