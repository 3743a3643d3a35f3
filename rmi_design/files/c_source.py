"""A linear design as C99 with no dependencies: no headers, no allocation, no libm."""

from collections.abc import Sequence
from string import Template

import numpy as np

from .. import ceilings
from ..design.design import FORMS, Design
from ..errors import ProblemError
from ..methods.choose import method_for
from ..methods.observer import Observer, shifted
from ..numerics.blocks import variances
from ..numerics.linalg import Array
from ..values.series import over
from ..version import __version__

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


def c_source(design: Design, header_only: bool) -> str:
    problem, system, horizon = design.problem, design.problem.system, design.horizon
    if system.f or type(method_for(problem, design.method).observer(system.xhat0)) is not Observer:
        reason = "has a nonlinear f" if system.f else "feeds back held samples, as Liu et al. 2021 do"
        raise ProblemError(
            f"the C export is for linear designs, and this one {reason}; export the gains to .mat or .csv"
        )
    size, outputs = system.links.stack.total, system.outputs.total
    if not outputs:
        raise ProblemError("the C export needs at least one output")
    ceilings.require_memory("the C tables", 20 * horizon * size * (size + 2 * outputs), "export the gains to .csv")
    gains, fresh = np.asarray(design.gains), system.links.scheduled(np.arange(horizon) + system.filter)
    inputs = np.array([system.input(k) for k in range(horizon if system.driven else 1)])
    H = system.links.H.dense
    varying = {
        "transition": shifted(system.transition, system.links.lags),
        "input": np.pad(inputs, ((0, 0), (0, size - inputs.shape[1]))),
        "output": H if len(H) == 1 else over(H, system.filter, horizon),
    }
    tables = varying | {
        "gain": gains if fresh is None else gains * fresh[:, None, :],
        "start": Observer(system, system.xhat0).estimate,
        "variance": variances(design.bounds),
    }
    names = [_strings("state_names", problem.state_names), _strings("output_names", problem.output_names)]
    return SOURCE.substitute(
        {f"{name}_at": "k" if len(stack) > 1 else "0" for name, stack in varying.items()},
        version=__version__,
        form=design.form,
        recursion=FORMS[design.form],
        sample="y(k+1)" if system.filter else "y(k)",
        read="prediction" if system.filter else "estimator->x",
        horizon=horizon,
        states=system.states.total,
        size=size,
        outputs=outputs,
        linkage="static inline " * header_only,
        tables="\n\n".join([*(_table(name, array) for name, array in tables.items()), *names]),
    )
