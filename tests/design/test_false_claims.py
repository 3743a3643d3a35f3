"""Inputs on which a careless recursion certifies something false. The truth is taken in exact fractions."""

import re
import tomllib
import warnings
from dataclasses import replace

import control
import numpy as np
import pytest
from exact import exact_covariances, hard_problem
from hypothesis import given, settings
from networks import scalar, seeds
from soundness import quietly, singular

import rmi_design as rmi
from rmi_design.files.problems import example_text


def single(horizon, form="filter", limit=None, **fields):
    return rmi.Problem(rmi.Network([rmi.Node(**fields)]), horizon, form=form, limit=limit)


def variances(bounds):
    return np.einsum("kii->ki", np.asarray(bounds))


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_noiseless_sensor_on_a_nonlinear_plant(method):
    fields = {"A": [[-0.6, 0.5], [-0.4, -0.5]], "B": [0.2, 0.4], "C": [-0.2, 0.1], "Q": 0.1}
    problem = single(30, "predictor", **fields, f=["0.1*sin(x1)", "0"], lipschitz=0.1)
    design = rmi.synthesize(problem, method)
    assert (variances(design.bounds) >= 0).all()
    assert rmi.simulate(design, 5000).bound_held
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(trace=0.021)), method, nearest=False)
    assert verdict.status != "feasible"


@pytest.mark.parametrize("method", ["tight", "local"])
def test_a_noiseless_sensor_does_not_invert_an_unstable_zero(method):
    A, C = np.array([[0.2, -0.1], [0, 0.7]]), np.array([[-0.9, -0.9]])
    design = rmi.synthesize(single(60, A=A, B=[-0.6, 0.5], Q=0.1, C=C), method)
    assert design.bound_trace[-1] == pytest.approx(0.079, abs=5e-4)
    assert np.abs(np.linalg.eigvals(A - np.asarray(design.gains)[-1] @ C @ A)).max() < 1
    assert (rmi.simulate(design, 2000).mse <= 1.15 * design.bound_trace + 1e-25).all()
    assert design.guarantee == "guaranteed"
    assert "allowance for rounding" in design.notes[0]


def test_shared_noises_give_no_negative_variance(tmp_path):
    text = re.sub(r"(?m)^(protocol|channel) = .*$", "", example_text("round-robin"))
    assert "protocol" not in tomllib.loads(text)["network"]
    (tmp_path / "plain.toml").write_text(text)
    design = rmi.synthesize(rmi.load_problem(tmp_path / "plain.toml"))
    assert variances(design.bounds).min() >= 0


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@settings(max_examples=30)
@given(seeds)
def test_singular_noises_and_diffuse_starts_never_put_a_bound_under_the_truth(seed):
    problem = hard_problem(seed)
    for method in ("tight", "local") if problem.structure == "per-node" else ("tight",):
        design = rmi.synthesize(problem, method)
        truth = variances(exact_covariances(problem, np.asarray(design.gains)))
        assert (variances(design.bounds) >= truth * (1 - 1e-9)).all()
        if design.guarantee == "exact":
            np.testing.assert_allclose(
                design.bound_trace, truth.sum(axis=1), rtol=1e-5, atol=1e-10 * (truth.max() + 0.1)
            )
        on_the_truth = problem.replace(limit=rmi.VarianceLimit(variances=truth * (1 + 1e-9) + 1e-300))
        assert rmi.check(on_the_truth, method, nearest=False).status != "infeasible"


def test_a_diffuse_start_does_not_beat_least_squares():
    """A line through five points of variance R has a slope of variance R / 10."""

    def verdict(limit):
        levels = [[np.inf, np.inf]] * 5 + [[np.inf, limit]]
        problem = single(5, A=[[1, 1], [0, 1]], C=[[1, 0]], R=1e-4, P0=1e12)
        return rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=levels)), nearest=False)

    assert verdict(9e-6).status == "infeasible"
    assert verdict(1.01e-5).status == "undecided"
    assert "double precision" in verdict(1.01e-5).notes[0]
    assert verdict(1e-4).status == "feasible"


def test_a_diffuse_start_does_not_lift_the_floor():
    fields = {"A": [[-0.6, -0.7], [0.5, 0.5]], "B": [-0.8, 0.2], "C": [0.7, -0.4], "Q": 1e-6, "R": 0.01, "P0": 1e10}
    problem = single(3, "predictor", rmi.VarianceLimit(trace=[1e12, 1e12, 1e12, 2.581e-5]), **fields)
    assert rmi.check(problem, nearest=False).status != "infeasible"
    assert rmi.compare(problem).floor_trace[3] == pytest.approx(2.5808e-5, rel=2e-5)


CLIPPED = [
    ({"A": 0.95, "Q": 1, "R": 0.1, "P0": 1}, 1),
    ({"A": 0.9, "Q": 0.01, "R": 0.01, "x0": 12, "u": 1.2}, 2),
]


@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("method", ["tight", "local"])
@pytest.mark.parametrize(("fields", "span"), CLIPPED)
def test_an_encoder_that_clips_is_in_the_bound(fields, span, method):
    problem = single(40, C=1, channel=[rmi.BinaryEncoding(8, span)], **fields)
    with pytest.warns(rmi.DesignWarning, match="too narrow"):
        design = rmi.synthesize(problem, method)
    run = rmi.simulate(design, 5000)
    assert run.bound_held and design.guarantee == "conditional"
    assert float(re.search(r"([\d.]+)% of", design.assumptions[0])[1]) == pytest.approx(
        100 * run.saturated_share, abs=1
    )
    verdict = rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.05)), method, nearest=False)
    assert verdict.status != "feasible"
    enough = float(re.search(r"range of (\S+) would", verdict.notes[0])[1])
    wide = rmi.synthesize(single(40, C=1, channel=[rmi.BinaryEncoding(8, enough)], **fields), method)
    assert wide.guarantee == "guaranteed"


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
@pytest.mark.parametrize("A", [0.3, 0.98])
@pytest.mark.parametrize("mean", [0, 1.5, 7])
@pytest.mark.parametrize("span", [0.3, 1, 2, 2.6, 3.2, 4, 6])
def test_no_range_leaves_the_bound_under_the_error(span, mean, A):
    """The state has variance 1, so the range and the mean are in standard deviations."""
    fields = {"A": A, "Q": 1 - A**2, "P0": 1, "x0": mean, "u": (1 - A) * mean}
    design = rmi.synthesize(single(20, C=1, R=0.02, channel=[rmi.BinaryEncoding(7, span)], **fields))
    run = rmi.simulate(design, 20_000, workers=1)
    assert run.bound_held
    assert run.mse[1:].mean() <= 1.02 * design.mean_trace


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
def test_clipping_is_judged_for_the_gains_at_hand_and_through_rare_fading():
    problem = single(20, A=0.9, C=1, Q=0.01, R=100, x0=12, u=1.2, channel=[rmi.BinaryEncoding(8, 40)])
    for gain in (0.0, 0.9):
        gains = np.full((20, 1, 1), gain)
        analysis = rmi.analyze(problem, gains)
        assert rmi.simulate(replace(rmi.synthesize(problem), gains=gains, bounds=analysis.bounds)).bound_held
    assert rmi.analyze(problem, [[0.0]]).guarantee == "guaranteed"
    link = [rmi.Fading(arrival_probability=0.1), rmi.BinaryEncoding(8, 11)]
    design = rmi.synthesize(single(20, A=0.9, C=1, Q=0.01, R=0.01, x0=12, u=1.2, channel=link))
    assert "10% of the samples" in " ".join(design.assumptions)


def test_the_example_prints_its_clipped_share_and_keeps_its_bound():
    design = rmi.synthesize(rmi.example("binary-encoding"))
    assert (design.status, design.guarantee) == ("feasible", "guaranteed")
    assert design.mean_trace == pytest.approx(0.598095, abs=1e-6)
    assert "0.05% of the samples" in " ".join(design.assumptions)
    with pytest.raises(rmi.ProblemError, match="would be clipped; use a range of"):
        rmi.synthesize(rmi.example("binary-encoding", {"range": 0.3}), "published")


def lossy(level):
    limit = rmi.VarianceLimit(variances=lambda k: level if k >= 10 else np.inf)
    return single(30, "filter", limit, A=0.9, C=1, Q=0.1, R=0.01, P0=0.5, channel=[rmi.Fading(arrival_probability=0.5)])


def test_a_verdict_on_published_gains_rests_on_a_bound_for_fixed_gains():
    assert rmi.check(lossy(0.15), "published", nearest=False).status == "infeasible"
    with pytest.raises(rmi.DesignError, match="infeasible"):
        rmi.synthesize(lossy(0.15), "published")
    verdict = rmi.check(lossy(0.175), "published", nearest=False)
    assert (verdict.status, verdict.step) == ("undecided", 10)
    with pytest.warns(rmi.DesignWarning, match="not certified"):
        design = rmi.synthesize(lossy(0.175), "published")
    assert design.status == "paper's bound only" and not design.analyze().met
    assert design.bound_trace[10:].max() < 0.12
    assert design.certified_bounds[-1, 0, 0] == pytest.approx(rmi.simulate(design, 100_000).mse[-1], rel=0.03)
    assert rmi.check(lossy(0.19), "published").status == "feasible"
    comparison = rmi.compare(lossy(0.19))
    row = next(row for row in comparison.rows if row.name == "published")
    assert row.certified_trace == pytest.approx(design.certified_trace) != row.mean_trace
    assert f"{row.certified_trace:.6g}" in repr(comparison)


def test_an_estimator_that_feeds_back_held_samples_gets_no_verdict():
    problem = rmi.example("round-robin", {"horizon": 4}).replace(limit=rmi.VarianceLimit(variances=1e4))
    assert "no bound that does is known" in rmi.check(problem, "published", nearest=False).reason


def test_a_weight_never_reaches_across_nodes():
    biased = rmi.Node(A=0.5 * np.eye(2), C=[[1, 0]], bias=rmi.Bias(A=0.5, into=[[1], [0]]))
    sensors = [rmi.Node(A=0.5, C=np.ones((outputs, 1))) for outputs in (1, 2, 1)]
    for nodes, name in (([biased] * 2, "initial_weight"), (sensors, "sensor_weight")):
        problem = rmi.Problem(rmi.Network(nodes), 3, hinf=rmi.HInfinity(9, **{name: np.diag([100, 1])}))
        with pytest.raises(rmi.ProblemError, match=f"{name}: a 2 by 2 matrix is taken for one node's"):
            rmi.synthesize(problem)

    def gamma(weight):
        hinf = rmi.HInfinity(9, initial_weight=weight)
        return rmi.analyze(rmi.Problem(rmi.Network([biased] * 2), 3, hinf=hinf), np.zeros((6, 2))).gamma

    assert gamma(np.diag([100, 1, 4])) == gamma(np.diag([100, 1, 4] * 2)) != gamma(np.diag([100, 1, 4, 1, 100, 4]))


def test_a_design_is_certified_again_for_another_problem(tmp_path):
    limit = rmi.VarianceLimit(variances=0.5)
    design = rmi.synthesize(scalar(5, limit=limit))
    design.save(tmp_path / "design.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rmi.load_design(tmp_path / "design.npz", scalar(5, limit=limit)).to_dict() == design.to_dict()
    for Q, status in ((0.11, "feasible"), (1.0, "not met")):
        with pytest.warns(rmi.DesignWarning, match="certified again"):
            loaded = rmi.load_design(tmp_path / "design.npz", scalar(5, Q=Q, limit=limit))
        assert loaded.status == status and "another problem" in loaded.notes[0]
        np.testing.assert_allclose(loaded.bounds, exact_covariances(loaded.problem, design.gains))


def test_a_false_claim_of_the_first_release_is_corrected_as_it_is_read(data):
    with pytest.warns(rmi.DesignWarning, match="not true"):
        design = rmi.load_design(data / "clipped-design-format-1.npz")
    assert design.status == "not met"
    assert design.bound_trace[-1] > 4


UNSTABLE = [
    (100, {"A": 2, "C": 1, "Q": 1, "R": 1, "P0": 1}, 0.809),
    (1000, {"A": [[1, 0.01], [0.1962, 1]], "C": [[1, 0]], "Q": 1e-4, "R": 1e-3, "P0": 0.01}, 0.01258),
]


@pytest.mark.parametrize(("horizon", "fields", "error"), UNSTABLE)
def test_the_error_on_an_unstable_plant_keeps_its_digits(horizon, fields, error):
    run = rmi.simulate(rmi.synthesize(single(horizon, **fields)), 4000)
    assert run.mse[-horizon // 4 :].mean() == pytest.approx(error, rel=0.03)
    assert run.bound_held and run.precision_lost_at is None


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_the_first_run_is_shown_whole_after_the_origin_has_moved(form):
    node = rmi.Node(A=1.5, C=1, Q=1, R=1, P0=1, u=3, channel=[rmi.RandomDelay([0, 1])])
    design = rmi.synthesize(rmi.Problem(rmi.Network([node] * 2, protocol=rmi.RoundRobin()), 45, form=form))
    first = rmi.simulate(design, 10).first_run
    assert np.abs(first["states"][-1]).min() > 1e7
    assert np.abs(first["states"][1:] - 1.5 * first["states"][:-1] - 3).max() < 5
    np.testing.assert_allclose(design.estimator().run(first["received"][1:]).states, first["estimates"], atol=1e-4)


def test_lost_precision_is_reported_where_the_error_depends_on_the_state():
    design = rmi.synthesize(single(100, A=2, C=1, Q=1, R=1, P0=1, channel=[rmi.EventTrigger(0.1)]))
    with pytest.warns(rmi.DesignWarning, match="Precision is lost from step 4[5-9]"):
        run = rmi.simulate(design, 500)
    assert f"before step {run.precision_lost_at}" in repr(run)


def understated(nodes, node, factor):
    design = rmi.synthesize(rmi.Problem(rmi.Network(nodes), 20))
    bounds = design.bounds.copy()
    bounds[:, node, node] /= factor
    return design, replace(design, bounds=bounds)


def test_sound_nodes_do_not_hide_a_broken_one():
    plain = rmi.Node(A=0.8, C=1, Q=0.1, R=0.2, P0=1)
    flipping = replace(plain, channel=[rmi.BinaryEncoding(10, 100, 2e-5)])
    for nodes, factor in (([flipping, plain], 2.8), ([plain] * 100, 1.39)):
        design, wrong = understated(nodes, 1, factor)
        assert rmi.simulate(design).bound_held
        assert not rmi.simulate(wrong).bound_held


@pytest.mark.filterwarnings("ignore::rmi_design.DesignWarning")
def test_rare_bit_flips_do_not_break_a_true_bound():
    design = rmi.synthesize(rmi.example("binary-encoding"))
    assert all(rmi.simulate(design, 5000, seed).bound_held for seed in range(3))


@pytest.mark.parametrize(("field", "erased"), [("D", "R"), ("B", "Q")])
def test_a_zero_matrix_that_erases_a_noise_is_pointed_out(field, erased):
    with pytest.warns(rmi.DesignWarning, match=f"{field} = 0 erases {erased}"):
        design = rmi.synthesize(scalar(3, "filter", **{field: 0}))
    assert f"erases {erased}" in repr(design) and design.guarantee == "exact"
    np.testing.assert_allclose(design.bounds, rmi.synthesize(scalar(3, "filter", **{erased: 0})).bounds)


def test_an_input_that_bypasses_a_systems_b_is_pointed_out():
    with pytest.warns(rmi.DesignWarning, match="bypasses"):
        assert rmi.Node.from_system(control.ss(0.5, 2, 1, 0, dt=1), u=1).u == 1


def test_missing_samples_on_a_link_of_unnoticed_losses_are_pointed_out():
    link = [rmi.Fading(values=[0, 1], probabilities=[0.2, 0.8])]
    problem = single(40, A=1, C=1, Q=0.01, R=0.1, x0=20, P0=1, channel=link)
    Y = np.where(np.arange(40) % 5, 20.0, np.nan)
    with pytest.warns(rmi.DesignWarning, match="PacketLoss"):
        assert "PacketLoss" in repr(rmi.Estimator(problem).run(Y))
    with pytest.warns(rmi.DesignWarning, match="PacketLoss"):
        rmi.Estimator(problem).step(np.nan)
    assert "PacketLoss" in repr(rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.2)), nearest=False))
    assert "PacketLoss" not in repr(rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=0.01)), nearest=False))


@pytest.mark.parametrize("fields", [{"channel": [rmi.EventTrigger(0)]}, {"multiplicative": [0]}], ids=str)
@pytest.mark.parametrize("sense", ["worst-case", "white"])
def test_an_error_that_is_identically_zero_changes_nothing(fields, sense):
    plain = rmi.synthesize(scalar(8, "filter", u=1, hinf=rmi.HInfinity(1.2, sense)))
    design = rmi.synthesize(scalar(8, "filter", u=1, hinf=rmi.HInfinity(1.2, sense), **fields))
    assert (design.gamma, design.guarantee) == (pytest.approx(plain.gamma), "exact")


def test_a_search_says_when_gamma_cannot_see_the_link():
    problem = scalar(5, channel=[rmi.BinaryEncoding(4, 9)], hinf=rmi.HInfinity(5))
    with pytest.warns(rmi.DesignWarning, match="cannot see the bits"):
        assert "cannot see" in repr(rmi.cheapest_link(problem, "bits"))


def test_an_estimator_says_that_a_design_fixes_the_method():
    design = rmi.synthesize(scalar(3))
    for arguments in ({"method": "nonsense"}, {"options": {"gamma": 1}}):
        with pytest.warns(rmi.DesignWarning, match="ignored"):
            assert rmi.Estimator(design, **arguments).method == "tight"


@pytest.mark.parametrize(("excess", "met"), [(1e-10, False), (-1e-13, True)])
def test_met_means_the_same_everywhere(excess, met):
    design = rmi.synthesize(scalar(3))
    problem = scalar(3, limit=rmi.VarianceLimit(trace=design.bound_trace[1:].max() / (1 + excess)))
    estimate = replace(design, _problem=problem).estimator().run(np.zeros(3))
    assert rmi.analyze(problem, design.gains).limit_met == estimate.limit_met == met


@pytest.mark.parametrize("seed", [3229, 4015, 4218, 4901, 5806, 6043, 7141])
def test_no_floor_refutes_what_gains_attain_after_a_diffuse_start(seed):
    """Outputs whose variances differ by 1e15, and combinations of them whose variance is lost in rounding."""
    assert "singular, floor: held" in quietly(singular, seed)
