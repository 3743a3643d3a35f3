"""Parts that nothing couples are designed apart. They must match the whole network's bound, and simulations."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import rmi_design as rmi
from rmi_design.design import synthesize
from rmi_design.design.parts import split

BURSTS = [rmi.PacketLoss(0.2, burst=4)]
CELL = rmi.Node(A=[[0.9, 0.2], [0, 0.7]], C=[1, 0], Q=0.1, R=0.2, P0=1, channel=BURSTS)
OTHER = rmi.Node(A=[[0.8]], C=1, Q=0.3, R=0.1, P0=2, channel=BURSTS)
HELD = replace(CELL, channel=[rmi.EventTrigger(0.1)])
LATE = replace(OTHER, channel=[rmi.RandomDelay([0.6, 0.4]), *BURSTS])
TIED = replace(OTHER, S=0.1)


def pack(count=12, horizon="infinite", cell=CELL, **fields):
    return rmi.Problem(rmi.Network([replace(cell, name=f"cell{j}") for j in range(count)]), horizon, **fields)


def is_apart(design):
    return any("Nothing couples" in note for note in design.notes)


@pytest.fixture
def as_a_whole(monkeypatch):
    def whole(job):
        with monkeypatch.context() as patch:
            patch.setattr(split, "_may_split", lambda problem: False)
            return job()

    return whole


@pytest.mark.parametrize("horizon", ["infinite", 15])
def test_a_pack_is_its_cell_designed_once(horizon, monkeypatch):
    cell, solved, solve = rmi.synthesize(rmi.Problem(CELL, horizon)), [], synthesize.solve
    monkeypatch.setattr(synthesize, "solve", lambda context: solved.append(context) or solve(context))
    design = rmi.synthesize(pack(96, horizon))
    assert len(solved) == 1 and (design.guarantee, design.scope) == ("exact", "network")
    np.testing.assert_array_equal(design.gains, np.kron(np.eye(96), cell.gains))
    np.testing.assert_array_equal(design.bounds, np.kron(np.eye(96), cell.bounds))
    assert (design.gamma, design.decay, design.settles_at) == (cell.gamma, cell.decay, cell.settles_at)
    assert design.gap == pytest.approx(cell.gap, abs=1e-9)


def test_cells_that_differ_in_one_number_are_not_taken_for_equal():
    cells = [CELL, replace(CELL, R=0.21), replace(CELL, channel=[rmi.PacketLoss(0.2, burst=5)]), replace(CELL)]
    design = rmi.synthesize(rmi.Problem(rmi.Network(cells), "infinite"))
    for j, cell in enumerate(cells):
        own = rmi.synthesize(rmi.Problem(cell, "infinite"))
        np.testing.assert_array_equal(design.gains[:, 2 * j : 2 * j + 2, j : j + 1], own.gains)
    assert "3 distinct" in design.notes[0]


PAIRS = np.zeros((4, 4))
PAIRS[0, 2] = PAIRS[2, 0] = 0.1
NETWORKS = {
    "interleaved": rmi.Network([CELL, OTHER, CELL, OTHER], PAIRS, [1, 0.5], laplacian=True),
    "a size from the others": rmi.Network([CELL, replace(OTHER, A=0.8), CELL]),
    "blocks": rmi.Network([OTHER, CELL, OTHER], couplings={(1, 2): [[0.1], [0.2]]}),
    "delays in one": rmi.Network([CELL, LATE, OTHER]),
    "correlated noises in one": rmi.Network([TIED, LATE, CELL]),
    "sampled": rmi.Network([replace(OTHER, A=-0.5), replace(OTHER, A=-0.2), replace(OTHER, A=-1)], dt=0.5),
    "sampled, with a bias": rmi.Network([replace(OTHER, A=-1, bias=rmi.Bias(A=-0.1, Q=0.1))] * 3, dt=0.3),
    "arrays": rmi.Network([OTHER] * 3, arrays={"R": np.array([0.1, 0.2, 0.1])}),
    "rates": rmi.Network(
        [OTHER, OTHER, rmi.Node(A=0.8, Q=0.1, sensors=[rmi.Sensor(C=1, R=1, every=2, channel=BURSTS)])]
    ),
    "no sensor in one": rmi.Network([OTHER, OTHER, OTHER, rmi.Node(A=0.5, Q=1)]),
    "an offset in one": rmi.Network([OTHER, replace(OTHER, x0=3, xhat0=0), OTHER]),
}


@pytest.mark.parametrize("horizon", ["infinite", 5])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_claims_are_those_of_the_whole_networks_recursion(name, horizon, as_a_whole):
    problem = rmi.Problem(NETWORKS[name], horizon, limit=rmi.VarianceLimit(variances=9))
    design = rmi.synthesize(problem)
    whole = as_a_whole(lambda: rmi.analyze(problem, design.gains))
    assert is_apart(design) and (design.guarantee, design.scope) == (whole.guarantee, whole.scope)
    np.testing.assert_allclose(design.bounds, whole.bounds, rtol=1e-7, atol=1e-9)
    assert design.margin == pytest.approx(whole.margin) and design.gamma == pytest.approx(whole.gamma, rel=1e-5)
    assert design.mean_trace <= 1.002 * as_a_whole(lambda: rmi.synthesize(problem)).mean_trace


@pytest.mark.parametrize(
    "limit",
    [
        rmi.VarianceLimit(variances=[1, 2, 3, 0.5, np.inf, 0.7], scale=2),
        rmi.VarianceLimit(trace=2.0, per_node=True),
        rmi.VarianceLimit(matrix=[[1, 0.2], [0.2, 2]], on=np.eye(6)[2:4], start=3),
        [rmi.VarianceLimit(variances="1 + 1/k", on=[0, 0, 0, 0, 1, -1]), rmi.VarianceLimit(matrix=3, per_node=True)],
    ],
)
def test_each_limit_reaches_its_own_part(limit, as_a_whole):
    problem = pack(3, 6, limit=limit)
    design = rmi.synthesize(problem)
    assert is_apart(design)
    np.testing.assert_allclose(design.analyze().usage, as_a_whole(lambda: rmi.analyze(problem, design.gains)).usage)


def test_limits_on_the_gains_reach_theirs():
    entries = np.full((6, 3), np.inf)
    entries[2, 1] = 0.2
    gains = rmi.synthesize(pack(3, gain_limit=rmi.GainLimit(entries=entries))).gains[0]
    assert 0.19 < gains[2, 1] <= 0.2 < 0.4 < gains[0, 0] == gains[4, 2]


@pytest.mark.parametrize(
    "changes",
    [
        {"structure": "full"},
        {"limit": rmi.VarianceLimit(trace=100)},
        {"limit": rmi.VarianceLimit(variances=100, on=np.ones(24))},
        {"network": rmi.Network([CELL] * 12, shared=["process"])},
        {"network": rmi.Network([CELL] * 12, protocol=rmi.RoundRobin())},
        {"network": rmi.Network([CELL] * 12, 0.01 * np.eye(12, k=1))},
    ],
)
def test_whatever_ties_the_parts_together_keeps_them_one(changes):
    with pytest.raises(rmi.ProblemError, match=r"at most 8 such links.*ties together"):
        rmi.synthesize(pack().replace(**changes))


def test_an_input_that_moves_every_parts_state_is_one_disturbance_of_gamma():
    cell = replace(OTHER, Bu=1, input_bound=1, multiplicative=[0.3])
    problem = rmi.Problem(rmi.Network([cell] * 3, shared=["input"]), 5)
    design = rmi.synthesize(problem)
    assert not is_apart(design) and design.gamma > 1.001 * rmi.synthesize(rmi.Problem(cell, 5)).gamma


def test_gains_between_parts_are_bounded_as_a_whole():
    gains = rmi.synthesize(pack(3)).gains
    gains[0, 0, 1] = 0.3
    assert rmi.analyze(pack(3), gains).bounds[1, 0, 2] != 0


@pytest.mark.parametrize("cell", [CELL, HELD, replace(CELL, x0=[2, 0], xhat0=[0, 0])], ids=["white", "held", "offset"])
@pytest.mark.parametrize("horizon", ["infinite", 12])
def test_the_bound_holds_in_a_simulation_and_claims_no_cross_moment_that_it_lacks(cell, horizon):
    design = rmi.synthesize(pack(10, horizon, cell))
    correlated = cell is not CELL
    assert is_apart(design) and design.scope == ("per-node" if correlated else "network")
    run = rmi.simulate(design, 3000, steps=12, workers=1)
    assert run.bound_held and (cell is HELD or run.mse[-1] == pytest.approx(run.bound_trace[-1], rel=0.05))


@pytest.mark.parametrize("cell", [CELL, HELD, rmi.example("battery").network.nodes[0]], ids=["white", "held", "curved"])
def test_a_running_pack_is_its_running_cells(cell):
    design, one = rmi.synthesize(pack(5, 8, cell)), rmi.synthesize(rmi.Problem(cell, 8))
    rng = np.random.default_rng(0)
    Y, U = np.where(rng.random((8, 5)) < 0.2, np.nan, 3.9 + 0.01 * rng.normal(size=(8, 5))), np.zeros((9, 5))
    inputs = (lambda rows, count: {"U": U[rows, :count]}) if cell.Bu is not None else lambda *_: {}
    first, second = design.estimator(), design.estimator()
    first.run(Y[:4], **inputs(slice(5), 5))
    second.reset(**first.snapshot())
    whole, resumed = (each.run(Y[4:], resume=True, **inputs(slice(4, 9), 5)) for each in (first, second))
    for j in range(5):
        own, block = one.estimator().run(Y[:, [j]], **inputs(slice(9), 1)), slice(2 * j, 2 * j + 2)
        np.testing.assert_allclose(whole.states[-1, block], own.states[-1])
        np.testing.assert_allclose(whole.bounds[-1, block, block], own.bounds[-1], rtol=1e-8)
    np.testing.assert_allclose(resumed.states, whole.states)
    assert np.isfinite(resumed.bounds).all()


@pytest.mark.parametrize("cell", [CELL, HELD], ids=["white", "held"])
def test_it_is_saved_and_exported(cell, tmp_path):
    problem = pack(cell=cell)
    design = rmi.synthesize(problem)
    design.save(tmp_path / "pack.npz")
    for opened in (rmi.load_design(tmp_path / "pack.npz"), rmi.load_design(tmp_path / "pack.npz", problem)):
        assert opened.notes == design.notes and opened.analyze().mean_trace == design.mean_trace
    design.export(tmp_path / "pack.h", gate=4)
    design.export(tmp_path / "cell.h", node="cell3")
    one = rmi.synthesize(rmi.Problem(cell, "infinite"))
    ours, its = (each._running(False, True).recovery for each in (design, one))
    assert (ours.halving, ours.settling, ours.start) == (its.halving, its.settling, its.start)
    assert len(design.plot().axes) == 3


def test_the_worst_part_decides_a_search():
    problem = rmi.Problem(rmi.Network([CELL] * 9 + [OTHER] * 3), 6, limit=rmi.VarianceLimit(variances=1))
    for search in (rmi.least_gamma, rmi.least_limit):
        found, own = search(problem), [search(problem.replace(network=node)) for node in (CELL, OTHER)]
        assert found.value == pytest.approx(max(each.value for each in own), rel=1e-6)
        assert found.floor == pytest.approx(max(each.floor for each in own)) and found.design.analyze().met


def test_a_part_that_fails_is_named_by_the_networks_own_nodes():
    problem = rmi.Problem(
        rmi.Network([replace(OTHER, Q=0.6), CELL] * 6), "infinite", limit=rmi.VarianceLimit(variances=0.2)
    )
    verdict = rmi.check(problem)
    assert (verdict.status, verdict.nodes) == ("infeasible", [0, 2, 4, 6, 8, 10])
    assert verdict.floor["limit_scale"] <= verdict.nearest["limit_scale"] and verdict.nearest_design.analyze().met
    with pytest.raises(rmi.DesignError, match=r"node\(s\) 0, .* and of 5 equal ones") as caught:
        rmi.synthesize(problem)
    assert caught.value.verdict.nodes == verdict.nodes
    assert rmi.check(problem.replace(limit=rmi.VarianceLimit(variances=1))).design.analyze().met


def test_a_mode_that_no_limit_reads_needs_no_bound():
    drifting = rmi.Node(A=np.diag([0.5, 1]), C=[1, 0], Q=0.1, R=0.1, channel=BURSTS)
    problem = rmi.Problem(
        rmi.Network([OTHER, OTHER, drifting]), "infinite", limit=rmi.VarianceLimit(variances=1, on=np.eye(4)[0])
    )
    design = rmi.synthesize(problem)
    assert np.isinf(design.variances[1]).tolist() == [False, False, False, True] and "has no bound" in design.notes[-1]


def test_its_inequalities_are_refused_under_bursts_and_stated_otherwise():
    with pytest.raises(rmi.ProblemError, match="design one part"):
        rmi.synthesize(pack()).inequality(0)
    assert rmi.synthesize(pack(5, 3, HELD)).inequality(1).gain.shape == (10, 5)


def test_a_problem_file_of_many_cells(cli, tmp_path):
    node = {"A": 0.8, "C": 1, "Q": 0.3, "R": 0.1, "channel": [{"kind": "packet-loss", "probability": 0.2, "burst": 4}]}
    (tmp_path / "pack.json").write_text(json.dumps({"format": 1, "horizon": "infinite", "node": [node] * 20}))
    assert "20 parts, so each is taken by itself (1 distinct)" in cli("design", "pack.json").stdout


def test_a_design_that_was_saved_as_a_whole_keeps_its_bound_between_the_parts(as_a_whole, tmp_path):
    """Every error starts at 1, and with no sample their mean is 0.8 plus a little noise."""
    problem = pack(10, 3, rmi.Node(A=0.8, C=1, Q=0.1, R=0.1, x0=1, xhat0=0, channel=[rmi.EventTrigger(0.1)]))
    as_a_whole(lambda: rmi.synthesize(problem).save(tmp_path / "whole.npz"))
    whole, apart = rmi.load_design(tmp_path / "whole.npz"), rmi.synthesize(problem)
    assert whole.scope == whole.analyze().scope == "network"
    assert whole.estimator().run(np.full((1, 10), np.nan)).bounds[1].mean() >= 0.8**2 + 0.1 / 10
    assert any("each node's own block" in text for text in apart.estimator().assumptions)


@pytest.mark.parametrize("search", [rmi.check, rmi.least_gamma, rmi.least_limit])
def test_every_part_gets_its_first_design_when_the_time_is_up(search):
    cells = [replace(CELL, R=0.1 * j) for j in range(1, 4)]
    found = search(rmi.Problem(rmi.Network(cells), 4, limit=rmi.VarianceLimit(variances=9)), time_limit=1e-9)
    assert is_apart(found.design) and found.design.analyze().met


@pytest.mark.parametrize("count", [1, 12])
def test_a_design_that_was_printed_can_be_pickled(count):
    design = rmi.synthesize(pack(count))
    assert "best possible" in str(design) and pickle.loads(pickle.dumps(design)).gap == design.gap


def test_interleaved_parts_have_their_priced_variances_in_the_networks_order():
    """The first and the last node are one part, so the parts' states are not in the network's order."""
    nodes, outer = [replace(HELD, Q=0.1 * j) for j in range(1, 6)], np.zeros((5, 5))
    outer[0, 4] = outer[4, 0] = 0.05
    design = rmi.synthesize(rmi.Problem(rmi.Network(nodes, outer), 6))
    assert is_apart(design) and (design.variances < 0.99 * design.bounds.diagonal(0, 1, 2)).any()
    for j in (1, 2, 3):
        own = rmi.synthesize(rmi.Problem(nodes[j], 6))
        np.testing.assert_allclose(design.variances[:, 2 * j : 2 * j + 2], own.variances)


def test_one_part_that_misses_gamma_fails_the_network():
    problem = rmi.Problem(rmi.Network([CELL, OTHER, OTHER]), 6)
    gains, (low, high) = (
        rmi.synthesize(problem).gains,
        sorted(rmi.synthesize(rmi.Problem(n, 6)).gamma for n in (CELL, OTHER)),
    )
    assert not rmi.analyze(problem.replace(hinf=rmi.HInfinity((low + high) / 2)), gains).hinf_met
    assert rmi.analyze(problem.replace(hinf=rmi.HInfinity(1.001 * high)), gains).hinf_met


def test_the_weakest_part_gives_the_guarantee():
    design = rmi.synthesize(rmi.Problem(rmi.Network([CELL, CELL, CELL, HELD]), 4))
    assert is_apart(design) and design.guarantee == "guaranteed"


def test_two_offsets_leave_a_cross_moment_that_the_parts_do_not_claim(as_a_whole):
    offset = replace(OTHER, x0=3, xhat0=0)
    design = rmi.synthesize(rmi.Problem(rmi.Network([offset, offset, OTHER]), 3))
    assert as_a_whole(lambda: rmi.analyze(design.problem, design.gains)).bounds[1, 0, 1] > 0.1
    assert is_apart(design) and design.scope == "per-node"


def test_an_export_has_the_least_room_of_any_part():
    def room(network):
        return rmi.synthesize(rmi.Problem(network, 6))._running(False, True).recovery.room

    cells = [HELD, replace(HELD, channel=[rmi.PacketLoss(0.3), rmi.EventTrigger(0.5)]), CELL]
    rooms = [np.ones(7) if (own := room(cell)) is None else own for cell in cells]
    assert np.ptp(rooms, axis=0).max() > 0.01
    np.testing.assert_allclose(room(rmi.Network(cells * 2)), np.min(rooms, axis=0))
