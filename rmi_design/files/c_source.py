"""A linear design as C99 with no dependencies: no headers, no allocation, no libm."""

from collections.abc import Sequence
from string import Template

import numpy as np

from .. import ceilings
from ..effects.terms import BoundedError, SignalGain, StateGain, UncertainGain, WhiteError, require_known
from ..errors import ProblemError
from ..numerics.blocks import variances
from ..numerics.clock import at
from ..numerics.linalg import Array
from ..version import __version__
from .designs import DesignData

# The estimator needs nothing of these terms but the mean that H holds.
COVERED = (SignalGain, WhiteError, BoundedError, StateGain, UncertainGain)

SOURCE = Template("""\
/* A state estimator written by rmi_design $version.
 *
 * Form: $form.  $recursion
 * Call rmi_init once. Call number k = 0, 1, ... of rmi_step takes $sample and leaves the estimate of
 * x(k+1) in the first RMI_STATES entries of x. A NaN in y is a missing entry, so do not compile with
 * -ffast-math. rmi_variance[k] bounds each state's mean-square error while no entry has been missing.
 */
#ifndef RMI_ESTIMATOR_INCLUDED
#define RMI_ESTIMATOR_INCLUDED

#define RMI_HORIZON $horizon
#define RMI_STATES $states
#define RMI_SIZE $size /* the states, then their delayed copies if any */
#define RMI_OUTPUTS $outputs

typedef struct {
    long k;
    double x[RMI_SIZE];
} rmi_estimator;

$tables

${linkage}void rmi_init(rmi_estimator *estimator)
{
    estimator->k = 0;
    for (int i = 0; i < RMI_SIZE; i++) estimator->x[i] = rmi_start[i];
}

/* Returns 0, or 1 without any change once the horizon has been reached. */
${linkage}int rmi_step(rmi_estimator *estimator, const double y[RMI_OUTPUTS])
{
    const long k = estimator->k;
    double prediction[RMI_SIZE], innovation[RMI_OUTPUTS];
    if (k < 0 || k >= RMI_HORIZON) return 1;
    for (int i = 0; i < RMI_SIZE; i++) {
        prediction[i] = rmi_input[$input_at][i];
        for (int j = 0; j < RMI_SIZE; j++) prediction[i] += rmi_transition[$transition_at][i][j] * estimator->x[j];
    }
    for (int i = 0; i < RMI_OUTPUTS; i++) {
        innovation[i] = y[i];
        for (int j = 0; j < RMI_SIZE; j++) innovation[i] -= rmi_output[$output_at][i][j] * $read[j];
        if (y[i] != y[i]) innovation[i] = 0.0;
    }
    for (int i = 0; i < RMI_SIZE; i++) {
        for (int j = 0; j < RMI_OUTPUTS; j++) prediction[i] += rmi_gain[k][i][j] * innovation[j];
        estimator->x[i] = prediction[i];
    }
    estimator->k = k + 1;
    return 0;
}

${linkage}double rmi_variance_bound(const rmi_estimator *estimator, int state)
{
    return rmi_variance[estimator->k][state];
}

${linkage}const char *rmi_state_name(int state) { return rmi_state_names[state]; }
${linkage}const char *rmi_output_name(int output) { return rmi_output_names[output]; }

#endif
""")


def _braced(array: Array) -> str:
    return "{" + ", ".join(map(repr, array.tolist()) if array.ndim == 1 else map(_braced, array)) + "}"


def _table(name: str, array: Array) -> str:
    body = _braced(array) if array.ndim == 1 else "{\n    " + ",\n    ".join(map(_braced, array)) + "\n}"
    return f"static const double rmi_{name}{''.join(f'[{size}]' for size in array.shape)} = {body};"


def _strings(name: str, texts: Sequence[str]) -> str:
    """Every byte that could end a string, open a comment or form a trigraph is escaped."""

    def literal(text: str) -> str:
        safe = (
            chr(b) if b < 128 and (chr(b).isalnum() or chr(b) in " ._-") else f"\\{b:03o}" for b in text.encode()[:1000]
        )
        return f'"{"".join(safe)}"'

    return f"static const char *const rmi_{name}[{len(texts)}] = {{{', '.join(map(literal, texts))}}};"


def c_source(design: DesignData, header_only: bool) -> str:
    problem = design.problem
    assert problem is not None
    system, form = problem.system, problem.system.form
    if system.f is not None:
        raise ProblemError(
            "the C export is for linear designs, and this one has a nonlinear f; export the gains to .mat or .csv"
        )
    require_known(system.terms, COVERED, "the C export")
    horizon, size, outputs = system.horizon, system.stack.total, system.outputs.total
    if not outputs:
        raise ProblemError("the C export needs at least one output")
    ceilings.require_memory("the C tables", 20 * horizon * size * (size + 2 * outputs), "export the gains to .csv")
    steps = np.arange(horizon)
    gains, fresh = np.asarray(design.gains), system.links.scheduled(form.sampled(steps))
    inputs = np.array([system.input(k) for k in range(horizon if system.has_input else 1)])
    varying = {
        "transition": system.stacked_transition(steps).reshape(-1, size, size),
        "input": np.pad(inputs, ((0, 0), (0, size - inputs.shape[1]))),
        "output": at(system.links.H.dense, form.sampled(steps)).reshape(-1, outputs, size),
    }
    tables = varying | {
        "gain": gains if fresh is None else gains * fresh[:, None, :],
        "start": system.stacked(system.xhat0),
        "variance": variances(design.bounds),
    }
    names = [_strings("state_names", problem.state_names), _strings("output_names", problem.output_names)]
    return SOURCE.substitute(
        {f"{name}_at": "k" if len(stack) > 1 else "0" for name, stack in varying.items()},
        version=__version__,
        form=form.name,
        recursion=form.recursion,
        sample=form.sample,
        read=form.measured("estimator->x", "prediction"),
        horizon=horizon,
        states=system.states.total,
        size=size,
        outputs=outputs,
        linkage="static inline " if header_only else "",
        tables="\n\n".join([*(_table(name, array) for name, array in tables.items()), *names]),
    )
