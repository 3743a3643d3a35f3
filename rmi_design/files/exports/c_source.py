"""A whole linear estimator as C99 with no dependencies: no headers, no allocation, no libm."""

from dataclasses import replace

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import over
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...system.system import System
from .c_text import SMALL, CStyle, Source
from .estimator import EstimatorTables
from .running import MOST_GATED, NEAR, Running

STATUSES = "It returns 0; or, with no change, 1 {refusal}, and 2 if an input or the new estimate is not finite."
RECOVERY = """\
if (growth > 1) {{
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


def require_linear(system: System) -> None:
    if system.f is not None:
        raise ProblemError(
            "the C export is for linear designs, and this one has a nonlinear f; export the gains to .mat or .csv"
        )
    if not system.measured:
        raise ProblemError("the C export needs at least one output")


def with_time(source: Source, system: System) -> tuple[str, str, str]:
    """Adds the step counter. Returns the test for a k that is out of range, the next k, and that refusal in words."""
    infinite = system.clock.infinite
    length = "PERIOD" if infinite else "HORIZON"
    source.macros[length] = system.horizon
    source.fields.append("long k;" + " /* the step within the period, so it never overflows */" * infinite)
    refusal = "if k is outside the period" if infinite else "once the horizon has been reached"
    return f"k < 0 || k >= ${{P}}_{length}", "(k + 1) % ${P}_PERIOD" if infinite else "k + 1", refusal


def gate_test(source: Source, gate: float | None, variance: str) -> tuple[str, str]:
    """Statements that clear `used[i]` for an innovation outside the gate, and that later store the counts."""
    if gate is None:
        return "", ""
    source.fields += ["long gated; /* how many samples the gate has left out */", "int outside[${P}_OUTPUTS];"]
    test = f"""\
    outside[i] = estimator->outside[i];
    if (used[i] && innovation[i] * innovation[i] > ($real){gate**2!r} * {variance}) {{
        if (outside[i] <= {MOST_GATED}) outside[i]++;
        if (outside[i] <= {MOST_GATED}) used[i] = 0, gated++;
    }} else if (used[i]) outside[i] = 0;"""
    store = "for (int i = 0; i < ${P}_OUTPUTS; i++) estimator->outside[i] = outside[i];\n"
    return test, store + "if (estimator->gated < 1000000000L) estimator->gated += gated;"


GATE_LOCALS = "int outside[${P}_OUTPUTS], gated = 0;"
GATE_START = "estimator->gated = 0;\nfor (int i = 0; i < ${P}_OUTPUTS; i++) estimator->outside[i] = 0;"


class Whole:
    """The parts of a step that fixed and online gains share. Under Switching, a table has each mode's steps in turn."""

    def __init__(self, problem: Problem, style: CStyle, about: str) -> None:
        system = self.system = problem.system
        require_linear(system)
        form, self.modes = system.form, len(system.each_mode) if system.switched else 0
        each = [EstimatorTables.of(mode, "the C export") for mode in system.each_mode]
        self.tables = replace(each[0], **self._of_all_modes(each)) if self.modes else each[0]
        given = [form.sample, *["u(k)"] * bool(system.inputs.count), *["u(k+1)"] * system.needs_next_input]
        given += [f"the mode of {form.sample}"] * bool(self.modes)
        self.source = source = Source(
            style,
            f"Form: {form.name}.  {form.recursion}\nCall ${{p}}_init once. Call number k = 0, 1, ... of ${{p}}_step "
            f"takes {' and '.join(given)}, and leaves the estimate of x(k+1) in the first ${{P}}_STATES entries of x. "
            f"An entry of y that is NaN or infinite is missing. {about}",
        )
        self.out_of_range, self.following, self.refusal = with_time(source, system)
        size = f"{system.stack.total} /* the states, then their delayed copies if any */"
        source.macros |= {"STATES": system.states.total, "SIZE": size, "OUTPUTS": system.measured}
        source.macros["INPUTS"] = system.inputs.count
        source.fields.append("$real x[${P}_SIZE];")
        first = "0"
        if self.tables.start.any() or self.tables.start.size <= SMALL:
            source.table("start", self.tables.start)
            first = "${p}_start[i]"
        self.start = ["estimator->k = 0;", f"for (int i = 0; i < ${{P}}_SIZE; i++) estimator->x[i] = {first};"]
        self.moved, self.sampled = ("moved", "sampled") if self.modes else ("k", "k")
        if self.modes:
            source.fields.append("int mode; /* at k. It is -1 until it is known, and the likeliest then counts. */")
            start = system.switched.given.start
            self.start.append(f"estimator->mode = {np.argmax(start) if start is not None and max(start) == 1 else -1};")
        names = {"state": problem.state_names, "output": problem.output_names[: system.measured]}
        self._names = names | {"input": problem.input_names}

    def _of_all_modes(self, each: list[EstimatorTables]) -> dict[str, Array]:
        none = np.zeros((1, self.system.outputs.total, self.system.inputs.count))
        names = ["transition", "known_input", "input_matrix", "output"]
        names += ["feedthrough"] * any(own.feedthrough is not None for own in each)
        stacks = {name: [none if (own := getattr(mode, name)) is None else own for mode in each] for name in names}
        return {name: np.concatenate([over(own, 0, self.system.horizon) for own in stacks[name]]) for name in names}

    def innovations(self, columns: int) -> str:
        """Statements up to the prediction and the innovations. `used` marks the samples that are there."""
        system, source, tables, steps = self.system, self.source, self.tables, self.system.horizon
        known, lines = "0", [f"if ({self.out_of_range}) return 1;"]
        if self.modes:
            moves = "mode"
            if system.form.predicts_first:
                before = [(system.switched.before(mode, 0) or [mode])[0] for mode in range(self.modes)]
                source.integers("mode_before", before)
                moves = "estimator->mode < 0 ? ${p}_mode_before[mode] : estimator->mode"
            lines.append(f"if (mode < 0 || mode >= {self.modes} || estimator->mode >= {self.modes}) return 1;")
            lines.append(f"const long moved = ({moves}) * {steps}L + k, sampled = mode * {steps}L + k;")
        if tables.known_input.any() or tables.known_input.size <= 12:
            source.table("input", tables.known_input)
            known = f"${{p}}_input[{self.moved if len(tables.known_input) > 1 else 0}][i]"
        fresh = ""
        if not tables.fresh.all():
            source.integers("fresh", tables.fresh.astype(int).ravel())
            fresh = f" && ${{p}}_fresh[k * {columns} + i]"
        through, shown = "", "u_next" if system.form.predicts_first else "u"
        if tables.feedthrough is not None:
            through = source.product("feedthrough", tables.feedthrough, self.sampled, "innovation[i] -=", shown)
        for name in ["u"] * bool(system.inputs.count) + ["u_next"] * system.needs_next_input:
            lines.append(f"for (int i = 0; i < ${{P}}_INPUTS; i++) if (!${{p}}_is_finite(&{name}[i])) return 2;")
        read = system.form.measured("estimator->x", "prediction")
        sample = f"used[i] = (unsigned char)(${{p}}_is_finite(&y[i]){fresh});\n    innovation[i] = used[i] ? y[i] : 0;"
        if columns > system.measured:  # a sensor network's differences read zero
            sample = "used[i] = (unsigned char)(i >= ${P}_OUTPUTS || ${p}_is_finite(&y[i]));\n"
            sample += "    innovation[i] = i < ${P}_OUTPUTS && used[i] ? y[i] : 0;"
        checks = "\n".join(lines)
        return f"""\
const long k = estimator->k;
$real prediction[${{P}}_SIZE], innovation[{columns}];
unsigned char used[{columns}];
{checks}
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    prediction[i] = {known};
    {source.product("transition", tables.transition, self.moved, "prediction[i] +=", "estimator->x")}
    {source.product("input_matrix", tables.input_matrix, self.moved, "prediction[i] +=", "u")}
}}
for (int i = 0; i < {columns}; i++) {{
    {sample}
    {through}
    {source.product("output", tables.output, self.sampled, "innovation[i] -=", read)}
}}"""

    def finish(self, step: str, stored: str) -> None:
        """`step` corrects the prediction, and `stored` follows once the result is known to be finite."""
        system, source = self.system, self.source
        arguments = ["${p}_estimator *estimator", "const $real y[${P}_OUTPUTS]"]
        arguments += ["const $real u[${P}_INPUTS]"] * bool(system.inputs.count)
        arguments += ["const $real u_next[${P}_INPUTS]"] * system.needs_next_input + ["int mode"] * bool(self.modes)
        source.function("void ${p}_init(${p}_estimator *estimator)", "\n".join(self.start))
        ending = f"""
for (int i = 0; i < ${{P}}_SIZE; i++) if (!${{p}}_is_finite(&prediction[i])) return 2;
for (int i = 0; i < ${{P}}_SIZE; i++) estimator->x[i] = prediction[i];
{stored}
{"estimator->mode = mode;" * bool(self.modes)}
estimator->k = {self.following};
return 0;"""
        source.function(
            f"int ${{p}}_step({', '.join(arguments)})", step + ending, STATUSES.format(refusal=self.refusal)
        )
        for kind, texts in self._names.items():
            source.names(kind, texts)


def _recovery(whole: Whole, running: Running) -> tuple[str, str]:
    """Adds what tells whether the variances hold. Returns the statements before the correction, and those after."""
    source, measured = whole.source, "used[i]" if whole.tables.fresh.all() else "${p}_is_finite(&y[i])"
    source.fields.append("long settling, calm, halvings; /* these and `excess` serve ${p}_variance_holds */")
    source.fields.append("$real excess;")
    settling = -1 if running.settling is None else running.settling
    whole.start.append(f"estimator->settling = {settling}L;\nestimator->calm = estimator->halvings = 0;")
    whole.start.append("estimator->excess = 0;")
    missed = f"!used[i] && ${{p}}_fresh[k * {whole.system.outputs.total} + i]" if measured != "used[i]" else "!used[i]"
    after = "if (estimator->settling > 0) estimator->settling--;\n"
    if running.shares is None or running.halving is None or not running.start < 1e30:
        share, after = "1", after + "if (growth > 1) estimator->excess = 1;"
    else:
        source.table("share", running.shares[: whole.system.measured])
        share = "${p}_share[i]"
        # While the start still counts, a missing sample raises its excess too.
        after = f"if (growth > 1 && estimator->settling) estimator->excess += ($real){running.start!r};\n{after}"
        after += RECOVERY.format(halving=running.halving)
    return f"$real growth = 1;\nfor (int i = 0; i < ${{P}}_OUTPUTS; i++) if ({missed}) growth += {share};", after


def c_source(
    problem: Problem, gains: Array, variances: Array, running: Running, style: CStyle, gate: float | None, remark: str
) -> Source:
    system = problem.system
    over_what = " on average over the losses or modes" if system.links.loses or system.switched else ""
    whole = Whole(
        problem,
        style,
        f"${{p}}_variance[k] bounds each state's mean-square error{over_what}, once the error has settled and while no "
        f"sample is missing. ${{p}}_variance_holds tells whether that is so.{remark}",
    )
    source, columns = whole.source, system.outputs.total
    step, gains = whole.innovations(columns), gains * whole.tables.fresh[(slice(None), *[None] * (gains.ndim - 2))]
    gains = np.concatenate(list(gains.swapaxes(0, 1))) if whole.modes else gains
    test, counts = gate_test(source, gate, "${p}_innovation[k][i] * estimator->wide")
    if gate is not None:
        assert running.innovations is not None
        source.table("innovation", running.innovations[:, : system.measured])
        source.fields.append("$real wide; /* the gate is wider while the start counts */")
        whole.start += [GATE_START, f"estimator->wide = ($real){min(1 + running.start, 1e30)!r};"]
        step += f"\n{GATE_LOCALS}\nfor (int i = 0; i < ${{P}}_OUTPUTS; i++) {{\n{test}\n}}"
        rate = 0.5 ** (1 / (running.halving or 1000))
        counts += f"\nestimator->wide = estimator->settling ? 1 + (estimator->wide - 1) * ($real){rate!r} : 1;"
    before, after = _recovery(whole, running)
    step += f"""
{before}
for (int i = 0; i < {columns}; i++) if (!used[i]) innovation[i] = 0;
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    {source.product("gain", gains, whole.sampled, "prediction[i] +=", "innovation")}
}}"""
    whole.finish(step, f"{counts}\n{after}")
    # With no end to time, k wraps before the last row, which repeats the first.
    source.table("variance", variances[:-1] if system.clock.infinite and variances.shape[1] > SMALL else variances)
    source.function(
        "$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)",
        "return ${p}_variance[estimator->k][state];",
    )
    source.function(
        "int ${p}_variance_holds(const ${p}_estimator *estimator)",
        f"return !estimator->settling && !estimator->halvings && estimator->excess <= ($real){NEAR};",
        f"1 if the bounds hold now, to within {NEAR:.0%}. It errs towards 0, at the start and after missing samples.",
    )
    return source
