"""The commands that run or hand over an estimator."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Option

from ..design.design import Design
from ..design.options import Objective
from ..design.synthesize import synthesize
from ..effects.plant.base import Placement
from ..errors import ProblemError
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimator
from ..files.disk import write_text
from ..files.problems import EXAMPLES, PREFIX, example_text
from ..files.tables.columns import folded
from ..files.tables.measurements import Measurements, read_measurements
from ..files.tables.writing import csv_text, write_csv
from ..numerics.clock import FORMS
from ..numerics.linalg import Array
from ..report.result import plain
from ..simulation import simulate as simulating
from ..system.problem import Problem
from ..truth.white_noise import NoiseLaw
from . import arguments as given
from .arguments import chosen_method
from .output import deliver, progress_bar

MaybeMethod = Annotated[str | None, Option(help="tight (the default), local or published.")]
MaybeObjective = Annotated[str | None, Option(help="What the gains minimise: bound (the default) or error.")]


def _objective(name: str | None) -> Objective:
    return cast(Objective, name or "bound")


def simulate(
    source: given.SourceName,
    online: Annotated[bool, Option("--online", help="Compute the gains from each run's data.")] = False,
    method: MaybeMethod = None,
    objective: MaybeObjective = None,
    runs: Annotated[int, Option(help="Number of runs.")] = 2000,
    seed: given.Seed = 0,
    steps: Annotated[int | None, Option(help="Number of steps; the horizon by default.")] = None,
    inputs: Annotated[
        str | None, Option(help="The run-time input: a number, a list, or a file with a row per step.")
    ] = None,
    noise: Annotated[str, Option(help="gaussian or bounded.")] = "gaussian",
    uncertainty: Annotated[str, Option(help="actual, low, high, ends, uniform, switching or worst.")] = "actual",
    inner: Annotated[str | None, Option(help="The true inner coupling, where it is an interval.")] = None,
    changes: given.Changes = None,
    workers: given.Workers = None,
    scheduler: given.Scheduler = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Run the true plant through the real channel, and hold the error against the bound."""
    loaded = given.source(source, changes, online=online, method=method, objective=objective)
    if online and objective:
        raise ProblemError("--objective is for fixed gains; online gains minimise each step's bound")
    given.require_writable([source, loaded, *filter(None, [inputs])], report=report, plot=plot)
    subject: Design | Estimator
    with given.cluster(scheduler) as executor, progress_bar() as progress:
        if isinstance(loaded, Design):
            subject = loaded
        elif online:
            subject = Estimator(loaded(), chosen_method(method))
        else:
            subject = synthesize(loaded(), chosen_method(method), objective=_objective(objective), progress=progress)
        true_inner = None if inner is None else given.value_of(inner)
        result = simulating.simulate(
            subject,
            runs,
            seed,
            steps=steps,
            U=None if inputs is None else given.matrix_of(inputs, "U"),
            noise=cast(NoiseLaw, noise),
            uncertainty=cast(Placement, uncertainty),
            inner=true_inner,
            workers=workers,
            executor=executor,
            progress=progress,
        )
    deliver(result, as_json, report, plot)


def estimate_table(estimate: Estimate, measurements: Measurements) -> tuple[list[str], list[list[object]]]:
    """Each row estimates the state at its own time. A predictor's last row is one step past the record."""
    first = FORMS[estimate.form].lead
    names = estimate.state_names
    header: list[str] = ["k", *names, *(f"var({name})" for name in names)]
    figures = np.hstack([estimate.states, estimate.variances]).tolist()
    rows = [[k, *figures[k]] for k in range(first, len(figures))]
    if measurements.times is None:
        return header, rows
    label = "time" if folded(measurements.time_name) == "k" else measurements.time_name
    return [label, *header], [[time, *row] for time, row in zip([*measurements.times, ""], rows, strict=False)]


def _samples_and_inputs(problem: Problem, record: Measurements) -> tuple[Array, Array | None]:
    """A row's input acts from that row's time on. In the filter form, that is on the way to the next row."""
    Y, U = np.split(record.values, [len(problem.output_names)], axis=1)
    if not U.size:
        return Y, None
    if np.isnan(U).any():
        row, column = np.argwhere(np.isnan(U))[0]
        raise ProblemError(f"the input {problem.input_names[column]} has no value in row {row + 1} of the data")
    if problem.system.form.predicts_first:
        record.notes.append("A row's input acts from that row's time on, so the input before the first row is zero.")
        U = np.vstack([np.zeros(U.shape[1]), U[:-1]])
    return Y, U


def estimate(
    source: given.SourceName,
    measurements: Annotated[Path, Argument(help="A CSV or xlsx table with a row per step.")],
    out: Annotated[Path | None, Option(help="Write the estimates as CSV; without it they are printed.")] = None,
    method: MaybeMethod = None,
    fill_gaps: Annotated[bool, Option("--fill-gaps", help="Take skipped time stamps as missing samples.")] = False,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    encoding: Annotated[str | None, Option(help="The CSV file's code page, such as cp1251.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , where the file leaves it open.")] = None,
    changes: given.Changes = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Estimate the states from a table of measurements. A problem's horizon follows the table."""
    loaded = given.source(source, changes, method=method)
    given.require_writable([source, loaded, measurements], table=out, report=report, plot=plot)
    problem = loaded.problem if isinstance(loaded, Design) else loaded()
    record = read_measurements(
        measurements,
        [*problem.output_names, *problem.input_names],
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        fill_gaps=fill_gaps,
    )
    Y, U = _samples_and_inputs(problem, record)
    if problem.horizon != "infinite" and len(record.values) > problem.horizon:
        if isinstance(loaded, Design):
            raise ProblemError(
                f"{measurements} has {len(record.values):,} steps, but the design has gains for {problem.horizon:,}; "
                f"design again with --set horizon={len(record.values)}, or give the problem file instead"
            )
        problem = loaded({"horizon": len(record.values)})
    with progress_bar() as progress:
        estimator = loaded.estimator() if isinstance(loaded, Design) else Estimator(problem, chosen_method(method))
        result = estimator.run(Y, U, progress=progress)
    result.notes += record.notes
    if out:
        write_csv(out, *estimate_table(result, record))
    elif not as_json:
        sys.stdout.write(csv_text(*estimate_table(result, record)).replace("\r\n", "\n"))
    deliver(result, as_json, report, plot, to_stderr=not (out or as_json))


def export(
    source: given.SourceName,
    out: Annotated[list[Path], Option(help="A file to write: .mat, .csv, .c or .h. It may be repeated.")],
    method: MaybeMethod = None,
    refine: given.Refine = False,
    objective: MaybeObjective = None,
    prefix: Annotated[str, Option(help="Starts every name in the C code.")] = "rmi",
    precision: Annotated[str, Option(help="The C code's type: double or float.")] = "double",
    changes: given.Changes = None,
    as_json: given.Json = False,
) -> None:
    """Write gains and bounds for MATLAB or a spreadsheet, or the estimator as C99."""
    loaded = given.source(source, changes, method=method, refine=refine, objective=objective)
    given.require_writable([source, loaded], export=out)
    with progress_bar() as progress:
        design = (
            loaded
            if isinstance(loaded, Design)
            else synthesize(
                loaded(), chosen_method(method), refine=refine, objective=_objective(objective), progress=progress
            )
        )
    # The style is for the C files; with none among them, the export says that it does not apply.
    styled = [path for path in out if path.suffix.lower() in (".c", ".h")] or out
    style: dict[str, Any] = {"prefix": prefix, "precision": precision}
    costs = [design.export(path, **(style if path in styled else {})) for path in out]
    cost = next((cost for cost in costs if cost is not None), None)
    facts = {
        "files": list(map(str, out)),
        "form": design.form,
        "recursion": FORMS[design.form].recursion,
        "guarantee": design.guarantee,
        "float_cost": plain(cost),
    }
    lines = [f"wrote {', '.join(map(str, out))}", f"{design.form} form: {FORMS[design.form].recursion}"]
    if cost is not None:
        lines.append(f"float moves the estimates by {cost:.2g} of their standard deviation")
    print(json.dumps(facts) if as_json else "\n".join(lines))


def example(
    name: Annotated[str | None, Argument(help="Leave it out to list the examples.")] = None,
    out: Annotated[Path | None, Option(help="Write the file here instead of printing it.")] = None,
    as_json: given.Json = False,
) -> None:
    """Print an example's problem file, to start your own from."""
    if name is None:
        print(json.dumps({"examples": EXAMPLES}) if as_json else "\n".join(EXAMPLES))
        return
    text = example_text(name.removeprefix(PREFIX))
    if out:
        if out.exists():
            raise ProblemError(f"{out} exists already; remove it or choose another name")
        write_text(out, text)
    if as_json:
        print(json.dumps({"name": name.removeprefix(PREFIX), "text": text}))
    elif not out:
        print(text, end="")
