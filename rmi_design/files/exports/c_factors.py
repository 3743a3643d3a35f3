"""The error's second moment in C, as factors P = sum_c D[c] L[c] L[c]'.

One step writes the next error and the innovations as sums over independent sources c, with the variances weight[c]:

    error = sum_c X[c] source_c,        innovation = sum_c Z[c] source_c.

A gain takes multiples of Z from X, and Gram and Schmidt's process under the weights brings X back to one source for
each state (Thornton's method). No variance is ever found as a difference, so float keeps its digits after a diffuse
start, and no square root is needed.
"""

from collections.abc import Sequence

import numpy as np

from ...gains.schedule import Schedule
from ...numerics.linalg import Array, joined_columns, root
from .c_text import Source

# Dividing by less could overflow.
TINY = {"double": 1e-300, "float": 1e-36}


def dot(left: str, right: str) -> str:
    """A statement that adds up the weighted product of two rows in `sum`."""
    return f"for (int c = 0; c < ${{P}}_SOURCES; c++) sum += weight[c] * {left} * {right};"


def compact(stack: Array) -> Array:
    """One entry, if all are the same."""
    return stack if (stack != stack[0]).any() else stack[:1]


def sources_of(moments: Array) -> Array:
    """[step, source, entry], for white noises with these moments."""
    roots = root(compact(moments)).mT
    return roots[:, roots.any(axis=(0, 2))]


class Factors:
    """Adds the fields and tables. `moved` and `sampled` index the plant's tables and the sensors'.

    `more` are further sources on the outputs. The factors of several `moments` lie under one another.
    """

    def __init__(
        self,
        source: Source,
        schedule: Schedule,
        start: Array,
        moved: str,
        sampled: str,
        more: Sequence[Array] = (),
        moments: int = 1,
    ) -> None:
        self.source, self.schedule, self.moved, self.sampled = source, schedule, moved, sampled
        self.process = sources_of(schedule.Q)
        self.sensor = joined_columns([each.mT for each in (sources_of(schedule.V), *more)]).mT
        self.size, self.outputs = moments * len(start), schedule.H.shape[1]
        source.macros["SOURCES"] = self.size + self.process.shape[1] + self.sensor.shape[1]
        source.fields.append(
            f"$real L[{self.size}][${{P}}_SIZE], D[{self.size}]; /* the factors of the error's moment */"
        )
        source.table("root", np.tile(root(start).T, (moments, 1)))
        self.start = f"""\
for (int c = 0; c < {self.size}; c++) {{
    estimator->D[c] = 1;
    for (int i = 0; i < ${{P}}_SIZE; i++) estimator->L[c][i] = ${{p}}_root[c][i];
}}"""

    def _noise(self, name: str, sources: Array, at: str, first: int) -> str:
        """The entry i of source c, where these sources begin with number `first`."""
        if not sources.size:
            return "0"
        self.source.table(name, sources)
        own = f"${{p}}_{name}[{at if len(sources) > 1 else 0}][c - {first}][i]"
        return f"c >= {first} && c < {first + sources.shape[1]} ? {own} : 0"

    @property
    def innovation_variances(self) -> str:
        return f"""\
for (int i = 0; i < {self.outputs}; i++) {{
    $real sum = 0;
    {dot("Z[c][i]", "Z[c][i]")}
    S[i] = sum;
}}"""

    def predicted(self, with_F: bool = False, with_G: bool = False) -> str:
        """Statements that make X, Z and the innovations' variances S. The arrays F and G may add to A and H."""
        source, schedule = self.source, self.schedule
        moved = source.product("A", compact(schedule.A), self.moved, "X[c][i] +=", "estimator->L[c]")
        read = "X[c]" if schedule.filter else "estimator->L[c]"
        seen = source.product("H", compact(schedule.H), self.sampled, "Z[c][i] +=", read)
        each = "for (int j = 0; j < ${P}_SIZE; j++)"
        moved = f"{{ {moved} {each} X[c][i] += F[i][j] * estimator->L[c][j]; }}" if with_F else moved
        seen = f"{{ {seen} {each} Z[c][i] += G[i][j] * {read}[j]; }}" if with_G else seen
        return f"""\
$real X[${{P}}_SOURCES][${{P}}_SIZE], Z[${{P}}_SOURCES][{self.outputs}], weight[${{P}}_SOURCES], S[{self.outputs}];
/* The sources are the last error's, the plant's noises and the sensors'. */
for (int c = 0; c < ${{P}}_SOURCES; c++) {{
    weight[c] = c < {self.size} ? estimator->D[c] : 1;
    for (int i = 0; i < ${{P}}_SIZE; i++) {{
        X[c][i] = {self._noise("process", self.process, self.moved, self.size)};
        if (c < {self.size}) {moved}
    }}
    for (int i = 0; i < {self.outputs}; i++) {{
        Z[c][i] = {self._noise("sensor", self.sensor, self.sampled, self.size + self.process.shape[1])};
        {seen if schedule.filter else f"if (c < {self.size}) {seen}"}
    }}
}}
{self.innovation_variances}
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

    def stored(self, first: int = 0) -> str:
        """Statements that store X as the next factors from row `first` on, unless it has overflowed."""
        L, D = (f"estimator->{name}[{f'{first} + j' if first else 'j'}]" for name in "LD")
        return f"""\
for (int j = 0; bounded && j < ${{P}}_SIZE; j++) {{
    for (int i = 0; i < j; i++) {L}[i] = 0;
    for (int i = j; i < ${{P}}_SIZE; i++) {{
        $real sum = 0;
        {dot("X[c][i]", "X[c][j]")}
        if (i == j) {D} = sum;
        {L}[i] = i == j ? 1 : {D} > ($real){TINY[self.source.style.precision]} ? sum / {D} : 0;
        for (int c = 0; i > j && c < ${{P}}_SOURCES; c++) X[c][i] -= {L}[i] * X[c][j];
    }}
}}"""


def diffuseness(schedule: Schedule, start: Array) -> float:
    """How many times an output's first innovation has the variance of its noise, at most."""
    moment = schedule.A[0] @ start @ schedule.A[0].T if schedule.filter else start
    seen = np.einsum("ij,jk,ik->i", np.abs(schedule.H).max(axis=0), np.abs(moment), np.abs(schedule.H).max(axis=0))
    noise = np.diagonal(schedule.V, axis1=1, axis2=2).max(axis=0)
    return float((seen[noise > 0] / noise[noise > 0]).max(initial=0.0))
