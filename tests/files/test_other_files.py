"""Matrices, edge lists and graphs as other tools write them; and a command line whose streams fail."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import rmi_design as rmi
from rmi_design.simulation.tally import Sums


@pytest.fixture
def load(tmp_path):
    def loaded(text, **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content)
        (tmp_path / "p.toml").write_text(f"horizon = 3\n{text}")
        return rmi.load_problem(tmp_path / "p.toml")

    return loaded


EDGES = {
    "an id first": ("id,from,to\n0,0,2\n", 1),
    "reversed, with a gain": ("to,from,gain\n2,0,0.5\n", 0.5),
    "with a label": ("from,to,coupling,label\n0,2,0.5,pipe\n", 0.5),
    "an unknown weight": ("from,to,conductance,label\n0,2,0.5,pipe\n", 0.5),
    "Matrix Market": ("%%MatrixMarket matrix coordinate real general\n% a\n3 3 1\n1 3 0.5\n", 0.5),
    "NetworkX": ("0 2 {'weight': 0.5, 'name': 'a, b'}\n", 0.5),
    "NetworkX without data": ("0 2 {}\n", 1),
}
LISTED = '[network]\nouter = { edges = "e.txt", directed = true }\n[[node]]\nA = 0\nnames = ["tank", "pump", "tap"]'


@pytest.mark.parametrize(("text", "weight"), EDGES.values(), ids=EDGES)
def test_edge_lists(load, text, weight):
    np.testing.assert_array_equal(load(LISTED, e_txt=text).matrices().A, weight * np.eye(3, k=-2))


def test_a_misspelt_first_edge_is_noted(load):
    with pytest.warns(rmi.DesignWarning, match="Line 1 .tnak, pmup. names no node"):
        rmi.synthesize(load(LISTED, e_txt="tnak,pmup\npump,tap\n"))


@pytest.mark.parametrize(
    ("field", "text", "expected", "note"),
    [
        ("A", "0,1\n-0.5,-0.3\n", [[0, 1], [-0.5, -0.3]], None),
        ("A", "0,1\n0.5,0.0\n0.1,0.2\n", [[0.5, 0], [0.1, 0.2]], "column numbers"),
        ("A", ",0,1\n0,0.5,0.0\n1,0.1,0.2\n", [[0.5, 0], [0.1, 0.2]], None),
        ("A", "Plant 2\n0.5 0.0\n0.1 0.2\n", [[0.5, 0], [0.1, 0.2]], "title"),
        ("A", "# name: A\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 0\n 0.1 0.2\n", [[0.5, 0], [0.1, 0.2]], None),
        ("Bu", ",B\n0,0.5\n1,1.0\n", [[0.5], [1]], None),
        ("C", "0,1\n1.0,0.0\n", [[0, 1], [1, 0]], "was read as data"),
        ("Bu", "0,5\n1,25\n", [[0, 5], [1, 25]], "decimal marks"),
    ],
)
def test_matrices_in_tables(load, field, text, expected, note):
    problem = load(f'[defaults]\nA = [[1, 0], [0, 1]]\n[[node]]\n{field} = "m.csv"', m_csv=text)
    np.testing.assert_array_equal(getattr(problem.matrices(), field), expected)
    assert [note in text for text in problem.system.cautions] == ([True] if note else [])


def test_a_missing_first_value_is_no_corner_of_labels(load):
    with pytest.raises(rmi.ProblemError, match="line 1: expected 2 filled cells"):
        load('[[node]]\nA = "m.csv"', m_csv=",0.25\n0.1,0.2\n")


def test_a_wrong_first_value_is_no_title(load):
    with pytest.raises(rmi.ProblemError, match="line 1: column 1"):
        load('[[node]]\nC = "m.csv"', m_csv="about 0.5,-0.25\n1.5,0.125\n")


def test_the_needed_shape_decides_for_decimal_commas(load):
    assert load('[[node]]\nA = [[1, 0], [0, 1]]\nx0 = "m.csv"', m_csv="0,5\n1,25\n").system.x0.tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("name", "kind"), [("m.txt", "diagonal matrix"), ("m.txt", "sparse matrix"), ("m.mat", "matrix")]
)
def test_octaves_own_formats_are_refused(load, name, kind):
    with pytest.raises(rmi.ProblemError, match="-v7"):
        load(f'[[node]]\nA = "{name}"', **{name.replace(".", "_"): f"# name: A\n# type: {kind}\n# rows: 2\n1\n2\n"})


def test_matlab_vectors_and_a_large_logical_matrix(load, tmp_path):
    savemat(
        tmp_path / "v.mat",
        {"C": [[1.0], [2.0]], "B": [[3.0, 4.0]], "W": sparse.eye(40_000, k=1, dtype=bool, format="csc")},
    )
    text = '[network]\nouter = "v.mat:W"\n[[node]]\ncount = 40000\nA = [[1, 0], [0, 1]]\nC = "v.mat"\nB = "v.mat"'
    system = load(text).system
    assert system.C.data.ravel().tolist() == [1, 2] and system.process.gain.data.ravel().tolist() == [3, 4]
    assert system.coupling.support.nnz == 39_999


def test_a_workspace_that_cannot_be_listed(load, tmp_path, monkeypatch):
    def unlistable(path):
        raise TypeError("'NoneType' object is not iterable")

    savemat(tmp_path / "w.mat", {"A": 0.5, "title": "plant"})
    monkeypatch.setattr("scipy.io.whosmat", unlistable)
    assert load('[[node]]\nA = "w.mat"').matrices().A.item() == 0.5


@pytest.mark.parametrize("labels", [["0", "1", "2"], [1, 2, 3], ["node0", "node1", "node2"], ["a", "b", "c"]])
@pytest.mark.parametrize("given", [lambda graph: graph, lambda graph: lambda k: graph, lambda graph: [graph] * 3])
def test_graphs_are_matched_to_the_nodes(labels, given):
    graph = nx.DiGraph([(labels[2], labels[0])])
    graph.add_node(labels[1])
    network = rmi.Network([rmi.Node(A=0, name=name) for name in "abc"], given(graph))
    np.testing.assert_array_equal(rmi.Problem(network, 3).matrices(1).A, np.eye(3, k=2))


def test_other_labels_get_a_warning():
    with pytest.warns(rmi.DesignWarning, match="count in its order"):
        rmi.Network([rmi.Node(A=0)] * 2, nx.Graph([("west", "east")]))


def test_a_sweep_builds_its_problems_where_the_user_is(tmp_path, monkeypatch):
    lock = threading.Lock()

    def build(values):
        with lock:
            return rmi.Problem(rmi.Node(A=0, Q=values["Q"] * float(Path("scale").read_text())), 2)

    for scale in (1, 5):
        (tmp_path / str(scale)).mkdir()
        monkeypatch.chdir(tmp_path / str(scale))
        Path("scale").write_text(str(scale))
        traces = [row["mean_trace"] for row in rmi.sweep(build, {"Q": [1, 2]}, workers=2).rows]
        assert traces == pytest.approx([scale, 2 * scale])


def test_adding_batches_changes_neither():
    first, second = (Sums(1, *np.ones((7, 2)), np.ones((2, 1)), {}, np.ones(2), np.ones(2)) for _ in range(2))
    assert first.plus(second).runs == 2 and first.runs == 1 and first.squares.tolist() == first.bound.tolist() == [1, 1]


def command(*arguments, **options):
    options.setdefault("stdout", subprocess.PIPE)
    return subprocess.run(
        [sys.executable, "-m", "rmi_design", *arguments], stderr=subprocess.PIPE, check=False, **options
    )


def test_streams_that_fail(load, tmp_path):
    load('[[node]]\nA = 0.5\nC = 1\nQ = 1\nR = 1\nname = "\\u6c34"')
    arguments = ("estimate", str(tmp_path / "p.toml"), "-")
    reader, writer = os.pipe()
    os.close(reader)
    gone = command(*arguments, "--report", str(tmp_path / "r.html"), input=b"1\n2\n", stdout=writer)
    assert gone.returncode == 0 and (tmp_path / "r.html").exists()
    with open("/dev/full", "w") as full:
        failed = command(*arguments, input=b"1\n2\n", stdout=full)
    assert failed.returncode == 2 and b"No space" in failed.stderr and b"Traceback" not in failed.stderr
    narrow = command(*arguments, input=b"1\n2\n", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert narrow.returncode == 0 and b"\\u6c34" in narrow.stdout


def test_an_input_is_guarded_under_every_name(cli):
    Path("y.csv").write_text("1\n")
    os.link("y.csv", "same.csv")
    assert "also an input" in cli("estimate", "example:target", "y.csv", "--out", "same.csv", status=2).output


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"C": "x1^2"}, "linear"),
        ({"C": lambda x, k: x}, "linear"),
        ({"C": np.ones((3, 1, 1))}, "entry 0 is a spare"),
    ],
)
def test_messages_name_the_rule(fields, message):
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.Problem(rmi.Node(A=1, **fields), 3)


def test_numbers_in_messages_are_whole():
    with pytest.raises(rmi.ProblemError, match="found 1,000,001"):
        rmi.Problem(rmi.Node(A=1), 1_000_001)
    node = rmi.Node(A=1, C=1, x0=50, channel=[rmi.BinaryEncoding(4, 1.0)])
    with pytest.warns(rmi.DesignWarning, match="100% of the samples were"):
        rmi.simulate(rmi.Design.from_gains(rmi.Problem(node, 2), [[0.1]]), 10)
