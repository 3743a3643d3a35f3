"""One function per kind of plot. Each draws one result on one set of axes."""

from typing import Any

import numpy as np

from ..numerics.blocks import BlockDiagonal, variances
from ..numerics.linalg import Array
from ..system.problem import Problem

MOST_LINES = 6
OUTSIDE = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "fontsize": "small", "frameon": False}


def finish(axes: Any, title: str, ylabel: str = "", xlabel: str = "step k", shown: int = 0, of: int = 0) -> None:
    # A dollar sign in a user's name is text, not mathematics.
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel)
    axes.set_title(title + f" ({shown} of {of:,})" * (of > shown), loc="left", fontsize="medium", parse_math=False)
    axes.grid(alpha=0.25)
    if xlabel == "step k":
        axes.xaxis.get_major_locator().set_params(integer=True)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(**OUTSIDE).get_texts():
            text.set_parse_math(False)


def _scale(axes: Any, *series: Array) -> None:
    values = np.concatenate([np.ravel(values) for values in series])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size and values.max() > 30 * values.min():
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.set_ylim(bottom=0)


def _label(name: str) -> str:
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return (name if len(name) <= 30 else name[:27] + "...").lstrip("_")


def bound(axes: Any, result: Any) -> None:
    axes.plot(result.bound_trace, label="bound")
    _scale(axes, result.bound_trace)
    finish(axes, "Trace of the bound", "squared error")


def node_bounds(axes: Any, result: Any) -> None:
    system = result.problem.system
    per_node = system.states.split(variances(result.bounds)).sum(axis=-1)
    worst = np.sort(np.argsort(-per_node.mean(axis=0), kind="stable")[:MOST_LINES])
    for i in worst:
        axes.plot(per_node[:, i], label=_label(system.names[i]))
    _scale(axes, per_node[:, worst])
    finish(
        axes,
        "Largest bounds by node" if system.count > len(worst) else "Bound by node",
        "trace",
        shown=len(worst),
        of=system.count,
    )


def limit(axes: Any, result: Any) -> None:
    problem: Problem = result.problem
    steps = np.arange(1, len(result.bounds))
    axes.plot(steps, problem.limits.usage(result.bounds)[1:], label="bound")
    if hasattr(result, "covariance"):
        axes.plot(steps, problem.limits.usage(result.covariance)[1:], label="simulated error")
    axes.axhline(1.0, color="crimson", linestyle="--", label="limit")
    axes.set_ylim(bottom=0)
    finish(axes, "Share of the variance limit used")


def gains(axes: Any, result: Any) -> None:
    problem, values = result.problem, result.gains
    rows, outputs = problem.state_names, problem.output_names
    if isinstance(values, BlockDiagonal):
        values, rows = values.blocks[:, 0, : problem.system.n], rows[: problem.system.n]
    sizes = np.abs(values[:, : len(rows)]).sum(axis=0)
    largest = [entry for entry in np.argsort(-sizes, axis=None, kind="stable")[:MOST_LINES] if sizes.flat[entry]]
    for i, j in zip(*np.unravel_index(sorted(largest), sizes.shape), strict=True) if largest else ():
        axes.plot(values[:, i, j], label=f"{_label(rows[i])} from {_label(outputs[j])}")
    finish(axes, "Largest gains", shown=len(largest), of=int(np.count_nonzero(sizes)))


def error(axes: Any, run: Any) -> None:
    steps = np.arange(len(run.mse))
    axes.plot(run.bound_trace, label="bound")
    axes.plot(run.mse, color="C1", label="mean-square error")
    axes.fill_between(steps, run.mse_low, run.mse_high, color="C1", alpha=0.25, linewidth=0, label="95% band")
    axes.plot(run.median, color="C2", linestyle=":", label="median")
    _scale(axes, run.bound_trace, run.mse, run.median)
    finish(axes, f"Error against bound, {run.runs:,} runs", "squared error")


def node_errors(axes: Any, run: Any) -> None:
    names = run.problem.system.names
    for i, name in enumerate(names[:MOST_LINES]):
        axes.plot(run.node_mse[:, i], color=f"C{i}", label=_label(name))
        axes.plot(run.node_bound_trace[:, i], color=f"C{i}", linestyle="--", linewidth=1)
    _scale(axes, run.node_mse[:, :MOST_LINES], run.node_bound_trace[:, :MOST_LINES])
    finish(
        axes,
        "Error (solid) and bound (dashed) by node",
        "squared error",
        shown=min(len(names), MOST_LINES),
        of=len(names),
    )


def true_states(axes: Any, run: Any, most: int = 2) -> None:
    names = run.problem.state_names
    for j, name in enumerate(names[:most]):
        axes.plot(run.first_run["states"][:, j], color=f"C{j}", label=_label(name))
        axes.plot(run.first_run["estimates"][:, j], color=f"C{j}", linestyle="--", linewidth=1)
    finish(axes, "One run: states (solid) and estimates (dashed)", shown=min(len(names), most), of=len(names))


def signals(axes: Any, run: Any) -> None:
    steps, names = np.arange(len(run.mse)) - (run.form == "predictor"), run.problem.output_names
    if names:
        axes.plot(steps, run.first_run["sent"][:, 0], label="at the sensor")
        axes.plot(
            steps,
            run.first_run["received"][:, 0],
            ".",
            drawstyle="steps-post",
            linestyle="-",
            linewidth=0.6,
            label="received",
        )
    finish(axes, f"One run: the output {_label(names[0])}" if names else "No outputs")


def estimates(axes: Any, estimate: Any, most: int = 4) -> None:
    names, steps = estimate.state_names, np.arange(len(estimate.states))
    least_known = np.sort(np.argsort(-estimate.variances.mean(axis=0), kind="stable")[:most])
    for color, j in enumerate(least_known):
        middle, reach = estimate.states[:, j], 2 * np.sqrt(estimate.variances[:, j])
        axes.plot(middle, color=f"C{color}", linewidth=1, label=_label(names[j]))
        axes.fill_between(steps, middle - reach, middle + reach, color=f"C{color}", alpha=0.15, linewidth=0)
    finish(
        axes, "Least certain estimates, with twice the root of the bound", shown=min(len(names), most), of=len(names)
    )


def innovations(axes: Any, estimate: Any, most: int = 4) -> None:
    names, steps = (
        estimate.problem.output_names,
        np.arange(len(estimate.innovations)) + (estimate.form == "filter"),
    )
    for j, name in enumerate(names[:most]):
        spread = np.sqrt(np.where(estimate.innovation_bounds[:, j] > 0, estimate.innovation_bounds[:, j], np.nan))
        axes.plot(steps, estimate.innovations[:, j] / spread, ".", markersize=3, label=_label(name))
    axes.axhspan(-2, 2, color="gray", alpha=0.12, linewidth=0)
    finish(axes, "Innovations over the root of their bound", shown=min(len(names), most), of=len(names))


def compared_bounds(axes: Any, comparison: Any) -> None:
    for style, (name, design) in zip(("-", "--", ":", "-."), comparison.designs.items(), strict=False):
        axes.plot(design.bound_trace, linestyle=style, label=name)
    axes.plot(comparison.floor_trace, color="black", linewidth=0.8, label="floor")
    _scale(axes, comparison.floor_trace, *(design.bound_trace for design in comparison.designs.values()))
    finish(axes, "Trace of each bound", "squared error")


def compared_gains(axes: Any, comparison: Any) -> None:
    states, designs = len(comparison.problem.state_names), list(comparison.designs.items())
    for index, (name, design) in enumerate(designs[1:], start=1):
        gap = np.abs(design.gains[:, :states] - designs[0][1].gains[:, :states]).max(axis=(1, 2), initial=0.0)
        axes.semilogy(np.maximum(gap, 1e-17), color=f"C{index}", label=name)
    finish(axes, f"Largest gain difference from {designs[0][0]}" if designs else "No designs")


def curve(axes: Any, trade_off: Any) -> None:
    axes.plot(trade_off.gammas, trade_off.limit_scales, "o-", drawstyle="steps-post", label="certified designs")
    axes.axvline(trade_off.floor["gamma"], color="black", linewidth=0.8, label="floors")
    if trade_off.floor["limit_scale"] is not None:
        axes.axhline(trade_off.floor["limit_scale"], color="black", linewidth=0.8)
    finish(axes, "Trade-off between the requirements", "factor on the limit", "gamma")


def swept(axes: Any, sweep: Any, figure: str) -> None:
    first, *others = sweep.parameters
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in sweep.rows:
        groups.setdefault(str(row[others[0]]) if others else None, []).append(row)
    numeric = all(isinstance(row[first], int | float | np.number) for row in sweep.rows)
    place = (lambda row: row[first]) if numeric else (lambda row: str(row[first]))
    for value, rows in groups.items():
        heights = [np.nan if row[figure] is None else row[figure] for row in rows]
        axes.plot(list(map(place, rows)), heights, "o-", label=f"{others[0]} = {value}" if others else None)
    if failed := [place(row) for row in sweep.rows if row["mean_trace"] is None]:
        axes.plot(
            failed,
            [0.03] * len(failed),
            "x",
            color="crimson",
            transform=axes.get_xaxis_transform(),
            label="no design",
        )
    axes.margins(y=0.15)
    finish(axes, "Sweep", figure.replace("_", " "), first)
