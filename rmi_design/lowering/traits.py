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
    # An f or h with no global bound is linearised along the state's trajectory.
    needs_trajectory: bool
    # Some noise or term is sized by those moments, or by that trajectory.
    reads_moments: bool
    # A run-time input leaves them unknown.
    state_unknown: bool
    # The steps read the estimate or the sample.
    reads_data: bool
    # They read nothing but the inputs, in which the plant's matrices are then those of a Kalman filter.
    reads_inputs_alone: bool
    # Time does not end, and a step depends only on its place in the period, once the state's moments are given.
    repeats: bool

    @classmethod
    def of(cls, plant: PlantBound, view: View) -> "Traits":
        system, links = plant.system, plant.system.links
        functions = [f for term in system.nonlinear for f in term.functions]
        trajectory, steered = not all(f.bounded for f in functions), system.f is not None and system.f.inputs_read.any()
        needs_state = any([plant.reads_state, links.uses_power, links.encodes])
        unknown = system.inputs.count > 0 and any([trajectory, steered, not system.inputs.bounded])
        data_helps = [not links.white, plant.uncertain_gains, unknown and needs_state]
        reads_data = view.online and any([*data_helps, *(f.reads_point or f.extended for f in functions)])
        needs_power = links.needs_power(decoding=reads_data)
        joins = any([not plant.white, not links.white, system.h, view.clipping])
        averages = links.loses and not view.arrivals_known
        return cls(
            joins=joins,
            scheduled=not any([joins, averages, system.correlation, system.gain_noise, view.floor, view.by_node]),
            needs_state=needs_state,
            needs_power=needs_power,
            needs_trajectory=trajectory,
            reads_moments=any([plant.reads_state, needs_power, trajectory]),
            state_unknown=unknown,
            reads_data=reads_data,
            reads_inputs_alone=all([reads_data, links.white, not needs_state, *(f.scheduled for f in functions)]),
            repeats=system.clock.infinite and not links.own_errors,
        )

    @property
    def time_invariant(self) -> bool:
        return self.repeats and not self.needs_state
