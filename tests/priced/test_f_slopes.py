"""What is read from f's expressions, and what is promised of a callable."""

import numpy as np
import pytest
from hypothesis import given, settings
from networks import seeds
from plants import generator, pendulum
from scipy.optimize import lsq_linear

import rmi_design as rmi


def sectors(f, horizon=5, **promise):
    node = rmi.Node(A=0.5 * np.eye(len(f)), f=f, **(promise or {"slopes": "auto"}))
    return rmi.Problem(node, horizon).system.f.groups[0][0].sectors[:2]


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("0.3*tanh(x1)", 0, 0.3),
        ("-2*sin(x1/4 + k) + 3*x1 + 7", 2.5, 3.5),
        ("atan(3*x1)", 0, 3),
        ("x1/(1 + x1^2)", -1 / 8, 1),
        ("x1/(1 + abs(x1))", 0, 1),
        ("1/(1 + exp(-x1))", 0, 1 / 4),
        ("exp(-x1^2)", -((2 / np.e) ** 0.5), (2 / np.e) ** 0.5),
        ("abs(x1 + 1) - abs(x1 - 1)", 0, 2),
        ("min(1, max(-1, x1))", 0, 1),
        ("(-1)^k*cos(x1)", -1, 1),
        ("0.1*k*tanh(x1)", 0, 0.5),
        ("log(1 + x1^2)", -1, 1),
        ("tanh(20*(x1 - 293))", 0, 20),
        ("min(max(x1, 1000), 1001)", 0, 1),
        ("1/cosh(x1)", -0.5, 0.5),
    ],
)
def test_the_range_of_a_slope_is_enclosed_and_nearly_attained(text, low, high):
    centre, [(into, reads, _)] = sectors([text])
    found = centre.item() + abs((into @ reads).item()) * np.array([-1, 1])
    assert found[0] <= low + 1e-15 and found[1] >= high - 1e-15
    np.testing.assert_allclose(found, [low, high], atol=0.01 * (high - low))


def test_a_function_of_one_direction_is_one_term_whatever_rows_it_enters():
    centre, [(into, reads, _)] = sectors(["sin(x1 - 2*x3) + x2", "0", "-3*sin(x1 - 2*x3)"])
    np.testing.assert_allclose(centre, np.outer([1, 0, 0], [0, 1, 0]))
    np.testing.assert_allclose(into @ reads, np.outer([1, 0, -3], [1, 0, -2]))


@pytest.mark.parametrize("faint", ["1e-40", "1e-320", "cos(pi/2)^2"])
def test_a_state_that_hardly_counts_does_not_narrow_the_slope(faint):
    centre, [(into, reads, _)] = sectors(["0", f"tanh({faint}*x1 + x2)"])
    np.testing.assert_allclose([centre[1, 1], (into @ reads)[1, 1]], 0.5, rtol=0.01)


PARTS = ["sin({})", "tanh({})", "abs({})", "atan({})", "max({}, 0.3)", "sin({})*cos(x2)", "tanh(sin(x3) + {})", "{}"]


@settings(max_examples=8)
@given(seeds)
def test_every_change_of_f_lies_within_its_terms(seed):
    rng = np.random.default_rng(seed)
    arguments = ["x1", "(x2 - x3)", "(2*x1 + x3 + k)"]
    f = [
        " + ".join(f"{rng.normal():.2f}*{rng.choice(PARTS).format(rng.choice(arguments))}" for _ in "ab") for _ in "123"
    ]
    own = rmi.Problem(rmi.Node(A=np.eye(3), f=f, slopes="auto"), 5).system.f.groups[0][0]
    centre, terms, _ = own.sectors
    for x, y in 10.0 ** rng.uniform(-1, 1) * rng.normal(size=(10, 2, 3)):
        columns = np.hstack([into * (reads @ (x - y)) for into, reads, _ in terms])
        left = own.f(x, 2) - own.f(y, 2) - centre @ (x - y)
        assert lsq_linear(columns, left, (-1, 1), "bvls").cost < 1e-16


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("0.1*x1^2 + sin(x2)", r"x1 \^ 2"),
        ("sin(x1*x2)", r"sin\(x1 \* x2\)"),
        ("sign(x1)", "sign"),
        ("tan(x2)", "tan"),
        ("sqrt(1 + x1)", "sqrt"),
        ("exp(exp(x1))", "exp"),
        ("1e-25*x1*sin(x1)", "sin"),
    ],
)
def test_an_unbounded_slope_is_an_error_that_names_the_term(text, named):
    with pytest.raises(rmi.ProblemError, match=f"node 0, slopes: no bound was found on the slope of .*{named}"):
        sectors([text, "0"])


def test_a_slope_that_grows_with_time_is_bounded_only_over_a_finite_horizon():
    with pytest.raises(rmi.ProblemError, match="no bound was found"):
        sectors(["0.1*k*tanh(x1)"], "infinite")


def swing(x):
    return np.array([0 * x[0], -0.9048 * np.sin(x[0])])


def with_f(problem, **fields):
    node = problem.network.nodes[0]
    return problem.replace(network=rmi.Node(A=node.A, C=node.C, Q=node.Q, R=node.R, **fields))


def test_a_pair_states_the_same_for_a_callable():
    stated = with_f(generator(), f=swing, slopes=([[0, 0], [-0.9048, 0]], [[0, 0], [0.9048, 0]]))
    design = rmi.synthesize(stated)
    assert design.mean_trace == pytest.approx(rmi.synthesize(generator()).mean_trace, rel=1e-9)
    assert design.guarantee == "guaranteed" and "stated slopes" in design.assumptions[0]


@pytest.mark.parametrize(
    ("slopes", "message"),
    [
        (([[0, 0], [-0.5, 0]], [[0, 0], [0.9048, 0]]), "breaks its stated slopes in x1 near"),
        ((-1, 1), "breaks its stated slopes in x1 .* times the identity"),
        (np.eye(2), r"slopes \(low, high\), low"),
        ((1, -1), "low <= high"),
        ("auto", "f is a callable"),
        ("yes", "a pair of matrices"),
        (0.5, "a pair of matrices"),
        (([[0, 0, 0]], 1), "slopes"),
    ],
)
def test_wrong_slopes_are_refused(slopes, message):
    with pytest.raises(rmi.ProblemError, match=message):
        with_f(generator(), f=swing, slopes=slopes)


@pytest.mark.parametrize("f", [["sin(0.1*k)*sin(x1)"], lambda x, k: np.sin(0.1 * k) * np.sin(x)])
@pytest.mark.parametrize("promise", [{"slopes": (-0.1, 0.1)}, {"lipschitz": 0.1}, {"amplitude": 0.1}])
def test_a_promise_is_tried_at_later_steps_too(f, promise):
    rmi.Problem(rmi.Node(A=0.5, f=f, **promise), 2)
    with pytest.raises(rmi.ProblemError, match=r"at step \d|f reaches"):
        rmi.Problem(rmi.Node(A=0.5, f=f, **promise), 20)


def test_slopes_need_an_f():
    with pytest.raises(rmi.ProblemError, match="slopes: it describes f"):
        rmi.Problem(rmi.Node(A=0.5, slopes="auto"), 3)


@pytest.mark.parametrize(
    "promise", [{"slopes": "auto"}, {"amplitude": [0, 0.1962]}, {"sector_low": -1, "sector_high": 1}]
)
def test_any_promise_lets_the_expressions_speak(promise):
    design = rmi.synthesize(with_f(pendulum(), f=["0", "-0.1962*sin(x1)"], **promise))
    assert design.mean_trace == pytest.approx(rmi.synthesize(pendulum()).mean_trace, rel=1e-3)


def test_a_steep_f_keeps_the_cap_of_its_amplitude():
    def design(f):
        return rmi.synthesize(
            rmi.Problem(rmi.Node(A=[0.5, 0.5] * np.eye(2), C=[0, 1], Q=0.1, R=0.1, f=f, amplitude=0.1), 30)
        )

    capped = design(lambda x: 0.1 * np.tanh(100 * x))
    assert design(["0.1*tanh(100*x1)", "0.1*tanh(100*x2)"]).mean_trace <= 1.001 * capped.mean_trace


def test_with_no_promise_the_design_is_conditional_and_hints_at_slopes():
    design = rmi.synthesize(with_f(pendulum(20), f=["0", "-0.1962*sin(x1)"]))
    assert design.guarantee == "conditional" and any('slopes="auto"' in note for note in design.notes)
    unbounded = rmi.synthesize(with_f(pendulum(20), f=["0", "-0.1*x1^3"]))
    assert not any("slopes" in note for note in unbounded.notes)
    with pytest.raises(rmi.ProblemError, match='slopes="auto"'):
        rmi.synthesize(with_f(pendulum(), f=["0", "-0.1962*sin(x1)"]))


@pytest.mark.parametrize("slopes", ['"auto"', '["[0, 0; -0.3, 0]", [[0, 0], [0.3, 0]]]'])
def test_slopes_in_a_problem_file_and_a_saved_design(load, tmp_path, slopes):
    problem = load(
        f'[[node]]\nA = "[1, 0.1; 0, 0.9]"\nC = [1, 0]\nQ = 0.1\nR = 0.1\nf = ["0", "0.3*sin(x1)"]\nslopes = {slopes}'
    )
    design = rmi.synthesize(problem)
    design.save(tmp_path / "d.npz")
    loaded = rmi.load_design(tmp_path / "d.npz")
    assert design.guarantee == loaded.analyze().guarantee == "guaranteed"
    assert np.array_equal(loaded.bound_trace, design.bound_trace) and np.array_equal(loaded.variances, design.variances)


def watched(**promise):
    target = rmi.Node(A=[[1, 0.1], [0, 0.9]], f=["0", "-0.3*sin(x1)"], Q=[1e-3, 0.02], P0=0.1, x0=[2, 0], **promise)
    return rmi.SensorNetwork(target, [rmi.Sensor(C=[1, 0], R=0.05), None, rmi.Sensor(C=[1, 1], R=0.2)], 1 - np.eye(3))


@pytest.mark.parametrize(("horizon", "form"), [(12, "predictor"), ("infinite", "filter")])
def test_a_sensor_network_follows_a_nonlinear_target(horizon, form):
    design = rmi.synthesize(rmi.Problem(watched(slopes="auto"), horizon, form=form))
    run = rmi.simulate(design, 4000, steps=40 if design.period else None)
    assert design.guarantee == "guaranteed" and run.bound_held
    assert design.bound_trace[-1] < 1.6 * run.mse[-1] and design.gap > 0


def test_a_sensor_network_refuses_an_f_with_no_slopes():
    with pytest.raises(rmi.ProblemError, match="its f needs slopes"):
        rmi.Problem(watched(), 5)
