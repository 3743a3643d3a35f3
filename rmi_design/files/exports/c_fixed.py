"""Fixed gains as C99, with the flag that tells whether the table of variances holds."""

from typing import NamedTuple

import numpy as np

from ...errors import warn_of
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...values.intervals import FAR
from .c_factors import Factors
from .c_gate import FIXED_GATE, gate_parts
from .c_source import Whole
from .c_text import SMALL, CStyle, Source, present
from .estimator import rounding_shares
from .running import NEAR, PART, Recovery, Running

ABOUT = (
    "${{p}}_variance[k] is the design's bound on each state's mean-square error{average}. While ${{p}}_variance_holds "
    "is 1, it bounds the error of this run, given the samples that were used{modes}. That rests on the design's "
    "assumptions{gate}.{remark}"
)
NEVER = "estimator->settling = -1;"
RECOVERY = """\
if (growth > 1) {{
    /* While the start still counts, a missing sample raises its excess too. */
    if (estimator->settling) estimator->excess += ($real){start!r};
    estimator->excess = (1 + estimator->excess) * growth * growth - 1;
    estimator->calm = 0;
    /* A larger excess is counted in halvings, so that it cannot overflow. */
    for (; estimator->excess > 1000000 && estimator->halvings < 1000000000L; estimator->halvings++)
        estimator->excess = (estimator->excess - 1) / 2;
    if (estimator->excess > 1000000) estimator->excess = 1000000;
}} else if (++estimator->calm >= {halving}L) {{
    estimator->calm = 0;
    if (estimator->halvings) estimator->halvings--;
    else estimator->excess /= 2;
}}"""
# In float, the square of a sum of a few such shares, times the largest excess, is still finite.
MOST_SHARE = 1e12


class Flag(NamedTuple):
    """Statements for `init` and for the end of a step, and the condition under which the table holds."""

    start: str
    stored: str
    holds: str


def _by_recovery(whole: Whole, recovery: Recovery) -> Flag:
    """From a bound on how far missing samples have raised the error, which costs next to nothing."""
    source, system = whole.source, whole.system
    source.fields += ["long calm, halvings;", "$real excess;"]
    start = f"estimator->settling = {-1 if recovery.settling is None else recovery.settling}L;\n"
    start += "estimator->calm = estimator->halvings = 0;\nestimator->excess = 0;"
    missed = "!used[i]" if whole.tables.fresh.all() else f"!used[i] && ${{p}}_fresh[k * {system.outputs.total} + i]"
    each = f"for (int i = 0; i < ${{P}}_OUTPUTS; i++) if ({missed})"
    if recovery.shares is None or recovery.halving is None or not recovery.shares.max() < MOST_SHARE > recovery.start:
        stored = f"{each} {NEVER}"
    else:
        source.table("share", recovery.shares[:, : system.measured])
        stored = f"$real growth = 1;\n{each} growth += ${{p}}_share[k][i];\n"
        stored += RECOVERY.format(start=recovery.start, halving=recovery.halving)
    allowed = f"($real){PART}"
    if recovery.room is not None:
        # No excess is small enough where the table is under the bound with every sample there.
        source.table("allowed", np.where(recovery.room >= 1, np.minimum(recovery.room, 1e5) * (1 + PART) - 1, -1.0))
        allowed = "${p}_allowed[estimator->k]"
    holds = f"!estimator->halvings && estimator->excess <= {allowed}"
    return Flag(start, f"{stored}\nif (estimator->settling > 0) estimator->settling--;", holds)


def _by_moment(whole: Whole, start: Array, table: Array) -> Flag:
    """From the error's own moment, where the step follows that."""
    whole.source.fields.append("int within;")
    stored = f"""\
if (!bounded) {NEVER}
estimator->within = 1;
for (int i = 0; i < ${{P}}_STATES; i++)
    if (variance[i] > ($real){1 + 2 * PART} * ${{p}}_variance[{whole.following}][i]) estimator->within = 0;"""
    within = (np.diag(start)[: table.shape[1]] <= (1 + PART) * table[0]).all()
    return Flag(f"estimator->settling = 0;\nestimator->within = {int(within)};", stored, "estimator->within")


def _spoilers(whole: Whole, gains: Array, table: Array, running: Running) -> list[str]:
    """Statements that clear the flag for good, after what no recursion covers."""
    source, system, lines = whole.source, whole.system, ["$real rounding = 0;"]
    shares = rounding_shares(system, whole.tables, gains, table)
    vectors = ("estimator->x", "SIZE", ""), ("y", "OUTPUTS", "if (used[i]) "), ("u", "INPUTS", "")
    for (name, size, condition), own in zip(vectors, shares, strict=True):
        if own.size:
            source.table(f"{size.lower()}_rounding", np.minimum(source.style.epsilon * own, 1e30))
            size_of = f"({name}[i] < 0 ? -{name}[i] : {name}[i])"
            added = f"rounding += ${{p}}_{size.lower()}_rounding[i] * {size_of};"
            lines.append(f"for (int i = 0; i < ${{P}}_{size}; i++) {condition}{added}")
    lines += [
        "/* That is what rounding adds, in standard deviations. */",
        f"if (rounding > ($real){PART**0.5:.3g}) {NEVER}",
    ]
    if running.input_bounds is not None:
        source.table("input_bound", running.input_bounds * (1 + 1e-6))
        outside = "u[i] > ${p}_input_bound[i] || -u[i] > ${p}_input_bound[i]"
        lines.append(f"for (int i = 0; i < ${{P}}_INPUTS; i++) if ({outside}) {NEVER}")
    for i in np.flatnonzero(np.isfinite(system.region.inputs).any(axis=0)):
        low, high = map(source.style.number, system.region.inputs[:, i].clip(-FAR, FAR))
        names = present({f"u[{i}]": True, f"u_next[{i}]": system.needs_next_input})
        lines += [f"if ({name} < {low} || {name} > {high}) {NEVER}" for name in names]
    if whole.modes and system.form.predicts_first:
        source.integers("guessed", [int(len(system.switched.before(mode, 0)) != 1) for mode in range(whole.modes)])
        lines.append(f"if (estimator->mode < 0 && ${{p}}_guessed[mode]) {NEVER}")
    return lines


def c_fixed(
    problem: Problem, gains: Array, table: Array, running: Running, style: CStyle, gate: float | None, remark: str
) -> Source:
    system, model = problem.system, running.innovations
    about = ABOUT.format(
        average=", on average over the losses or modes" if system.links.loses or system.switched else "",
        modes=" and the modes" if system.switched else "",
        gate="" if gate is None else ", and on the gate's leaving out only faults",
        remark=remark,
    )
    whole = Whole(problem, style, about)
    source, columns = whole.source, system.outputs.total
    gains = gains * whole.tables.fresh[(slice(None), *[None] * (gains.ndim - 2))]
    gains = np.concatenate(list(gains.swapaxes(0, 1))) if whole.modes else gains
    step, gating = [whole.innovations(columns)], gate_parts(source, gate, model)
    stored, correction = [gating.stored], []
    source.fields.append("long settling; /* it and what follows serve ${p}_variance_holds; -1 is never */")
    flag = _by_moment(whole, model.start, table) if model and model.exact else _by_recovery(whole, running.recovery)
    if model is not None and model.schedule is not None:
        factors = Factors(source, model.schedule, model.start, whole.moved, whole.sampled)
        whole.start.append(factors.start)
        step.append(factors.predicted())
        correction = [factors.corrected("gain", gains), factors.variances]
        stored.append(factors.stored())
    elif gate is not None:
        warn_of([FIXED_GATE])
    update = f"""\
for (int i = 0; i < {columns}; i++) if (!used[i]) innovation[i] = 0;
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    {source.product("gain", gains, whole.sampled, "prediction[i] +=", "innovation")}
}}"""
    whole.start += [gating.start, flag.start]
    whole.finish(
        [*step, gating.test, update, *correction], [*stored, flag.stored, *_spoilers(whole, gains, table, running)]
    )
    # With no end to time, k wraps before the last row, which repeats the first.
    source.table("variance", table[:-1] if system.clock.infinite and table.shape[1] > SMALL else table)
    source.function(
        "$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)",
        "return ${p}_variance[estimator->k][state];",
    )
    source.function(
        "int ${p}_variance_holds(const ${p}_estimator *estimator)",
        f"return !estimator->settling && {flag.holds};",
        f"1 if the bounds hold now, to within {NEAR:.0%}. It errs towards 0, at the start and after missing samples. "
        "It stays 0 once the state has been so large that rounding counts, an input has left its bound or region, "
        "or the first mode was guessed.",
    )
    return source
