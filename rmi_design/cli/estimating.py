"""The command that runs an estimator on a table of measurements."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Option

from ..design.design import Design
from ..errors import ProblemError
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimator
from ..estimation.logs.measurements import Layout, Measurements, Place, Reading, measurements_of
from ..files.disk import replacing
from ..files.problems import ProblemFile
from ..files.tables.columns import folded
from ..files.tables.measurements import reader_of
from ..files.tables.options import ReadOptions
from ..files.tables.times.steps import Rows
from ..files.tables.writing import csv_text, for_excel
from ..numerics.clock import FORMS
from ..system.problem import Problem
from . import arguments as given
from .arguments import chosen_method, chosen_objective
from .output import deliver, progress_bar, show_data


def _table_text(estimate: Estimate, record: Measurements, first: bool, last: bool) -> str:
    """Each row estimates the state at its own time. A predictor's last row is one step past the record."""
    lead, names = FORMS[estimate.form].lead, estimate.state_names
    header = ["k", *names, *(f"var({name})" for name in names)]
    figures = np.hstack([estimate.states, estimate.variances]).tolist()
    rows = [[estimate.start + k, *figures[k]] for k in range(lead, len(figures) - (0 if last or lead else 1))]
    if record.times is not None:
        header = ["time" if folded(record.time_name) == "k" else record.time_name, *header]
        rows = [[time, *row] for time, row in zip([*record.times, ""], rows, strict=False)]
    text = csv_text(header, rows)
    return text if first else text.split("\r\n", 1)[1]


def _records(pieces: Iterable[Rows], layout: Layout) -> Iterator[Measurements]:
    place = Place()
    for rows in pieces:
        record = measurements_of(rows, layout, place)
        place = cast(Reading, record._reading).after
        yield record


def _estimator(
    loaded: ProblemFile | Design, problem: Problem, steps: int, name: str, gate: float | None, **choices: Any
) -> Estimator:
    """A problem's horizon follows the table."""
    too_long = problem.horizon != "infinite" and steps > problem.horizon
    if not isinstance(loaded, Design):
        return Estimator(loaded({"horizon": steps}) if too_long else problem, gate=gate, **choices)
    if too_long:
        raise ProblemError(
            f"{name} has {steps:,} steps, but the design has gains for {problem.horizon:,}; "
            f"design again with --set horizon={steps}, or give the problem file instead"
        )
    return cast(Estimator, loaded.estimator(gate=gate))


@contextmanager
def _destination(out: Path | None, printed: bool) -> Iterator[Callable[[str], Any] | None]:
    """Where the table's text goes. A file is replaced only once it is whole."""
    if out is None:
        yield (lambda text: show_data(text.replace("\r\n", "\n"))) if printed else None
        return
    with replacing(out) as stream:
        yield lambda text: stream.write((for_excel(text) if stream.tell() == 0 else text).encode())


def estimate(
    source: given.SourceName,
    measurements: Annotated[
        Path, Argument(help="A table with a row per step: CSV, xlsx, Parquet, .mat or .npz, or - for input.")
    ],
    out: Annotated[Path | None, Option(help="Write the estimates as CSV; without it they are printed.")] = None,
    method: given.MaybeMethod = None,
    objective: given.MaybeObjective = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN|none", help="The time column, or none to check no times.")
    ] = None,
    column: Annotated[list[str] | None, Option(metavar="OUTPUT=HEADING", help="Read an output from a column.")] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="VALUE", help="A mark for a missing sample, such as -999.")
    ] = None,
    skip_rows: Annotated[int, Option(help="Leave out so many lines at the top.")] = 0,
    fill_gaps: Annotated[bool, Option("--fill-gaps", help="Take skipped time stamps as missing samples.")] = False,
    sheet: Annotated[str | None, Option(help="The workbook's sheet, or the variable of a .mat or .npz file.")] = None,
    encoding: Annotated[str | None, Option(help="The CSV file's code page, such as cp1251.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , where the file leaves it open.")] = None,
    resample: Annotated[
        str | None, Option(metavar="SECONDS", help="Put readings at their own times onto steps such as 60 or 1/30.")
    ] = None,
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The unit of times that are bare numbers: s, ms, us, ns, min, h or d.")
    ] = None,
    gate: given.Gate = None,
    changes: given.Changes = None,
    report: given.Report = None,
    plot: given.Plot = None,
    states: given.States = None,
    as_json: given.Json = False,
) -> None:
    """Estimate the states from a table of measurements. A problem's horizon follows the table.

    Under Switching, the table has a column "mode".
    """
    loaded = given.source(source, changes, method=method, objective=objective)
    given.require_writable([source, loaded, measurements], table=out, report=report, plot=plot)
    problem = given.problem_of(loaded)
    given.require_states(problem, plot, states)
    columns = {name: heading.strip() for name, heading in (given.pair(text, "--column") for text in column or ())}
    options = ReadOptions(
        time, columns, missing or (), skip_rows, fill_gaps, sheet, encoding, decimal, resample, time_unit
    )
    layout = Layout.of(problem)
    reader = reader_of(measurements, layout.names, options)
    # JSON, a report and a plot need the whole record at once.
    streams = problem.horizon == "infinite" and not (as_json or report or plot)
    records = _records(reader.pieces() if streams else [reader.whole()], layout)
    record: Measurements | None = next(records)
    result: Estimate | None = None
    assert record is not None
    choices = {"method": chosen_method(method), "objective": chosen_objective(objective)}
    estimator = _estimator(loaded, problem, len(record.values), str(measurements), gate, **choices)
    with progress_bar() as progress, _destination(out, printed=not as_json) as write:
        while record is not None:
            earlier, following = result, next(records, None)
            result = estimator.run(record, resume=True, progress=progress)
            if earlier is not None:
                result._go_on_from(earlier)
            if write:
                write(_table_text(result, record, first=earlier is None, last=following is None))
            record = following
    assert result is not None
    result.notes += [note for note in reader.notes if note not in result.notes]
    deliver(result, as_json, report, plot, to_stderr=not (out or as_json), states=states)
