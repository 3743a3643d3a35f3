"""What a network's loop depends on."""

from typing import NamedTuple

from .plant import PlantBound
from .view import View


class Traits(NamedTuple):
    # Some term has an unknown correlation with the error.
    joins: bool
    # Each step is a Kalman filter's, with noises that are known in advance.
    scheduled: bool
    # The bound rests on the true state's moments; for a link's error, if it `needs_power`.
    needs_state: bool
    needs_power: bool
    # An f with no global bound is linearised along the state's trajectory.
    needs_trajectory: bool
    # Some noise or term is sized by those moments, or by that trajectory.
    reads_moments: bool
    # A run-time input leaves them unknown.
    state_unknown: bool
    # The steps read the estimate or the sample.
    reads_data: bool
    # Time does not end, and a step depends only on its place in the period, once the state's moments are given.
    repeats: bool

    @classmethod
    def of(cls, plant: PlantBound, view: View) -> "Traits":
        system, links, f = plant.system, plant.system.links, plant.system.f
        trajectory = f is not None and not all(each.bounded for each, _ in f.groups)
        needs_state = any([plant.reads_state, links.uses_power, links.encodes])
        unknown = system.inputs.count > 0 and (trajectory or not system.inputs.bounded)
        data_helps = [not links.white, plant.uncertain_gains, f is not None and f.reads_point, unknown and needs_state]
        reads_data = view.online and any(data_helps)
        needs_power = links.needs_power(decoding=reads_data)
        joins, averages = not (plant.white and links.white) or view.clipping, links.loses and not view.arrivals_known
        return cls(
            joins=joins,
            scheduled=not any([joins, averages, system.correlation, system.gain_noise, view.floor, view.by_node]),
            needs_state=needs_state,
            needs_power=needs_power,
            needs_trajectory=trajectory,
            reads_moments=any([plant.reads_state, needs_power, trajectory]),
            state_unknown=unknown,
            reads_data=reads_data,
            repeats=system.clock.infinite and not links.own_errors,
        )

    @property
    def time_invariant(self) -> bool:
        return self.repeats and not self.needs_state
