"""The exported C decides as Python does, and its flag says only what is true."""

import subprocess
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from compiled import Compiled
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from networks import ring, scalar, seeds
from random_networks import FORMS, random_mix, random_problem, steady_problem

import rmi_design as rmi

RNG = np.random.default_rng
WHITE = ("loss", "bursts", "dither", "bias", "shared", "input", "round-robin", "state-delay")
OTHERS = ("fading", "delay", "multiplicative", "uniform", "trigger", "norm-bounded", "correlation", "gain-noise")
STEPS = 60
pytestmark = pytest.mark.filterwarnings("ignore:(Samples are marked as missing|The nodes. own bounds)")


def switching(seed, horizon, form):
    rng = RNG(seed)
    calm = steady_problem(seed, ["loss"]).network
    rough = [
        replace(node, A=-0.9 * node.A, Q=10 * np.asarray(node.Q), R=node.R if node.C is None else 5 * node.R)
        for node in calm.nodes
    ]
    chain = rmi.Switching([calm, replace(calm, nodes=rough)], rng.dirichlet([3, 3], 2))
    return rmi.Problem(chain, horizon, form=form)


def drawn(seed, kind, horizon, form):
    """An estimator with a gate, and the modes that it is told."""
    if kind == "modes":
        return rmi.synthesize(switching(seed, horizon, form)).estimator(gate=3), RNG(seed).integers(2, size=STEPS)
    effects = random_mix(seed, WHITE + (OTHERS if kind in ("other", "local") else ()))
    effects = [name for name in effects if kind != "local" or name not in ("bursts", "correlation", "gain-noise")]
    options = {"form": form} | ({"structure": "per-node"} if kind == "local" else {})
    problem = (
        steady_problem(seed, effects, **options)
        if horizon == "infinite"
        else random_problem(seed, effects, horizon=horizon, **options)
    )
    if kind == "online":
        return rmi.Estimator(problem, gate=3), None
    try:
        design = rmi.synthesize(problem, "local" if kind == "local" else "tight", "closed-form", objective="bound")
    except rmi.DesignError:
        reject()
    return design.estimator(gate=3), None


def spoilt_record(seed, outputs):
    """Samples of about the gate's size, with outliers from the first on, single gaps, and outages."""
    rng = RNG(seed)
    Y = rng.normal(size=(STEPS, outputs)) * rng.choice([0.5, 2, 30], size=(STEPS, outputs), p=[0.6, 0.3, 0.1])
    Y[rng.random(Y.shape) < 0.1] = Y[20:30] = Y[35:50, 0] = np.nan
    Y[0, 0] = 100
    return Y


def check_c_against_python(folder, seed, kind, horizon, form):
    estimator, modes = drawn(seed, kind, horizon, form)
    compiled, Y = Compiled(estimator, folder, ["-O0"]), spoilt_record(seed, len(estimator.problem.output_names))
    expected = estimator.run(Y, modes=modes)
    for k, y in enumerate(Y):
        assert compiled("step", y, *([] if modes is None else [int(modes[k])])) == 0
        assert compiled.x[: len(estimator.state)] == pytest.approx(expected.states[k + 1], abs=1e-9), k
        if kind == "online":
            assert compiled.variances() == pytest.approx(expected.variances[k + 1], rel=1e-9)
    assert expected.gated > 0


@settings(max_examples=6)
@pytest.mark.parametrize("kind", ["white", "other", "local", "modes", "online"])
@given(seed=seeds, horizon=st.sampled_from([STEPS, "infinite"]), form=st.sampled_from(FORMS))
def test_c_and_python_agree_with_gates_outliers_outages_and_modes(tmp_path, kind, seed, horizon, form):
    check_c_against_python(tmp_path, seed, kind, horizon, form)


def target_run(steps):
    """Of example:target, with no packet lost."""
    rng, A = RNG(0), np.array([[1, 0.1], [0, 1]])
    noises = rng.multivariate_normal([0, 0], [[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]], steps)
    x, found = np.array([5.0, 22.0]), []
    for noise in noises:
        x = A @ x + noise
        found.append(x[0] + 2 * rng.normal())
    return np.array(found)


@pytest.mark.parametrize("link", [None, rmi.UniformQuantizer(1.0)], ids=["white", "quantized"])
@pytest.mark.parametrize("options", [{}, {"node": 0}], ids=["whole", "node"])
def test_the_gate_is_shut_from_the_start_and_widens_after_an_outage(tmp_path, link, options):
    node = rmi.example("target").network.nodes[0]
    design = rmi.synthesize(rmi.Problem(replace(node, channel=[link]) if link else node, "infinite"))
    Y = target_run(3000)
    Y[np.arange(3000) % 300 >= 200], Y[[0, 150]] = np.nan, 1e4
    compiled, expected = Compiled(design, tmp_path, gate=5, **options), design.estimator(gate=5).run(Y)
    assert np.flatnonzero(expected.gated_samples).tolist() == [0, 150]
    for y, state in zip(Y, expected.states[1:], strict=True):
        assert not (compiled("predict", [y], None) or compiled("correct", None) if options else compiled("step", [y]))
        assert compiled.x[:2] == pytest.approx(state)


@pytest.mark.parametrize("form", FORMS)
def test_with_every_sample_the_gate_is_that_of_the_bound(form):
    design = rmi.synthesize(scalar("infinite", form, P0=30, channel=[rmi.UniformQuantizer(2.0)]), objective="bound")
    spread = np.sqrt(design.estimator().run(np.zeros(40)).innovation_bounds[:, 0])
    for k in (0, 1, 5, 39):
        decided = [design.estimator(gate=4).run([0] * k + [size * spread[k]]).gated for size in (3.95, 4.05)]
        assert decided == [0, 1]


def test_a_gate_with_its_own_moment_survives_a_restart():
    design = rmi.synthesize(scalar("infinite", "filter", A=1, channel=[rmi.UniformQuantizer(2.0)]))
    Y, estimator = spoilt_record(3, 1), design.estimator(gate=2)
    for y in Y:
        before = estimator.snapshot()
        estimator.reset(**before)
        estimator.step(y)
    whole = design.estimator(gate=2)
    assert estimator.state == pytest.approx(whole.run(Y).states[-1]) and whole.gated > 3
    assert estimator.snapshot()["spread"] == pytest.approx(whole.snapshot()["spread"])


def test_a_gate_that_cannot_be_pythons_says_so(tmp_path):
    with pytest.warns(rmi.DesignWarning, match="cannot see which samples the other nodes miss"):
        rmi.synthesize(ring(4, "infinite")).export(tmp_path / "e.h", node=1, gate=5)
    with pytest.warns(rmi.DesignWarning, match="does not widen"):
        large = Compiled(design := rmi.synthesize(ring(51, 6)), tmp_path, gate=3)
    Y = RNG(0).normal(size=(6, 51)) * [[1], [0.1], [0.1], [0.1], [0.1], [0.1]]
    Y[5] *= 20
    expected = design.estimator(gate=3).run(Y)
    assert not any(large("step", y) for y in Y) and expected.gated_samples[5].any()
    assert large.x[:102] == pytest.approx(expected.states[-1])
    modes = [rmi.Node(A=a, C=1, Q=1, R=1, channel=[rmi.UniformQuantizer(1.0)]) for a in (0.5, 0.9)]
    with pytest.raises(rmi.ProblemError, match="Under Switching that takes white noises"):
        rmi.synthesize(rmi.Problem(rmi.Switching(modes, 0.5 * np.ones((2, 2))), 5)).export(tmp_path / "e.h", gate=5)


def flags(compiled, Y, *more):
    """After each sample: the flag, and the table's row."""
    found = [
        (compiled("step", y, *(own[k] for own in more)) or compiled("variance_holds"), compiled.variances())
        for k, y in enumerate(Y)
    ]
    return np.array([flag for flag, _ in found], dtype=bool), np.array([row for _, row in found])


def check_the_flag(folder, seed, kind, horizon, form):
    """Returns at how many steps it was 1."""
    estimator, modes = drawn(seed, kind, horizon, form)
    design, rng = estimator.design, RNG(seed)
    Y = np.zeros((STEPS, len(design.problem.output_names)))
    Y[rng.integers(STEPS, size=2), rng.integers(Y.shape[1], size=2)] = np.nan
    holds, table = flags(Compiled(design, folder, ["-O0"]), Y, *([] if modes is None else [modes.tolist()]))
    assert (design.estimator().run(Y, modes=modes).variances[1:][holds] <= 1.01 * table[holds]).all()
    return holds.sum()


@settings(max_examples=6)
@pytest.mark.parametrize("kind", ["white", "other", "modes"])
@given(seed=seeds, horizon=st.sampled_from([STEPS, "infinite"]), form=st.sampled_from(FORMS))
def test_the_table_holds_whenever_the_flag_says_so(tmp_path, kind, seed, horizon, form):
    check_the_flag(tmp_path, seed, kind, horizon, form)


@pytest.mark.parametrize("horizon", [12, "infinite"])
@pytest.mark.parametrize("options", [{}, {"gate": 5}])
def test_a_mean_over_the_losses_is_no_bound_when_all_arrive(tmp_path, horizon, options):
    sensors = [rmi.Sensor(C=1, R=0.01, channel=[rmi.PacketLoss(0.5)])] * 4
    design = rmi.synthesize(rmi.Problem(rmi.Node(A=0, Q=1, sensors=sensors), horizon))
    gains = design.gains[0, 0]
    assert (1 - gains.sum()) ** 2 + 0.01 * gains @ gains > 1.7 * design.variances[1, 0]
    assert not flags(Compiled(design, tmp_path, **options), np.zeros((12, 4)))[0].any()
    one = rmi.synthesize(rmi.Problem(rmi.Node(A=0.5, Q=1, sensors=sensors[:1]), horizon))
    assert flags(Compiled(one, tmp_path, **options), np.zeros((12, 1)))[0][-1]


def test_one_missing_sample_attains_the_excess(tmp_path):
    """With A = 0 and a weak sensor, the error without it is Q, which Minkowski's bound is above by 2 / sqrt(R)."""
    for R, expected in [(50, False), (1e6, True)]:
        compiled = Compiled(rmi.synthesize(scalar("infinite", "filter", A=0, Q=1, R=R)), tmp_path)
        holds, table = flags(compiled, [[0.0]] * 20 + [[np.nan]])
        assert holds[-2] and holds[-1] == expected == (1.01 * table[-1, 0] >= 1)


def excesses(design, folder, Y):
    """After each sample, the factor by which the C takes the error's variance to be above the table at most."""
    design.export(folder / "e.h")
    steps = "".join(f'y = {y}; rmi_step(&e, &y); printf("%.17g\\n", 1 + e.excess);' for y in Y)
    head = '#include <math.h>\n#include <stdio.h>\n#include "e.h"\n'
    (folder / "main.c").write_text(f"{head}int main(void) {{ rmi_estimator e; double y; rmi_init(&e); {steps} }}")
    subprocess.run(["cc", "main.c", "-o", "main"], cwd=folder, check=True)
    return np.array(subprocess.check_output(folder / "main").split(), dtype=float)


def test_a_precise_sensor_that_misses_attains_the_growth(tmp_path):
    """With A = 0 the error without the sample is Q, whatever came before."""
    design = rmi.synthesize(scalar("infinite", "filter", A=0, Q=1, R=1e-4))
    assert 1 <= excesses(design, tmp_path, [0] * 40 + ["NAN"])[-1] * design.variances[0, 0] < 1.03


def test_a_slow_loop_attains_the_halving(tmp_path):
    design = rmi.synthesize(scalar("infinite", "filter", A=1, Q=1e-4, R=1, P0=0.01))
    found = excesses(design, tmp_path, [0] * 10 + ["NAN"] + [0] * 200)[10:] - 1
    halved = np.flatnonzero(found < found[0])[0]
    assert found[halved] == pytest.approx(found[0] / 2)
    assert 0.45 < (1 - design.gains[0, 0, 0]) ** (2 * halved) <= 0.5


def test_the_flag_follows_the_modes_and_knows_a_guess(tmp_path):
    modes = [rmi.Node(A=a, C=1, Q=size, R=1, P0=1) for a, size in ((0.05, 1e-3), (1.4, 1))]
    chain = [[0.99, 0.01], [0.5, 0.5]]
    design = rmi.synthesize(rmi.Problem(rmi.Switching(modes, chain), 4))
    assert not flags(Compiled(design, tmp_path), np.zeros((4, 1)), [0] * 4)[0].any()
    certain = rmi.synthesize(rmi.Problem(rmi.Switching(modes, chain, start=[1, 0]), 4))
    holds, table = flags(Compiled(certain, tmp_path), np.zeros((4, 1)), [0, 0, 1, 0])
    given_the_modes = certain.estimator().run(np.zeros(4), modes=[0, 0, 1, 0]).variances[1:]
    assert holds.tolist() == (given_the_modes <= table).ravel().tolist() == [True, True, False, False]


def test_an_input_above_its_bound_clears_the_flag(tmp_path):
    design = rmi.synthesize(scalar(4, A=0.5, Bu=1, input_bound=2, multiplicative=[0.3]))
    holds, _ = flags(Compiled(design, tmp_path), np.zeros((4, 1)), [[2.0], [-2.0], [-2.1], [0.0]])
    assert holds.tolist() == [True, True, False, False]


def test_the_flag_falls_before_float_spoils_a_growing_state(tmp_path):
    """A cart that speeds up, so that the float estimate's distance from the double one is rounding alone."""
    problem = scalar(
        "infinite", "filter", A=[[1, 1e-3], [0, 1]], C=[1, 0], Q=[0, 1e-2], R=3e-6, P0=[1e-6, 1], x0=[0, 0]
    )
    design, place = rmi.synthesize(problem), 1.5e-5 * np.arange(20_000.0) ** 2 + 2e-3 * RNG(0).normal(size=20_000)
    compiled, exact = Compiled(design, tmp_path, precision="float"), design.estimator().run(place).states[1:]
    found = [(compiled("step", [y]) or compiled("variance_holds"), *compiled.x[:2]) for y in place]
    holds, shifts = np.array(found)[:, 0] == 1, np.abs(np.array(found)[:, 1:] - exact) / np.sqrt(design.variances[0])
    assert holds[1000] and shifts[holds].max() < 0.1 and shifts.max() > 0.3
    assert shifts[holds].max() > 0.01, "it should not fall long before it must"
    assert flags(Compiled(design, tmp_path), place[-500:, None])[0][-1]


def test_the_flag_falls_at_the_size_where_rounding_could_count(tmp_path):
    """Rounding the prediction, the sample and the estimate adds (1 - K) + K + 1 at each step, which fades by 1 - K."""
    design = rmi.synthesize(scalar("infinite", "filter", A=1, Q=0.01, R=1))
    gain, deviation = design.gains[0, 0, 0], design.variances[0, 0] ** 0.5
    largest = 0.0574 * deviation / (2 / gain * 2.0**-24)
    for share, expected in [(0.97, True), (1.03, False)]:
        holds, _ = flags(Compiled(design, tmp_path, precision="float"), np.full((200, 1), share * largest))
        assert holds[-1] == expected


def kalman_in_decimals(A, H, Q, R, P, Y, form):
    """The last estimate of the textbook filter, with 28 digits."""
    A, H, Q, P, Y = (np.vectorize(Decimal)(np.asarray(each, dtype=float)) for each in (A, H, Q, P, Y))
    x = 0 * P[0]
    for y in Y:
        if form == "filter":
            x, P = A @ x, A @ P @ A.T + Q
        for h, sample in zip(H, y, strict=True):
            gain = P @ h / (h @ P @ h + Decimal(R))
            x, P = x + gain * (sample - h @ x), P - np.outer(gain, h @ P)
        if form == "predictor":
            x, P = A @ x, A @ P @ A.T + Q
    return x.astype(float)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("C", [[1, 0, 0], [[1, 0, 0], [1, 0, 0]], [0.3, 0.7, 0]], ids=["one", "twice", "mixed"])
def test_online_gains_in_float_survive_a_diffuse_start(tmp_path, form, C):
    A, rng = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]]), RNG(0)
    estimator = rmi.Estimator(scalar("infinite", form, A=A, C=C, Q=[0, 0, 1e-6], R=1e-4, P0=1e6))
    H = np.atleast_2d(C)
    Y = np.array([H @ np.linalg.matrix_power(A, k) @ [3, -1, 0.2] for k in range(100)]) + 0.01 * rng.normal(
        size=(100, len(H))
    )
    single, double = (Compiled(estimator, tmp_path, precision=precision) for precision in ("float", "double"))
    for y in Y:
        assert single("step", y) == double("step", y) == 0
        assert (np.abs(single.x[:3] - double.x[:3]) < 0.01 * np.sqrt(double.variances())).all()
        assert single.variances() == pytest.approx(double.variances(), rel=0.01)
    exact = kalman_in_decimals(A, H, np.diag([0, 0, 1e-6]), 1e-4, 1e6 * np.eye(3), Y, form)
    assert double.x[:3] == pytest.approx(exact, abs=1e-9)


def test_a_start_that_is_too_diffuse_for_float_is_warned_of(tmp_path):
    with pytest.warns(rmi.DesignWarning, match='so diffuse.*use "double"'):
        rmi.Estimator(scalar("infinite", R=1e-4, P0=1e10)).export(tmp_path / "e.h", precision="float")


def test_a_program_may_put_its_own_p(tmp_path):
    estimator, P = rmi.Estimator(ring(1, "infinite")), np.array([[4.0, 1.0], [1.0, 3.0]])
    compiled = Compiled(estimator, tmp_path)
    compiled.x[2:6] = P.ravel()  # it follows x in the struct
    estimator.reset(state=[0, 0], bound=P)
    assert compiled("step", [1.0]) == 0 and compiled.x[:2] == pytest.approx(estimator.step(1.0))
    assert compiled.x[2:6] == pytest.approx(estimator.bound.ravel())
