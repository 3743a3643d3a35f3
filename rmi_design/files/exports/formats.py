"""Gains and bounds for other tools. Every export states the form and which sample each gain multiplies."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...bounds.innovations import MOST_CARRIED
from ...errors import ProblemError, warn_of
from ...gains.structure import Structure
from ...numerics.blocks import BlockDiagonal, Matrices, variances
from ...numerics.clock import FORMS
from ...system.problem import Problem
from ..designs import DesignData
from ..disk import FilePath, as_path, replaceable, replacing, write_text
from ..tables.writing import write_csv
from .c_factors import diffuseness
from .c_fixed import c_fixed
from .c_node import c_node
from .c_online import c_online
from .c_source import require_outputs
from .c_text import DECLARATIONS, CStyle, Source
from .estimator import EstimatorTables, float_cost
from .running import OnlineSteps, Running

# Rounding errors add up over a few steps, so this much at one step is a tenth of a standard deviation in all.
FLOAT_LOSS = 0.02
NOT_CONTINUED = (
    "The toolbox's estimator continues f and h from the region with their middle slopes. Where these gains run with f "
    "and h as they are written, the estimate must stay within the region too."
)


def gain_names(problem: Problem) -> tuple[list[str], list[str], list[str]]:
    """The names of the states, of the gain's rows, and of the outputs."""
    states, outputs = problem.state_names, problem.output_names
    system = problem.system
    rows = states + [f"{name}(k-{lag})" for lag in range(1, system.lags + 1) for name in states]
    if system.holds_noise:
        rows += [f"noise on {name}" for name in states]
    return states, rows, outputs


# The estimator in MATLAB's language, for the variables that `_write_matlab` saves.
MATLAB_STEP = """\
% Start with x = start and k = 0. For each sample y, with the input u, run eval(step).
% Then x(1:numel(xhat0)) is the estimate.{about}
if k >= horizon, error('the gains end at k = %d', horizon); end
if numel(y) ~= {outputs}, error('y must have {outputs} entries'); end
page = @(M) M(:, :, 1 + mod(k, size(M, 3)));
prediction = page(transition) * x(:) + page(known_input);
if ~isempty(input_matrix), prediction = prediction + page(input_matrix) * u(:); end
innovation = {sample} - page(output) * {measured};
innovation(~isfinite(innovation) | ~page(fresh)) = 0;
x = prediction + page(gains) * innovation;
k = k + 1;
"""


def _write_matlab(design: DesignData, path: FilePath, standard_estimator: bool) -> None:
    from scipy.io import savemat

    def time_last(matrices: Matrices) -> Any:
        return np.moveaxis(np.asarray(matrices), 0, -1)

    assert design.problem is not None
    facts, form = design.facts, design.problem.system.form
    states, _, outputs = gain_names(design.problem)
    content = {
        "gains": time_last(design.gains),
        "bounds": time_last(design.bounds),
        "form": form.name,
        "recursion": f"{form.recursion}; gains[k] is gains(:, :, k+1) and the bound at k is bounds(:, :, k+1)",
        "guarantee": facts["guarantee"],
        "scope": facts["scope"],
        "assumptions": np.array(facts["assumptions"], dtype=object),
        "state_names": np.array(states, dtype=object),
        "output_names": np.array(outputs, dtype=object),
        "xhat0": design.problem.system.xhat0,
    }
    system = design.problem.system
    if standard_estimator and not (system.nonlinear or system.switched):
        tables = EstimatorTables.of(system, "the .mat export")
        content |= {
            "start": tables.start,
            "transition": time_last(tables.transition),
            "known_input": time_last(tables.known_input[..., None]),
            "input_matrix": time_last(tables.input_matrix),
            "input_names": np.array(design.problem.input_names, dtype=object),
            "output": time_last(tables.output),
            "fresh": time_last(tables.fresh[..., None]),
        }
        differences, sample, about = system.outputs.total - system.measured, "y(:)", ""
        sample = f"[{sample}; zeros({differences}, 1)]" if differences else sample
        if tables.feedthrough is not None:
            content["feedthrough"] = time_last(tables.feedthrough)
            sample += f" - page(feedthrough) * {form.measured('u', 'u_next')}(:)"
            about = form.measured("", " u_next is the input at the time of y.")
        read = form.measured("x(:)", "prediction")
        content["step"] = MATLAB_STEP.format(measured=read, sample=sample, about=about, outputs=system.measured)
    if system.switched:
        content["gains"] = np.transpose(design.gains, (2, 3, 1, 0))
        content["recursion"] = f"{form.recursion}; in mode i, gains[k] is gains(:, :, i+1, k+1)"
    content["variances"] = (variances(design.bounds) if design.variances is None else design.variances).T
    content["horizon"] = np.inf if system.clock.infinite else float(system.horizon)
    if facts["gamma"] is not None:
        content["gamma"] = facts["gamma"]
    with replacing(path) as stream:
        savemat(stream, content, do_compression=True, oned_as="column")


def _entries(matrix: Matrices) -> Iterator[tuple[int, int, float]]:
    if isinstance(matrix, BlockDiagonal):
        listed = matrix.sparse().tocoo()
        return zip(listed.row, listed.col, listed.data.tolist(), strict=True)
    return ((i, j, float(value)) for (i, j), value in np.ndenumerate(matrix))


def _table(design: DesignData) -> Iterator[list[Any]]:
    assert design.problem is not None
    states, rows, outputs = gain_names(design.problem)
    form, switches = FORMS[design.facts["form"]], design.problem.system.switched is not None
    for k in range(len(design.gains)):
        sample = f"y({form.sampled(k)})"
        gain = design.gains[k]
        modes = {f"gain in mode {i}": own for i, own in enumerate(np.asarray(gain))} if switches else {"gain": gain}
        for name, own in modes.items():
            for i, j, value in _entries(own):
                yield [name, k, rows[i], outputs[j], value, form.name, sample]
    for k in range(len(design.bounds)):
        for i, j, value in _entries(design.bounds[k]):
            yield ["bound", k, states[i], states[j], value, form.name, ""]


def _write_c(source: Source, path: FilePath) -> None:
    """A .c file gets a header of declarations beside it, which never replaces another header."""
    file = as_path(path)
    texts = {file: source.text(header_only=file.suffix.lower() == ".h")}
    if file.suffix.lower() == ".c":
        header = file.with_suffix(".h")
        if header.exists() and not (header.is_file() and DECLARATIONS.encode() in header.read_bytes()[:100]):
            header = file.with_name(f"{file.stem}_declarations.h")
        texts[header] = source.declarations()
    # The two belong together, so neither is written if one cannot be.
    for each in texts:
        replaceable(each)
    for each, text in texts.items():
        write_text(each, text)


def export_online(
    problem: Problem,
    steps: OnlineSteps,
    structure: Structure,
    path: FilePath,
    style: CStyle,
    gate: float | None,
) -> None:
    if as_path(path).suffix.lower() not in (".c", ".h"):
        raise ProblemError(f"{path}: online gains are exported as C, to a name ending in .c or .h")
    _write_c(c_online(problem, steps, structure, style, gate), path)
    # The first estimates are as large as the start is uncertain, and are rounded at that size.
    if (lost := style.epsilon * diffuseness(steps.schedule, steps.start) ** 0.5) > FLOAT_LOSS:
        advice = 'use "double"' if style.precision == "float" else "use a smaller P0"
        warn_of(
            [
                f"The start is so diffuse that rounding moves the first estimates by {lost:.2g} of the sensor's "
                f"noise; {advice}."
            ]
        )


def _export_c(
    design: DesignData, path: FilePath, style: CStyle, running: Running, node: Any, gate: float | None
) -> float | None:
    problem, gains = design.problem, np.asarray(design.gains)
    assert problem is not None
    system, sizes = problem.system, variances(design.bounds) if design.variances is None else design.variances
    require_outputs(system)
    cost, remark = None, ""
    if style.precision == "float" and not system.switched:
        cost, steps = float_cost(system, EstimatorTables.of(system, "the C export"), gains, sizes)
        remark = (
            f"\nOver {steps} simulated steps, float moved the estimates by {cost:.2g} of their standard deviation."
            "\nThat grows with the size of the state."
        )
    if gate is not None and system.nonlinear:
        raise ProblemError(
            "gate: with fixed gains and an f or h, C cannot follow the innovations' bound; export online gains"
        )
    if gate is not None and running.innovations is None:
        raise ProblemError(
            "gate: in C it needs fixed gains with a bound of their own. Under Switching that takes white noises that "
            f"are known in advance, and at most {MOST_CARRIED} states"
        )
    if node is None:
        # The start-up is followed for the matrix bound, so that is the one which `variance_holds` speaks of.
        _write_c(c_fixed(problem, gains, variances(design.bounds), running, style, gate, remark), path)
    else:
        _write_c(c_node(problem, node, gains, sizes, running, style, gate), path)
    return cost


def export(
    design: DesignData,
    path: FilePath,
    standard_estimator: bool,
    style: CStyle,
    running: Callable[[], Running],
    node: Any = None,
    gate: float | None = None,
) -> float | None:
    """Returns what "float" costs, if that was asked for."""
    suffix = as_path(path).suffix.lower()
    if suffix in (".c", ".h"):
        if not standard_estimator:
            raise ProblemError(
                "the C export is for designs on fresh samples, and this one feeds back held samples; "
                "export the gains to .mat or .csv"
            )
        return _export_c(design, path, style, running(), node, gate)
    if suffix not in (".mat", ".csv"):
        raise ProblemError(f"{path}: expected a name ending in .mat, .csv, .c or .h")
    if style != CStyle() or node is not None or gate is not None:
        raise ProblemError(f"{path}: prefix and precision are for C code, in a .c or .h file, and so are node and gate")
    if design.problem and any(f.clips for term in design.problem.system.nonlinear for f in term.functions):
        warn_of([NOT_CONTINUED])
        design = replace(design, facts=design.facts | {"assumptions": [*design.facts["assumptions"], NOT_CONTINUED]})
    if suffix == ".mat":
        _write_matlab(design, path, standard_estimator)
    else:
        write_csv(path, ["matrix", "k", "row", "column", "value", "form", "multiplies"], _table(design))
    return None
