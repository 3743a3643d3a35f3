"""One function per kind of plot. Each draws plain arrays on the axes that it is given last."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from ..numerics.blocks import BlockDiagonal, Matrices, variances
from ..numerics.linalg import Array
from ..system.problem import Problem
from .plots import StatePanel

MOST_LINES, MOST_ROWS = 6, 12
OUTSIDE = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "fontsize": "small", "frameon": False}


def finish(axes: Any, title: str, ylabel: str = "", xlabel: str = "step k", shown: int = 0, of: int = 0) -> None:
    """`shown` of `of` lines were drawn. A dollar sign in a user's name is text, not mathematics."""
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel)
    if of > shown:
        title += f", {shown} of {of:,}"
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    axes.grid(alpha=0.25)
    if xlabel == "step k":
        axes.xaxis.get_major_locator().set_params(integer=True)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(**OUTSIDE).get_texts():
            text.set_parse_math(False)


def _from_zero(axes: Any) -> None:
    """The margin is then a share of the whole height, so a flat curve stays clear of the frame."""
    axes.set_ylim(0, 1.05 * axes.dataLim.y1 if 0 < axes.dataLim.y1 < np.inf else None)


def _scale(axes: Any, *series: Array) -> None:
    values = np.concatenate([np.ravel(values) for values in series])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size and values.max() > 30 * values.min():
        axes.set_yscale("log", nonpositive="mask")
    else:
        _from_zero(axes)


def _label(name: str) -> str:
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return (name if len(name) <= 30 else name[:27] + "...").lstrip("_")


def _row_label(name: str) -> str:
    """A comparison's row may hold several names."""
    return textwrap.fill(name.lstrip("_"), 30, max_lines=3, placeholder=" ...", break_on_hyphens=False)


def _largest(sizes: Array, most: int) -> Array:
    """The positions of the largest entries, in their own order."""
    return np.sort(np.argsort(-sizes, axis=None, kind="stable")[:most])


def by_node(problem: Problem, sizes: Array) -> Array:
    """[k, node]: the sum over each node's states, of sizes [k, state]."""
    return problem.system.members.states.split(sizes).sum(axis=-1)


def bound(curves: Mapping[str, Array], axes: Any) -> None:
    for style, (name, curve) in zip(cycle(("-", "--", ":", "-.")), curves.items()):
        axes.plot(curve, linestyle=style, label=_label(name))
    _scale(axes, *curves.values())
    finish(axes, "Trace of the bound", "squared error")


def node_bounds(problem: Problem, sizes: Array, axes: Any) -> None:
    names, per_node = problem.system.node_names, by_node(problem, sizes)
    worst = _largest(per_node.mean(axis=0), MOST_LINES)
    for i in worst:
        axes.plot(per_node[:, i], label=_label(names[i]))
    _scale(axes, per_node[:, worst])
    title = "Largest bounds by node" if len(names) > len(worst) else "Bound by node"
    finish(axes, title, "trace", shown=len(worst), of=len(names))


def limit(problem: Problem, moments: Mapping[str, Matrices], axes: Any, variances: Array | None = None) -> None:
    for name, matrices in moments.items():
        usage = problem.constraints.usage(matrices, variances=variances if name == "bound" else None)
        axes.plot(np.arange(1, len(matrices)), usage[1:], label=name)
    axes.axhline(1.0, color="crimson", linestyle="--", label="limit")
    _from_zero(axes)
    finish(axes, "Share of the variance limit used")


def gains(problem: Problem, values: Matrices, axes: Any) -> None:
    rows, outputs, title = problem.state_names, problem.output_names, "Largest gains"
    if isinstance(values, BlockDiagonal):
        title += f" of {_label(problem.system.node_names[0])}"
        values, rows = values.blocks[:, 0], rows[: problem.system.sizes[0]]
    if values.ndim == 4:
        outputs = [f"{name} in mode {mode}" for mode in range(values.shape[1]) for name in outputs]
        values = np.concatenate(list(values.swapaxes(0, 1)), axis=-1)
    sizes = np.abs(values[:, : len(rows)]).sum(axis=0)
    largest = [entry for entry in _largest(sizes, MOST_LINES) if sizes.flat[entry]]
    for i, j in (np.unravel_index(entry, sizes.shape) for entry in largest):
        axes.plot(values[:, i, j], label=f"{_label(rows[i])} from {_label(outputs[j])}")
    # Without zero on the axis, two nearly equal constant gains would look far apart.
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    finish(axes, title, "gain", shown=len(largest), of=int(np.count_nonzero(sizes)))


def error(bound_trace: Array, mse: Array, band: tuple[Array, Array], median: Array, runs: int, axes: Any) -> None:
    axes.plot(bound_trace, label="bound")
    axes.plot(mse, color="C1", label="mean-square error")
    axes.fill_between(np.arange(len(mse)), *band, color="C1", alpha=0.25, linewidth=0, label="95% band")
    axes.plot(median, color="C2", linestyle=":", label="median")
    _scale(axes, bound_trace, mse, median)
    finish(axes, f"Error against bound, {runs:,} runs", "squared error")


def _pairs(axes: Any, names: Sequence[str], solid: Array, dashed: Array) -> None:
    for j, name in enumerate(names):
        axes.plot(solid[:, j], color=f"C{j}", label=_label(name))
        axes.plot(dashed[:, j], color=f"C{j}", linestyle="--", linewidth=1)


def node_errors(problem: Problem, errors: Array, bounds: Array, axes: Any) -> None:
    names = problem.system.node_names
    _pairs(axes, names[:MOST_LINES], errors, bounds)
    _scale(axes, errors[:, :MOST_LINES], bounds[:, :MOST_LINES])
    title = "Error (solid) and bound (dashed) by node"
    finish(axes, title, "squared error", shown=min(len(names), MOST_LINES), of=len(names))


def true_states(problem: Problem, run: Mapping[str, Array]) -> StatePanel:
    names = problem.state_names

    def draw(states: Array, axes: Any) -> None:
        if problem.system.shared_target is None:
            _pairs(axes, [names[j] for j in states], run["states"][:, states], run["estimates"][:, states])
        else:
            # Every node estimates the same target, so each of its states is drawn once.
            true = np.unique(states % problem.system.shared_target.central.states.total)
            first_node = f"{problem.system.node_names[0]}."
            for grey, j in zip(np.linspace(0, 0.9, len(true), endpoint=False), true, strict=True):
                axes.plot(
                    run["states"][:, j], color=str(grey), label=f"true {_label(names[j].removeprefix(first_node))}"
                )
            for j in states:
                axes.plot(run["estimates"][:, j], linestyle="--", linewidth=1, label=_label(names[j]))
        finish(axes, "One run: states (solid) and estimates (dashed)", shown=len(states), of=len(names))

    return StatePanel(draw, names, run["states"].min(axis=0), run["states"].max(axis=0), np.arange(len(names)))


def state_variances(problem: Problem, settled: Array, over_time: Callable[[], Array]) -> StatePanel:
    """Both are [k, state]."""
    names = problem.state_names

    def draw(states: Array, axes: Any) -> None:
        curves = over_time()[:, states]
        for j, curve in zip(states, curves.T, strict=True):
            axes.plot(curve, label=_label(names[j]))
        _scale(axes, curves)
        finish(axes, "Bound on each state's error", "variance", shown=len(states), of=len(names))

    return StatePanel(draw, names, np.zeros(len(names)), settled[-1])


def transmissions(problem: Problem, sent: Array, axes: Any) -> None:
    """`sent[k, link]` is for the sample that led to step k."""
    links, times = problem.system.links, problem.system.form.sampled(np.arange(len(sent)) - 1)
    firsts = np.unique(links.link_of[: problem.system.measured], return_index=True)[1]
    names = [_label(problem.output_names[j]) for j in firsts[:MOST_ROWS]]
    axes.eventplot([times[1:][sent[1:, j]] for j in range(len(names))], linelengths=0.6, linewidths=1.2)
    axes.set_yticks(
        range(len(names)), [f"{name} ({sent[1:, j].mean():.0%})" for j, name in enumerate(names)], parse_math=False
    )
    axes.set_ylim(len(names) - 0.5, -0.5)
    finish(axes, "One run: when each sensor sent", shown=len(names), of=len(firsts))


def modes(values: Array, axes: Any) -> None:
    axes.step(np.arange(len(values)), values, where="post")
    axes.yaxis.get_major_locator().set_params(integer=True)
    finish(axes, "One run: the mode", "mode")


def signals(problem: Problem, run: Mapping[str, Array], axes: Any) -> None:
    names = problem.output_names
    times = problem.system.form.sampled(np.arange(len(run["sent"])) - 1)
    if names:
        axes.plot(times, run["sent"][:, 0], label="at the sensor")
        axes.plot(times, run["received"][:, 0], ".-", drawstyle="steps-post", linewidth=0.6, label="received")
    finish(axes, f"One run: the output {_label(names[0])}" if names else "No outputs")


def estimates(problem: Problem, values: Array, bounds: Matrices) -> StatePanel:
    """Unasked, it shows the least certain ones."""
    names, spreads = problem.state_names, np.sqrt(variances(bounds))

    def draw(states: Array, axes: Any) -> None:
        for color, j in enumerate(states):
            low, high = values[:, j] - 2 * spreads[:, j], values[:, j] + 2 * spreads[:, j]
            axes.plot(values[:, j], color=f"C{color}", linewidth=1, label=_label(names[j]))
            axes.fill_between(np.arange(len(values)), low, high, color=f"C{color}", alpha=0.15, linewidth=0)
        finish(axes, "Estimates, with twice the root of the bound", shown=len(states), of=len(names))

    low, high = values.min(axis=0) - 2 * spreads[-1], values.max(axis=0) + 2 * spreads[-1]
    return StatePanel(draw, names, low, high, np.argsort(-(spreads**2).mean(axis=0), kind="stable"))


def innovations(problem: Problem, values: Array, bounds: Array, axes: Any) -> None:
    names = problem.output_names[: values.shape[1]]
    times = problem.system.form.sampled(np.arange(len(values)))
    for j, name in enumerate(names[:4]):
        spread = np.sqrt(np.where(bounds[:, j] > 0, bounds[:, j], np.nan))
        axes.plot(times, values[:, j] / spread, ".", markersize=3, label=_label(name))
    axes.axhspan(-2, 2, color="gray", alpha=0.12, linewidth=0)
    finish(axes, "Innovations over the root of their bound", shown=min(len(names), 4), of=len(names))


def _bars(values: Mapping[str, float], axes: Any, first_color: int = 0) -> None:
    """For what does not change with k."""
    places, lengths = np.arange(len(values)), np.array(list(values.values()))
    colors = [f"C{first_color + place}" for place in places]
    bars = axes.barh(places, np.where(np.isfinite(lengths), lengths, 0.0), height=0.6, color=colors)
    axes.bar_label(bars, [f"{length:.4g}" for length in lengths], padding=4, fontsize="small")
    axes.set_yticks(places, list(map(_row_label, values)), parse_math=False, fontsize="small")
    axes.set_ylim(max(len(values), 1) - 0.3, -0.7)
    axes.margins(x=0.12)


def compared_bounds(curves: Mapping[str, Array], floor: Array, axes: Any) -> None:
    for style, (name, curve) in zip(cycle(("-", "--", ":", "-.")), curves.items()):
        axes.plot(curve, linestyle=style, label=_row_label(name))
    if len(floor):
        axes.plot(floor, color="black", linewidth=0.8, label="floor")
    _scale(axes, floor, *curves.values())
    finish(axes, "Trace of each bound", "squared error")


def compared_settled_bounds(traces: Mapping[str, float], floor: float | None, axes: Any) -> None:
    _bars(traces, axes)
    if floor is not None and np.isfinite(floor):
        axes.axvline(floor, color="black", linewidth=0.8, label="floor")
    finish(axes, "Trace of each settled bound", xlabel="squared error")


def compared_gains(schedules: Mapping[str, Matrices], states: int, negligible: float, axes: Any) -> None:
    """Each schedule against the first, on the rows of the current states.

    A difference under the `negligible` share of the first one's largest gain is drawn as zero.
    """
    (first, reference), *others = ((name, np.asarray(each)[..., :states, :]) for name, each in schedules.items())
    gaps = {name: np.abs(each - reference).reshape(len(each), -1).max(axis=1, initial=0.0) for name, each in others}
    least = negligible * np.abs(reference).max(initial=0.0)
    gaps = {name: np.where(gap > least, gap, 0.0) for name, gap in gaps.items()}
    title = f"Largest gain difference from {textwrap.shorten(first, 50, placeholder=' ...')}"
    if len(reference) == 1:
        _bars({name: gap[0] for name, gap in gaps.items()}, axes, first_color=1)
        finish(axes, title, xlabel="gain")
        return
    for index, (name, gap) in enumerate(gaps.items(), start=1):
        axes.plot(gap, color=f"C{index}", label=_row_label(name))
    _from_zero(axes)
    finish(axes, title, "gain")


def curve(
    gammas: Sequence[float], values: Sequence[float], floors: Sequence[float | None], least: float, what: str, axes: Any
) -> None:
    """`floors` are those at each gamma, and `least` is the floor on gamma itself."""
    axes.plot(gammas, values, "o-", drawstyle="steps-post", label="certified designs")
    axes.plot(gammas, np.array(floors, dtype=float), ".--", color="black", linewidth=0.8, label="floor")
    axes.axvline(least, color="black", linewidth=0.8, label="floor on gamma")
    finish(axes, "Trade-off between the requirements", what, "gamma")


def swept(parameters: Sequence[str], rows: Sequence[Mapping[str, Any]], figure: str, axes: Any) -> None:
    first, *others = parameters
    groups: dict[Any, list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(str(row[others[0]]) if others else None, []).append(row)
    numeric = all(isinstance(row[first], int | float | np.number) for row in rows)

    def place(row: Mapping[str, Any]) -> Any:
        return row[first] if numeric else str(row[first]).replace("$", r"\$")

    for value, group in groups.items():
        heights = [np.nan if row[figure] is None else row[figure] for row in group]
        axes.plot(list(map(place, group)), heights, "o-", label=f"{others[0]} = {value}" if others else None)
    if failed := [place(row) for row in rows if row["mean_trace"] is None]:
        along_the_bottom = axes.get_xaxis_transform()
        axes.plot(failed, [0.03] * len(failed), "x", color="crimson", transform=along_the_bottom, label="no design")
    axes.margins(y=0.15)
    if all(isinstance(row[first], int | np.integer) for row in rows):
        axes.xaxis.get_major_locator().set_params(integer=True)
    what = figure.replace("_", " ")
    finish(axes, f"{what.capitalize()} against {first}", what, first)
