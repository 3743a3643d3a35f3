"""A linear design as C99 with no dependencies: no headers, no allocation, no libm."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template
from typing import Literal, get_args

import numpy as np

from ...errors import ProblemError, require_choice
from ...numerics.blocks import variances
from ...numerics.linalg import Array
from ...system.system import System
from ...version import __version__
from ..designs import DesignData
from .estimator import EstimatorTables, float_cost

Precision = Literal["double", "float"]

SOURCE = Template("""\
/* A state estimator written by rmi_design $version.
 *
 * Form: $form.  $recursion
 * Call ${p}_init once. Call number k = 0, 1, ... of ${p}_step takes $sample$and_input and leaves the estimate of
 * x(k+1) in the first ${P}_STATES entries of x. A NaN in y is a missing entry, so do not compile with
 * -ffast-math. $about_variance$about_precision
 */
#ifndef ${P}_ESTIMATOR_INCLUDED
#define ${P}_ESTIMATOR_INCLUDED $fingerprint

#define ${P}_$length $steps
#define ${P}_STATES $states
#define ${P}_SIZE $size /* the states, then their delayed copies if any */
#define ${P}_OUTPUTS $outputs
#define ${P}_INPUTS $inputs

typedef struct {
    long k;$about_k
    $real x[${P}_SIZE];
} ${p}_estimator;

$tables

${linkage}void ${p}_init(${p}_estimator *estimator)
{
    estimator->k = 0;
    for (int i = 0; i < ${P}_SIZE; i++) estimator->x[i] = ${p}_start[i];
}

/* Returns 0, or 1 without any change $refusal. */
${linkage}int ${p}_step(${p}_estimator *estimator, const $real y[${P}_OUTPUTS]$input_argument)
{
    const long k = estimator->k;
    $real prediction[${P}_SIZE], innovation[${P}_OUTPUTS];
    if (k < 0 || k >= ${P}_$length) return 1;
    for (int i = 0; i < ${P}_SIZE; i++) {
        prediction[i] = ${p}_input[$input_at][i];
        for (int j = 0; j < ${P}_SIZE; j++) prediction[i] += ${p}_transition[$transition_at][i][j] * estimator->x[j];
$input_line    }
    for (int i = 0; i < ${P}_OUTPUTS; i++) {
        innovation[i] = y[i];
        for (int j = 0; j < ${P}_SIZE; j++) innovation[i] -= ${p}_output[$output_at][i][j] * $read[j];
        if (y[i] != y[i]) innovation[i] = 0;
    }
    for (int i = 0; i < ${P}_SIZE; i++) {
        for (int j = 0; j < ${P}_OUTPUTS; j++) prediction[i] += ${p}_gain[k][i][j] * innovation[j];
        estimator->x[i] = prediction[i];
    }
    estimator->k = $following;
    return 0;
}

${linkage}$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)
{
    return ${p}_variance[estimator->k][state];
}

$name_functions

#elif ${P}_ESTIMATOR_INCLUDED + 0 != $fingerprint
#error "Another estimator with the prefix $p is already included. Export one of them with another prefix."
#endif
""")


@dataclass(frozen=True)
class CStyle:
    prefix: str = "rmi"
    precision: Precision = "double"

    def __post_init__(self) -> None:
        if not (isinstance(self.prefix, str) and re.fullmatch(r"[A-Za-z]\w{0,39}", self.prefix, re.ASCII)):
            raise ProblemError(f"prefix: expected a letter, then up to 39 letters, digits or _, found {self.prefix!r}")
        require_choice("precision", self.precision, get_args(Precision))

    def _braced(self, array: Array) -> str:
        if array.ndim > 1:
            return "{" + ", ".join(map(self._braced, array)) + "}"
        if self.precision == "double":
            numbers = map(repr, array.tolist())
        else:
            numbers = map("{!s}f".format, array.astype(np.float32))
        return "{" + ", ".join("INFINITY" if text.startswith("inf") else text for text in numbers) + "}"

    def table(self, name: str, array: Array) -> str:
        largest = np.abs(array).max(where=np.isfinite(array), initial=0.0)
        if self.precision == "float" and largest > float(np.finfo(np.float32).max):
            raise ProblemError(f'the {name} table holds {largest:.3g}, too large for float; use "double"')
        body = self._braced(array) if array.ndim == 1 else "{\n    " + ",\n    ".join(map(self._braced, array)) + "\n}"
        return f"static const {self.precision} {self.prefix}_{name}{''.join(f'[{n}]' for n in array.shape)} = {body};"

    def strings(self, name: str, texts: Sequence[str]) -> str:
        return f"static const char *const {self.prefix}_{name}[{len(texts)}] = {{{', '.join(map(_literal, texts))}}};"


def _literal(text: str) -> str:
    """Every byte that could end a string, open a comment or form a trigraph is escaped."""
    safe = (
        chr(b) if b < 128 and (chr(b).isalnum() or chr(b) in " ._-") else f"\\{b:03o}" for b in text.encode()[:1000]
    )
    return f'"{"".join(safe)}"'


def _about_time(system: System, style: CStyle) -> dict[str, str]:
    table = f"{style.prefix}_variance[k]"
    bounds = "bounds each state's mean-square error"
    while_whole = "on average over the losses" if system.links.loses else "while no entry has been missing"
    if system.clock.infinite:
        return {
            "length": "PERIOD",
            "following": f"(k + 1) % {style.prefix.upper()}_PERIOD",
            "about_k": " /* the step within the period, so it never overflows */",
            "refusal": "if k is outside the period. It can run for ever",
            "about_variance": f"Once the error has settled, {table} {bounds}\n * {while_whole}.",
        }
    return {
        "length": "HORIZON",
        "following": "k + 1",
        "about_k": "",
        "refusal": "once the horizon has been reached",
        "about_variance": f"{table} {bounds} {while_whole}.",
    }


def _about_inputs(count: int, varies: bool, style: CStyle) -> dict[str, str]:
    if not count:
        return {"and_input": "", "input_argument": "", "input_line": ""}
    macro, entry = f"{style.prefix.upper()}_INPUTS", f"{style.prefix}_input_matrix[{'k' if varies else 0}][i][j]"
    return {
        "and_input": " and u(k),",
        "input_argument": f", const {style.precision} u[{macro}]",
        "input_line": f"        for (int j = 0; j < {macro}; j++) prediction[i] += {entry} * u[j];\n",
    }


def c_source(design: DesignData, header_only: bool, style: CStyle) -> tuple[str, float | None]:
    """The code, and what "float" costs if that is its type."""
    problem = design.problem
    assert problem is not None
    system, form, p = problem.system, problem.system.form, style.prefix
    if system.f is not None:
        raise ProblemError(
            "the C export is for linear designs, and this one has a nonlinear f; export the gains to .mat or .csv"
        )
    if not system.outputs.total:
        raise ProblemError("the C export needs at least one output")
    estimator = EstimatorTables.of(system, "the C export")
    gains, bounds = np.asarray(design.gains), variances(design.bounds)
    unbounded = np.isinf(bounds).any()
    varying = {"transition": estimator.transition, "input": estimator.known_input, "output": estimator.output}
    arrays = varying | {"gain": gains * estimator.fresh[:, None, :], "start": estimator.start, "variance": bounds}
    names = {"state": problem.state_names, "output": problem.output_names}
    if system.inputs.count:
        arrays["input_matrix"], names["input"] = estimator.input_matrix, problem.input_names
    tables = ["#include <math.h> /* for INFINITY */"] if unbounded else []
    tables += [style.table(name, array) for name, array in arrays.items()]
    tables += [style.strings(f"{kind}_names", texts) for kind, texts in names.items()]
    cost, about_precision = None, ""
    if style.precision == "float":
        cost, steps = float_cost(system, estimator, gains, bounds)
        about_precision = (
            f"\n * Over {steps} simulated steps, float moved the estimates by {cost:.2g} of their standard deviation."
            "\n * That grows with the size of the state."
        )
    linkage = "static inline " if header_only else ""
    text = SOURCE.substitute(
        {f"{name}_at": "k" if len(stack) > 1 else "0" for name, stack in varying.items()}
        | _about_time(system, style)
        | _about_inputs(system.inputs.count, len(estimator.input_matrix) > 1, style),
        p=p,
        P=p.upper(),
        real=style.precision,
        version=__version__,
        form=form.name,
        recursion=form.recursion,
        sample=form.sample,
        read=form.measured("estimator->x", "prediction"),
        about_precision=about_precision,
        steps=system.horizon,
        states=system.states.total,
        size=system.stack.total,
        outputs=system.outputs.total,
        inputs=system.inputs.count,
        linkage=linkage,
        tables="\n\n".join(tables),
        fingerprint=f"{1 + zlib.crc32(''.join([form.name, *tables]).encode()) // 2}",
        name_functions="\n".join(
            f"{linkage}const char *{p}_{kind}_name(int {kind}) {{ return {p}_{kind}_names[{kind}]; }}" for kind in names
        ),
    )
    return text, cost
