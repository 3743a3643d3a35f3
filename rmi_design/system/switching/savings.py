"""What a dynamic trigger can have saved under Switching, where a link has one eta for all the modes.

In mode i a step takes eta to at most memory_i eta + threshold_i(k). So the most that it can be in mode j is

    saved_j(k+1) = max over the modes i that can lead to j of  memory_i saved_i(k) + threshold_i(k).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...effects.base import ChannelEffect
from ...effects.link.trigger import EventTrigger
from ...numerics.linalg import Array
from ..system import System

# With no end to time the recursion falls from above, so it may stop anywhere. A memory of 0.99 leaves 2e-9 by then.
MOST_STEPS = 2000


def inheriting(effect: ChannelEffect) -> ChannelEffect:
    return effect._inheriting() if isinstance(effect, EventTrigger) else effect


def _dynamic_triggers(system: System) -> Iterator[tuple[EventTrigger, Array]]:
    """Each with the links that have it."""
    links = system.links
    for chain in links.chains:
        for effect in chain.effects:
            if isinstance(effect, EventTrigger) and effect.theta is not None:
                yield effect, links.link_of[links.positions(chain)[:, 0]]


def most_saved(modes: Sequence[System], leads: Array, possible: Array) -> Array:
    """[k, mode, link].

    `leads[i, j]` says that mode j can follow mode i, and `possible[k, i]` that the chain can be in mode i at step k.
    """
    triggers = [(mode, *each) for mode, system in enumerate(modes) for each in _dynamic_triggers(system)]
    steps, infinite = len(possible), modes[0].clock.infinite
    shape = (len(modes), modes[0].links.count)
    memory, dynamic, thresholds = np.zeros(shape), np.zeros(shape, dtype=bool), np.zeros((steps, *shape))
    for mode, trigger, links in triggers:
        own = np.array([trigger.level(k) for k in range(steps)])[:, None]
        dynamic[mode, links] = True
        memory[mode, links] = np.maximum(memory[mode, links], trigger.memory)
        thresholds[:, mode, links] = np.maximum(thresholds[:, mode, links], own)
    saved = np.zeros(thresholds.shape)
    if infinite:
        saved[0] = (thresholds / (1 - memory)).max(axis=(0, 1))
    # A mode with no dynamic trigger leaves eta as it is.
    memory[~dynamic] = 1.0
    for j in range(max(MOST_STEPS, 2 * steps) if infinite else steps - 1):
        k = j % steps
        after = (memory * saved[k] + thresholds[k]) * possible[k, :, None]
        saved[(k + 1) % steps] = (leads[:, :, None] * after[:, None]).max(axis=0)
    return saved


def share_savings(system: System, saved: Array) -> None:
    """Let the system's triggers allow for `saved[k, link]`."""
    for trigger, links in _dynamic_triggers(system):
        trigger._inherit(saved[:, links].max(axis=1))
