"""f, h, couplings, regions and quantizers in the exported C, against Python."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from compiled import Compiled

import rmi_design as rmi
from rmi_design.values.expressions import FUNCTIONS

ADC = rmi.UniformQuantizer(0.5)
REGION = {"x1": (-0.1, 0.2), "u1": (1, 3)}


def curved(channel=(), **fields):
    sensors = [
        rmi.Sensor(C=[1, 0], h=["0.2*x1^3 + 0.1*u1*x2"], Du=0.3, R=0.05, channel=channel),
        rmi.Sensor(h=["x2 + 0.2*sin(x1 + 0.3*k)", "x1 - x2"], R=[0.1, 0.2], every=2, channel=channel),
    ]
    plant = {"A": [[0.5, 0.2], [-0.1, 0.4]], "f": ["0.2*x2/u1", "0.1*x1^2"], "Bu": [0.1, 0], "Q": 0.05, "P0": 0.1}
    return rmi.Node(**plant | {"region": REGION, "sensors": sensors} | fields)


def coupled(node, **fields):
    return rmi.Network([node] * 2, [[0, 0.1], [-0.05, 0]], laplacian=True, through="tanh(s - 0.2)", **fields)


def data(problem, steps=12):
    rng = np.random.default_rng(0)
    Y = 2 * rng.normal(size=(steps, problem.system.measured))
    Y[rng.random(Y.shape) < 0.15] = np.nan
    return Y, rng.uniform(1, 3, (steps + problem.system.needs_next_input, len(problem.input_names)))


def agree(estimator, tmp_path, modes=None, tolerance=1e-10, **options):
    (Y, U), c = data(estimator.problem), Compiled(estimator, tmp_path, **options)
    found = estimator.run(Y, U if U.size else None, modes=modes)
    for k, y in enumerate(Y):
        inputs = list(U[k : k + 1 + len(U) - len(Y)]) if U.size else []
        assert c("step", y, *inputs, *([] if modes is None else [modes[k]])) == 0
        np.testing.assert_allclose(c.x[: c.macro("STATES")], found.states[k + 1], atol=tolerance)
        if estimator.design is None:
            np.testing.assert_allclose(c.variances(), found.bounds[k + 1].diagonal(), rtol=100 * tolerance)
    return found


def fixed(network, horizon="infinite", **fields):
    problem = rmi.Problem(network, horizon, **fields)
    gains = 0.1 * problem.pattern.mask * np.cos(np.arange(problem.system.outputs.total))
    return rmi.Design.from_gains(problem, gains)


NETWORKS = {
    "through": lambda **node: coupled(curved(**node)),
    "uneven steps": lambda **node: coupled(curved(A=-1, **node), dt=[0.2, 0.5] * 6),
    "delay and bias": lambda **node: curved(delayed={1: 0.1}, bias=rmi.Bias(A=0.5, Q=0.01), **node),
}


@pytest.mark.parametrize("form", ["filter", "predictor"])
@pytest.mark.parametrize("name", NETWORKS)
def test_fixed_gains_continue_f_and_h_from_the_region_and_online_gains_do_not(name, form, tmp_path):
    design = fixed(NETWORKS[name](), 12 if name == "uneven steps" else "infinite", form=form)
    states = agree(design.estimator(), tmp_path).states
    assert states[:, 0].max() > 0.3
    agree(rmi.Estimator(design.problem), tmp_path, tolerance=1e-8)


@pytest.mark.parametrize("typical", [False, True])
@pytest.mark.parametrize(
    ("network", "form", "gate"),
    [
        (coupled(curved([ADC, rmi.PacketLoss(0.1)])), "filter", None),
        (curved([replace(ADC, dither=True), ADC]), "predictor", 2),
        (
            rmi.Node(A=0.9, Bu=1, Q=0.1, sensors=[rmi.Sensor(C=1, Du=2, channel=[ADC]), rmi.Sensor(C=1, R=1)]),
            "filter",
            3,
        ),
    ],
)
def test_online_gains_behind_a_quantizer(network, form, gate, typical, tmp_path, monkeypatch):
    monkeypatch.setattr("rmi_design.estimation.estimator.takes_typical_gains", lambda *_: typical)
    found = agree(rmi.Estimator(rmi.Problem(network, "infinite", form=form), gate=gate), tmp_path, tolerance=1e-7)
    assert gate is None or found.gated > 0


def test_single_precision_and_modes(tmp_path):
    design = fixed(coupled(curved([ADC])))
    for estimator in (design.estimator(), rmi.Estimator(design.problem, objective="bound")):
        agree(estimator, tmp_path, tolerance=1e-4, precision="float")
    assert 0 < design.export(tmp_path / "e.h", precision="float") < 1e-5
    other = curved(
        f=None, sensors=[replace(each, h=None, C=np.eye(1 + j, 2)) for j, each in enumerate(curved().sensors)]
    )
    switching = rmi.Switching([other, curved()], np.full((2, 2), 0.5), [1, 0])
    agree(fixed(switching).estimator(), tmp_path, modes=[1, 1, 0, 1, 0, 0] * 2)


def test_every_function_and_its_derivative(tmp_path):
    a, b = "(0.5 + 0.3*sin(x1))", "(0.4 + 0.3*cos(x2))"
    parts = [f"{name}({a})" for name in FUNCTIONS] + [f"{name}({a}, {b})" for name in ("mod", "min", "max")]
    parts += [f"{a} {sign} {b}" for sign in "+-*/^"] + [f"abs({a} - 0.5)", f"mod(-{a}, 0.2)"]
    f = [" + ".join(f"{0.01 * (j + 1)}*({part})" for j, part in enumerate(parts)), "0.1*x1*x2"]
    for more in ({}, {"jacobian": [["0.1", "0"], ["0.1*x2", "0.1*x1"]]}):
        agree(rmi.Estimator(rmi.Problem(rmi.Node(A=0.3, f=f, C=1, Q=0.1, R=0.1, **more), 12)), tmp_path)


@pytest.mark.parametrize("shared_target", [False, True])
def test_each_node_by_itself(shared_target, tmp_path):
    sensors = curved().sensors
    watched = rmi.SensorNetwork(curved(sensors=()), sensors, [[0, 1], [1, 0]])
    design = fixed(watched if shared_target else coupled(curved()))
    (Y, U), nodes = data(design.problem), [Compiled(design, tmp_path, node=j) for j in range(2)]
    states, cuts = design.estimator().run(Y, U).states, [nodes[0].macro("OUTPUTS")]

    def pointers(arrays):
        return (ctypes.c_void_p * 2)(*(array.ctypes.data for array in arrays))

    for k, y in enumerate(Y):
        sent = [node.x[:2].copy() for node in nodes]
        for j, (node, own) in enumerate(zip(nodes, np.split(y, cuts), strict=True)):
            inputs = U[k : k + 1 + (j == 0 or not shared_target), [j * (not shared_target)]]
            assert node("predict", own, *inputs, pointers([sent[i] for i in node.senders("estimate")])) == 0
        messages = [node.x[2 if shared_target else 4 :].copy() for node in nodes]
        for node in nodes:
            assert node("correct", pointers([messages[i] for i in node.senders("message")])) == 0
        np.testing.assert_allclose(np.r_[nodes[0].x[:2], nodes[1].x[:2]], states[k + 1], atol=1e-10)


def test_an_input_outside_its_region_clears_the_flag_for_good(tmp_path):
    node = rmi.Node(A=0.2, f=["0.2*x1/u1"], Bu=0, C=1, Q=0.1, R=0.1, region={"u1": (1, 3)})
    c, flags = Compiled(rmi.synthesize(rmi.Problem(node, 5)), tmp_path), []
    for u in (1.0, 3.0, 3.1, 2.0):
        c("step", [0.0], [u])
        flags.append(c("variance_holds"))
    assert flags == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("fields", "online", "gate", "message"),
    [
        ({"h": np.tanh, "slopes": (0, 1)}, False, None, "node 0, h: .* cannot translate a Python function"),
        ({"f": np.sin}, True, None, "node 0, f: .* cannot translate a Python function"),
        ({"f": ["0.1*sin(x1)"], "lipschitz": 0.1}, True, None, "gains follow its lipschitz"),
        ({"h": ["atan(x1)"], "channel": [rmi.EventTrigger(0.1)]}, True, None, "other than a UniformQuantizer"),
        ({"h": ["atan(x1)"]}, False, 5, "gate: with fixed gains and an f or h"),
    ],
)
def test_what_c_cannot_do_is_refused(fields, online, gate, message, tmp_path):
    problem = rmi.Problem(rmi.Node(A=0.5, C=1, Q=0.1, R=0.1, **fields), 3)
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.Estimator(problem if online else rmi.synthesize(problem), gate=gate).export(tmp_path / "e.c")
    assert not list(tmp_path.iterdir())
