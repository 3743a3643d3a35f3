"""Which panels each result has, and the figure that holds them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..design.design import Design
from ..design.verdict import Verdict
from ..errors import ProblemError, require_choice
from ..estimation.estimate import Estimate
from ..files.disk import FilePath, replacing
from ..simulation.statistics import Simulation
from ..studies.compare import Comparison
from ..studies.searches import Search
from ..studies.sweep import Sweep
from ..studies.trade_off import TradeOff
from . import panels
from .result import Result

Panel = Callable[[Any, Any], None]

_PANELS: dict[type, dict[str, Panel]] = {
    Design: {
        "bound": panels.bound,
        "nodes": panels.node_bounds,
        "limit": panels.limit,
        "gains": panels.gains,
    },
    Simulation: {
        "error": panels.error,
        "nodes": panels.node_errors,
        "limit": panels.limit,
        "states": panels.true_states,
        "signals": panels.signals,
    },
    Estimate: {
        "states": panels.estimates,
        "innovations": panels.innovations,
        "bound": panels.bound,
        "gains": panels.gains,
    },
    Comparison: {"bound": panels.compared_bounds, "gains": panels.compared_gains},
    TradeOff: {"curve": panels.curve},
}


def subject_of(result: Result) -> Any:
    """What is drawn for this result, if anything."""
    if isinstance(result, Verdict):
        return result.design or result.nearest_design
    return result.design if isinstance(result, Search) else result


def _available(subject: Any) -> dict[str, Panel]:
    if isinstance(subject, Sweep):
        figures = [name for name in ("gamma", "mse") if any(row[name] is not None for row in subject.rows)]
        return {name: partial(panels.swept, figure=name) for name in ("mean_trace", *figures)}
    if isinstance(subject, Design) and subject._problem is None:
        return {"bound": panels.bound}
    return {name: panel for name, panel in _PANELS[type(subject)].items() if name != "limit" or subject.problem.limits}


def figure(result: Result, kinds: Sequence[str] = (), managed: bool = True) -> Any:
    """A `managed` figure belongs to pyplot, so that plt.show() and notebooks display it."""
    subject = subject_of(result)
    if subject is None:
        raise ProblemError("this verdict has no design to plot")
    available = _available(subject)
    for kind in kinds:
        require_choice("plot", kind, list(available))
    kinds = kinds or list(available)
    options: dict[str, Any] = {"figsize": (9, 0.3 + 2.5 * len(kinds)), "layout": "constrained"}
    if managed:
        from matplotlib import pyplot

        page = pyplot.figure(**options)
    else:
        from matplotlib.figure import Figure

        page = Figure(**options)
    for axes, kind in zip(page.subplots(len(kinds), squeeze=False)[:, 0], kinds, strict=True):
        available[kind](axes, subject)
    return page


def draw(result: Result, stream: IO[bytes], kind: str) -> None:
    figure(result, managed=False).savefig(stream, format=kind, dpi=110)


def write_plot(result: Result, path: FilePath) -> None:
    kind = Path(path).suffix.lower().lstrip(".")
    require_choice("ending for a plot", kind, ("png", "svg", "pdf"))
    with replacing(path) as stream:
        draw(result, stream, kind)
