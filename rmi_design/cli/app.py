"""The `rmi-design` program. Exit status: 0 done, 1 requirements not met, 2 bad input."""

import gc
import json
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from ..errors import DesignError, DesignWarning, ProblemError
from ..version import __version__
from . import designing, estimating, running
from .output import deliver, say, show

# Newer Typers bring their own copy of Click, and export only this subclass of its error.
UsageError: Any = typer.BadParameter.__base__


def _without_values(parameters: list[Any]) -> list[Any]:
    """A flag takes no value, so the help shows none."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_values(super().get_params(ctx))


class _Commands(TyperGroup):
    """Under --json, a mistake on the command line is reported as JSON too."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_values(super().get_params(ctx))

    def _reporting(self, asked: bool, act: Callable[[], Any]) -> Any:
        try:
            return act()
        except UsageError as error:
            if asked:
                show(json.dumps({"error": error.format_message()}))
            raise

    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        ctx.meta["json"] = "--json" in args
        return self._reporting(ctx.meta["json"], partial(super().parse_args, ctx, args))

    def invoke(self, ctx: Any) -> Any:
        return self._reporting(ctx.meta["json"], partial(super().invoke, ctx))


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        show(f"rmi-design {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Certified state estimators for networks whose measurements cross imperfect links."""


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the toolbox's errors into one message and an exit status."""

    def attempt(options: dict[str, Any]) -> None:
        try:
            command(**options)
        except DesignError as error:
            if error.verdict is None:
                say(f"error: {error}")
            else:
                deliver(error.verdict, options["as_json"], options.get("report"))
                if error.verdict.status == "undecided" and error.verdict.requirement and not options["as_json"]:
                    show("* `rmi-design check` tries harder, and finds the nearest value that works.")
            raise typer.Exit(1) from None

    @wraps(command)
    def run(**options: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the results carry the same words
            try:
                attempt(options)
            except (ProblemError, OSError, MemoryError) as error:
                message = (
                    f"{error.filename}: {error.strerror}"
                    if isinstance(error, OSError) and error.filename
                    else str(error) or "out of memory"
                )
                say(f"error: {message}")
                if options["as_json"]:
                    with suppress(OSError):
                        show(json.dumps({"error": message}))
                raise typer.Exit(2) from None

    return run


for _command in (
    designing.design,
    designing.check,
    designing.search,
    designing.compare,
    designing.sweep,
    designing.analyze,
    designing.inequality,
    running.simulate,
    estimating.estimate,
    running.export,
    running.example,
):
    app.command(cls=_Command)(_guarded(_command))


def main() -> None:
    # What has been imported stays until the end, so the collector need not go through it again and again.
    gc.freeze()
    try:
        app(prog_name="rmi-design")
    except OSError as error:  # in printing the help or the version
        say(f"error: standard output: {error.strerror}")
        os._exit(2)
