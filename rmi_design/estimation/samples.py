"""What comes with the samples of a sensor network, a switching network or a feedthrough, as the tracker wants it."""

from typing import Any

import numpy as np

from ..errors import ProblemError
from ..numerics.linalg import Array
from ..system.system import System
from .records import numeric_rows

FIRST_MODE = (
    "The mode at the start is taken to be the likeliest; give it as one more entry at the head of modes, or to step() "
    "through reset(mode=)."
)


def with_differences(system: System, samples: Array, heard: Any, one_row: bool) -> Array:
    """A sensor network's further outputs read zero, or NaN where the message was lost."""
    if system.shared_target is None:
        if heard is not None:
            raise ProblemError("heard: only the nodes of a SensorNetwork send each other messages")
        return samples
    edges, size = len(system.shared_target.network.edges), system.shared_target.central.states.total
    arrived = np.ones((len(samples), edges)) if heard is None else numeric_rows(heard, edges, "heard", one_row)
    if len(arrived) != len(samples) or not np.isin(arrived, (0, 1)).all():
        raise ProblemError(f"heard: expected True or False for each of the {edges} edges, at each step")
    if system.shared_target.network.exchange == "both" and not arrived.all():
        raise ProblemError('heard: with exchange="both" the bound cannot follow a lost message')
    return np.hstack([samples, np.repeat(np.where(arrived, 0.0, np.nan), size, axis=1)])


def checked_modes(system: System, given: Any, name: str) -> Array | None:
    count = len(system.each_mode)
    if system.switched is None:
        if given is not None:
            raise ProblemError(f"{name}: only a Switching network has modes")
        return None
    if given is None:
        raise ProblemError(f"the network switches between {count} modes, and the estimator must be told them as {name}")
    modes = numeric_rows(np.ravel(given), 1, name, False)[:, 0]
    if not (known := np.isin(modes, np.arange(count))).all():
        raise ProblemError(f"{name}: expected a mode from 0 to {count - 1}, found {modes[np.argmin(known)]:g}")
    return modes.astype(int)


def pairs_of(system: System, modes: Array, steps: int, current: int | None) -> Array:
    """[step]: the mode of the move and that of the sample. `current` is the mode at the estimate's time, if needed."""
    filters = system.form.predicts_first
    if len(modes) not in (steps, steps + filters):
        raise ProblemError(f"modes: expected one for each of the {steps} samples, found {len(modes)}")
    if filters and len(modes) == steps and current is not None:
        modes = np.concatenate([[current], modes])
    pairs = np.column_stack([modes[:-1], modes[1:]] if filters else [modes, modes])
    for moves, sampled in np.unique(pairs, axis=0).tolist():
        system.switched.pair(moves, sampled)
    return pairs


def certain_first_mode(system: System) -> int | None:
    start = None if system.switched is None else system.switched.given.start
    return int(np.argmax(start)) if start is not None and np.max(start) == 1 else None


def acting_and_shown(inputs: Array | None, steps: int) -> Array | None:
    """[step]: the input that acts in it, and the one that its sample shows. They differ if there is one more row."""
    return None if inputs is None else np.stack([inputs[:steps], inputs[len(inputs) - steps :]], axis=1)
