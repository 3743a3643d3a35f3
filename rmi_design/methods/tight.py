"""method="tight": one bound on the whole network's error."""

from functools import cached_property

import numpy as np

from ..gains.riccati import Schedule
from ..numerics.blocks import Grid, enlarge
from ..numerics.linalg import Array, diagonal, entrywise, join, outer, positive_part, symmetric
from ..system.chain import ChainTerms
from ..system.coupling import join_nodes
from ..values.series import at, over
from .observer import shifted
from .terms import Spread, TermMethod


class Tight(TermMethod):
    name = "tight"

    @property
    def keeps_history(self) -> bool:
        """Searches pass over the horizon many times; past this length, memory matters more."""
        return self.system.horizon <= 128

    @cached_property
    def _stack_grid(self) -> Grid:
        return Grid(self.links.stack, self.links.stack)

    @cached_property
    def _owners(self) -> Array:
        return (self.system.outputs.owner[:, None] == self.links.senders).astype(float)

    def _first(self, true_state: bool) -> Array:
        if true_state:
            return self.system.P0.dense[0]
        return self.system.initial_error() if self.floor else self.system.starting_bound()

    def _outer(self, vector: Array) -> Array:
        return outer(vector)

    def _node_blocks(self, moment: Array) -> Array:
        return self._stack_grid.blocks(moment)

    def _plant_part(self, moment: Array) -> Array:
        plant = self.system.plant
        if self.system.states.width == self.system.n:
            return moment[..., : len(plant), : len(plant)]
        return moment[..., plant[:, None], plant]

    def _plant_blocks(self, moment: Array) -> Array:
        return self.system.plant_square.blocks(self._plant_part(moment))

    def _embed(self, blocks: Array) -> Array:
        return self.system.square.dense(enlarge(blocks, self.system.states.width))

    def _white(self, k: int, blocks: Array | None) -> Array:
        noise = at(self.system.process.dense, k)
        return noise if blocks is None else noise + self._embed(blocks)

    def _error(self, blocks: Array) -> Array:
        return self._embed(join_nodes(blocks))

    def _directions(self, k: int) -> list[Array]:
        return [self.system.on_plant(E) for effect in self.effects if not effect.white for E in effect.directions(k)]

    def _effect_errors(self, k: int, second: Array) -> list[Array]:
        return [self._moved(E, self.current(second)) for E in self._directions(k)]

    def _carried(self, k: int, A: Array, spread: Spread) -> list[Array]:
        """Here the cross term of A d and delta E d is known up to its sign, so its matrix absolute value
        covers it. Joining would charge for full correlation, and make a stable plant look unstable."""
        directions, moment = [self._pad(E) for E in self._directions(k)], spread.deviation
        if not directions:
            return [self._moved(A, moment)]
        total = self._moved(A, moment) + join([self._moved(E, moment) for E in directions])
        # The plain absolute value has the least trace, but its rounding would swamp states of a far smaller scale.
        like = total if diagonal(total).max() > 1e8 * diagonal(total).min() else None
        for E in directions:
            cross = 2 * symmetric(A @ moment @ E.T)
            total = total + 2 * positive_part(cross, like) - cross
        return [total, *(outer(E @ spread.nominal) for E in directions if spread.nominal.any())]

    def _linear(self, k: int, moment: Array, slopes: Array | None) -> tuple[Array, list[Array]]:
        A = at(self.system.transition, k)
        return A if slopes is None or not slopes.any() else A + self._embed(slopes), []

    def _own_transition(self, k: int) -> Array:
        return at(self.system.transition, k)

    def _mean_output(self, k: int) -> Array:
        return at(self.links.H.dense, k)

    def _by_output(self, values: Array) -> Array:
        return values

    def _unknown_errors(self, sizes: Array) -> Array:
        return entrywise(self.system.outputs.flatten(sizes))

    def _dense_terms(self, k: int | Array, terms: ChainTerms, usable: Array | None) -> tuple[Array, ...]:
        square, sensor = self.links.square, self.system.sensor
        inside = square.dense(terms.inside)
        if sensor.source is not None:
            inside = inside + at(sensor.dense, k) - at(sensor.moment.dense, k)
        errors, apart = (None if blocks is None else square.dense(blocks) for blocks in (terms.error, terms.apart))
        return self._masked(at(self.links.H.dense, k), usable, inside, errors, apart)

    def _outputs(self, k: int, terms: ChainTerms, usable: Array | None) -> tuple[Array, ...]:
        return *self._dense_terms(k, terms, usable), self._owners

    def schedule(self, first: int, count: int) -> Schedule | None:
        system = self.system
        if not (self.white_plant and self.links.white) or self.floor or self.covers_clipping:
            return None
        steps, seconds, noises = range(first, first + count), [], []
        for k in steps if self.effects or self.needs_power else ():
            noises.append(self._forced(k).noise)
            seconds.append(self.spread(k + system.filter).second)
        times = np.array(steps) + system.filter
        terms = self.links.terms(times, self._node_blocks(np.array(seconds)) if self.needs_power else None)
        H, inside, _, apart = self._dense_terms(times, terms, self.links.scheduled(times))
        H, V = (np.broadcast_to(stack, (count, *stack.shape[-2:])) for stack in (H, inside + apart))
        Q = np.array(noises) if noises else self._pad(over(system.process.dense, first, count))
        return Schedule(shifted(over(system.transition, first, count), self.lags), Q, H, V, system.filter)
