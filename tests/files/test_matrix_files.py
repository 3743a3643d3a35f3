"""Matrices and edge lists in files beside a problem."""

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import rmi_design as rmi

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
