"""Online gains as C99: the Kalman filter's steps, for a gain of any structure."""

import numpy as np

from ...gains.schedule import Schedule
from ...gains.structure import Structure
from ...numerics.linalg import Array
from ...system.problem import Problem
from .c_source import GATE_LOCALS, GATE_START, Whole, gate_test
from .c_text import CStyle, Source

EACH = "for (int i = 0; i < {0}; i++) for (int j = 0; j < {1}; j++)"
# Rows that read the same outputs solve K S = cross on those, by S = L D L'. An output that adds nothing is passed over.
GAINS = """\
for (int group = 0; group < {groups}; group++) {{
    $real L[${{P}}_OUTPUTS][${{P}}_OUTPUTS], D[${{P}}_OUTPUTS];
    for (int j = 0; j < ${{P}}_OUTPUTS; j++) {{
        for (int i = j; i < ${{P}}_OUTPUTS; i++) {{
            L[i][j] = S[i][j];
            for (int c = 0; c < j; c++) L[i][j] -= L[i][c] * D[c] * L[j][c];
        }}
        D[j] = used[j] && ${{p}}_reads[group * ${{P}}_OUTPUTS + j] && L[j][j] > ($real){least} * S[j][j] ? L[j][j] : 0;
        for (int i = j; i < ${{P}}_OUTPUTS; i++) L[i][j] = D[j] > 0 ? L[i][j] / D[j] : 0;
    }}
    for (int i = 0; i < ${{P}}_SIZE; i++) {{
        if (${{p}}_group[i] != group) continue;
        for (int j = 0; j < ${{P}}_OUTPUTS; j++) for (int c = 0; c < j; c++) K[i][j] -= L[j][c] * K[i][c];
        for (int j = ${{P}}_OUTPUTS - 1; j >= 0; j--) {{
            K[i][j] = D[j] > 0 ? K[i][j] / D[j] : 0;
            for (int c = j + 1; c < ${{P}}_OUTPUTS; c++) K[i][j] -= L[c][j] * K[i][c];
        }}
    }}
}}"""
N, M = "${P}_SIZE", "${P}_OUTPUTS"


def _product(target: str, start: str, left: str, right: str, rows: str, inner: str, columns: str) -> str:
    """target[i][j] = start + sum_c left right."""
    return (
        f"{EACH.format(rows, columns)} {{\n    $real sum = {start};\n"
        f"    for (int c = 0; c < {inner}; c++) sum += {left} * {right};\n    {target}[i][j] = sum;\n}}"
    )


def c_online(
    problem: Problem, schedule: Schedule, start: Array, structure: Structure, style: CStyle, gate: float | None
) -> Source:
    whole = Whole(
        problem, style, "The gains are computed from the samples that arrive, and P bounds the error's second moment."
    )
    source, at = whole.source, {}
    for name in ("A", "Q", "H", "V"):
        stack = getattr(schedule, name)
        source.table(name, stack if (varies := (stack != stack[0]).any()) else stack[:1])
        at[name] = f"${{p}}_{name}[{'k' if varies else 0}]"
    A, Q, H, V = at.values()
    reads, groups = np.unique(structure.mask, axis=0, return_inverse=True)
    source.table("P0", start)
    source.integers("reads", reads.astype(int).ravel())
    source.integers("group", groups.ravel())
    source.fields.append("$real P[${P}_SIZE][${P}_SIZE];")
    whole.start += [f"{EACH.format(N, N)} estimator->P[i][j] = ${{p}}_P0[i][j];", GATE_START * (gate is not None)]
    test, counts = gate_test(source, gate, "S[i][i]")
    lines = [whole.innovations(problem.system.measured), f"$real P[{N}][{N}], F[{N}][{N}], FP[{N}][{N}];"]
    lines.append(f"$real K[{N}][{M}], PH[{N}][{M}], S[{M}][{M}];")
    if schedule.filter:
        lines.append("/* P = A P A' + Q */")
        lines.append(_product("FP", "0", f"{A}[i][c]", "estimator->P[c][j]", N, N, N))
        lines.append(_product("P", f"{Q}[i][j]", "FP[i][c]", f"{A}[j][c]", N, N, N))
    else:
        lines.append(f"{EACH.format(N, N)} P[i][j] = estimator->P[i][j];")
    T = "($real)(i == {0})" if schedule.filter else A + "[i][{0}]"
    lines += [
        f"/* With T = {'I' if schedule.filter else 'A'}, the gain solves K S = T P H' for S = H P H' + V. */",
        _product("PH", "0", "P[i][c]", f"{H}[j][c]", N, N, M),
        _product("S", f"{V}[i][j]", f"{H}[i][c]", "PH[c][j]", M, N, M),
        _product("K", "0", T.replace("{0}", "c"), "PH[c][j]", N, N, M),
        f"{GATE_LOCALS}\nfor (int i = 0; i < {M}; i++) {{\n{test}\n}}" if test else "",
        GAINS.format(groups=len(reads), least=1e-13 if style.precision == "double" else 1e-6),
        f"{EACH.format(N, M)} if (used[j]) prediction[i] += K[i][j] * innovation[j];",
        "/* P = (T - K H) P (T - K H)' + K V K'"
        + ("" if schedule.filter else " + Q")
        + ", which holds for any gain. */",
        _product("F", T.replace("{0}", "j"), "-K[i][c]", f"{H}[c][j]", N, M, N),
        _product("FP", "0", "F[i][c]", "P[c][j]", N, N, N),
        _product("P", "0" if schedule.filter else f"{Q}[i][j]", "FP[i][c]", "F[j][c]", N, N, N),
        _product("PH", "0", "K[i][c]", f"{V}[c][j]", N, M, M),
        _product("P", "P[i][j]", "PH[i][c]", "K[j][c]", N, M, N),
        f"{EACH.format(N, N)} if (!${{p}}_is_finite(&P[i][j])) return 2;",
    ]
    whole.finish("\n".join(lines), f"{EACH.format(N, N)} estimator->P[i][j] = (P[i][j] + P[j][i]) / 2;\n{counts}")
    source.function(
        "$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)", "return estimator->P[state][state];"
    )
    return source
