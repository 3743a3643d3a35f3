"""The exported C, compiled strictly and run beside Python."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from compiled import STRICT, Compiled
from networks import ring, scalar
from plants import watchers

import rmi_design as rmi

RNG = np.random.default_rng


def pointers(arrays):
    return (ctypes.c_void_p * len(arrays))(*(None if each is None else each.ctypes.data for each in arrays))


def with_losses(steps, outputs):
    Y = RNG(0).normal(size=(steps, outputs))
    Y[RNG(1).random(Y.shape) < 0.2] = np.nan
    return Y


def by_nodes(design, folder, Y, owners, heard=None):
    nodes = [Compiled(design, folder, node=name) for name in design.problem.system.node_names]
    for k, y in enumerate(Y):
        estimates = [node.x[: node.macro("SIZE")].copy() for node in nodes]
        for i, node in enumerate(nodes):
            assert (
                node("predict", y[np.equal(owners, i)], pointers([estimates[j] for j in node.senders("estimate")])) == 0
            )
        # The message follows the node's own estimate and those of the others.
        firsts = [sum(len(estimates[j]) for j in [i, *node.senders("estimate")]) for i, node in enumerate(nodes)]
        messages = [node.x[first:][: node.macro("MESSAGE")].copy() for node, first in zip(nodes, firsts, strict=True)]
        for i, node in enumerate(nodes):
            arrives = {
                j: heard is None or heard[k, design.problem.network.edges.index((i, j))]
                for j in node.senders("message")
            }
            assert node("correct", pointers([messages[j] if arrived else None for j, arrived in arrives.items()])) == 0
    return np.concatenate([node.x[: node.macro("STATES")] for node in nodes])


@pytest.mark.parametrize(("structure", "form"), [("per-node", "filter"), ("neighbors", "predictor")])
def test_each_drone_by_itself_matches_python(tmp_path, structure, form):
    design, Y = rmi.synthesize(rmi.example("formation", {"structure": structure, "form": form})), with_losses(40, 4)
    assert by_nodes(design, tmp_path, Y, range(4)) == pytest.approx(design.estimator().run(Y).states[-1], abs=1e-12)


@pytest.mark.parametrize(("exchange", "form"), [("estimates", "filter"), ("both", "predictor")])
def test_each_watcher_by_itself_matches_python(tmp_path, exchange, form):
    link = [rmi.PacketLoss(0.2)] if exchange == "estimates" else ()
    design, Y = rmi.synthesize(watchers(exchange, link=link, form=form)), with_losses(40, 4)
    heard = RNG(2).random((40, 12)) > 0.2 if link else None
    expected = design.estimator().run(Y, heard=heard).states[-1]
    assert by_nodes(design, tmp_path, Y, [0, 1, 3, 4], heard) == pytest.approx(expected, abs=1e-11)
    whole = Compiled(design, tmp_path)
    assert not any(whole("step", y) for y in Y)
    assert whole.x[:24] == pytest.approx(design.estimator().run(Y).states[-1], abs=1e-11)


def test_a_node_does_not_grow_with_the_network_and_the_whole_stores_no_zeros(tmp_path):
    designs = [rmi.synthesize(ring(nodes, "infinite")) for nodes in (10, 100)]
    small, large = (Compiled(design, tmp_path, node=3).path.stat().st_size for design in designs)
    assert large < 1.02 * small
    whole, Y = Compiled(designs[1], tmp_path), with_losses(5, 100)
    assert not any(whole("step", y) for y in Y)
    assert whole.x[:200] == pytest.approx(designs[1].estimator().run(Y).states[-1], abs=1e-12)
    assert whole.path.stat().st_size < 50_000


def test_a_sampled_chain_says_that_every_node_needs_every_other(tmp_path):
    network = rmi.Network([rmi.Node(A=-1, C=1, Q=1, R=1)] * 4, np.eye(4, k=1) + np.eye(4, k=-1), dt=0.1)
    with pytest.warns(rmi.DesignWarning, match="3 of the 3 other nodes"):
        rmi.synthesize(rmi.Problem(network, "infinite")).export(tmp_path / "e.h", node=0)


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("flags", [[], ["-ffast-math"]])
def test_no_sample_or_input_spoils_the_state(tmp_path, flags, precision):
    design = rmi.synthesize(scalar("infinite", "filter", Bu=1))
    compiled, Y = Compiled(design, tmp_path, flags, precision=precision), [1, np.inf, np.nan, -np.inf, 2]
    assert [compiled("step", [y], [0.5]) for y in Y] == [0] * 5 and compiled("step", [1], [np.nan]) == 2
    expected = design.estimator().run(np.where(np.isfinite(Y), Y, np.nan), [0.5] * 5).states[-1]
    assert compiled.x[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("form", "horizon", "structure"), [("filter", "infinite", "full"), ("predictor", 40, "neighbors")]
)
def test_online_gains_have_the_bound_that_python_has(tmp_path, form, horizon, structure):
    A = [[0.7, 0.2], [-0.1, 0.6]] if horizon == "infinite" else "[0.7 + 0.1*sin(k), 0.2; -0.1, 0.6]"
    estimator = rmi.Estimator(ring(4, horizon, A=A).replace(form=form, structure=structure), gate=4)
    compiled, Y = Compiled(estimator, tmp_path), with_losses(40, 4)
    Y[10, 0], Y[20:, 1], Y[25:, 2] = 30, np.nan, 50
    expected = estimator.run(Y)
    assert not any(compiled("step", y) for y in Y) and expected.gated >= 4
    assert compiled.x[:8] == pytest.approx(expected.states[-1], abs=1e-10)
    assert [compiled("variance_bound", j) for j in range(8)] == pytest.approx(expected.variances[-1], rel=1e-10)


@pytest.mark.parametrize("fields", [{"A": 1, "Q": 1e-3, "R": 0.01}, {"A": [[1, 0.1], [0, 1]], "C": [1, 0], "Q": 0.01}])
def test_a_variance_holds_whenever_the_estimator_says_so(tmp_path, fields):
    design, Y = rmi.synthesize(scalar("infinite", "filter", **fields)), np.zeros(3000)
    Y[[3, 500, 502]] = Y[1000:1050] = np.nan
    compiled = Compiled(design, tmp_path)
    holds = np.array([compiled("step", [y]) or compiled("variance_holds") for y in Y], dtype=bool)
    assert (design.estimator().run(Y).variances[1:][holds] <= 1.0101 * design.variances[0]).all()
    assert holds[[499, 999, 2999]].all() and not holds[[0, 500, 1049]].any()


def test_fixed_gains_gate_as_python_does(tmp_path):
    design = rmi.synthesize(scalar("infinite", "filter", A=1, Q=1e-3, R=0.1, P0=25))
    Y = 6 + 0.3 * RNG(0).normal(size=400) + 20 * (np.arange(400) > 300)
    Y[200] = 21
    whole, node = (Compiled(design, tmp_path, gate=5, **options) for options in ({}, {"node": 0}))
    for y, expected in zip(Y, design.estimator(gate=5).run(Y).states[1:, 0], strict=True):
        assert not (whole("step", [y]) or node("predict", [y], None) or node("correct", None))
        assert whole.x[0] == pytest.approx(expected) == node.x[0]


def test_modes_and_feedthrough_reach_the_c(tmp_path):
    nodes = [rmi.Node(A=a, Bu=1, C=1 + a, Du=a, Q=0.1, R=0.1) for a in (0.5, 1.05)]
    design = rmi.synthesize(rmi.Problem(rmi.Switching(nodes, [[0.8, 0.2], [0.3, 0.7]]), 6))
    compiled, Y, U, modes = Compiled(design, tmp_path), RNG(0).normal(size=6), np.arange(7.0), [1, 0, 0, 1, 1, 0]
    assert not any(compiled("step", [Y[k]], [U[k]], [U[k + 1]], modes[k]) for k in range(6))
    assert compiled.x[0] == pytest.approx(design.estimator().run(Y, U, modes=modes).states[-1])


def test_a_program_for_the_last_release_gives_the_same_numbers(tmp_path, data):
    (tmp_path / "main.c").write_text(
        """#include <stdio.h>
        #include "e.h"
        int main(void) {
            rmi_estimator e;
            double y[RMI_OUTPUTS];
            rmi_init(&e);
            for (int k = 0; k < 9; k++) {
                for (int i = 0; i < RMI_OUTPUTS; i++) y[i] = k - 0.3 * i;
                printf("%d ", rmi_step(&e, y));
                printf("%ld %.17g %.17g ", e.k, e.x[RMI_STATES - 1], rmi_variance_bound(&e, 0));
                printf("%.17g ", rmi_variance[e.k][0] + rmi_gain[0][0][0]);
                printf("%s %s\\n", rmi_state_name(0), rmi_output_name(0));
            }
            return RMI_PERIOD - RMI_SIZE > RMI_INPUTS;
        }"""
    )
    outputs = []
    for write in (
        lambda path: shutil.copy(data / "steady-estimator-0.2.0.h", path),
        rmi.Design.from_gains(ring(3, "infinite"), np.kron(np.eye(3), [[0.5], [0.1]])).export,
    ):
        write(tmp_path / "e.h")
        subprocess.run(["cc", *STRICT, "main.c"], cwd=tmp_path, check=True)
        outputs.append(subprocess.run([tmp_path / "a.out"], capture_output=True, check=True, text=True).stdout.split())
    for old, new in zip(*outputs, strict=True):
        assert old == new or float(old) == pytest.approx(float(new), rel=1e-12)


def test_declarations_never_replace_another_header(tmp_path, cli):
    (tmp_path / "e.h").write_text("mine")
    cli("export", "example:target", "--out", "e.c", "--online", "--gate", 5)
    assert (tmp_path / "e.h").read_text() == "mine" and "rmi_step" in (tmp_path / "e_declarations.h").read_text()
    cli("export", "example:formation", "--out", "lead.h", "--node", "lead")
    assert "rmi_predict" in (tmp_path / "lead.h").read_text()


@pytest.mark.skipif(not shutil.which("octave"), reason="it needs Octave")
def test_the_matlab_script_takes_rows_and_stops_at_the_horizon(tmp_path):
    design = rmi.synthesize(ring(2, 2, Bu=[0, 1], Du=0.5))
    design.export(tmp_path / "e.mat")
    script = "load e.mat; x = start'; k = 0; y = [1 2]; u = [3 4]; u_next = u; "
    script += "eval(step); eval(step); printf('%.15g ', x); eval(step)"
    done = subprocess.run(["octave", "--no-gui", "-q", "--eval", script], cwd=tmp_path, capture_output=True, text=True)
    expected = design.estimator().run([[1, 2]] * 2, [[3, 4]] * 3).states[-1]
    assert np.array(done.stdout.split(), dtype=float) == pytest.approx(expected) and "gains end" in done.stderr
