"""Problem files, and the files that they refer to."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import rmi_design as rmi
from rmi_design import ceilings
from rmi_design.files.problems import EXAMPLES

DATA = Path(__file__).parents[1] / "data"
TEXT = """\
format = 1
horizon = 4  # caf\u00e9
form = "predictor"
[network]
outer = [[-0.1, 0.1], [0.1, -0.1]]
[defaults]
Q = 0.04
R = 0.04
channel = [{ kind = "binary-encoding", bits = 6, range = 3, flip_probability = 0.01 }]
[[node]]
A = [["0.4 + 0.1*k**2", 0.6], [0.3, -0.2]]
C = [[0.99, 0]]
[[node]]
A = "[0.5, 0.8; 0.4, -0.2]"
C = [[0.95, "0.25*sin(2*k)"]]
[limit]
matrix = 8
"""


@pytest.fixture
def bounds(tmp_path):
    def read(content, name="plant.toml", changes=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return rmi.synthesize(rmi.load_problem(tmp_path / name, changes)).bounds

    return read


def test_a_file_equals_the_python_that_it_mirrors(bounds):
    shared = {"Q": 0.04, "R": 0.04, "channel": [rmi.BinaryEncoding(6, 3, 0.01)]}
    first = rmi.Node(A=lambda k: [[0.4 + 0.1 * k**2, 0.6], [0.3, -0.2]], C=[[0.99, 0]], **shared)
    second = rmi.Node(A=[[0.5, 0.8], [0.4, -0.2]], C=lambda k: [[0.95, 0.25 * np.sin(2 * k)]], **shared)
    problem = rmi.Problem(rmi.Network([first, second], [[-0.1, 0.1], [0.1, -0.1]]), 4, form="predictor")
    np.testing.assert_allclose(bounds(TEXT), rmi.synthesize(problem).bounds)
    np.testing.assert_array_equal(bounds(json.dumps(tomllib.loads(TEXT)), "plant.json"), bounds(TEXT))


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "  \n\n")),
        TEXT.replace("-0.2", "\u22120.2").replace("**", "^"),
        TEXT.replace("horizon", "Horizon")
        .replace("[[node]]", "[[Node]]")
        .replace("Q =", "q =")
        .replace("predictor", "Predictor"),
        TEXT.replace("flip_probability", "Flip-Probability").replace("binary-encoding", "BinaryEncoding"),
    ],
    ids=range(11),
)
def test_a_file_as_people_save_it(bounds, content):
    np.testing.assert_array_equal(bounds(content), bounds(TEXT))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "unknown key 'horizn'; did you mean 'horizon'"),
        ("horizon = 4", "", "'horizon' is missing"),
        ("bits = 6,", "bit = 6,", "defaults, channel: unknown key 'bit'; did you mean 'bits'"),
        ("bits = 6,", "", "'bits' is missing"),
        ("0.01 }", "0.7 }", "flip_probability: expected a probability"),
        ("binary-encoding", "binary-encoder", "did you mean 'binary-encoding'"),
        ("format = 1", "format = 2\nnovel = 1", "format 2.*upgrade"),
        ("R = 0.04", "R = 0.04\nr = 1", "given twice"),
        ("R = 0.04", "F = 0.5", "did you mean 'A'"),
        ("R = 0.04", "R = 0,04", "not valid TOML.*line 8"),
        ("R = 0.04", 'R = "9**9**9**9"', "overflows"),
        ("R = 0.04", "R = \"open('x')\"", "unknown function 'open'"),
        ("R = 0.04", "R = " + "[" * 5000 + "]" * 5000, "nest|not valid"),
        ("R = 0.04", "R = 1979-05-27", "expected real numbers"),
        ("R = 0.04", 'R = "absent.csv"', "R: .*absent.csv: no such file"),
        ("C = [[0.99, 0]]", "count = 1e12", "count: expected"),
        ("[limit]", "[[limit]]\ntrace = 1\n[[limit]]\non = [[1]]", "limit 1, on"),
    ],
    ids=range(17),
)
def test_a_bad_file(bounds, old, new, message):
    with pytest.raises(rmi.ProblemError, match=f"plant.toml: .*({message})"):
        bounds(TEXT.replace(old, new))


def test_size_limit(bounds, monkeypatch):
    monkeypatch.setattr(ceilings, "FILE_BYTES", 100)
    with pytest.raises(rmi.ProblemError, match="over the limit"):
        bounds(TEXT)


def test_changes_reach_the_place_they_name(bounds):
    np.testing.assert_array_equal(bounds(TEXT, changes={"bits": 3}), bounds(TEXT.replace("bits = 6", "bits = 3")))
    own = TEXT.replace("C = [[0.99, 0]]", "C = [[0.99, 0]]\nR = 2")
    np.testing.assert_array_equal(bounds(TEXT, changes={"node.0.R": 2}), bounds(own))
    np.testing.assert_array_equal(bounds(TEXT, changes={"node.R": 2}), bounds(own, changes={"node.R": 2}))
    with pytest.raises(rmi.ProblemError, match="no 'density'"):
        bounds(TEXT, changes={"density": 3})


def test_matrices_from_files(bounds, tmp_path):
    stack = np.array([[[0.4 + 0.1 * k**2, 0.6], [0.3, -0.2]] for k in range(4)])
    W = np.array([[-0.1, 0.1], [0.1, -0.1]])
    savemat(tmp_path / "m.mat", {"A": np.moveaxis(stack, 0, -1), "W": sparse.csc_matrix(W), "q": 0.04, "text": "a"})
    np.save(tmp_path / "A.npy", stack)
    np.savez(tmp_path / "m.npz", first=stack, outer=W)
    np.savetxt(tmp_path / "W.txt", W, header="a comment")
    (tmp_path / "W.csv").write_text("Coupling\n\nfrom;to\n-0,1;0,1\n0,1;-0,1\n", encoding="utf-16")
    expected = bounds(TEXT)
    for changes in [
        {"node.0.A": "m.mat", "outer": "m.mat:W", "Q": {"file": "m.mat", "name": "q"}},
        {"node.0.A": "A.npy", "outer": "W.csv"},
        {"node.0.A": "m.npz:first", "outer": "m.npz"},
        {"outer": "W.txt"},
    ]:
        np.testing.assert_allclose(bounds(TEXT, changes=changes), expected)
    np.save(tmp_path / "code.npy", np.array([{}], dtype=object))
    (tmp_path / "cut.mat").write_bytes((tmp_path / "m.mat").read_bytes()[:100])
    (tmp_path / "hole.csv").write_text("1,2\n3,\n")
    (tmp_path / "halves.csv").write_text("1/2,1/2\n0,1\n")
    (tmp_path / "error.csv").write_text("#DIV/0!,2\n3,4\n")
    for reference, message in [
        ("halves.csv", "line 1: column 1"),
        ("error.csv", "line 1: column 1"),
        ("m.mat", "say which"),
        ("m.mat:w", "did you mean 'W'"),
        ("m.mat:text", "expected real numbers"),
        ("code.npy", "not a readable"),
        ("cut.mat", "not a readable"),
        ("hole.csv", "line 2: expected 2 filled cells"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            bounds(TEXT, changes={"outer": reference})


def test_edge_lists(tmp_path):
    def coupling(edges, **options):
        (tmp_path / "edges.csv").write_text(edges)
        document = {
            "horizon": 1,
            "node": [{"names": ["a", "b", "c"]}],
            "network": {"outer": {"edges": "edges.csv"} | options},
        }
        (tmp_path / "plant.json").write_text(json.dumps(document))
        return rmi.load_problem(tmp_path / "plant.json").system.coupling.outer(0).toarray().tolist()

    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert (
        coupling("i,j\n0,1\n1,2\n2,1\n") == coupling("1 2\n2 3\n", first=1) == coupling("From;To\nA;b\nb;c\n") == path
    )
    assert coupling("0,1,2\n", directed=True) == [[0, 0, 0], [2, 0, 0], [0, 0, 0]]
    assert coupling("Weight,To,note,From\n2,1,old,0\n", directed=True) == coupling("0,1,2\n", directed=True)
    assert coupling("0,1\n1,2\n", laplacian=True, weight=0.5) == [[-0.5, 0.5, 0], [0.5, -1, 0.5], [0, 0.5, -0.5]]
    for edges, message in [
        ("1,2\n2,3\n", "first = 1"),
        ("0,1,2\n1,0,3\n", "another weight"),
        ("a,b\nb,d\n", "named 'd'"),
    ]:
        with pytest.raises(rmi.ProblemError, match=message):
            coupling(edges)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_printed_example_is_a_starting_file(name, cli, bounds):
    np.testing.assert_array_equal(bounds(cli("example", name).stdout), rmi.synthesize(rmi.example(name)).bounds)


@pytest.mark.parametrize("name", ["problem-format-1.toml", "problem-format-1.json"])
def test_format_1_still_opens(name):
    saved = rmi.load_design(DATA / "design-format-1.npz")
    np.testing.assert_allclose(
        rmi.analyze(rmi.load_problem(DATA / name), saved.gains).bounds, saved.bounds, rtol=1e-9, atol=1e-12
    )
