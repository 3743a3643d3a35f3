"""Each sampler's measured moments against the moments that its bound uses."""

import numpy as np
import pytest
from hypothesis import given, strategies
from networks import ring
from scipy import stats

import rmi_design as rmi

RUNS = 200_000


def link(k=0):
    return rmi.Link(np.random.default_rng(0), k)


@pytest.mark.parametrize(
    "effect",
    [
        rmi.Fading(arrival_probability=0.7),
        rmi.Fading([0, 0.5, 1], [0.1, 0.2, 0.7]),
        rmi.Fading([0, 0.5, 1], [0.1, 0.2, 0.7], per_output=True),
        rmi.Fading(mean=0.5, variance=0.1, per_output=True),
        rmi.Fading(law=stats.uniform(0.2, 0.6)),
        rmi.RandomDelay([0.4, 0.3, 0.2, 0.1]),
    ],
)
def test_random_gains(effect):
    signal = np.linspace(-1, 2, 2 * (effect.lags + 1)) ** 2 + 0.5
    samples = effect.sample(np.tile(signal, (RUNS, 1, 1)), link())[:, 0]
    mean, scatter = effect.moments(2)
    np.testing.assert_allclose(samples.mean(axis=0), mean @ signal, rtol=0.01)
    expected = (scatter @ signal).T @ (scatter @ signal)
    np.testing.assert_allclose(np.cov(samples.T), expected, atol=0.015 * expected.max())


@pytest.mark.parametrize("flip", [0.0, 0.01, 0.2])
def test_binary_encoding_is_unbiased_with_the_stated_variance(flip):
    effect = rmi.BinaryEncoding(3, 1.4, flip)
    on_level, halfway = 0.2, 0.8
    samples = effect.sample(np.tile([on_level, halfway], (RUNS, 1, 1)), link())[:, 0]
    term = effect.error(np.eye(2), 0)
    np.testing.assert_allclose(samples.mean(axis=0), [on_level, halfway], atol=0.012)
    np.testing.assert_allclose(samples.var(axis=0), [term.least[0, 0], term.moment[0, 0]], rtol=0.05, atol=1e-12)
    assert abs(np.cov(samples.T)[0, 1]) <= 0.02 * term.moment[0, 0]


def test_bits_flip_one_by_one_and_clipping_is_counted():
    effect, counter = rmi.BinaryEncoding(4, 1.0, 0.1), link()
    bits = effect.transmit(np.zeros(RUNS, dtype=np.int64), counter.rng)[:, None] >> np.arange(6) & 1
    np.testing.assert_allclose(bits.mean(axis=0), [0.1] * 4 + [0, 0], atol=0.003)
    assert (bits[:, 0] & bits[:, 3]).mean() == pytest.approx(0.01, abs=0.001)
    clipped = rmi.BinaryEncoding(4, 1.0).sample(np.array([[[5.0, -1.0, -1.5]]]), counter)
    assert (clipped.ravel().tolist(), counter.saturated) == ([1, -1, -1], 2)


@given(strategies.floats(0.05, 0.99), strategies.floats(0.1, 10))
def test_log_quantizer_stays_in_its_sector_and_its_cell(density, base):
    effect = rmi.LogQuantizer(density, base)
    signal = np.concatenate([[0], np.geomspace(1e-4, 1e4, 20001), -np.geomspace(1e-4, 1e4, 2000)])[:, None, None]
    level = effect.sample(signal, link())
    powers = np.log(np.abs(level[1:]) / base) / np.log(density)
    np.testing.assert_allclose(powers, np.round(powers), atol=1e-8)
    used = (level - signal)[1:, 0, 0] ** 2 / effect.error(signal[..., None] ** 2, 0).moment[1:, 0, 0, 0]
    assert 0.95 < used.max() <= 1 + 1e-9
    centre, term = effect.decode(level, level, 0)
    used = (centre - signal)[1:, 0, 0] ** 2 / term.moment[1:, 0, 0, 0]
    assert 0.95 < used.max() <= 1 + 1e-9
    assert level[0] == 0


def test_trigger_holds_within_its_threshold():
    effect, state = rmi.EventTrigger("2*exp(-k) + 0.5"), link()
    previous, rates = np.full((5000, 1, 2), np.nan), []
    for state.k, signal in enumerate(np.random.default_rng(1).normal(scale=0.6, size=(6, 5000, 1, 2))):
        received = effect.sample(signal, state)
        errors = ((received - signal) ** 2).sum(axis=-1)
        assert effect.error(np.eye(2), state.k).moment[0, 0] == pytest.approx(2 * np.exp(-state.k) + 0.5)
        assert (errors <= effect.decode(received, previous, state.k)[1].moment[..., 0, 0]).all()
        if state.k:
            assert errors.max() > 0.95 * effect.level(state.k)
            np.testing.assert_array_equal(received[~state.sent], previous[~state.sent])
        previous = received
        rates.append(np.mean(state.sent))
    assert rates[0] == 1
    assert 0 < rates[1] < rates[-1] < 1


def test_round_robin_skips_nodes_without_a_sensor():
    nodes = ring(1).network.nodes * 2
    network = rmi.Network([nodes[0], rmi.Node(A=0.5, Q=0.1), nodes[1]], protocol=rmi.RoundRobin())
    design = rmi.synthesize(rmi.Problem(network, 4, structure="full"))
    assert design.gains.any(axis=1).tolist() == [[True, False], [False, True]] * 2
    run = rmi.simulate(design, 10)
    received = run.first_run["received"]
    assert run.transmission_rate == 0.5
    assert received[2, 0] == received[1, 0] == run.first_run["sent"][1, 0] != received[3, 0]


def test_effects_act_in_their_physical_order_however_listed():
    effects = [rmi.RandomDelay([0.5, 0.5]), rmi.Fading(arrival_probability=0.8), rmi.LogQuantizer(0.7)]
    first, second = (rmi.synthesize(ring(2, channel=channel)) for channel in (effects, effects[::-1]))
    np.testing.assert_array_equal(first.bounds, second.bounds)
