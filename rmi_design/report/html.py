"""Results as HTML. Every piece of text passes through `escape`."""

import base64
import io
import platform
from collections.abc import Iterable
from html import escape
from importlib import metadata

from ..files.disk import FilePath, write_text
from ..version import __version__
from .plots import draw, subject_of
from .result import Result, shown

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.15rem; margin-top: 2rem }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.2rem .3rem 0; border-bottom: 1px solid #dde2e8 }
th { white-space: nowrap } td { font-variant-numeric: tabular-nums }
img { max-width: 100% } .aside { color: #5a6675; font-size: .9rem }
"""
LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "scs", "matplotlib")


def _row(headings: Iterable[object], cells: Iterable[object]) -> str:
    left = ' style="text-align: left"'
    parts = [f"<th{left}>{escape(shown(cell))}</th>" for cell in headings]
    return "<tr>" + "".join([*parts, *(f"<td{left}>{escape(shown(cell))}</td>" for cell in cells)]) + "</tr>"


def _tables(result: Result) -> str:
    tables = [[_row([label], [value]) for label, value in result._facts()]]
    if rows := result._table():
        tables.append([_row(rows[0], []), *(_row([], row.values()) for row in rows)])
    return "\n".join(f"<table>{''.join(table)}</table>" for table in tables if table)


def _remarks(result: Result) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in result._remarks()) + "</ul>"


def fragment(result: Result) -> str:
    """For notebooks."""
    return f"<div><strong>{escape(result._title)}</strong>{_tables(result)}{_remarks(result)}</div>"


def _versions() -> str:
    libraries = [f"{name} {metadata.version(name)}" for name in LIBRARIES]
    return ", ".join([f"rmi_design {__version__}", f"Python {platform.python_version()}", *libraries])


def write_report(result: Result, path: FilePath) -> None:
    subject = subject_of(result)
    owners = [vars(result), vars(subject or result)]
    problem = next(filter(None, (owner.get(name) for owner in owners for name in ("_problem", "problem"))), None)
    title = result._title + (f": {problem.name}" if problem and problem.name else "")
    body = [f"<h1>{escape(title)}</h1>"]
    if problem:
        body.append(f'<p class="aside">{escape(repr(problem).removeprefix("Problem(")[:-1])}</p>')
    body.append(_tables(result))
    if result._remarks():
        body += ["<h2>Assumptions and notes</h2>", _remarks(result)]
    if subject is not None:
        image = io.BytesIO()
        draw(result, image, "png")
        nearest = subject is getattr(result, "nearest_design", None)
        body.append(f"<h2>{'The nearest design that works' if nearest else 'Plots'}</h2>")
        body += [_tables(subject) + _remarks(subject)] * nearest
        encoded = base64.b64encode(image.getvalue()).decode()
        body.append(f'<img alt="Plots of the result" src="data:image/png;base64,{encoded}">')
    body.append(f'<p class="aside">{escape(_versions())}</p>')
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    content = "\n".join(body)
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>{content}</body></html>\n',
    )
