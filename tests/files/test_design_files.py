"""Saved designs and exports."""

import csv
import errno
import json
import os
import shutil
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import networkx
import numpy as np
import pytest
from hypothesis import given
from networks import ring, scalar, seeds
from random_networks import EXACT, FORMS, random_mix, random_problem
from scipy.io import loadmat

import rmi_design as rmi

DATA = Path(__file__).parents[1] / "data"
HOSTILE = ['=HYPERLINK("x")', '*/ "; #include <x> ??/ \\\n\u00e9']


def assert_same(loaded, design):
    assert loaded.to_dict() == design.to_dict()
    np.testing.assert_allclose(np.asarray(loaded.analyze().bounds), np.asarray(design.bounds), rtol=1e-8, atol=1e-10)
    Y = np.random.default_rng(0).normal(size=(design.horizon, design.gains.shape[2]))
    np.testing.assert_array_equal(loaded.estimator().run(Y).states, design.estimator().run(Y).states)


@given(seeds)
def test_a_saved_design_runs_and_rechecks(tmp_path, seed):
    method = ("tight", "local")[seed % 2]
    design = rmi.synthesize(random_problem(seed, random_mix(seed), structure="per-node"), method)
    design.save(tmp_path / "design")
    assert_same(rmi.load_design(tmp_path / "design"), design)


@pytest.mark.parametrize("name", ["missing-measurements", "event-triggered", "round-robin"])
def test_a_saved_published_design(tmp_path, name):
    design = rmi.synthesize(rmi.example(name, {"horizon": 6}), "published")
    design.save(tmp_path / "design.npz")
    assert_same(rmi.load_design(tmp_path / "design.npz"), design)


def test_callables_of_k_graphs_and_requirements_are_saved(tmp_path):
    node = rmi.Node(A=lambda k: [0.5, 0.6, 0.7][k], C=1, Q=0.1, R=0.2, channel=rmi.EventTrigger(lambda k: 1 / (k + 1)))
    network = rmi.Network([node] * 3, networkx.path_graph(3), 0.1, laplacian=True)
    limit = rmi.VarianceLimit(trace=lambda k: 30 / k)
    design = rmi.synthesize(rmi.Problem(network, 3, structure=np.eye(3), limit=limit, hinf=rmi.HInfinity(5.0)))
    design.save(tmp_path / "design.npz")
    loaded = rmi.load_design(tmp_path / "design.npz")
    assert_same(loaded, design)
    assert (loaded.analyze().gamma, loaded.analyze().margin) == (
        pytest.approx(design.gamma),
        pytest.approx(design.margin),
    )


def test_python_code_is_never_saved(tmp_path):
    design = rmi.synthesize(scalar(3, f=lambda x, k: 0.1 * np.sin(x)))
    with pytest.warns(rmi.DesignWarning, match="Python function"):
        design.save(tmp_path / "design.npz")
    bare = rmi.load_design(tmp_path / "design.npz")
    np.testing.assert_array_equal(bare.gains, design.gains)
    with pytest.raises(rmi.ProblemError, match="problem=problem"):
        bare.estimator()
    assert_same(rmi.load_design(tmp_path / "design.npz", problem=design.problem), design)
    with pytest.raises(rmi.ProblemError, match="horizon"):
        rmi.load_design(tmp_path / "design.npz", problem=scalar(4))


@pytest.mark.parametrize("name", ["design-format-1.npz", "local-design-format-1.npz"])
def test_format_1_still_opens(name):
    design = rmi.load_design(DATA / name)
    assert design.analyze().met
    with np.load(DATA / name) as stored:
        assert np.array_equal(getattr(design.bounds, "blocks", design.bounds), stored["bounds"])
    # The local design's encoders clip, which today's bound pays for. The stored one is far above the error anyway.
    np.testing.assert_allclose(design.analyze().bound_trace, design.bound_trace, rtol=0.15 if "local" in name else 1e-9)


def test_damaged_foreign_and_newer_files(tmp_path):
    path, whole = tmp_path / "design.npz", (DATA / "design-format-1.npz").read_bytes()
    arrays = dict(np.load(DATA / "design-format-1.npz"))
    newer = json.loads(arrays["header"].tobytes()) | {"format": 2}
    for write, message in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_bytes(whole.replace(b"predictor", b"predictos")), "damaged"),
        (lambda: path.write_text("horizon = 3"), "not a design file"),
        (lambda: path.write_bytes(b""), "not a design file"),
        (lambda: np.savez(path, gains=np.eye(2)), "not a design file"),
        (lambda: np.savez(path, **arrays | {"gains": np.array([{}])}), "damaged"),
        (lambda: np.savez(path, **arrays | {"bounds": arrays["bounds"][1:]}), "damaged"),
        (
            lambda: np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(newer).encode(), "u1")}),
            "format 2.*upgrade",
        ),
    ]:
        write()
        with pytest.raises(rmi.ProblemError, match=message):
            rmi.load_design(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv", "a.c", "a.html"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, name):
    def full(_):
        raise OSError(28, "No space left on device")

    design, path = rmi.synthesize(scalar()), tmp_path / name
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        {".npz": design.save, ".html": design.report}.get(path.suffix, design.export)(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]


def named(problem):
    nodes = problem.network.nodes
    renamed = [replace(node, name=name) for node, name in zip(nodes, HOSTILE, strict=False)]
    return problem.replace(network=replace(problem.network, nodes=[*renamed, *nodes[2:]]))


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("form", FORMS)
def test_mat_and_csv(tmp_path, form, method):
    design = rmi.synthesize(named(ring(2, 3)).replace(form=form), method)
    gains, bounds = np.asarray(design.gains), np.asarray(design.bounds)
    design.export(tmp_path / "out.mat")
    content = loadmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(content["gains"][:, :, 1], gains[1])
    np.testing.assert_array_equal(content["bounds"][:, :, 3], bounds[3])
    assert content["form"] == form
    assert ("(y(k+1)" in content["recursion"][0]) == (form == "filter")
    design.export(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert (rows[0]["form"], rows[0]["multiplies"]) == (form, "y(1)" if form == "filter" else "y(0)")
    assert rows[0]["row"] == "'" + HOSTILE[0] + ".x1"
    assert [float(r["value"]) for r in rows if r["matrix"] == "gain" and float(r["value"])] == gains[
        gains != 0
    ].tolist()
    assert sum(float(r["value"]) for r in rows if r["matrix"] == "bound") == pytest.approx(bounds.sum())


DRIVER = """
#include <stdio.h>
#include "%s"
int main(void) {
    rmi_estimator estimator;
    double y[RMI_OUTPUTS];
    rmi_init(&estimator);
    for (;;) {
        for (int i = 0; i < RMI_OUTPUTS; i++) if (scanf("%%lf", &y[i]) != 1) return 1;
        if (rmi_step(&estimator, y)) break;
        for (int i = 0; i < RMI_STATES; i++) printf("%%.17g ", estimator.x[i]);
        printf("%%.17g\\n", rmi_variance_bound(&estimator, 0));
    }
    printf("%%s", rmi_state_name(RMI_STATES - 1));
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc") and "CI" not in os.environ, reason="needs a C compiler")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "method", "effects"), [("e.c", "tight", EXACT), ("e.h", "local", EXACT), ("e.h", "tight", None)]
)
def test_the_c_estimator_matches_python(tmp_path, form, name, method, effects):
    problem = ring(2).replace(form=form) if effects is None else random_problem(4, effects, form, "per-node")
    design = rmi.synthesize(named(problem), method)
    design.export(tmp_path / name)
    (tmp_path / "main.c").write_text(DRIVER % name)
    subprocess.run(["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "main.c"], cwd=tmp_path, check=True)
    Y = np.random.default_rng(0).normal(size=(design.horizon + 1, design.gains.shape[2]))
    Y[0, 0] = np.nan
    feed = " ".join(map(repr, Y.ravel().tolist()))
    printed = subprocess.run([tmp_path / "a.out"], input=feed, capture_output=True, encoding="utf-8", check=True).stdout
    *lines, last_name = printed.split("\n", design.horizon)
    table = np.loadtxt(lines)
    np.testing.assert_allclose(table[:, :-1], design.estimator().run(Y[:-1]).states[1:], atol=1e-12)
    np.testing.assert_array_equal(table[:, -1], np.asarray(design.bounds)[1:, 0, 0])
    assert last_name == design.problem.state_names[-1]
    assert f"Form: {form}" in (tmp_path / name).read_text()


def test_a_design_with_a_callable_has_no_c_export(tmp_path):
    with pytest.raises(rmi.ProblemError, match="cannot translate a Python function"):
        rmi.synthesize(scalar(f=lambda x: np.sin(x))).export(tmp_path / "e.c")
    assert not list(tmp_path.iterdir())


def test_a_steady_design_of_release_0_2_0(data):
    design = rmi.load_design(data / "steady-design-0.2.0.npz")
    assert design.horizon == "infinite" and design.mean_trace == pytest.approx(0.332999350)
    assert design.analyze().met and design.analyze().mean_trace <= design.mean_trace * (1 + 1e-6)
    assert design.estimator().step([1, 2], [0.5]) == pytest.approx([0.66537725, 1.634220692])


@pytest.mark.parametrize("name", ["quantized", "quantized-coarse"])
def test_a_true_bound_of_the_first_release_opens_unchanged(name, data):
    path = data / f"{name}-design-format-1.npz"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = rmi.load_design(path)
    with np.load(path) as stored:
        assert np.array_equal(design.bounds, stored["bounds"]) and design.guarantee == "guaranteed"


def test_a_gamma_that_ignored_the_sampling_is_certified_again(data):
    with pytest.warns(rmi.DesignWarning, match="0.2.0 saved a claim that is not true"):
        design = rmi.load_design(data / "sampled-design-0.2.0.npz")
    assert design.status == "not met" and design.gamma > 5


def test_on_a_read_only_disk_the_error_names_the_users_file(tmp_path, monkeypatch):
    def refuse(path, *arguments, **keywords):
        raise OSError(errno.EROFS, "Read-only file system", str(path))

    design = rmi.synthesize(rmi.Problem(rmi.Node(A=0.5, C=1, Q=1, R=1), 2))
    monkeypatch.setattr("rmi_design.files.disk.open", refuse, raising=False)
    monkeypatch.setattr("pathlib.Path.unlink", refuse)
    with pytest.raises(OSError, match="Read-only") as caught:
        design.save(tmp_path / "design.npz")
    assert caught.value.filename == str(tmp_path / "design.npz")


@pytest.mark.parametrize("name", ["d.npz", "d.mat", "d.csv", "d.h", "d.c", "d.html"])
def test_a_write_protected_file_stays(tmp_path, name):
    design, path = rmi.synthesize(ring(1)), tmp_path / name
    path.write_text("approved")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="write-protected") as caught:
        {".npz": design.save, ".html": design.report}.get(path.suffix, design.export)(path)
    assert caught.value.filename == str(path)
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {name: "approved"}


def test_a_protected_header_keeps_its_source_file_too(tmp_path):
    rmi.synthesize(ring(1)).export(tmp_path / "d.c")
    (tmp_path / "d.h").chmod(0o444)
    before = (tmp_path / "d.c").read_text()
    with pytest.raises(PermissionError):
        rmi.synthesize(ring(2)).export(tmp_path / "d.c")
    assert (tmp_path / "d.c").read_text() == before


def test_a_command_refuses_a_protected_output_before_it_designs(cli, tmp_path):
    (tmp_path / "d.npz").touch(0o444)
    result = cli("design", "example:binary-encoding", "--set", "gamma=0.01", "--out", "d.npz", status=2)
    assert "d.npz: the file is write-protected" in result.output
