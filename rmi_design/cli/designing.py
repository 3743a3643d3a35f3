"""The commands that take a problem and find gains."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ..design.synthesize import synthesize
from ..errors import ProblemError, require_choice
from ..files.tables.cells import write_csv
from ..studies import check as checking
from ..studies import compare as comparing
from ..studies import sweep as sweeping
from ..studies.link_search import cheapest_link, tunable_effects
from ..studies.searches import Search, least_gamma, least_limit
from ..studies.trade_off import TradeOff, trade_off
from . import arguments as given
from .arguments import chosen_method
from .output import deliver, progress_bar


def design(
    problem: given.ProblemName,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    changes: given.Changes = None,
    out: given.DesignOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Design certified gains."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], design=out, report=report, plot=plot)
    with progress_bar() as progress:
        result = synthesize(file(), chosen_method(method), solver, refine, progress=progress)
    if out:
        result.save(out)
    deliver(result, as_json, report, plot)


def check(
    problem: given.ProblemName,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    nearest: Annotated[bool, Option(help="Search for the nearest value that works.")] = True,
    changes: given.Changes = None,
    out: Annotated[Path | None, Option(help="Save the design (.npz), if the verdict is feasible.")] = None,
    report: given.Report = None,
    as_json: given.Json = False,
) -> None:
    """Say whether the requirements can be met, and if not, why and what would work."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], design=out, report=report)
    with progress_bar() as progress:
        verdict = checking.check(file(), chosen_method(method), solver, nearest=nearest, progress=progress)
    if out and verdict.design:
        verdict.design.save(out)
    deliver(verdict, as_json, report)
    raise Exit(0 if verdict.status == "feasible" else 1)


def search(
    problem: given.ProblemName,
    what: Annotated[str, Argument(help="gamma, limit, trade-off, bits, density, threshold or loss-rate.")],
    values: Annotated[str | None, Option(help="Link values to try, cheapest first: a,b,c or FIRST:LAST:COUNT.")] = None,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    changes: given.Changes = None,
    out: given.DesignOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Find the least gamma or limit, their trade-off, or the cheapest link that works."""
    link, links = what.replace("-", "_"), tunable_effects()
    require_choice(
        "search",
        what.replace("_", "-"),
        ["gamma", "limit", "trade-off", *(name.replace("_", "-") for name in links)],
    )
    if (values and link not in links) or (out and link == "trade_off"):
        raise ProblemError(
            f"{'--out' if link == 'trade_off' and out else '--values'} does not apply to the {what} search"
        )
    file = given.problem_file(problem, changes)
    given.require_writable([file], design=out, report=report, plot=plot)
    loaded = file()
    result: Search | TradeOff
    with progress_bar() as progress:
        if link in links:
            grid = given.values_of(values, "--values") if values else None
            result = cheapest_link(loaded, link, grid, chosen_method(method), solver, refine, progress=progress)
        elif link == "trade_off":
            result = trade_off(loaded, chosen_method(method), solver, refine, progress=progress)
        else:
            result = (least_gamma if what == "gamma" else least_limit)(
                loaded, chosen_method(method), solver, refine, progress=progress
            )
    if out and isinstance(result, Search):
        result.design.save(out)
    deliver(result, as_json, report, plot)


def compare(
    problem: given.ProblemName,
    runs: given.SomeRuns = 0,
    seed: given.Seed = 0,
    changes: given.Changes = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Put the closed form, the SDP on each solver and the published method side by side."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], report=report, plot=plot)
    with progress_bar() as progress:
        result = comparing.compare(file(), runs, seed, progress=progress)
    deliver(result, as_json, report, plot)
    raise Exit(0 if result.designs else 1)


def sweep(
    problem: given.ProblemName,
    vary: Annotated[list[str], Option(metavar="KEY=VALUES", help="Once or twice: bits=3,4,6 or hinf.gamma=0.8:1:5.")],
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    runs: given.SomeRuns = 0,
    seed: given.Seed = 0,
    changes: given.Changes = None,
    workers: given.Workers = None,
    scheduler: given.Scheduler = None,
    out: Annotated[Path | None, Option(help="Write the table as CSV.")] = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Design over a grid of one or two of the problem file's values."""
    file, grid = given.problem_file(problem, changes), given.grid_of(vary)
    given.require_writable([file], table=out, report=report, plot=plot)
    with given.cluster(scheduler) as executor, progress_bar() as progress:
        result = sweeping.sweep(
            file,
            grid,
            chosen_method(method),
            solver,
            refine,
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
            progress=progress,
        )
    if out:
        write_csv(out, list(result.rows[0]), [list(row.values()) for row in result.rows])
    deliver(result, as_json, report, plot)
