"""The tight and local bounds, against simulations through the real channels."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from networks import ring, scalar, seeds
from random_networks import BOUNDED, EXACT, FORMS, random_gains, random_mix, random_problem
from scipy import sparse
from scipy.linalg import eigh

import rmi_design as rmi


def tiny(bound):
    """A shared noise can leave a direction with no error at all."""
    return 1e-10 * np.trace(bound) * np.eye(len(bound))


def ratios(run):
    """The generalised eigenvalues of the simulated covariance and the bound, computed here by SciPy."""
    pairs = zip(run.covariance[1:], run.bounds[1:], strict=True)
    return np.array([eigh(seen + tiny(bound), bound + tiny(bound), eigvals_only=True) for seen, bound in pairs])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("effects", [*([effect] for effect in EXACT), EXACT], ids="+".join)
def test_the_offline_bound_is_the_covariance(effects, form):
    design = rmi.synthesize(random_problem(4, effects, form))
    run = rmi.simulate(design, 60_000, noise="bounded")
    assert design.guarantee == "exact"
    np.testing.assert_allclose(ratios(run), 1, atol=0.07)
    np.testing.assert_allclose(run.mse, design.bound_trace, rtol=0.03)


@settings(max_examples=10)
@given(seeds)
def test_analyze_gives_the_covariance_of_any_gains(seed):
    problem = random_problem(seed, random_mix(seed, EXACT))
    gains = random_gains(problem, seed, 0.4)
    design = replace(rmi.synthesize(problem), gains=gains, bounds=rmi.analyze(problem, gains).bounds)
    np.testing.assert_allclose(ratios(rmi.simulate(design, 40_000, noise="bounded")), 1, atol=0.12)


def test_the_only_slack_of_binary_encoding_is_the_rounding():
    """Rounding adds spacing^2 / 6 on average, and the bound takes its worst case, spacing^2 / 4."""
    link = rmi.BinaryEncoding(4, 8.0, 0.01)
    design = rmi.synthesize(scalar(8, channel=[link]))
    average = scalar(8, R=0.5 + link.flip_variance + link.spacing**2 / 6)
    expected = rmi.analyze(average, design.gains).bound_trace
    np.testing.assert_allclose(rmi.simulate(design, 400_000).mse, expected, rtol=0.01)
    assert (expected[1:] < design.bound_trace[1:]).all()
    assert design.guarantee == "guaranteed"


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@settings(max_examples=50)
@given(seeds)
def test_a_guaranteed_bound_is_never_exceeded(seed):
    design = rmi.synthesize(random_problem(seed, random_mix(seed)))
    assert design.guarantee in ("exact", "guaranteed")
    for uncertainty in ("low", "high", "ends"):
        run = rmi.simulate(design, 5000, seed, noise="bounded", uncertainty=uncertainty, workers=1)
        assume(not run.saturated)  # the guarantee states that nothing is clipped
        assert run.bound_held
        # Rare flips of a high bit make a sample covariance too noisy for a fixed threshold.
        assert "binary" in random_mix(seed) or ratios(run).max() < 1.25


@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("effect", ["interval", "perturbation", "lipschitz", "sector"])
def test_plant_terms_are_reached_in_their_worst_case(effect, form, method):
    """Equal nodes that move together make every inequality tight, so no term can be dropped or shrunk."""
    f = {"lipschitz": {"lipschitz": 0.3}, "sector": {"sector_low": 0.1, "sector_high": 0.3}}.get(effect, {})
    node = rmi.Node(A=0.6, x0=1.0, xhat0=0.0, C=0, **f, f=["0.3*x1"] if f else None)
    # A network-wide bound must also cover remainders of opposite signs, which equal nodes never show.
    alone = bool(f) and method == "tight"
    network = rmi.Network(
        [node] if alone else [node, node],
        outer=0.3 if alone else [[0.1, 0.2], [0.2, 0.1]],
        inner=rmi.Interval(0.2, 1.0) if effect == "interval" else 1.0,
        perturbation=0.2 if effect == "perturbation" else None,
    )
    design = rmi.synthesize(rmi.Problem(network, 1 if effect == "perturbation" else 3, form=form), method)
    run = rmi.simulate(design, 40_000, uncertainty="high")
    np.testing.assert_allclose(run.mse, design.bound_trace, rtol=0.02)


@pytest.mark.parametrize("form", FORMS)
def test_link_terms_are_reached_in_their_worst_case(form):
    def squared_error(start, guess, growth, channel):
        problem = scalar(2, form, A=growth, Q=0, R=0, P0=0, x0=start, xhat0=guess, channel=channel)
        gains = np.array([0.0, 0.5] if form == "predictor" else [0.5, 0.0]).reshape(2, 1, 1)
        design = replace(rmi.synthesize(problem), gains=gains, bounds=rmi.analyze(problem, gains).bounds)
        return rmi.simulate(design, 2).mse[2], design.bound_trace[2]

    # The signal sits at the top of the cell of the level 1, and then just inside the trigger's threshold.
    for case in [(1.499999, 0.5, 1.0, [rmi.LogQuantizer(0.5)]), (1.0, 0.5, 2.0, [rmi.EventTrigger(1.000001)])]:
        error, bound = squared_error(*case)
        assert bound * (1 - 1e-5) < error <= bound


@pytest.mark.parametrize(
    ("name", "bound", "error"),
    [
        ("quantized", 1.6, 0.34),
        ("quantized-coarse", 13.5, 0.8),
        ("event-triggered", 3.3, 2.55),
        ("round-robin", 0.025, 0.022),
    ],
)
def test_online_bounds_on_the_examples(name, bound, error):
    run = rmi.simulate(rmi.Estimator(rmi.example(name)), 2000)
    assert run.guarantee == "conditional"
    assert run.bound_held
    assert run.bound_trace[11:].mean() <= bound
    assert run.mse[11:].mean() <= error


def test_no_run_is_lost_on_missing_measurements():
    problem = rmi.example("missing-measurements")
    run = rmi.simulate(rmi.Estimator(problem), 2000)
    assert (run.lost_runs, run.bound_held) == (0, True)
    assert rmi.synthesize(problem).guarantee == "guaranteed"


def test_guarantees_are_labelled():
    f = {"f": ["0.1*sin(x1)"]}
    assert rmi.synthesize(scalar(**f, lipschitz=0.1)).guarantee == "guaranteed"
    assert rmi.Estimator(scalar(**f, lipschitz=0.1)).guarantee == "guaranteed"
    assert rmi.synthesize(scalar(bound0=2)).guarantee == "guaranteed"
    unbounded = rmi.synthesize(scalar(**f))
    assert unbounded.guarantee == "conditional"
    assert any("no bound on it was given" in text for text in unbounded.assumptions)
    quantized = scalar(channel=[rmi.LogQuantizer(0.5)])
    assert (rmi.synthesize(quantized).guarantee, rmi.Estimator(quantized).guarantee) == ("guaranteed", "conditional")


def test_node_bounds_are_raised_to_cover_offsets_together():
    problem = rmi.example("event-triggered")
    assert np.linalg.eigvalsh(rmi.synthesize(problem).bounds[0] - np.ones((6, 6))).min() > -1e-12
    np.testing.assert_allclose(rmi.synthesize(problem, "local").bounds.blocks[0], [2 * np.eye(2)] * 3, atol=1e-12)


@pytest.mark.parametrize("effects", [["quantizer", "trigger"], ["interval", "lipschitz"]], ids="+".join)
@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_joined_terms_under_an_active_limit(effects, solver):
    problem = random_problem(11, effects, "predictor", "per-node", horizon=1)
    bound = rmi.synthesize(problem, solver="closed-form").bounds[1]
    limited = problem.replace(limit=rmi.VarianceLimit(matrix=0.998 * np.linalg.eigvalsh(bound)[-1]))
    design = rmi.synthesize(limited, solver=solver)
    assert design.active_steps == [1]
    assert rmi.analyze(limited, design.gains).met
    assert rmi.simulate(design, 5000, uncertainty="ends").bound_held


@given(seeds)
def test_a_local_bound_is_never_below_the_true_covariance(seed):
    problem = random_problem(seed, random_mix(seed, EXACT), structure="per-node")
    design = rmi.synthesize(problem, "local")
    truth = rmi.analyze(problem, np.asarray(design.gains))
    assert truth.guarantee == "exact"
    gap = design.bounds.blocks - problem.system.square.blocks(truth.bounds)
    assert np.linalg.eigvalsh(gap).min() > -1e-9 * design.bound_trace.max()


@given(seeds)
def test_a_local_bound_holds_in_simulation_with_every_effect(seed):
    problem = random_problem(seed, random_mix(seed, EXACT + BOUNDED), structure="per-node")
    assert rmi.simulate(rmi.synthesize(problem, "local"), 3000, uncertainty="ends", workers=1).bound_held
    assert np.isfinite(rmi.simulate(rmi.Estimator(problem, "local"), 50).mse).all()


def test_local_equals_tight_without_coupling():
    problem = ring(3, channel=[rmi.Fading(arrival_probability=0.8), rmi.RandomDelay([0.5, 0.5])])
    problem = problem.replace(network=replace(problem.network, outer=None))
    local, tight = rmi.synthesize(problem, "local"), rmi.synthesize(problem)
    np.testing.assert_allclose(np.asarray(local.bounds), tight.bounds, atol=1e-12)
    np.testing.assert_allclose(np.asarray(local.gains[3]), tight.gains[3], atol=1e-12)
    Y = np.random.default_rng(0).normal(size=(10, 3))
    Y[2, 1] = np.nan
    for first, second in [
        (local.estimator(), tight.estimator()),
        (rmi.Estimator(problem, "local"), rmi.Estimator(problem)),
    ]:
        np.testing.assert_allclose(first.run(Y).states, second.run(Y).states, atol=1e-12)


def test_local_forms_no_network_sized_matrix():
    count = 20_000
    outer = sparse.diags_array([0.1, -0.1], offsets=[1, -1], shape=(count, count))
    node = ring(1, channel=[rmi.Fading(arrival_probability=0.9)]).network.nodes[0]
    tracemalloc.start()
    problem = rmi.Problem(rmi.Network([node] * count, outer=outer), 5, limit=rmi.VarianceLimit(variances=5))
    design = rmi.synthesize(problem, "local")
    run = rmi.simulate(design, 4)
    design.estimator().run(np.zeros((5, count)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count**2 / 4
    assert (run.mse <= design.bound_trace * 1.02).all()
    with pytest.raises(rmi.ProblemError, match='method="local"'):
        rmi.synthesize(problem)


def test_local_limits_and_refusals():
    problem = ring(4)
    with pytest.raises(rmi.DesignError) as caught:
        rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(variances=[9, 9, 9, 0.2, 9, 9, 9, 9])), "local")
    assert (caught.value.step, caught.value.verdict.nodes) == (1, [1])
    assert rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(matrix=2, per_node=True)), "local").margin > 0
    for change, reason in [
        ({"limit": rmi.VarianceLimit(matrix=2)}, "spans several nodes"),
        ({"limit": rmi.VarianceLimit(trace=2, on=[[1, 0, -1, 0, 0, 0, 0, 0]])}, "spans several nodes"),
        ({"structure": "full"}, "per-node"),
        ({"hinf": rmi.HInfinity(3)}, "cannot certify gamma"),
    ]:
        with pytest.raises(rmi.ProblemError, match=reason):
            rmi.synthesize(problem.replace(**change), "local")


def test_a_network_too_large_for_dense_products_simulates_the_same_plant():
    design = rmi.synthesize(ring(70, 4, multiplicative=[0.3]))
    np.testing.assert_allclose(rmi.simulate(design, 2000).mse, design.bound_trace, rtol=0.02)


@pytest.mark.parametrize(
    "effects", [(), ("fading", "bias", "quantizer", "interval", "lipschitz"), ("delay", "perturbation")]
)
def test_many_nodes_give_what_few_do(effects, tmp_path):
    """From 64 nodes on, the arrays are laid out differently. Separate copies of a network must not notice."""
    few = random_problem(5, effects, structure="per-node")
    network, copies = few.network, 40
    many = replace(network, nodes=list(network.nodes) * copies, outer=sparse.block_diag([network.outer] * copies))
    rmi.synthesize(few.replace(network=many), "local").save(tmp_path / "many.npz")
    large, small = rmi.load_design(tmp_path / "many.npz"), rmi.synthesize(few, "local")
    for name in ("gains", "bounds"):
        expected = np.tile(getattr(small, name).blocks, (1, copies, 1, 1))
        np.testing.assert_allclose(getattr(large, name).blocks, expected, rtol=1e-9, atol=1e-12)
