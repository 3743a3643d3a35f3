"""Estimators that take inputs, run for ever, restart, and ship as C or .mat."""

import csv
import os
import pickle
import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas
import pytest
from networks import ring, scalar
from random_networks import FORMS, steady_problem
from scipy.io import loadmat

import rmi_design as rmi

RNG = np.random.default_rng(0)
needs_cc = pytest.mark.skipif(not shutil.which("cc") and "CI" not in os.environ, reason="needs a C compiler")


@pytest.mark.parametrize("form", FORMS)
def test_a_run_time_input_acts_like_one_known_in_advance(form):
    Y, U = RNG.normal(size=(2, 6, 1))
    known = rmi.Estimator(scalar(6, form, u=2 * U[:, :, None])).run(Y)
    estimator = rmi.Estimator(scalar(6, form, Bu=2, input_names=["valve"]))
    np.testing.assert_allclose([estimator.step(y, u=u) for y, u in zip(Y, U, strict=True)], known.states[1:])
    np.testing.assert_allclose(estimator.run(Y, U=pandas.DataFrame({"x": 0, "valve": U[:, 0]})).states, known.states)


def test_a_missing_or_misshapen_input_is_refused():
    estimator = rmi.Estimator(ring(2, 3, Bu=[0, 1]))
    for job, message in [
        (lambda: estimator.step([0, 0]), "2 run-time input.*node0.u1, node1.u1; give their values as u"),
        (lambda: estimator.step([0, 0], u=[1, 2, 3]), r"u: expected shape \(2,\), found \(3,\)"),
        (lambda: estimator.step([0, 0], u=[1, np.nan]), "an input cannot be missing"),
        (lambda: estimator.run(np.zeros((3, 2)), np.zeros((2, 2))), r"U: expected shape \(3, 2\)"),
        (lambda: rmi.Estimator(scalar()).step(0, u=1), "no node has a Bu"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            job()
    assert estimator.k == 0


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("horizon", [60, "infinite"])
def test_where_the_state_drives_the_error_the_inputs_size_is_needed_and_attained(horizon, method):
    fields = {"A": 0.5, "Q": 0, "P0": 0, "Bu": 1, "channel": [rmi.Fading(arrival_probability=0.5)]}
    with pytest.raises(rmi.ProblemError, match="input_bound"):
        rmi.synthesize(scalar(horizon, **fields), method)
    assert rmi.Estimator(scalar(horizon, **fields), method).guarantee == "conditional"
    # A constant input at its bound takes x to 6, so the fading adds 0.25 * 36 to R.
    analysis = rmi.analyze(scalar(horizon, **fields, input_bound=3), [[0.4]], method)
    assert analysis.bound_trace[-1] == pytest.approx(0.16 * (9 + 0.5) / (1 - 0.3**2))
    design = rmi.synthesize(scalar(horizon, **fields | {"Q": 1}, input_bound=3), method)
    assert design.guarantee == "guaranteed" and rmi.simulate(design, U=3).bound_held
    assert not rmi.simulate(design, U=30).bound_held


@pytest.mark.parametrize("structure", ["per-node", "full"])
def test_the_grid_runs_in_closed_loop_with_the_error_at_its_bound(structure):
    problem = rmi.example("grid").replace(structure=structure)
    design = rmi.synthesize(problem)
    frequencies = [j for j, name in enumerate(problem.state_names) if name.endswith("frequency")]
    run = rmi.simulate(design, 1000, steps=400, U=lambda k, estimates: -5 * estimates[:, frequencies])
    assert run.bound_held and run.mse[300:].mean() == pytest.approx(run.bound_trace[300:].mean(), rel=0.06)
    assert design.guarantee == "exact" and design.gains.shape == (1, 13, 6)


@pytest.mark.filterwarnings("ignore:Samples are marked as missing")
@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("effects", [["loss", "round-robin"], ["delay", "fading"]], ids="+".join)
def test_an_estimator_restarts_from_a_snapshot(effects, method, online):
    problem = steady_problem(1, effects, structure="per-node")
    subject = problem if online else rmi.synthesize(problem, method)
    Y = RNG.normal(size=(200, len(problem.output_names)))
    Y[[7, 150], 0] = np.nan
    whole, first = rmi.Estimator(subject, method).run(Y), rmi.Estimator(subject, method)
    first.run(Y[:101])
    second = rmi.Estimator(subject, method)
    second.reset(**pickle.loads(pickle.dumps(first.snapshot())))
    rest = second.run(Y[101:], resume=True)
    np.testing.assert_allclose(rest.states, whole.states[101:], atol=1e-12)
    np.testing.assert_allclose(rest.variances, whole.variances[101:], atol=1e-12)
    assert (rest.start, second.k) == (101, 200)


@pytest.mark.parametrize("link", [[], [rmi.Fading(arrival_probability=0.9)]], ids=["plain", "fading"])
def test_an_estimator_runs_without_end_in_constant_memory(link, monkeypatch):
    monkeypatch.setenv("RMI_DESIGN_COMPILED", "1")  # or the kernels may be loaded while the memory is traced
    estimator = rmi.Estimator(scalar("infinite", channel=link))

    def grown(steps):
        tracemalloc.start()
        for _ in range(steps):
            estimator.step(1.0)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    grown(300)
    assert grown(1500) < 30_000
    assert estimator.bound.item() == pytest.approx(rmi.synthesize(estimator.problem).mean_trace)


def compiled(folder, source):
    (folder / "main.c").write_text(source)
    flags = ["-std=c99", "-O2", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    return subprocess.run(["cc", *flags, "main.c", "-lm"], cwd=folder, capture_output=True, text=True)


CLOSED_LOOP = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "grid.h"
#include "plant.h"
static double normal(void) {
    return sqrt(-2 * log((rand() + 1.0) / (RAND_MAX + 1.0))) * cos(6.283185307179586 * rand() / RAND_MAX);
}
int main(void) {
    grid_estimator estimator;
    double x[13] = {0}, next[13], w[13], squares[13] = {0};
    %(real)s y[GRID_OUTPUTS], u[GRID_INPUTS];
    grid_init(&estimator);
    for (long k = 0; k < 1000000; k++) {
        u[0] = -5 * estimator.x[0], u[1] = -5 * estimator.x[4], u[2] = -5 * estimator.x[9];
        for (int i = 0; i < 13; i++) w[i] = normal();
        for (int i = 0; i < 13; i++) {
            next[i] = 0;
            for (int j = 0; j < 13; j++) next[i] += A[i][j] * x[j] + F[i][j] * w[j];
            for (int j = 0; j < 3; j++) next[i] += Bu[i][j] * (double) u[j];
        }
        for (int i = 0; i < 13; i++) x[i] = next[i];
        for (int i = 0; i < 6; i++) y[i] = (%(real)s) (x[(int) seen[0][i]] + (i %% 2 ? 1e-3 : 1e-4) * normal());
        if (grid_step(&estimator, y, u)) return 1;
        for (int i = 0; i < 13; i++) squares[i] += pow(x[i] - (double) estimator.x[i], 2);
    }
    for (int i = 0; i < 13; i++) printf("%%g ", squares[i] / 1e6 / (double) grid_variance_bound(&estimator, i));
    return 0;
}
"""


@needs_cc
@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_grid_runs_a_million_steps_in_c_with_the_error_at_its_bound(precision, tmp_path):
    problem = rmi.example("grid")
    cost = rmi.synthesize(problem).export(tmp_path / "grid.h", prefix="grid", precision=precision)
    assert cost is None if precision == "double" else 0 < cost < 1e-4
    system = problem.system
    values, vectors = np.linalg.eigh(system.process.dense[0])
    tables = {"A": system.transition[0], "F": vectors * np.sqrt(values.clip(0)), "Bu": system.inputs.dense[0]}
    lines = [
        f"static const double {name}[][{len(M[0])}] = {str(np.asarray(M).tolist()).translate({91: 123, 93: 125})};"
        for name, M in (tables | {"seen": [[0, 1, 4, 5, 9, 10]]}).items()
    ]
    (tmp_path / "plant.h").write_text("\n".join(lines))
    built = compiled(tmp_path, CLOSED_LOOP % {"real": precision})
    assert not built.stderr
    ratios = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout.split()
    np.testing.assert_allclose(np.array(ratios, dtype=float), np.ones(13), atol=0.06)


@needs_cc
def test_two_headers_need_two_prefixes(tmp_path):
    for name, R in (("a", 1), ("b", 2)):
        design = rmi.synthesize(scalar("infinite", R=R))
        design.export(tmp_path / f"{name}.h")
        design.export(tmp_path / f"{name}2.h", prefix=name)
    assert (tmp_path / "a.h").stat().st_size < 20_000
    program = '#include "%s.h"\n#include "%s.h"\nint main(void) { return 0; }\n'
    assert "another prefix" in compiled(tmp_path, program % ("a", "b")).stderr
    assert not compiled(tmp_path, program % ("a", "a")).stderr
    assert not compiled(tmp_path, program.replace("return 0", "return A_STATES - B_STATES") % ("a2", "b2")).stderr
    with pytest.raises(rmi.ProblemError, match="prefix: expected a letter"):
        design.export(tmp_path / "a.h", prefix="2 tanks")
    with pytest.raises(rmi.ProblemError, match="for C code"):
        design.export(tmp_path / "a.mat", precision="float")


def test_float_warns_where_the_state_dwarfs_its_error(tmp_path):
    design = rmi.synthesize(scalar("infinite", A=1, Q=1e-4, R=1e-4, x0=6e6))
    with pytest.warns(rmi.DesignWarning, match="In float"):
        assert design.export(tmp_path / "e.h", precision="float") > 1


def exported_run(tmp_path, form):
    node = {
        "Bu": [0, 1],
        "input_bound": 1,
        "u": 0.3,
        "channel": [rmi.RandomDelay([0.6, 0.4]), rmi.Fading(mean=0.7, variance=0.1)],
    }
    problem = ring(2, "infinite", **node)
    problem = problem.replace(form=form, network=rmi.Network(problem.network.nodes, 0.1, protocol=rmi.RoundRobin()))
    design = rmi.synthesize(problem)
    design.export(tmp_path / "e.mat")
    Y, U = RNG.normal(size=(2, 9, 2))
    Y[3, :] = np.nan
    return Y, U, design.estimator().run(Y, U).states[-1]


@pytest.mark.parametrize("form", FORMS)
def test_the_mat_file_holds_all_that_the_estimator_needs(tmp_path, form):
    Y, U, expected = exported_run(tmp_path, form)
    saved = loadmat(tmp_path / "e.mat")
    x = saved["start"][:, 0]
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        page = {name: M[:, :, k % M.shape[2]] for name, M in saved.items() if np.ndim(M) == 3}
        prediction = page["transition"] @ x + page["known_input"][:, 0] + page["input_matrix"] @ u
        innovation = np.nan_to_num(y - page["output"] @ (prediction if form == "filter" else x))
        x = prediction + page["gains"] @ (innovation * page["fresh"][:, 0])
    np.testing.assert_allclose(x[:4], expected, atol=1e-12)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs GNU Octave")
@pytest.mark.parametrize("form", FORMS)
def test_the_mat_file_runs_in_octave(tmp_path, form):
    Y, U, expected = exported_run(tmp_path, form)
    np.savetxt(tmp_path / "record.txt", np.hstack([Y, U]))
    script = "load e.mat; x = start; k = 0; for row = load('record.txt')'; y = row(1:2); u = row(3:4); eval(step); end;"
    done = subprocess.run(
        ["octave-cli", "--eval", script + "printf('%.17g ', x(1:4))"], cwd=tmp_path, capture_output=True, text=True
    )
    np.testing.assert_allclose(np.array(done.stdout.split(), dtype=float), expected, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_a_rows_input_acts_from_that_rows_time_on(cli, tmp_path, form):
    text = f'horizon = "infinite"\nform = "{form}"\n[[node]]\nA = 1\nC = 1\nR = 1\nBu = 1\ninput_names = ["pump"]\n'
    (tmp_path / "tank.toml").write_text(text)
    (tmp_path / "log.csv").write_text("t,pump,node0\n0,1,0\n1,10,1\n2,100,11\n")
    cli("estimate", "tank.toml", "log.csv", "--out", "out.csv")
    with open(tmp_path / "out.csv") as stream:
        assert [float(row["node0.x1"]) for row in csv.DictReader(stream)][:3] == [0, 1, 11]
    (tmp_path / "log.csv").write_text("t,node0\n0,0\n")
    assert "pump" in cli("estimate", "tank.toml", "log.csv", status=2).stderr
    assert "bound held" in cli("simulate", "example:grid", "--steps", 20, "--inputs", "[1,0,0]").stdout
    assert (
        "float moves" in cli("export", "example:grid", "--out", "g.h", "--precision", "float", "--prefix", "g").stdout
    )


def test_the_states_moments_are_reused_in_the_right_phase_once_they_repeat():
    """Fading scales with the state, and the gaps keep the error's own bound from repeating."""
    node = rmi.Node(A=lambda k: [0.2, 0.9, 0.5][k % 3], C=1, Q=1, R=0.1, channel=[rmi.Fading([0.5, 1.5], [0.5, 0.5])])
    Y = np.where(np.arange(120) % 7, 1.0, np.nan)
    problems = (rmi.Problem(node, "infinite", period=3), rmi.Problem(node, 120))
    np.testing.assert_allclose(*(rmi.Estimator(problem).run(Y).bounds for problem in problems), rtol=1e-10)


@pytest.mark.parametrize("effect", [rmi.Fading([0, 1], [0.3, 0.7]), rmi.RandomDelay([0.8, 0.2])])
def test_a_design_with_random_gains_can_be_pickled(effect):
    design = rmi.synthesize(rmi.Problem(rmi.Node(A=0.9, C=1, Q=0.1, R=0.1, channel=[effect]), 5))
    copied = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(rmi.simulate(copied, 50).mse, rmi.simulate(design, 50).mse)
