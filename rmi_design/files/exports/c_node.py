"""One node's estimator as C99. It holds that node's rows of each table, and reads the rest from messages.

A step has two rounds. First the nodes that are coupled exchange their estimates, and each predicts. Then the nodes that
the gain lets read each other exchange a message, and each corrects.
"""

from typing import Any

import numpy as np

from ...bounds.innovations import Innovations
from ...errors import ProblemError, unknown, warn_of
from ...numerics.linalg import Array
from ...system.problem import Problem
from ...values import series
from .c_factors import Factors
from .c_gate import FIXED_GATE, gate_parts
from .c_nonlinear import Nonlinear, Places, read_for
from .c_source import require_outputs, with_time
from .c_text import CStyle, Source, present
from .estimator import EstimatorTables
from .running import Running

ABOUT = """\
It is node {index} of a network, in the {form} form. Call ${{p}}_init once, and then at each step k:
1. Send x to the nodes that list this one under ${{p}}_estimate_from.
2. Call ${{p}}_predict with {sample}{inputs}, and with the x of each node of this one's ${{p}}_estimate_from.
3. Send `message` to the nodes that list this one under ${{p}}_message_from.
4. Call ${{p}}_correct with the message of each node of this one's ${{p}}_message_from. x then estimates x(k+1).
A list has ${{P}}_ESTIMATES or ${{P}}_MESSAGES entries; an empty one may be a null pointer, and so may an entry that \
was lost. A lost message adds nothing. For a lost estimate the last one that arrived is used, which the design does \
not cover. An entry of y that is NaN or infinite is missing. ${{p}}_variance[k] bounds each state's mean-square error \
once the network has settled, on average over the losses that the design assumes, and while the state is too small for \
rounding to count."""
OWN_GATE = (
    "The gate of {name} follows that node's own error, and cannot see which samples the other nodes miss. So after "
    "missing samples it may be narrower than Python's, and leave out a few good ones."
)


def node_index(problem: Problem, node: Any) -> int:
    names = list(problem.system.node_names)
    if isinstance(node, str) and node in names:
        return names.index(node)
    if isinstance(node, str) and not node.isdecimal():
        raise unknown("node", node, names, "export")
    return series.whole(node, "export, node", 0, len(names) - 1)


class Parts:
    """Who owns each entry of the stacked state and each sensor's output, and what a message holds."""

    def __init__(self, problem: Problem) -> None:
        system = self.system = problem.system
        self.shared = system.shared_target
        self.states = np.tile(system.members.states.owner, system.depth)
        self.outputs = self.shared.owners if self.shared else system.outputs.owner
        self.sends_innovation = self.shared is None or self.shared.network.exchange == "both"

    def message(self, node: int) -> tuple[int, Array]:
        """How many states it leads with, and the outputs whose innovations follow."""
        size = self.shared.central.states.total if self.shared else 0
        return size, np.flatnonzero((self.outputs == node) & self.sends_innovation)

    def columns(self, node: int, sender: int) -> Array:
        """Those of the gain that a sender's message feeds."""
        size, outputs = self.message(sender)
        edge = self.shared.network.edges.index((node, sender)) if self.shared else 0
        return np.concatenate([self.system.measured + edge * size + np.arange(size), outputs])

    def senders(self, node: int, gains: Array) -> list[int]:
        if self.shared:
            return [j for i, j in self.shared.network.edges if i == node]
        return [j for j in np.unique(self.outputs[gains.any(axis=(0, 1))]).tolist() if j != node]


def _gathering(source: Source, kind: str, nodes: list[int], sizes: list[int], first: int, statement: str) -> str:
    """A loop over what the listed nodes sent. `statement` stores entry j of sender s, whose place is i."""
    source.macros[f"{kind.upper()}S"] = len(nodes)
    if not nodes:
        return f"(void){kind}s;"
    source.integers(f"{kind}_senders", nodes)
    source.integers(f"{kind}_place", np.cumsum([first, *sizes]))
    source.function(
        f"int ${{p}}_{kind}_from(int entry)", f"return (int)${{p}}_{kind}_senders[entry];", "A node's number."
    )
    return f"""\
for (int s = 0; s < {len(nodes)}; s++)
    for (long j = 0, i = ${{p}}_{kind}_place[s]; i < ${{p}}_{kind}_place[s + 1]; j++, i++)
        if ({kind}s && {kind}s[s] && ${{p}}_is_finite(&{kind}s[s][j])) {statement}"""


def _gating(source: Source, gate: float, whole: Innovations, own: Array, outputs: Array, name: str) -> tuple[str, str]:
    """Statements for `init`, and those that gate a step's samples."""
    model, alike = whole.of_part(own, outputs)
    if not alike and model.schedule is not None:
        warn_of([OWN_GATE.format(name=name)])
    elif model.schedule is None:
        warn_of([FIXED_GATE])
    parts = gate_parts(source, gate, model)
    if model.schedule is None:
        return parts.start, f"{parts.test}\n{parts.stored}"
    factors = Factors(source, model.schedule, model.start, "k", "k")
    step = [factors.predicted(), parts.test, factors.corrected("own_gain", model.gains), factors.variances]
    return f"{parts.start}\n{factors.start}", "\n".join([*step, factors.stored(), parts.stored])


def c_node(
    problem: Problem, node: Any, gains: Array, variances: Array, running: Running, style: CStyle, gate: float | None
) -> Source:
    system, index, parts = problem.system, node_index(problem, node), Parts(problem)
    require_outputs(system)
    if system.switched:
        raise ProblemError("node: under Switching every node would have to be told the mode; export the whole network")
    tables, form = EstimatorTables.of(system, "the C export"), system.form
    own, outputs = np.flatnonzero(parts.states == index), np.flatnonzero(parts.outputs == index)
    gains = (gains * tables.fresh[:, None, :])[:, own]
    (read_by_f, inputs_of_f), (_, inputs_of_h) = read_for(system.f, own), read_for(system.h, outputs)
    needed = np.r_[np.flatnonzero(tables.transition[:, own].any(axis=(0, 1))), read_by_f].astype(int)
    coupled = [j for j in np.unique(parts.states[needed]).tolist() if j != index]
    if system.described is not system and len(coupled) >= system.described.coupling.neighbors()[index].sum():
        warn_of(
            [
                f"Sampling couples {system.node_names[index]} to {len(coupled)} of the {system.count - 1} other nodes, "
                "not only to its neighbours, so it needs all their estimates. A model in discrete time can keep to "
                "the edges."
            ]
        )
    known = np.concatenate([own, *(np.flatnonzero(parts.states == j) for j in coupled)])
    through = np.zeros((1, 0, system.inputs.count)) if tables.feedthrough is None else tables.feedthrough[:, outputs]
    inputs = np.flatnonzero(tables.input_matrix[:, own].any(axis=(0, 1)) | through.any(axis=(0, 1)))
    inputs = np.union1d(inputs, [*inputs_of_f, *inputs_of_h]).astype(int)
    next_input = bool(form.predicts_first and (through.any() or inputs_of_h))
    given = "".join(present({", u(k)": len(inputs), ", u(k+1)": next_input}))
    source = Source(style, ABOUT.format(index=index, form=form.name, sample=form.sample, inputs=given))
    out_of_range, following, refusal = with_time(source, system)
    shared, sent = parts.message(index)
    states = own[own < system.states.total]
    source.macros |= {"NODE": index, "STATES": len(states), "SIZE": len(own), "OUTPUTS": len(outputs)}
    source.macros |= {"INPUTS": len(inputs), "MESSAGE": f"{shared + len(sent)} /* the length of its own */"}
    source.fields += [
        f"$real x[{len(known)}]; /* its own ${{P}}_SIZE entries, then the others' last estimates */",
        f"$real message[{max(shared + len(sent), 1)}];",
        f"$real prediction[${{P}}_SIZE], innovation[{max(len(outputs), 1)}];",
    ]
    source.table("start", tables.start[known])
    source.table("input", tables.known_input[:, own])
    start = f"estimator->k = 0;\nfor (int i = 0; i < {len(known)}; i++) estimator->x[i] = ${{p}}_start[i];\n"
    gating, nonlinear = "", Nonlinear(source, system, online=False)
    start += nonlinear.start
    if gate is not None and running.innovations is not None and len(outputs):
        more, gating = _gating(source, gate, running.innovations, own, outputs, system.node_names[index])
        start += more
    source.function("void ${p}_init(${p}_estimator *estimator)", start)

    read, sample = form.measured("estimator->x", "prediction"), "(void)y;"
    if len(outputs):
        source.integers(
            "fresh", np.broadcast_to(tables.fresh[:, outputs], (len(tables.fresh), len(outputs))).astype(int).ravel()
        )
        fresh = "k * ${P}_OUTPUTS + i" if len(tables.fresh) > 1 else "i"
        shown = "u_next" if next_input else "u"
        sample = f"""\
$real *const innovation = estimator->innovation;
int used[${{P}}_OUTPUTS];
for (int i = 0; i < ${{P}}_OUTPUTS; i++) {{
    used[i] = y && ${{p}}_is_finite(&y[i]) && ${{p}}_fresh[{fresh}];
    innovation[i] = used[i] ? y[i] : 0;
    {source.product("feedthrough", through[..., inputs], "k", "innovation[i] -=", shown) if through.any() else ""}
    {source.product("output", tables.output[:, outputs][..., own], "k", "innovation[i] -=", read)}
}}
{nonlinear.sensors(Places(outputs, own, inputs), shown)}
{gating}
for (int i = 0; i < ${{P}}_OUTPUTS; i++) if (!used[i]) innovation[i] = 0;"""
    sizes = [int(np.count_nonzero(parts.states == j)) for j in coupled]
    arguments = ["${p}_estimator *estimator", "const $real *y"]
    arguments += present({"const $real *u": len(inputs), "const $real *u_next": next_input})
    source.function(
        f"int ${{p}}_predict({', '.join(arguments)}, const $real *const *estimates)",
        f"""\
const long k = estimator->k;
$real *const prediction = estimator->prediction;
if ({out_of_range}) return 1;
{_gathering(source, "estimate", coupled, sizes, len(own), "estimator->x[i] = estimates[s][j];")}
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    prediction[i] = ${{p}}_input[{"k" if len(tables.known_input) > 1 else 0}][i];
    {source.product("transition", tables.transition[:, own][..., known], "k", "prediction[i] +=", "estimator->x")}
    {source.product("input_matrix", tables.input_matrix[:, own][..., inputs], "k", "prediction[i] +=", "u")}
}}
{nonlinear.plant(Places(own, known, inputs))}
{sample}
{f"for (int i = 0; i < {shared}; i++) estimator->message[i] = {read}[i];" if shared else ""}
{f"for (int i = 0; i < {len(sent)}; i++) estimator->message[{shared} + i] = innovation[i];" if len(sent) else ""}
return 0;""",
        f"It returns 0, or 1 {refusal}.",
    )

    senders = parts.senders(index, gains)
    heard = [parts.columns(index, j) for j in senders]
    columns = np.concatenate([outputs, *heard])
    own_part = f" - (j < {shared} ? estimator->message[j] : 0)" if shared else ""
    store = f"signals[i] = messages[s][j]{own_part};"
    source.function(
        "int ${p}_correct(${p}_estimator *estimator, const $real *const *messages)",
        f"""\
const long k = estimator->k;
$real x[${{P}}_SIZE]{f", signals[{len(columns)}] = {{0}}" if len(columns) else ""};
if ({out_of_range}) return 1;
{"for (int i = 0; i < ${P}_OUTPUTS; i++) signals[i] = estimator->innovation[i];" if len(outputs) else ""}
{_gathering(source, "message", senders, list(map(len, heard)), len(outputs), store)}
for (int i = 0; i < ${{P}}_SIZE; i++) {{
    x[i] = estimator->prediction[i];
    {source.product("gain", gains[..., columns], "k", "x[i] +=", "signals")}
    if (!${{p}}_is_finite(&x[i])) return 2;
}}
for (int i = 0; i < ${{P}}_SIZE; i++) estimator->x[i] = x[i];
{nonlinear.stored}
estimator->k = {following};
return 0;""",
        f"It returns 0; or, with no change, 1 {refusal}, and 2 if the new estimate is not finite.",
    )
    source.table("variance", variances[:, states])
    source.function(
        "$real ${p}_variance_bound(const ${p}_estimator *estimator, int state)",
        "return ${p}_variance[estimator->k][state];",
    )
    every = {
        "state": (problem.state_names, states),
        "output": (problem.output_names, outputs),
        "input": (problem.input_names, inputs),
    }
    for kind, (names, chosen) in every.items():
        source.names(kind, [names[j] for j in chosen])
    return source
