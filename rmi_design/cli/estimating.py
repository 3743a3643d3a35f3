"""The command that runs an estimator on a table of measurements."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Option

from ..design.design import Design
from ..errors import ProblemError
from ..estimation.estimate import Estimate
from ..estimation.estimator import Estimator
from ..estimation.logs.reading import Log, Measurements
from ..estimation.retiming import in_continuous_time
from ..files.disk import replacing
from ..files.problems import ProblemFile
from ..files.tables.columns import folded
from ..files.tables.measurements import ReadOptions
from ..files.tables.writing import csv_text, for_excel
from ..numerics.clock import FORMS
from ..system.problem import Problem
from . import arguments as given
from .arguments import chosen_method
from .output import deliver, progress_bar, show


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


def _estimator(
    loaded: ProblemFile | Design, problem: Problem, method: str | None, steps: int, name: str, gate: float | None
) -> Estimator:
    """A problem's horizon follows the table."""
    too_long = problem.horizon != "infinite" and steps > problem.horizon
    if not isinstance(loaded, Design):
        return Estimator(loaded({"horizon": steps}) if too_long else problem, chosen_method(method), gate=gate)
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
        yield (lambda text: show(text.replace("\r\n", "\n"), end="")) if printed else None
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
        float | None, Option(metavar="SECONDS", help="Put readings at their own times onto steps of this length.")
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
    loaded = given.source(source, changes, method=method)
    given.require_writable([source, loaded, measurements], table=out, report=report, plot=plot)
    problem = given.problem_of(loaded)
    given.require_states(problem, plot, states)
    columns = {name: heading.strip() for name, heading in (given.pair(text, "--column") for text in column or ())}
    log = Log(
        measurements,
        problem,
        ReadOptions(time, columns, missing or (), skip_rows, fill_gaps, sheet, encoding, decimal, resample),
    )
    # JSON, a report and a plot need the whole record at once.
    streams = problem.horizon == "infinite" and not (as_json or report or plot)
    # A predictor's step ends at the next row's time.
    streams &= problem.form == "filter" or in_continuous_time(problem) is None
    pieces = log.reader.pieces() if streams else iter([log.reader.whole()])
    piece = next(pieces, None)
    result: Estimate | None = None
    if piece is None:
        raise ProblemError(f"{measurements}: there are no rows under the header")
    estimator = _estimator(loaded, problem, method, len(piece.values), str(measurements), gate)
    with progress_bar() as progress, _destination(out, printed=not as_json) as write:
        while piece is not None:
            record, piece = log.measurements(piece), next(pieces, None)
            earlier = None if result is None else result._totals
            result = estimator.run(replace(record, notes=[]), resume=True, progress=progress)
            result._earlier = earlier
            if write:
                write(_table_text(result, record, first=earlier is None, last=piece is None))
    assert result is not None
    result.notes += log.reader.notes
    deliver(result, as_json, report, plot, to_stderr=not (out or as_json), states=states)
