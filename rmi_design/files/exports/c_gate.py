"""The gate in C. It is `estimation.gate.Gate`, on the same variances."""

from typing import NamedTuple

from ...bounds.innovations import Innovations
from .c_text import Source
from .running import MOST_GATED

FIXED_GATE = (
    "Here the gate in C cannot follow the error's moment, so it does not widen after missing samples as Python's may. "
    "It can then leave out a few good samples."
)


class GateParts(NamedTuple):
    """Statements: for `init`; to clear `used[i]` for an innovation outside the gate; and to store the counts."""

    start: str = ""
    test: str = ""
    stored: str = ""


def _scaled(source: Source, model: Innovations) -> tuple[str, GateParts]:
    """The variance of innovation i, and what it takes to count the steps of the start."""
    own = [] if model.schedule is None else ["S[i]"]
    if model.factors is None:
        return own[0], GateParts()
    source.table("innovation", model.factors)
    if not model.early:
        return " * ".join([*own, "${p}_innovation[k][i]"]), GateParts()
    source.fields.append("long age; /* the steps so far, while the start counts */")
    row = f"estimator->age < {model.early}L ? estimator->age : {model.early}L + k"
    counting = GateParts("estimator->age = 0;", "", f"if (estimator->age < {model.early}L) estimator->age++;")
    return " * ".join([*own, f"${{p}}_innovation[{row}][i]"]), counting


def gate_parts(source: Source, gate: float | None, model: Innovations | None) -> GateParts:
    """With no `model`, the variances are S."""
    if gate is None:
        return GateParts()
    source.fields += ["long gated; /* how many samples the gate has left out */", "int outside[${P}_OUTPUTS];"]
    variance, counting = ("S[i]", GateParts()) if model is None else _scaled(source, model)
    start = "estimator->gated = 0;\nfor (int i = 0; i < ${P}_OUTPUTS; i++) estimator->outside[i] = 0;"
    test = f"""\
int outside[${{P}}_OUTPUTS], gated = 0;
for (int i = 0; i < ${{P}}_OUTPUTS; i++) {{
    outside[i] = estimator->outside[i];
    if (used[i] && innovation[i] * innovation[i] > ($real){gate**2!r} * {variance}) {{
        if (outside[i] <= {MOST_GATED}) outside[i]++;
        if (outside[i] <= {MOST_GATED}) used[i] = 0, gated++;
    }} else if (used[i]) outside[i] = 0;
}}"""
    stored = """\
for (int i = 0; i < ${P}_OUTPUTS; i++) estimator->outside[i] = outside[i];
if (estimator->gated < 1000000000L) estimator->gated += gated;"""
    return GateParts(f"{start}\n{counting.start}", test, f"{stored}\n{counting.stored}")
