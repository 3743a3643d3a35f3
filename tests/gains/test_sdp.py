"""Limits, the per-step SDP, and solvers that misbehave."""

import clarabel
import cvxpy
import numpy as np
import pytest
import scs
from hypothesis import given, settings
from networks import pair, ring, scalar, seeds
from random_networks import random_problem
from scipy.optimize import minimize

import rmi_design as rmi
from rmi_design.gains.quadratic import Quadratic
from rmi_design.gains.solvers import backends, cvxpy_backend
from rmi_design.gains.solvers.conic import Solution

SOLVERS = ["clarabel", "scs"]


def test_closed_form_fails_where_the_sdp_matters():
    free = rmi.synthesize(pair().replace(limit=None))
    np.testing.assert_allclose(np.diag(free.gains[0]), 0.5455, atol=5e-5)
    assert [1, -1] @ free.bounds[1] @ [1, -1] == pytest.approx(0.28, abs=1e-9)
    with pytest.raises(rmi.DesignError, match=r"1\.4 times the matrix limit at step 1"):
        rmi.synthesize(pair(), solver="closed-form")


@pytest.mark.parametrize("solver", ["auto", *SOLVERS, "cvxpy:clarabel"])
@pytest.mark.parametrize("unit", [1e-10, 1e-4, 1, 1e6, 1e10])
def test_sdp_meets_a_limit_across_nodes_in_any_units(solver, unit):
    design = rmi.synthesize(pair(unit=unit), solver=solver)
    np.testing.assert_allclose(design.gains[0], 0.4677051 * np.eye(2), atol=2e-6)
    assert design.mean_trace / unit == pytest.approx(0.35875, abs=1e-5)
    assert [1, -1] @ design.bounds[1] @ [1, -1] <= 0.2 * unit
    assert (design.sdp_steps, design.active_steps) == (1, [1])


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
def test_a_limit_just_below_the_least_is_never_accepted(solver, unit):
    def problem(level):
        return scalar(Q=0.1 * unit, R=0.5 * unit, P0=unit, limit=rmi.VarianceLimit(matrix=level * unit))

    with pytest.raises(rmi.DesignError) as caught:
        rmi.synthesize(problem(0.369999), solver=solver)
    assert (caught.value.verdict.status, caught.value.step) == ("infeasible", 1)
    assert rmi.synthesize(problem(0.37), solver=solver).gains[0, 0, 0] == pytest.approx(0.6, abs=1e-6)


@settings(max_examples=8)
@given(seeds)
def test_an_inactive_sdp_matches_the_closed_form(seed):
    problem = random_problem(seed, ["fading"], limit=rmi.VarianceLimit(matrix=1e3, variances=1e3, trace=1e4))
    closed = rmi.synthesize(problem)
    assert closed.sdp_steps == 0
    for solver in SOLVERS:
        design = rmi.synthesize(problem, solver=solver)
        assert design.sdp_steps == problem.horizon
        np.testing.assert_allclose(design.gains, closed.gains, atol=1e-5)


@pytest.mark.parametrize("kind", ["matrix", "variances", "trace"])
@pytest.mark.parametrize("solver", [*SOLVERS, "cvxpy:clarabel"])
def test_an_active_limit_reaches_the_optimum_that_scipy_finds(kind, solver):
    base = random_problem(11, form="predictor", structure="per-node", horizon=1)
    closed = rmi.synthesize(base)
    on = np.random.default_rng(0).normal(size=(3, closed.bounds.shape[-1]))
    sizes = {"matrix": np.linalg.eigvalsh, "variances": np.diag, "trace": lambda P: np.trace(P)[None]}[kind]
    level = 0.985 * sizes(on @ closed.bounds[1] @ on.T).max()
    design = rmi.synthesize(base.replace(limit=rmi.VarianceLimit(**{kind: level}, on=on)), solver=solver)
    free = closed.gains != 0

    def bound(x):
        gains = np.zeros(free.shape)
        gains[free] = x
        return rmi.analyze(base, gains).bounds[1]

    room = {"type": "ineq", "fun": lambda x: level - sizes(on @ bound(x) @ on.T)}
    best = minimize(lambda x: np.trace(bound(x)), closed.gains[free], constraints=room, method="SLSQP", tol=1e-12)
    assert design.active_steps == [1]
    assert design.mean_trace == pytest.approx(best.fun, rel=1e-5)
    assert sizes(on @ design.bounds[1] @ on.T).max() <= level


def test_limits_by_kind_time_and_node():
    problem = ring(3)
    bounds = rmi.synthesize(problem).bounds[1:]
    blocks = [bounds[:, i : i + 2, i : i + 2] for i in (0, 2, 4)]
    cases = [
        ({"matrix": 2 * np.eye(6)}, np.linalg.eigvalsh(bounds).max() / 2),
        ({"variances": [np.inf, 3]}, bounds[:, 1, 1].max() / 3),
        ({"trace": "10/k"}, (np.einsum("kii->k", bounds) * np.arange(1, 11)).max() / 10),
        ({"trace": lambda k: 10 / k, "scale": 2}, (np.einsum("kii->k", bounds) * np.arange(1, 11)).max() / 20),
        ({"matrix": 2, "per_node": True}, np.linalg.eigvalsh(blocks).max() / 2),
        ({"trace": 2, "per_node": True, "on": [[1, 1]]}, np.sum(blocks, axis=(2, 3)).max() / 2),
    ]
    for fields, used in cases:
        assert rmi.synthesize(problem.replace(limit=rmi.VarianceLimit(**fields))).margin == pytest.approx(1 - used)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_that_stops_early_yields_no_design(solver):
    with pytest.raises(rmi.DesignError, match=f"(?i)step 1 .*{solver}.*status: (MaxIter|optimal_inacc|user_limit)"):
        rmi.synthesize(pair(), solver=solver, settings=rmi.SolverSettings(max_iterations=2))


def failing_on_call(number, original, error):
    calls = []

    def replacement(*arguments, **options):
        calls.append(1)
        if len(calls) == number:
            raise error
        return original(*arguments, **options)

    return replacement


class Panic(BaseException):
    pass


def test_a_panic_keeps_the_earlier_steps(monkeypatch):
    whole = rmi.synthesize(pair(horizon=5), solver="clarabel")
    monkeypatch.setattr(clarabel, "DefaultSolver", failing_on_call(3, clarabel.DefaultSolver, Panic("eigenvalue")))
    with pytest.raises(rmi.DesignError, match=r"step 3 .*clarabel.*Panic: eigenvalue") as caught:
        rmi.synthesize(pair(horizon=5), solver="clarabel")
    np.testing.assert_allclose(caught.value.gains, whole.gains[:2], atol=1e-6)
    assert len(caught.value.bounds) == 3
    np.testing.assert_allclose(caught.value.inequality.solve(), whole.gains[2], atol=1e-4)


def test_by_default_a_panic_leaves_the_optimisers_gains(monkeypatch):
    monkeypatch.setattr(clarabel, "DefaultSolver", failing_on_call(1, clarabel.DefaultSolver, Panic("eigenvalue")))
    design = rmi.synthesize(pair(horizon=5))
    assert design.analyze().met and design.sdp_steps == 0
    assert "optimiser's gains" in design.notes[0] and "Panic: eigenvalue" in design.notes[0]


def test_a_cvxpy_failure_is_named(monkeypatch):
    monkeypatch.setattr(cvxpy.Problem, "solve", failing_on_call(2, cvxpy.Problem.solve, cvxpy.SolverError("no")))
    with pytest.raises(rmi.DesignError, match=r"step 2 .*scs.*SolverError"):
        rmi.synthesize(pair(horizon=5), solver="scs")


def test_ctrl_c_interrupts(monkeypatch):
    monkeypatch.setattr(clarabel, "DefaultSolver", failing_on_call(1, None, KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        rmi.synthesize(pair(), solver="clarabel")


def test_ctrl_c_that_scs_takes_for_itself_interrupts_too(monkeypatch):
    original = scs.SCS.solve

    def interrupted(*arguments, **options):
        result = original(*arguments, **options)
        result["info"] |= {"status_val": scs.SIGINT, "status": "interrupted"}
        return result

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rmi.synthesize(pair(), solver="scs")


def test_a_solver_that_lies_is_not_believed(monkeypatch):
    lie = lambda self, program: Solution("solved", "optimal", np.zeros(len(program.linear)))  # noqa: E731
    monkeypatch.setattr(backends.Backend, "solve", lie)
    for solver in ("auto", "clarabel"):
        design = rmi.synthesize(pair(), solver=solver)
        assert design.refined and design.sdp_steps == 0 and design.analyze().met
        assert "is the optimiser's" in design.notes[0]


def test_cvxpy_compiles_once(monkeypatch):
    built = []
    monkeypatch.setattr(cvxpy_backend._Compiled, "__init__", counting(cvxpy_backend._Compiled.__init__, built))
    rmi.synthesize(ring(3).replace(limit=rmi.VarianceLimit(matrix=5)), solver="scs")
    assert len(built) == 1
    assert built[0].problem.is_dcp(dpp=True)


def counting(initialiser, instances):
    def replacement(self, *arguments, **options):
        initialiser(self, *arguments, **options)
        instances.append(self)

    return replacement


def test_an_sdp_too_large_is_refused_with_the_alternative():
    with pytest.raises(rmi.ProblemError, match=r"GiB.*scs.*closed-form"):
        rmi.synthesize(ring(100, 1).replace(limit=rmi.VarianceLimit(matrix=5)), solver="clarabel")


def test_unknown_solvers():
    with pytest.raises(rmi.ProblemError, match="did you mean 'clarabel'"):
        rmi.synthesize(pair(), solver="clarable")
    with pytest.raises(rmi.ProblemError, match="unknown CVXPY solver"):
        rmi.synthesize(pair(), solver="cvxpy:nothing")


def test_a_long_batch_has_the_bound_of_each_of_its_steps():
    rng, count = np.random.default_rng(0), 9000
    F, H, gains = rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 1, 2)), rng.normal(size=(count, 2, 1))
    P, V, A = F @ F.mT, np.full((1, 1, 1), 0.3), rng.normal(size=(2, 2))
    loop = A - gains @ H
    expected = loop @ P @ loop.mT + 0.3 * gains @ gains.mT + np.eye(2)
    np.testing.assert_allclose(Quadratic(P, H, V, A, np.eye(2)).bound(gains), expected, rtol=1e-10, atol=1e-10)
