"""Results as HTML. Every piece of text passes through `escape`."""

import base64
import io
import platform
from collections.abc import Iterable, Mapping
from html import escape
from importlib import metadata

from ..system.problem import Problem
from ..version import __version__
from .plots import Panel, draw
from .summary import Summary

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.15rem; margin-top: 2rem }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.2rem .3rem 0; border-bottom: 1px solid #dde2e8 }
th { white-space: nowrap } td { font-variant-numeric: tabular-nums }
img { max-width: 100% } .aside { color: #5a6675; font-size: .9rem }
"""
LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "scs", "matplotlib")


def _row(headings: Iterable[str], cells: Iterable[str]) -> str:
    left = ' style="text-align: left"'
    parts = [*(f"<th{left}>{escape(cell)}</th>" for cell in headings), *(f"<td{left}>{escape(c)}</td>" for c in cells)]
    return f"<tr>{''.join(parts)}</tr>"


def _tables(summary: Summary) -> str:
    tables = [[_row([label], [value]) for label, value in summary.fact_cells()]]
    if cells := summary.table_cells():
        tables.append([_row(cells[0], []), *(_row([], row) for row in cells[1:])])
    return "\n".join(f"<table>{''.join(table)}</table>" for table in tables if table)


def _remarks(summary: Summary) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in summary.remarks) + "</ul>"


def fragment(summary: Summary) -> str:
    """For notebooks."""
    return f"<div><strong>{escape(summary.title)}</strong>{_tables(summary)}{_remarks(summary)}</div>"


def _versions() -> str:
    libraries = [f"{name} {metadata.version(name)}" for name in LIBRARIES]
    return ", ".join([f"rmi_design {__version__}", f"Python {platform.python_version()}", *libraries])


def page(summary: Summary, available: Mapping[str, Panel], problem: Problem | None, plotted: Summary | None) -> str:
    """A whole page. `plotted` describes what the panels show, where that is not the subject of `summary`."""
    title = f"{summary.title}: {problem.name}" if problem and problem.name else summary.title
    body = [f"<h1>{escape(title)}</h1>"]
    if problem:
        body.append(f'<p class="aside">{escape(repr(problem).removeprefix("Problem(")[:-1])}</p>')
    body.append(_tables(summary))
    if summary.remarks:
        body += ["<h2>Assumptions and notes</h2>", _remarks(summary)]
    if available:
        body.append(f"<h2>{escape(plotted.title) if plotted else 'Plots'}</h2>")
        if plotted:
            body.append(_tables(plotted) + _remarks(plotted))
        image = io.BytesIO()
        draw(available, image, "png")
        encoded = base64.b64encode(image.getvalue()).decode()
        body.append(f'<img alt="Plots of the result" src="data:image/png;base64,{encoded}">')
    body.append(f'<p class="aside">{escape(_versions())}</p>')
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    content = "\n".join(body)
    return f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>{content}</body></html>\n'
