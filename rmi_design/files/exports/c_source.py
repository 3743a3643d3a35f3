"""What a whole estimator has in C99, whatever its gains. It needs no allocation, and if it is linear, no libm."""

from dataclasses import replace

import numpy as np

from ...errors import ProblemError
from ...numerics.clock import over
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...system.system import System
from .c_nonlinear import Nonlinear, Places
from .c_text import SMALL, CStyle, Source, present
from .estimator import EstimatorTables

STATUSES = "It returns 0; or, with no change, 1 {refusal}, and 2 if an input or the new estimate is not finite."


def require_outputs(system: System) -> None:
    if not system.measured:
        raise ProblemError("the C export needs at least one output")


def with_time(source: Source, system: System) -> tuple[str, str, str]:
    """Adds the step counter. Returns the test for a k that is out of range, the next k, and that refusal in words."""
    infinite = system.clock.infinite
    length = "PERIOD" if infinite else "HORIZON"
    source.macros[length] = system.horizon
    source.fields.append("long k; /* the step within the period, so it never overflows */" if infinite else "long k;")
    refusal = "if k is outside the period" if infinite else "once the horizon has been reached"
    return f"k < 0 || k >= ${{P}}_{length}", "(k + 1) % ${P}_PERIOD" if infinite else "k + 1", refusal


class Whole:
    """The parts of a step that fixed and online gains share. Under Switching, a table has each mode's steps in turn."""

    def __init__(self, problem: Problem, style: CStyle, about: str, online: bool = False) -> None:
        system = self.system = problem.system
        require_outputs(system)
        form, self.modes = system.form, len(system.each_mode) if system.switched else 0
        each = [EstimatorTables.of(mode, "the C export") for mode in system.each_mode]
        self.tables = replace(each[0], **self._of_all_modes(each)) if self.modes else each[0]
        given = [form.sample, *present({"u(k)": system.inputs.count, "u(k+1)": system.needs_next_input})]
        if self.modes:
            given.append(f"the mode of {form.sample}")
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
        self._nonlinear = Nonlinear(source, system, online)
        self.start.append(self._nonlinear.start)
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
        if any(own.feedthrough is not None for own in each):
            names.append("feedthrough")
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
        for name in present({"u": system.inputs.count, "u_next": system.needs_next_input}):
            lines.append(f"for (int i = 0; i < ${{P}}_INPUTS; i++) if (!${{p}}_is_finite(&{name}[i])) return 2;")
        read = system.form.measured("estimator->x", "prediction")
        sample = f"used[i] = (unsigned char)(${{p}}_is_finite(&y[i]){fresh});\n    innovation[i] = used[i] ? y[i] : 0;"
        if columns > system.measured:  # a sensor network's differences read zero
            sample = "used[i] = (unsigned char)(i >= ${P}_OUTPUTS || ${p}_is_finite(&y[i]));\n"
            sample += "    innovation[i] = i < ${P}_OUTPUTS && used[i] ? y[i] : 0;"
        checks, states = "\n".join(lines), np.arange(system.stack.total)
        places = Places(states, states, np.arange(system.inputs.count))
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
{self._nonlinear.plant(places)}
for (int i = 0; i < {columns}; i++) {{
    {sample}
    {through}
    {source.product("output", tables.output, self.sampled, "innovation[i] -=", read)}
}}
{self._nonlinear.sensors(places._replace(rows=np.arange(columns)), shown)}"""

    def finish(self, step: list[str], stored: list[str]) -> None:
        """`step` corrects the prediction, and `stored` follows once the result is known to be finite."""
        system, source = self.system, self.source
        arguments = ["${p}_estimator *estimator", "const $real y[${P}_OUTPUTS]"]
        arguments += present({"const $real u[${P}_INPUTS]": system.inputs.count})
        arguments += present({"const $real u_next[${P}_INPUTS]": system.needs_next_input, "int mode": self.modes})
        source.function("void ${p}_init(${p}_estimator *estimator)", "\n".join(self.start))
        kept = "\n".join([*stored, self._nonlinear.stored, "estimator->mode = mode;" if self.modes else ""])
        ending = f"""\
for (int i = 0; i < ${{P}}_SIZE; i++) if (!${{p}}_is_finite(&prediction[i])) return 2;
for (int i = 0; i < ${{P}}_SIZE; i++) estimator->x[i] = prediction[i];
{kept}
estimator->k = {self.following};
return 0;"""
        source.function(
            f"int ${{p}}_step({', '.join(arguments)})",
            "\n".join([*step, ending]),
            STATUSES.format(refusal=self.refusal),
        )
        for kind, texts in self._names.items():
            source.names(kind, texts)
