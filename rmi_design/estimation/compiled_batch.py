"""Online gains for a batch of runs, through the compiled kernel."""

from contextlib import suppress
from typing import cast

import numpy as np

from ..bounds.base import QuadraticMethod
from ..gains.quadratic import ROUNDS
from ..kernels.loading import Kernel, Unavailable
from ..lowering.view import UNIFORM, Sample
from ..numerics.linalg import HUGE, Array, diagonal
from .tracker import Tracker, unless_huge

# About what the kernel saves on one step of one run, in seconds.
RUN_STEP_SAVING = 2e-6
# In place of the number of rounds, this has the kernel take the gains as they are.
GIVEN = -1
_JOINED_RUNS = Kernel("joined_runs", "joined_runs")


def batch_kernel_applies(method: QuadraticMethod) -> bool:
    """It takes the filter form with per-output errors, uncertain numbers in A, and one free entry per row of K."""
    system = method.system
    if not (method.joins and method.reads_data and method.structure.scalar and system.form.predicts_first):
        return False
    links = system.links
    plant = not (system.nonlinear or system.state_gains) and all(term.scalar for term in system.uncertain_gains)
    sample = links.count == system.outputs.total and not any(
        [links.white, links.loses, links.encodes, links.has_schedule]
    )
    independent = system.sensor.independent and not (system.gain_noise or method.lowering.traits.needs_power)
    return plant and sample and independent and system.stack.total <= 16


class BatchTracker(Tracker):
    """`bound` is [run, row, column] as ever, with the runs innermost."""

    def __init__(self, method: QuadraticMethod, gains: Array | None, runs: int, bounded: bool, typical: bool) -> None:
        super().__init__(method, gains, runs, bounded, typical)
        mask = method.structure.mask
        self._reads = np.where(mask.any(axis=1), mask.argmax(axis=1), -1)
        self._bounds, self._gain = np.repeat(self.bound[..., None], runs, axis=-1), np.zeros((*mask.shape, runs))
        self.bound = np.moveaxis(self._bounds, -1, 0)
        if self.guide is not None:
            self._moments = self._bounds.copy()
            self.guide.moment = np.moveaxis(self._moments, -1, 0)

    def step(self, received: Array, u: Array | None = None) -> tuple[Array, Array]:
        with suppress(Unavailable):
            if not self.overflowed:
                return self._compiled_step(received, u)
        return super().step(received, u)

    def _compiled_step(self, received: Array, u: Array | None) -> tuple[Array, Array]:
        method, observer, k = self.method, self.observer, self.observer.k
        system, algebra = method.system, method.lowering.algebra
        moves = np.array([algebra.transition(k), *algebra.directions(k, system.uncertain_gains)])
        outputs, centre = method.lowering.outputs(
            k, None, Sample(observer.estimate, observer.estimate, received, self.previous)
        )
        inside, apart = (
            np.zeros(len(outputs.H)) if M is None else np.array(diagonal(M)) for M in (outputs.inside, outputs.apart)
        )
        errors = np.array(np.broadcast_to(diagonal(cast(Array, outputs.error_moment)), received.shape).T, order="C")
        Q, H = np.array(algebra.white(k)), np.array(outputs.H)
        estimates = np.ascontiguousarray(observer.estimate.T)
        plant, none = (moves, Q, H, inside, apart, self._reads), np.zeros(errors.shape)
        if self.guide is None:
            _JOINED_RUNS(*plant, ROUNDS, estimates, errors, none, self._bounds, self._gain)
        else:
            _JOINED_RUNS(*plant, 0, estimates, none, UNIFORM * errors, self._moments, self._gain)
            _JOINED_RUNS(*plant, GIVEN, estimates, errors, none, self._bounds, self._gain)
        if not self._bounds.max() < HUGE:
            # The kernel works in place, so the gains of a run that overflowed have to start afresh.
            self.state = unless_huge(self.bound, method.start())
            self.give_up_bound()
        self.previous, gain = received, np.moveaxis(self._gain, -1, 0)
        return gain, observer.correct(observer.predict(u), gain, received if centre is None else centre, None)
