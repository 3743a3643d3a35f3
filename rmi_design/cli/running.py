"""The commands that run or hand over an estimator."""

import json
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from ..design.design import Design
from ..design.synthesize import synthesize
from ..effects.plant.base import Placement
from ..errors import ProblemError
from ..estimation.estimator import Estimator
from ..files.disk import write_text
from ..files.problems import EXAMPLES, PREFIX, example_text
from ..numerics.clock import FORMS
from ..report.result import plain
from ..simulation import simulate as simulating
from ..truth.white_noise import NoiseLaw
from . import arguments as given
from .arguments import chosen_method, chosen_objective
from .output import deliver, progress_bar, show, show_data


def simulate(
    source: given.SourceName,
    online: Annotated[bool, Option("--online", help="Compute the gains from each run's data.")] = False,
    method: given.MaybeMethod = None,
    objective: given.MaybeObjective = None,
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
    states: given.States = None,
    as_json: given.Json = False,
) -> None:
    """Run the true plant through the real channel, and hold the error against the bound."""
    loaded = given.source(source, changes, online=online, method=method, objective=objective)
    given.require_writable([source, loaded, *filter(None, [inputs])], report=report, plot=plot)
    problem = given.problem_of(loaded)
    given.require_states(problem, plot, states)
    subject: Design | Estimator
    with given.cluster(scheduler) as executor, progress_bar() as progress:
        if isinstance(loaded, Design):
            subject = loaded
        elif online:
            subject = Estimator(problem, chosen_method(method), objective=chosen_objective(objective))
        else:
            subject = synthesize(
                problem, chosen_method(method), objective=chosen_objective(objective), progress=progress
            )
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
    deliver(result, as_json, report, plot, states=states)


def export(
    source: given.SourceName,
    out: Annotated[list[Path], Option(help="A file to write: .mat, .csv, .c or .h. It may be repeated.")],
    method: given.MaybeMethod = None,
    refine: given.Refine = False,
    objective: given.MaybeObjective = None,
    prefix: Annotated[str, Option(help="Starts every name in the C code.")] = "rmi",
    precision: Annotated[str, Option(help="The C code's type: double or float.")] = "double",
    node: Annotated[str | None, Option(help="Write only this node's estimator as C, by name or number.")] = None,
    gate: given.Gate = None,
    online: Annotated[bool, Option("--online", help="Write C that computes the gains from each sample.")] = False,
    changes: given.Changes = None,
    as_json: given.Json = False,
) -> None:
    """Write gains and bounds for MATLAB or a spreadsheet, or the estimator as C99."""
    loaded = given.source(source, changes, method=method, refine=refine, objective=objective, online=online)
    given.require_writable([source, loaded], export=out)
    style: dict[str, Any] = {"prefix": prefix, "precision": precision}
    if online and not isinstance(loaded, Design):
        if node is not None or refine:
            raise ProblemError("--node and --refine are for fixed gains, so they do not go with --online")
        estimator = Estimator(loaded(), chosen_method(method), objective=chosen_objective(objective), gate=gate)
        costs = [estimator.export(path, **style) for path in out]
        return _show_export(out, estimator.problem.form, estimator.guarantee, costs, as_json)
    with progress_bar() as progress:
        design = (
            loaded
            if isinstance(loaded, Design)
            else synthesize(
                loaded(), chosen_method(method), refine=refine, objective=chosen_objective(objective), progress=progress
            )
        )
    # The style is for the C files; with none among them, the export says that it does not apply.
    styled = [path for path in out if path.suffix.lower() in (".c", ".h")] or out
    style |= {"node": node, "gate": gate}
    costs = [design.export(path, **(style if path in styled else {})) for path in out]
    return _show_export(out, design.form, design.guarantee if gate is None else "conditional", costs, as_json)


def _show_export(out: list[Path], form: str, guarantee: str, costs: list[float | None], as_json: bool) -> None:
    cost = next((cost for cost in costs if cost is not None), None)
    facts = {
        "files": list(map(str, out)),
        "form": form,
        "recursion": FORMS[form].recursion,
        "guarantee": guarantee,
        "float_cost": plain(cost),
    }
    lines = [f"wrote {', '.join(map(str, out))}", f"{form} form: {FORMS[form].recursion}"]
    if cost is not None:
        lines.append(f"float moves the estimates by {cost:.2g} of their standard deviation")
    show(json.dumps(facts) if as_json else "\n".join(lines))


def example(
    name: Annotated[str | None, Argument(help="Leave it out to list the examples.")] = None,
    out: Annotated[Path | None, Option(help="Write the file here instead of printing it.")] = None,
    as_json: given.Json = False,
) -> None:
    """Print an example's problem file, to start your own from."""
    if name is None:
        show(json.dumps({"examples": EXAMPLES}) if as_json else "\n".join(EXAMPLES))
        return
    text = example_text(name.removeprefix(PREFIX))
    if out:
        if out.exists():
            raise ProblemError(f"{out} exists already; remove it or choose another name")
        write_text(out, text)
    if as_json:
        show(json.dumps({"name": name.removeprefix(PREFIX), "text": text}))
    elif not out:
        show_data(text)
