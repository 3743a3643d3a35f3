"""The dynamic trigger, deception, saturation and random access."""

from itertools import product

import numpy as np
import pytest
from networks import scalar
from scipy.integrate import quad
from scipy.stats import norm

import rmi_design as rmi

pytestmark = pytest.mark.filterwarnings("ignore:The sensor's range")


@pytest.mark.parametrize("horizon", [6, "infinite"])
def test_a_signal_that_rests_and_then_jumps_attains_the_dynamic_bound(horizon):
    trigger = rmi.EventTrigger(0.3, memory=0.5, theta=4)
    largest = rmi.analyze(scalar(horizon, "filter", A=0, Q=0, R=0, P0=0, channel=[trigger]), [[1.0]]).bound_trace[-1]
    for factor in (0.9999, 1.0001):
        link, last = rmi.Link(np.random.default_rng(0)), 60 if horizon == "infinite" else 6
        for link.k in range(last + 1):
            trigger.sample(np.full((1, 1, 1), factor * np.sqrt(largest) * (link.k == last)), link)
        assert link.sent == (factor > 1)


def test_online_a_held_value_has_the_largest_error_that_the_savings_allow():
    trigger, link = rmi.EventTrigger(0.3, memory=0.5, theta=4), rmi.Link(np.random.default_rng(0))
    rest = np.zeros((1, 1, 1))
    largest = trigger.decode(rest, rest, 6)[1].moment.item()
    for factor in (0.9999, 1.0001):
        link.memory.clear()
        for link.k in range(7):
            trigger.sample(rest + factor * np.sqrt(largest) * (link.k == 6), link)
        assert link.sent == (factor > 1)


def test_a_dynamic_trigger_sends_less_often_than_a_static_one():
    triggers = (rmi.EventTrigger(0.2), rmi.EventTrigger(0.2, 0.8, 1))
    runs = [rmi.simulate(rmi.synthesize(scalar(40, R=0.02, channel=[each]))) for each in triggers]
    assert runs[1].bound_held and runs[1].transmission_rate < 0.85 * runs[0].transmission_rate
    with pytest.raises(rmi.ProblemError, match="dynamic trigger"):
        rmi.synthesize(scalar(4, "filter", channel=triggers[1:]), "published")


def test_an_attacker_who_opposes_a_signal_of_one_size_attains_the_bound():
    """x is +-1 and unknown to the estimator, so the attack lines up with both the error and the signal."""
    node = rmi.Node(A=1, C=1, x0=1, xhat0=0, channel=[rmi.Deception(0.3, 0.5)])
    design = rmi.Design.from_gains(rmi.Problem(node, 1), [[0.6]])
    assert design.bound_trace[1] == pytest.approx(0.7 * (1 - 0.6) ** 2 + 0.3 * (1 + 0.6 * 0.5) ** 2)
    assert rmi.simulate(design, 100_000).mse[1] == pytest.approx(design.bound_trace[1], rel=0.02)


def test_a_saturated_signal_attains_the_bound():
    design = rmi.Design.from_gains(scalar(1, "filter", A=0, Q=1, R=0, channel=[rmi.Saturation(1)]), [[1.0]])
    assert design.bound_trace[1] == pytest.approx(2 * quad(lambda y: (y - 1) ** 2 * norm.pdf(y), 1, 12)[0], rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("horizon", [60, "infinite"])
@pytest.mark.parametrize(
    "channel", [[rmi.Deception(0.1, 0.3)], [rmi.Saturation(2)], [rmi.Saturation(2), rmi.BinaryEncoding(8, 3)]]
)
def test_the_default_uses_its_sensor(channel, horizon):
    design = rmi.synthesize(scalar(horizon, "filter", R=0.02, P0=0.5, channel=channel))
    run = rmi.simulate(design, 4000, steps=60)
    assert design.gains[-1] > 0.5 and run.bound_held and design.bound_trace[-1] < 3 * run.mse[30:].mean()


@pytest.mark.parametrize("method", ["tight", "local"])
def test_random_access_is_exact_over_every_order_of_the_senders(method):
    chances, steps = [0.5, 0.3, 0.2], 3
    nodes = [rmi.Node(A=a, C=1, Q=0.1, R=0.2, P0=1) for a in (0.9, 1.1, -0.5)]
    network = rmi.Network(
        nodes, 0.2 * np.eye(3, k=1) if method == "tight" else None, protocol=rmi.RandomAccess(chances)
    )
    problem = rmi.Problem(network, steps, structure="full" if method == "tight" else "per-node")
    design, A, mean = rmi.synthesize(problem, method), problem.matrices().A, np.zeros((3, 3))
    for senders in product(range(3), repeat=steps):
        P = np.eye(3)
        for gain, sender in zip(np.asarray(design.gains), senders, strict=True):
            K = gain * np.eye(3)[sender]
            P = (np.eye(3) - K) @ (A @ P @ A.T + 0.1 * np.eye(3)) @ (np.eye(3) - K).T + 0.2 * K @ K.T
        mean += np.prod(np.take(chances, senders)) * P
    assert design.guarantee == "exact" and np.asarray(design.bounds)[-1] == pytest.approx(mean)
    run = rmi.simulate(design, 40_000)
    assert run.transmission_rate == pytest.approx(1 / 3) and run.mse[-1] == pytest.approx(np.trace(mean), rel=0.03)


def test_the_effects_come_from_a_file_and_are_saved(tmp_path):
    (tmp_path / "p.toml").write_text(
        """horizon = 5
        network.protocol = { kind = "random-access", probabilities = [0.6, 0.4] }
        defaults = { A = 0.8, C = 1, Q = 0.1, R = 0.02 }
        [[node]]
        channel = [{ kind = "event-trigger", threshold = 0.01, memory = 0.5, theta = 4 }]
        [[node]]
        channel = [{ kind = "deception", probability = 0.1, amplitude = 0.3 }, { kind = "saturation", level = 9 }]"""
    )
    design = rmi.synthesize(rmi.load_problem(tmp_path / "p.toml"))
    design.save(tmp_path / "d.npz")
    loaded = rmi.load_design(tmp_path / "d.npz")
    assert loaded.analyze().mean_trace == design.mean_trace and loaded.problem.network.nodes[0].channel[0].theta == 4
    assert rmi.simulate(loaded).bound_held and rmi.simulate(rmi.Estimator(loaded.problem), 200).bound_held


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: rmi.EventTrigger(0.1, memory=0.5), "needs theta"),
        (lambda: rmi.EventTrigger(0.1, memory=1, theta=2), "below 1"),
        (lambda: rmi.Deception(1.5, 1), "probability"),
        (lambda: scalar(S=0.01, channel=[rmi.Deception(0.1, 1)]), "cannot be combined"),
        (lambda: rmi.Saturation(0), "positive"),
        (lambda: rmi.Problem(rmi.Network([rmi.Node(C=1)] * 2, protocol=rmi.RandomAccess([0.5, 0.4])), 2), "the sum 1"),
    ],
)
def test_bad_parameters_are_refused(make, reason):
    with pytest.raises(rmi.ProblemError, match=reason):
        make()


def overheard(honest, attacked, told, runs=400_000):
    """The bound for one step of x ~ N(0, 1), and the error under an attacker who pushes the way that it errs so far.

    `told(rng, x)` gives what the honest sensors deliver. Nothing here reads the toolbox's samplers.
    """
    (attack,), rng = attacked[0].channel, np.random.default_rng(0)
    chance, amplitude = attack.probability, attack.amplitude
    design = rmi.synthesize(rmi.Problem(rmi.Node(A=0, Q=1, sensors=[*honest, *attacked]), 1), objective="bound")
    gains, x = design.gains[0, 0], rng.normal(size=runs)
    own = gains[len(honest) :]
    samples = x + np.sqrt(attacked[0].R) * rng.normal(size=(len(own), runs))
    error = gains[: len(honest)] @ told(rng, x) + (1 - chance) * own @ samples - x
    for gain, y in zip(own, samples, strict=True):
        error += gain * (np.where(rng.random(runs) < chance, amplitude * np.sign(error), y) - (1 - chance) * y)
    return design.mean_trace, np.mean(error**2)


FORGED = [rmi.Sensor(C=1, R=0.01, channel=[rmi.Deception(0.1, 2)])] * 4


def test_the_bound_covers_an_attacker_who_overhears_an_honest_sensors_noise():
    bound, error = overheard(
        [rmi.Sensor(C=1, R=0.1)], FORGED, lambda rng, x: x + 0.1**0.5 * rng.normal(size=(1, len(x)))
    )
    assert 0.9 * bound < error < bound


def test_the_bound_covers_an_attacker_who_overhears_a_dither():
    honest = rmi.Sensor(C=1, channel=[rmi.UniformQuantizer(1.1, dither=True)])
    bound, error = overheard([honest], FORGED, lambda rng, x: x + rng.uniform(-0.55, 0.55, (1, len(x))))
    assert 0.9 * bound < error < bound


def test_the_bound_covers_an_attacker_who_overhears_the_other_attacks():
    attacked = [rmi.Sensor(C=1, R=0, channel=[rmi.Deception(0.5, 0.1)])] * 40
    bound, error = overheard([], attacked, lambda rng, x: np.zeros((0, len(x))), 100_000)
    assert 0.6 * bound < error < bound


@pytest.mark.parametrize("noise", [{"R": 1}, {"channel": [rmi.UniformQuantizer(12**0.5, dither=True)]}])
def test_an_attacker_who_overhears_a_noise_of_one_size_attains_the_bound(noise):
    """x is 0, the honest noise is +-1, and the attacker forges the same sign. A dither counts by its variance alone."""
    sensors = [rmi.Sensor(C=1, **noise), rmi.Sensor(C=1, channel=[rmi.Deception(0.3, 2)])]
    bound = rmi.analyze(rmi.Problem(rmi.Node(A=0, sensors=sensors), 1), [[0.5, 0.4]]).mean_trace
    assert bound == pytest.approx(0.7 * 0.5**2 + 0.3 * (0.5 + 0.4 * 2) ** 2)


@pytest.mark.parametrize(
    "after", [rmi.PacketLoss(0.3), rmi.BinaryEncoding(8, 9), rmi.Deception(0.1, 1), rmi.PacketLoss(0), None]
)
def test_a_held_value_that_is_sent_again_is_assumed_and_counted(after):
    design = rmi.synthesize(scalar(30, channel=[rmi.EventTrigger(1), *filter(None, [after])]))
    resent = after is not None and getattr(after, "probability", 1) > 0
    assert any("sent again" in text and after.kind in text for text in design.assumptions) == resent
    rate = rmi.simulate(design).transmission_rate
    assert rate == 1 if resent else rate < 0.5


def test_an_event_that_comes_out_of_turn_is_sent_at_the_next_one():
    node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.01, channel=[rmi.EventTrigger(0.2)])
    design = rmi.synthesize(rmi.Problem(rmi.Network([node] * 3, protocol=rmi.RoundRobin()), 60))
    first = rmi.simulate(design, 2).first_run
    changed = np.diff(first["received"][3:], axis=0) != 0
    assert changed.any() and (first["transmitted"][4:] == changed).all()


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("effect", [rmi.Saturation(0.5), rmi.Deception(0.1, 1)])
def test_gamma_says_that_a_clipped_part_or_an_attack_is_a_disturbance(effect):
    design = rmi.synthesize(scalar(30, "filter", hinf=rmi.HInfinity(50), A=0.95, channel=[effect]))
    assert any(f"counts as a disturbance ({effect.kind})" in text for text in design.assumptions)
    assert not rmi.synthesize(scalar(30, "filter", hinf=rmi.HInfinity(50), A=0.95)).assumptions


def test_gamma_holds_against_the_noises_and_the_clipped_part_together():
    """Against the noises alone it does not, which is why the design says so."""
    problem = scalar(200, "filter", hinf=rmi.HInfinity(50), A=0.95, channel=[rmi.Saturation(0.5)])
    gamma, x, estimate, energies = rmi.analyze(problem, [[0.7]]).gamma, 0.0, 0.0, np.zeros(2)
    for _ in range(200):
        x = 0.95 * x + 1
        estimate = 0.95 * estimate + 0.7 * (np.clip(x, -0.5, 0.5) - 0.95 * estimate)
        energies += (x - estimate) ** 2, (np.clip(x, -0.5, 0.5) - x) ** 2
    assert energies[0] / (200 + energies[1]) < gamma**2 < energies[0] / 200
