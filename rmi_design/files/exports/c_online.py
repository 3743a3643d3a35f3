"""Online gains as C99: the (extended) Kalman filter's steps, for a gain of any structure."""

import numpy as np

from ...gains.structure import Structure
from ...system.problem import Problem
from .c_factors import Factors, dot
from .c_gate import gate_parts
from .c_joins import Joins
from .c_source import Whole
from .c_text import CStyle, Source
from .running import OnlineSteps

ABOUT = (
    "The gains are computed from the samples that arrive, and P bounds the error's second moment. It leaves out "
    "rounding, which adds about {epsilon:.0e} of the state's own size at each step."
)
EXTENDED = "It also leaves out what f and h have beyond their Jacobians, as an extended Kalman filter does."
# An output adds nothing if the earlier ones explain all of its variance but what rounding leaves: (8 epsilon)^2 in
# float, and in double as much as Python's own gains resolve.
LEAST = {"double": 1e-15, "float": 1e-12}

# Each output in turn is taken out of the later ones, and out of the states of the group that reads it.
CORRECTION = f"""\
for (int group = 0; group < GROUPS; group++) {{
    $real Y[${{P}}_SOURCES][${{P}}_OUTPUTS], news[${{P}}_OUTPUTS];
    for (int j = 0; j < ${{P}}_OUTPUTS; j++) {{
        news[j] = innovation[j];
        for (int c = 0; c < ${{P}}_SOURCES; c++) Y[c][j] = Z[c][j];
    }}
    for (int j = 0; j < ${{P}}_OUTPUTS; j++) {{
        if (!used[j] || !${{p}}_reads[group * ${{P}}_OUTPUTS + j]) continue;
        $real sum = 0;
        {dot("Y[c][j]", "Y[c][j]")}
        const $real size = sum;
        if (!(size > ($real)LEAST * S[j])) continue;
        for (int i = j + 1; i < ${{P}}_OUTPUTS; i++) {{
            sum = 0;
            {dot("Y[c][i]", "Y[c][j]")}
            const $real share = sum / size;
            news[i] -= share * news[j];
            for (int c = 0; c < ${{P}}_SOURCES; c++) Y[c][i] -= share * Y[c][j];
        }}
        for (int i = 0; i < ${{P}}_SIZE; i++) {{
            if (${{p}}_group[i] != group) continue;
            sum = 0;
            {dot("X[c][i]", "Y[c][j]")}
            const $real gain = sum / size;
            prediction[i] += gain * news[j];
            for (int c = 0; c < ${{P}}_SOURCES; c++) X[c][i] -= gain * Y[c][j];
        }}
    }}
}}"""

MOMENT = """\
for (int i = 0; i < ${P}_SIZE; i++) {
    for (int j = 0; j <= i; j++) {
        $real sum = 0;
        for (int c = 0; c < ${P}_SIZE; c++) sum += estimator->D[c] * estimator->L[c][i] * estimator->L[c][j];
        estimator->P[i][j] = estimator->P[j][i] = sum;
    }
    estimator->written[i] = estimator->P[i][i];
}"""

REFACTORED = """\
/* A program may have put a P of its own. */
int changed = 0;
for (int i = 0; i < ${P}_SIZE; i++)
    changed |= estimator->P[i][i] < estimator->written[i] || estimator->P[i][i] > estimator->written[i];
for (int j = 0; changed && j < ${P}_SIZE; j++) {
    for (int i = 0; i < j; i++) estimator->L[j][i] = 0;
    for (int i = j; i < ${P}_SIZE; i++) {
        $real sum = estimator->P[i][j];
        for (int c = 0; c < j; c++) sum -= estimator->D[c] * estimator->L[c][i] * estimator->L[c][j];
        if (i == j) estimator->D[j] = sum > 0 ? sum : 0;
        estimator->L[j][i] = estimator->D[j] > 0 ? sum / estimator->D[j] : 0;
    }
}"""


def c_online(problem: Problem, steps: OnlineSteps, structure: Structure, style: CStyle, gate: float | None) -> Source:
    system, about = problem.system, ABOUT.format(epsilon=style.epsilon)
    whole = Whole(problem, style, f"{about} {EXTENDED}" if system.nonlinear else about, online=True)
    source = whole.source
    reads, groups = np.unique(structure.mask, axis=0, return_inverse=True)
    source.integers("reads", reads.astype(int).ravel())
    source.integers("group", groups.ravel())
    source.fields.append("$real P[${P}_SIZE][${P}_SIZE];")
    gating = gate_parts(source, gate, None)
    source.fields.append("$real written[${P}_SIZE]; /* the diagonal of P, as the last step left it */")
    outputs = steps.outputs
    joins = Joins(source, steps, outputs.errors, outputs.apart) if outputs and outputs.errors else None
    factors = joins.factors if joins else Factors(source, steps.schedule, steps.start, "k", "k")
    whole.start += [factors.start, MOMENT, gating.start]
    correction = CORRECTION.replace("GROUPS", str(len(reads))).replace("LEAST", str(LEAST[style.precision]))
    step = [whole.innovations(system.measured), REFACTORED, factors.predicted(bool(system.f), bool(system.h))]
    stored = factors.stored()
    if joins:
        step, correction, stored = [*step, joins.innovation_variances], joins.around(correction), joins.stored
    step += [gating.test, correction, factors.variances, "if (!bounded) return 2;"]
    whole.finish(step, [stored, MOMENT, gating.stored])
    source.function(
        "$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)", "return estimator->P[state][state];"
    )
    return source
