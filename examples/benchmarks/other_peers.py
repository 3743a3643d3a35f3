"""Two more Kalman filters, on the rows of run.py that they can do. They are no dependencies of the project.

pip install simdkalman dynamax
python examples/benchmarks/other_peers.py
"""

from functools import partial

import jax
import numpy as np
import simdkalman
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from plants import network, ring
from run import RUNS, kalman, race
from sizes import size

import rmi_design as rmi

ROWS, STEPS, SOME_RUNS = size(100_000, 50), size(1000, 20), size(500, 5)
jax.config.update("jax_enable_x64", True)
model, rng = kalman(), np.random.default_rng(0)
parameters = make_lgssm_params(*map(jax.numpy.array, (np.zeros(6), np.eye(6), model.F, model.Q, model.H, model.R)))
simd = simdkalman.KalmanFilter(model.F, model.Q, model.H, model.R)


def by_simdkalman(Y):
    """Y is [run, step, output]. A sample with any NaN counts as missing whole."""
    start = {"initial_value": np.zeros(6), "initial_covariance": np.eye(6)}
    return simd.compute(Y, 0, **start, smoothed=False, filtered=True, covariances=False, observations=False).filtered


@jax.jit
def dynamax_record(Y):
    """It takes no missing samples."""
    return lgssm_filter(parameters, Y)


@jax.jit
def dynamax_runs(Y):
    return jax.vmap(lambda y: lgssm_filter(parameters, y).filtered_means)(Y)


def runs_through(filtered, runs):
    """The mean-square error of a filter of all the runs at once, on a plant that NumPy simulates."""
    states, x = np.empty((runs, STEPS, 6)), rng.normal(size=(runs, 6))
    for k in range(STEPS):
        states[:, k] = x
        x = x @ model.F.T + rng.normal(scale=0.1**0.5, size=x.shape)
    errors = states - filtered(states @ model.H.T + rng.normal(scale=0.2**0.5, size=(runs, STEPS, 3)))
    return np.einsum("rki,rki->k", errors, errors) / runs


if __name__ == "__main__":
    Y = rng.normal(size=(ROWS, 3))
    gaps = np.where(rng.random(Y.shape) < 0.2, np.nan, Y)
    problem = rmi.Problem(network(ring(3)), ROWS, structure="full")
    online, fixed = partial(rmi.Estimator(problem).run, gaps), partial(rmi.synthesize(problem).estimator().run, Y)
    simulate = partial(rmi.simulate, rmi.synthesize(rmi.Problem(network(ring(3)), STEPS)), RUNS)
    race("run, 20% missing: simdkalman", online, partial(by_simdkalman, gaps[None, : ROWS // 10]), 1, 10)
    race("run, no gaps: dynamax", fixed, lambda: jax.block_until_ready(dynamax_record(Y)), 1)
    race(
        "simulate: simdkalman",
        simulate,
        partial(runs_through, lambda Y: by_simdkalman(Y).states.mean, SOME_RUNS),
        1,
        RUNS / SOME_RUNS,
    )
    race("simulate: dynamax", simulate, partial(runs_through, lambda Y: np.asarray(dynamax_runs(Y)), RUNS), 1)
