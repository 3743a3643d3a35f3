"""method="tight": one bound on the whole network's error."""

import numpy as np

from ...gains.schedule import Schedule
from ...lowering.network_algebra import NetworkAlgebra
from ...lowering.plant import PlantBound
from ...numerics.linalg import Array
from .method import TermMethod


class Tight(TermMethod):
    name = "tight"
    algebra_type = NetworkAlgebra
    algebra: NetworkAlgebra
    _kept: tuple[PlantBound, Schedule] | None = None

    def _starting_bound(self) -> Array:
        return self.system.initial_error() if self.floor else self.system.starting_bound()

    def schedule(self, first: int, count: int) -> Schedule | None:
        """With white terms alone, every step's noises are known in advance."""
        system, plant = self.system, self.plant
        if self.joins or self.alternative is not None or self.floor or self.averages_losses:
            return None
        if (
            self._clipped(first) is not None
            or system.correlation is not None
            or system.gain_noise
            or self.softness is not None
        ):
            return None
        # A search asks for a short horizon's steps again and again.
        if not (plant.keep_history and (first, count) == (0, system.horizon)):
            return self._schedule(first, count)
        if self._kept is None or self._kept[0] is not plant:
            self._kept = plant, self._schedule(first, count)
        return self._kept[1]

    def _schedule(self, first: int, count: int) -> Schedule:
        system, plant = self.system, self.plant
        steps = first + np.arange(count)
        times = system.form.sampled(steps)
        noises, seconds = [], []
        if plant.reads_state or self.needs_power:
            for k, time in zip(steps.tolist(), times.tolist(), strict=True):
                noises.append(plant.offline_forcing(k).noise)
                seconds.append(plant.state(time).second)
        X = self.algebra.stack_blocks(np.array(seconds)) if self.needs_power else None
        outputs = self.algebra.outputs(times, self.links.moments(times, X)).masked(self.links.scheduled(times))
        V = outputs.inside if outputs.apart is None else outputs.inside + outputs.apart
        Q = np.array(noises) if noises else self.algebra.white(steps, None)
        stacks = (self.algebra.transition(steps), Q, outputs.H, V)
        A, Q, H, V = (np.broadcast_to(stack, (count, *stack.shape[-2:])) for stack in stacks)
        return Schedule(A, Q, H, V, system.form.predicts_first)
