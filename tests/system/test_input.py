"""Bad input raises ProblemError, and says where."""

import networkx
import numpy as np
import pytest
from hypothesis import given, strategies
from networks import ring, scalar
from scipy import signal, sparse

import rmi_design as rmi
from rmi_design.values.expressions import matlab_rows, parse

GOOD = {"A": np.eye(2), "C": [[1, 0]], "Q": 0.1, "R": 0.1}


def build(horizon=4, network=None, problem=None, **fields):
    nodes = [rmi.Node(**GOOD), rmi.Node(**(GOOD | fields)), rmi.Node(**GOOD)]
    return rmi.Problem(rmi.Network(nodes, **(network or {})), horizon, **(problem or {}))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"C": [[1, 0, 0]]}, r"node 1, C: expected shape \(any, 2\), found \(1, 3\)"),
        ({"A": np.eye(3), "name": "pump"}, r"node 1 \(pump\), A: expected shape \(2, 2\), found \(3, 3\)"),
        ({"A": [[1, 2], [3]]}, "node 1, A: its rows differ"),
        ({"A": [[1, np.nan], [0, 1]]}, "node 1, A: .*found NaN"),
        ({"A": lambda k: np.eye(2) * (np.inf if k == 2 else 1)}, "node 1, A at step 2: expected finite"),
        ({"A": lambda k: np.eye(2 + (k == 3))}, r"node 1, A at step 3: expected shape \(2, 2\)"),
        ({"A": lambda k: 1 / (k - 1)}, "node 1, A at step 1: .*ZeroDivisionError"),
        ({"A": "1/(k - 1)"}, "node 1, A at step 1: .*infinity"),
        ({"A": 1j * np.eye(2)}, "node 1, A: expected real"),
        ({"A": np.zeros((3, 2, 2))}, "node 1, A: the stack is too short: expected 4.*found 3"),
        ({"C": np.zeros((4, 1, 2))}, "node 1, C: the stack is too short: expected 5"),
        ({"Q": [[1, 2], [2, 1]]}, "node 1, Q: .*semidefinite.*eigenvalue -1"),
        ({"Q": 1e-30 * np.array([[1, 2], [2, 1]])}, "semidefinite"),
        ({"Q": [[0, 1], [1, 1]]}, "semidefinite"),
        ({"Q": [[1, 0.5], [0.4, 1]]}, "node 1, Q: expected a symmetric"),
        ({"R": "1 - k"}, "node 1, R at step 2: .*-1"),
        ({"x0": [1, 2, 3]}, "node 1, x0: expected a vector of 2"),
        ({"P0": "k"}, "node 1, P0: it cannot depend on k"),
        ({"P0": 2, "bound0": 1}, "node 1, bound0: expected a bound above"),
        ({"channel": ["fading"]}, "node 1, channel: expected channel effects"),
        ({"channel": [rmi.RoundRobin()]}, "goes in Network"),
        ({"channel": [rmi.RandomDelay([0.5, 0.5])] * 2}, "at most one delay"),
        ({"channel": [rmi.EventTrigger("3 - k")]}, "node 1, channel, threshold at step 4"),
        ({"bias": rmi.Bias(A=np.eye(3))}, r"node 1, bias\.A"),
        ({"f": ["x1"]}, "node 1, f: expected 2 expressions"),
        ({"f": ["x3", "0"]}, "unknown name 'x3'"),
        ({"f": lambda x, k: [1, 2, 3]}, r"node 1, f at step 0: expected shape \(2,\)"),
        ({"f": ["x1^2", "0"], "lipschitz": 1}, "breaks its stated Lipschitz"),
        ({"f": ["2*sin(x1)", "0"], "amplitude": 1}, "amplitude: expected a bound"),
        ({"lipschitz": 1}, "has no f"),
        ({"output_names": ["a", "b"]}, "output_names"),
        ({"horizon": 0}, "horizon: expected a whole number"),
        ({"horizon": 10**9}, "horizon: .*1,000,000"),
        ({"network": {"outer": np.eye(2)}}, r"outer: expected shape \(3, 3\)"),
        ({"network": {"outer": sparse.eye_array(4)}}, r"outer: expected shape \(3, 3\)"),
        ({"network": {"inner": rmi.Interval(1, 0)}}, "low <= high"),
        ({"network": {"inner": rmi.Interval(0, 1, actual=2)}}, "between low and high"),
        ({"network": {"perturbation": -np.eye(3)}}, "from 0 up"),
        ({"network": {"shared": ["proces"]}}, "did you mean 'process'"),
        ({"network": {"shared": ["process"]}, "Q": 0.2}, "node 1, Q: a shared process noise"),
        ({"problem": {"form": "filtre"}}, "did you mean 'filter'"),
        ({"problem": {"structure": "neighbours"}}, "did you mean 'neighbors'"),
        ({"problem": {"structure": np.ones((2, 2))}}, r"structure: expected shape \(6, 3\)"),
        ({"problem": {"structure": 0.5 * np.ones((6, 3))}}, "mask of 0 and 1"),
        ({"problem": {"limit": rmi.VarianceLimit(matrix=-1)}}, "limit, matrix: expected a positive"),
        ({"problem": {"limit": rmi.VarianceLimit(matrix=np.eye(2))}}, r"limit, matrix: expected shape \(6, 6\)"),
        ({"problem": {"limit": rmi.VarianceLimit(trace=1, on=[[1, 1]])}}, "limit, on"),
        ({"problem": {"limit": 0.5}}, "expected a VarianceLimit"),
        ({"problem": {"hinf": rmi.HInfinity(1, sensor_weight=0)}}, "sensor_weight: expected a positive definite"),
        ({"problem": {"hinf": rmi.HInfinity(1, sensor_weight=np.eye(2))}}, "sensor_weight: expected a scalar"),
    ],
)
def test_a_bad_problem(fields, message):
    with pytest.raises(rmi.ProblemError, match=message), np.errstate(invalid="ignore"):
        build(**fields)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rmi.Fading([0, 1], [0.5, 0.6]),
        lambda: rmi.Fading([0, 1], [-0.5, 1.5]),
        lambda: rmi.Fading([0, 1, 2], [0.5, 0.5]),
        lambda: rmi.Fading(arrival_probability=1.1),
        lambda: rmi.Fading(mean=0.5, variance=0.3),
        lambda: rmi.Fading(),
        lambda: rmi.RandomDelay([0.5]),
        lambda: rmi.LogQuantizer(1.0),
        lambda: rmi.EventTrigger(-1),
        lambda: rmi.BinaryEncoding(2.5, 1),
        lambda: rmi.BinaryEncoding(4, np.nan),
        lambda: rmi.BinaryEncoding(4, 1, 0.5),
        lambda: rmi.HInfinity(0),
        lambda: rmi.HInfinity(1, "pink"),
        lambda: rmi.VarianceLimit(),
        lambda: rmi.SolverSettings(tolerance=2),
        lambda: rmi.analyze(scalar(3), np.zeros((2, 1, 1))),
        lambda: rmi.analyze(scalar(), [[np.nan]]),
        lambda: rmi.synthesize(scalar(), settings={"tolerance": 1}),
        lambda: rmi.load_problem(None),
        lambda: build(network={"shared": True}),
    ],
)
def test_a_bad_part(make):
    with pytest.raises(rmi.ProblemError, match="expected"):
        make()


def test_rounding_level_asymmetry_is_fine():
    bounds = rmi.synthesize(build(Q=[[1, 0.3], [0.3 + 1e-15, 1]])).bounds
    np.testing.assert_array_equal(bounds, bounds.mT)


def test_every_way_to_write_a_time_varying_matrix():
    def A(k):
        return np.array([[0.4 + 0.1 * np.sin(k), -0.6], [k**2 / 100, 0]])

    texts = [[["0.4 + 0.1*sin(k)", -0.6], ["k**2/100", 0]], "[0.4 + 0.1*sin(k) \u22120.6; k^2/100, 0]"]
    expected = rmi.synthesize(build(A=A)).bounds
    for spelling in (np.array([A(k) for k in range(9)]), *texts):
        np.testing.assert_allclose(rmi.synthesize(build(A=spelling)).bounds, expected)


def test_every_way_to_write_the_coupling():
    W = np.array([[0, 0.2, 0], [0, 0, 0], [0.1, 0.3, 0]])
    graph = networkx.DiGraph()
    graph.add_weighted_edges_from([(2, 2, 0), (1, 0, 0.2), (0, 2, 0.1), (1, 2, 0.3)])
    expected = rmi.synthesize(build(network={"outer": W})).bounds
    for outer in (sparse.csr_matrix(W), graph, lambda k: sparse.coo_array(W), np.array([W] * 4)):
        np.testing.assert_allclose(rmi.synthesize(build(network={"outer": outer})).bounds, expected)
    diffusive = build(network={"outer": networkx.path_graph(3), "laplacian": True})
    assert diffusive.system.coupling.outer(0).toarray().tolist() == [[-1, 1, 0], [1, -2, 1], [0, 1, -1]]


def test_nodes_from_state_space_systems():
    import control

    matrices = [[0.5, 1], [0, 0.3]], [[0], [1]], [[1, 0]], [[0]]
    expected = rmi.synthesize(ring(1, A=matrices[0], B=matrices[1])).bounds
    for system in (control.ss(*matrices, dt=0.1), signal.StateSpace(*matrices, dt=0.1)):
        node = rmi.Node.from_system(system, Q=0.1, R=0.2, P0=1)
        np.testing.assert_allclose(rmi.synthesize(rmi.Problem(rmi.Network([node]), 10)).bounds, expected)
    for system, fix in [
        (control.ss(*matrices), "c2d"),
        (signal.StateSpace(*matrices), "to_discrete"),
        (control.tf([1], [1, 2], 0.1), "control.ss"),
    ]:
        with pytest.raises(rmi.ProblemError, match=fix):
            rmi.Node.from_system(system)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 * PI", 2 * np.pi),
        ("\u22121.5e-1", -0.15),
        ("max(k, 2) .* mod(7, 4)", 9),
        ("k%2", 1),
    ],
)
def test_arithmetic(text, value):
    assert parse(text)({"k": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        *("9**9**9**9", "1" + "0" * 400, "1/0", "sqrt(-1)", "__import__('os')", "k.real", "[1][0]", "lambda: 1", "'a'"),
        *(
            "k if k else 1",
            "2k",
            "0,5",
            "sin",
            "sin(1, 2)",
            "1 # 2",
            "",
            "True",
            "1j",
            "k+" * 2000 + "1",
            "-" * 200 + "k",
        ),
        "(" * 900 + "1" + ")" * 900,
    ],
    ids=lambda text: text[:16],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(rmi.ProblemError, match="cannot read"):
        parse(text)


def test_matlab_spacing():
    assert matlab_rows("[1 -2  3; 1 - 2, max(k, 1) (k +1);]") == [["1", "-2", "3"], ["1 - 2", "max(k, 1)", "(k +1)"]]
    with pytest.raises(rmi.ProblemError, match="decimal commas"):
        matlab_rows("[0,5 0,8]")


@given(strategies.text("k12.e+-*/^() sin,[];", max_size=14))
def test_any_text_is_read_or_refused(text):
    try:
        problem = scalar(A=text)
    except rmi.ProblemError as error:
        assert "node 0" in str(error)
    else:
        assert np.isfinite(problem.system.transition).all()


def test_jacobians_from_expressions_callables_and_the_user_agree():
    def f(x, k):
        return [np.sin(x[0] * x[1]) / (2 + k), np.tanh(x[0]) ** 2 - abs(x[1]) * np.exp(x[0] / 9)]

    def jacobian(x, k):
        first = np.cos(x[0] * x[1]) / (2 + k)
        second = 2 * np.tanh(x[0]) / np.cosh(x[0]) ** 2 - abs(x[1]) * np.exp(x[0] / 9) / 9
        return [[first * x[1], first * x[0]], [second, -np.sign(x[1]) * np.exp(x[0] / 9)]]

    x = np.random.default_rng(0).normal(size=(20, 3, 2))
    expected = np.array([jacobian(point, 1) for point in x[:, 1]])
    texts = ["sin(x1*x2) / (2 + k)", "tanh(x1)^2 - abs(x2)*exp(x1/9)"]
    for fields in ({"f": texts}, {"f": f}, {"f": f, "jacobian": jacobian}):
        np.testing.assert_allclose(build(**fields).system.f.about_jacobian(1, x)[0][:, 1], expected, atol=1e-8)
    np.testing.assert_array_equal(
        build(f=f, jacobian="[1 2; 3 4]").system.f.about_jacobian(0, x)[0][0, 1], [[1, 2], [3, 4]]
    )


def test_a_callable_that_cannot_take_a_batch_is_called_state_by_state():
    x = np.random.default_rng(0).normal(size=(30, 3, 2))
    values = build(f=lambda x: x / (1 + np.linalg.norm(x))).system.f.value(0, x.reshape(30, 6))[:, 2:4]
    np.testing.assert_allclose(values, x[:, 1] / (1 + np.linalg.norm(x[:, 1], axis=1, keepdims=True)))


def test_a_graph_is_matched_to_the_nodes_by_name():
    nodes = [rmi.Node(name=name) for name in "ab"]
    assert rmi.Network(nodes, networkx.DiGraph([("b", "a")])).outer.toarray().tolist() == [[0, 1], [0, 0]]
    with pytest.raises(rmi.ProblemError, match="one to one"):
        rmi.Network(nodes, networkx.DiGraph([("c", "a")]))


@pytest.mark.parametrize(
    ("network", "problem"),
    [({"outer": 0.1}, {}), ({}, {"limit": rmi.VarianceLimit(matrix=np.eye(2))}), ({}, {"structure": "full"})],
)
def test_a_network_sized_matrix_is_refused_before_it_is_made(network, problem):
    with pytest.raises(rmi.ProblemError, match="GiB"):
        rmi.synthesize(rmi.Problem(rmi.Network([rmi.Node(**GOOD)] * 100_000, **network), 5, **problem))
