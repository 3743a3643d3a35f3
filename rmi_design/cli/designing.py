"""The commands that take a problem and find gains."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Exit, Option

from ..design.design import Design
from ..design.options import Objective
from ..design.result.facts import NOT_MET
from ..design.synthesize import synthesize
from ..errors import DesignError, ProblemError, require_choice
from ..files.gains import read_gains
from ..report.result import Tabular
from ..studies import check as checking
from ..studies import compare as comparing
from ..studies import sweep as sweeping
from ..studies.link_search import cheapest_link, tunable_effects
from ..studies.searches import Search, least_gamma, least_limit
from ..studies.selection import allocate_bits, fewest_sensors
from ..studies.trade_off import TradeOff, trade_off
from . import arguments as given
from .arguments import chosen_method
from .output import deliver, progress_bar, say

TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop searching after this long.")]
SEARCHES: dict[str, Callable[..., Search]] = {
    "gamma": least_gamma,
    "limit": least_limit,
    "sensors": fewest_sensors,
    "bit_allocation": allocate_bits,
}


def design(
    problem: given.ProblemName,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    objective: given.ObjectiveOption = "auto",
    changes: given.Changes = None,
    out: given.DesignOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    states: given.States = None,
    as_json: given.Json = False,
) -> None:
    """Design certified gains."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], design=out, report=report, plot=plot)
    stated = file()
    given.require_states(stated, plot, states)
    with progress_bar() as progress:
        result = synthesize(
            stated, chosen_method(method), solver, refine, objective=cast(Objective, objective), progress=progress
        )
    if out:
        result.save(out)
    deliver(result, as_json, report, plot, states=states)


def check(
    problem: given.ProblemName,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    nearest: Annotated[bool, Option(help="Search for the nearest value that works.")] = True,
    time_limit: TimeLimit = None,
    changes: given.Changes = None,
    out: Annotated[Path | None, Option(help="Save the design (.npz), if the verdict is feasible.")] = None,
    report: given.Report = None,
    as_json: given.Json = False,
) -> None:
    """Say whether the requirements can be met, and if not, why and what would work."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], design=out, report=report)
    with progress_bar() as progress:
        verdict = checking.check(
            file(), chosen_method(method), solver, nearest=nearest, time_limit=time_limit, progress=progress
        )
    if out and verdict.design:
        verdict.design.save(out)
    deliver(verdict, as_json, report)
    raise Exit(0 if verdict.status == "feasible" else 1)


def search(
    problem: given.ProblemName,
    what: Annotated[
        str,
        Argument(help="gamma, limit, trade-off, sensors, bit-allocation, bits, density, threshold, step or loss-rate."),
    ],
    values: Annotated[str | None, Option(help="Link values to try, cheapest first: a,b,c or FIRST:LAST:COUNT.")] = None,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    time_limit: TimeLimit = None,
    changes: given.Changes = None,
    out: given.DesignOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Find the least gamma or limit, their trade-off, the cheapest link, or the fewest sensors or bits."""
    link, links = what.replace("-", "_"), tunable_effects()
    require_choice(
        "search",
        what.replace("_", "-"),
        ["gamma", "limit", "trade-off", "sensors", "bit-allocation", *(name.replace("_", "-") for name in links)],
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
        more: dict[str, Any] = {"time_limit": time_limit, "progress": progress}
        if link in links:
            grid = given.values_of(values, "--values") if values else None
            result = cheapest_link(loaded, link, grid, chosen_method(method), solver, refine, **more)
        elif link == "trade_off":
            result = trade_off(loaded, chosen_method(method), solver, refine, **more)
        else:
            result = SEARCHES[link](loaded, chosen_method(method), solver, refine, **more)
    if out and isinstance(result, Search):
        result.design.save(out)
    deliver(result, as_json, report, plot)


def compare(
    problem: given.ProblemName,
    runs: given.SomeRuns = 0,
    seed: given.Seed = 0,
    gains: Annotated[list[str] | None, Option(metavar="NAME=FILE", help="Add a row for the gains in a file.")] = None,
    changes: given.Changes = None,
    out: given.TableOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Put the closed form, the SDP on each solver and the published method side by side."""
    file = given.problem_file(problem, changes)
    files = dict(given.pair(text, "--gains") for text in gains or ())
    given.require_writable([file, *map(given.file_of, files.values())], result_table=out, report=report, plot=plot)
    loaded = file()
    designs = {name: read_gains(reference, loaded) for name, reference in files.items()}
    with progress_bar() as progress:
        result = comparing.compare(loaded, runs, seed, designs=designs, progress=progress)
    if out:
        _write_table(result, out)
    deliver(result, as_json, report, plot)
    raise Exit(0 if any(each.status != NOT_MET for each in result.designs.values()) else 1)


def _write_table(result: Tabular, path: Path) -> None:
    if path.suffix.lower() == ".tex":
        result.to_latex(path)
    else:
        result.to_csv(path)


def analyze(
    problem: given.ProblemName,
    gains: Annotated[str, Option(metavar="FILE", help="A .mat, .npz or CSV file; FILE:NAME picks a variable.")],
    method: given.MethodOption = "tight",
    changes: given.Changes = None,
    out: given.DesignOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Certify gains that were designed elsewhere."""
    file = given.problem_file(problem, changes)
    given.require_writable([file, given.file_of(gains)], design=out, report=report, plot=plot)
    loaded = file()
    result = Design.from_gains(loaded, read_gains(gains, loaded), chosen_method(method))
    if out:
        result.save(out)
    deliver(result, as_json, report, plot)
    raise Exit(0 if result.status == "feasible" else 1)


def inequality(
    problem: given.ProblemName,
    step: Annotated[int, Option(metavar="K", help="The step whose solution is gains[K].")] = 0,
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    changes: given.Changes = None,
    out: Annotated[Path | None, Option(help="Write the step in the SDPA format (.dat-s).")] = None,
    as_json: given.Json = False,
) -> None:
    """Show one step's matrix inequalities. If the design fails, it shows the step that failed."""
    file = given.problem_file(problem, changes)
    given.require_writable([file], program=out)
    failure = None
    try:
        result = synthesize(file(), chosen_method(method), solver).inequality(step)
    except DesignError as error:
        if error._state_step is None:
            raise
        failure, result = error, error._state_step(max(0, min(step, len(error.gains))))
        say(f"The design fails at gains[{len(error.gains)}]: {error}")
    if out:
        result.write(out)
    deliver(result, as_json)
    raise Exit(0 if failure is None else 1)


def sweep(
    problem: given.ProblemName,
    vary: Annotated[list[str], Option(metavar="KEY=VALUES", help="Once or twice: bits=3,4,6 or hinf.gamma=0.8:1:5.")],
    method: given.MethodOption = "tight",
    solver: given.Solver = "auto",
    refine: given.Refine = False,
    objective: given.ObjectiveOption = "auto",
    runs: given.SomeRuns = 0,
    seed: given.Seed = 0,
    changes: given.Changes = None,
    workers: given.Workers = None,
    scheduler: given.Scheduler = None,
    out: given.TableOut = None,
    report: given.Report = None,
    plot: given.Plot = None,
    as_json: given.Json = False,
) -> None:
    """Design over a grid of one or two of the problem file's values."""
    file, grid = given.problem_file(problem, changes), given.grid_of(vary)
    given.require_writable([file], result_table=out, report=report, plot=plot)
    with given.cluster(scheduler) as executor, progress_bar() as progress:
        result = sweeping.sweep(
            file,
            grid,
            chosen_method(method),
            solver,
            refine,
            objective=cast(Objective, objective),
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
            progress=progress,
        )
    if out:
        _write_table(result, out)
    deliver(result, as_json, report, plot)
