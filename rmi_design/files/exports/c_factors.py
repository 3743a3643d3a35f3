"""The error's second moment in C, as factors P = sum_c D[c] L[c] L[c]'.

One step writes the next error and the innovations as sums over independent sources c, with the variances weight[c]:

    error = sum_c X[c] source_c,        innovation = sum_c Z[c] source_c.

A gain takes multiples of Z from X, and Gram and Schmidt's process under the weights brings X back to one source for
each state (Thornton's method). No variance is ever found as a difference, so float keeps its digits after a diffuse
start, and no square root is needed.
"""

import numpy as np

from ...gains.schedule import Schedule
from ...numerics.linalg import Array, root
from .c_text import Source


def dot(left: str, right: str) -> str:
    """A statement that adds up the weighted product of two rows in `sum`."""
    return f"for (int c = 0; c < ${{P}}_SOURCES; c++) sum += weight[c] * {left} * {right};"


def compact(stack: Array) -> Array:
    """One entry, if all are the same."""
    return stack if (stack != stack[0]).any() else stack[:1]


def _sources(moments: Array) -> Array:
    """[step, source, entry], for white noises with these moments."""
    roots = root(compact(moments)).mT
    return roots[:, roots.any(axis=(0, 2))]


class Factors:
    """Adds the fields and tables. `moved` and `sampled` index the plant's tables and the sensors'."""

    def __init__(self, source: Source, schedule: Schedule, start: Array, moved: str, sampled: str) -> None:
        self.source, self.schedule, self.moved, self.sampled = source, schedule, moved, sampled
        self.process, self.sensor = _sources(schedule.Q), _sources(schedule.V)
        self.size, self.outputs = len(start), schedule.H.shape[1]
        source.macros["SOURCES"] = self.size + self.process.shape[1] + self.sensor.shape[1]
        source.fields.append("$real L[${P}_SIZE][${P}_SIZE], D[${P}_SIZE]; /* the factors of the error's moment */")
        source.table("root", root(start).T)

    start = """\
for (int c = 0; c < ${P}_SIZE; c++) {
    estimator->D[c] = 1;
    for (int i = 0; i < ${P}_SIZE; i++) estimator->L[c][i] = ${p}_root[c][i];
}"""

    def _noise(self, name: str, sources: Array, at: str, first: int) -> str:
        """The entry i of source c, where these sources begin with number `first`."""
        if not sources.size:
            return "0"
        self.source.table(name, sources)
        own = f"${{p}}_{name}[{at if len(sources) > 1 else 0}][c - {first}][i]"
        return f"c >= {first} && c < {first + sources.shape[1]} ? {own} : 0"

    def predicted(self) -> str:
        """Statements that make X, Z and the innovations' variances S."""
        source, schedule = self.source, self.schedule
        moved = source.product("A", compact(schedule.A), self.moved, "X[c][i] +=", "estimator->L[c]")
        read = "X[c]" if schedule.filter else "estimator->L[c]"
        seen = source.product("H", compact(schedule.H), self.sampled, "Z[c][i] +=", read)
        return f"""\
$real X[${{P}}_SOURCES][${{P}}_SIZE], Z[${{P}}_SOURCES][{self.outputs}], weight[${{P}}_SOURCES], S[{self.outputs}];
/* The sources are the last error's, the plant's noises and the sensors'. */
for (int c = 0; c < ${{P}}_SOURCES; c++) {{
    weight[c] = c < ${{P}}_SIZE ? estimator->D[c] : 1;
    for (int i = 0; i < ${{P}}_SIZE; i++) {{
        X[c][i] = {self._noise("process", self.process, self.moved, self.size)};
        if (c < ${{P}}_SIZE) {moved}
    }}
    for (int i = 0; i < {self.outputs}; i++) {{
        Z[c][i] = {self._noise("sensor", self.sensor, self.sampled, self.size + self.process.shape[1])};
        {seen if schedule.filter else f"if (c < ${{P}}_SIZE) {seen}"}
    }}
}}
for (int i = 0; i < {self.outputs}; i++) {{
    $real sum = 0;
    {dot("Z[c][i]", "Z[c][i]")}
    S[i] = sum;
}}
(void)S;"""

    def corrected(self, name: str, gains: Array) -> str:
        """Statements for X <- X - K Z, on the outputs that are used."""
        return f"""\
for (int c = 0; c < ${{P}}_SOURCES; c++) {{
    for (int i = 0; i < {self.outputs}; i++) if (!used[i]) Z[c][i] = 0;
    for (int i = 0; i < ${{P}}_SIZE; i++) {self.source.product(name, gains, self.sampled, "X[c][i] -=", "Z[c]")}
}}"""

    @property
    def variances(self) -> str:
        """Statements that make the next error's variances, and tell whether they are `bounded`."""
        return f"""\
$real variance[${{P}}_SIZE];
int bounded = 1;
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    $real sum = 0;
    {dot("X[c][i]", "X[c][i]")}
    variance[i] = sum;
    bounded = bounded && ${{p}}_is_finite(&variance[i]);
}}"""

    @property
    def stored(self) -> str:
        """Statements that store X as the next factors, unless it has overflowed."""
        # Dividing by less could overflow.
        tiny = 1e-300 if self.source.style.precision == "double" else 1e-36
        return f"""\
for (int j = 0; bounded && j < ${{P}}_SIZE; j++) {{
    for (int i = 0; i < j; i++) estimator->L[j][i] = 0;
    for (int i = j; i < ${{P}}_SIZE; i++) {{
        $real sum = 0;
        {dot("X[c][i]", "X[c][j]")}
        if (i == j) estimator->D[j] = sum;
        estimator->L[j][i] = i == j ? 1 : estimator->D[j] > ($real){tiny} ? sum / estimator->D[j] : 0;
        for (int c = 0; i > j && c < ${{P}}_SOURCES; c++) X[c][i] -= estimator->L[j][i] * X[c][j];
    }}
}}"""


def diffuseness(schedule: Schedule, start: Array) -> float:
    """How many times an output's first innovation has the variance of its noise, at most."""
    moment = schedule.A[0] @ start @ schedule.A[0].T if schedule.filter else start
    seen = np.einsum("ij,jk,ik->i", np.abs(schedule.H).max(axis=0), np.abs(moment), np.abs(schedule.H).max(axis=0))
    noise = np.diagonal(schedule.V, axis1=1, axis2=2).max(axis=0)
    return float((seen[noise > 0] / noise[noise > 0]).max(initial=0.0))
