"""The bound of docs/bound.md: add the white terms exactly, and join the rest with the best weights.

`TermMethod` is the recipe. `Tight` keeps one matrix for the network and `Local` one per node; they
differ only in how they store a moment and in how the coupling moves it.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..gains.joined import Joined
from ..gains.quadratic import Quadratic, Step
from ..numerics.blocks import enlarge
from ..numerics.linalg import Array, diagonal, entrywise, inner, join, join_weights, times, weighted_sum
from ..numerics.rounding import Rounding, rounded_sandwich
from ..system.chain import ChainTerms
from ..system.problem import Problem
from .base import READS_DATA, Method, Move, Sample, masked
from .clipping import Clipping, forecast, matters
from .observer import Observer, shifted


@dataclass
class Forcing:
    """What is added to the state in one step: white noise, and terms of unknown correlation."""

    noise: Array
    errors: list[Array]


@dataclass
class Spread:
    """The state's moments: its noise-free trajectory, a bound on the deviation from it, and E[s s']."""

    nominal: Array
    deviation: Array
    second: Array
    forcing: Forcing | None = None


class TermMethod(Method):
    """With `floor`, uncertain parameters take one admissible value and noises their lower bounds."""

    def __init__(self, problem: Problem, online: bool = False, floor: bool = False) -> None:
        super().__init__(problem, online)
        system = self.system
        self.links, self.lags, self.floor = system.links, system.links.lags, floor
        self.rounding = Rounding.DOWN if floor else Rounding.UP
        self.effects = [effect for effect in system.effects if not (floor and effect.uncertain)]
        self.white_plant = not system.f and all(effect.white for effect in self.effects)
        uses_point = any(f.spread is None or f.linearized for f, _ in system.f.groups)
        unknown = not self.links.white or not all(effect.white for effect in self.effects)
        self.reads_data = online and (uses_point or unknown)
        self.needs_power = self.links.needs_power(decoding=self.reads_data)
        self._spreads: dict[int, Spread] = {}
        self.covers_clipping = False
        self.start_share = 1.0

    def unrounded(self) -> "TermMethod":
        method = copy(self)
        method.rounding, method._spreads = Rounding.NEAREST, {}
        return method

    def _state_moments(self, k: int) -> tuple[Array, Array]:
        spread = self.spread(k)
        return self.links.stack.split(spread.nominal), self._node_blocks(spread.deviation)

    @property
    def clipping(self) -> Clipping | None:
        """The forecast owes nothing to the gains, so the system keeps it."""
        if self.floor or not self.links.encodes:
            return None
        if self.name not in self.system.forecasts:
            with np.errstate(all="ignore"):
                self.system.forecasts[self.name] = forecast(self.system, self._state_moments)
        return self.system.forecasts[self.name]

    def covering_clipping(self, gains: Array, bounds: Array) -> "TermMethod | None":
        clipping = self.clipping
        if clipping is None or clipping.harmless or self.covers_clipping:
            return None

        def parts(k: int) -> Array:
            return self._unknown_errors(np.stack([clipping.linear[k], clipping.residual[k]]))

        def loops(k: int) -> tuple[Array, Array]:
            sampled = k + self.system.filter
            usable = self.links.scheduled(sampled)
            A, H = shifted(self._own_transition(k), self.lags), self._mean_output(sampled)
            gain = gains[k] if usable is None else gains[k] * self._by_output(usable)[..., None, :]
            return A - gain @ (H @ A if self.system.filter else H), gain

        with np.errstate(all="ignore"):
            if not matters(parts, loops, diagonal(bounds)):
                return None
        method = copy(self)
        method.covers_clipping = True
        return method

    @property
    def keeps_history(self) -> bool:
        return False

    # How a moment is stored. "Plant blocks" are [..., node, n, n], on the current plant states.

    def _first(self, true_state: bool) -> Array:
        """P0 if `true_state`, else the starting bound; on the current state."""
        raise NotImplementedError

    def _outer(self, vector: Array) -> Array:
        raise NotImplementedError

    def _node_blocks(self, moment: Array) -> Array:
        raise NotImplementedError

    def _plant_blocks(self, moment: Array) -> Array:
        raise NotImplementedError

    def _white(self, k: int, blocks: Array | None) -> Array:
        """The process noise, plus white plant blocks."""
        raise NotImplementedError

    def _error(self, blocks: Array) -> Array:
        """Plant blocks of unknown correlation, as one term."""
        raise NotImplementedError

    def _effect_errors(self, k: int, second: Array) -> list[Array]:
        raise NotImplementedError

    def _carried(self, k: int, A: Array, spread: Spread) -> list[Array]:
        """Terms that sum to the state's next deviation, but for the white noise and the remainder of f."""
        return [self._moved(A, spread.deviation), *self._forced(k).errors]

    def _linear(self, k: int, moment: Array, slopes: Array | None) -> tuple[Array, list[Array]]:
        """The transition of the current state, and any terms that it leaves out."""
        raise NotImplementedError

    def _outputs(self, k: int, terms: ChainTerms, usable: Array | None) -> tuple[Array, ...]:
        """H, the noise inside, the errors, the noise apart, and which outputs each error owns."""
        raise NotImplementedError

    def _own_transition(self, k: int) -> Array:
        raise NotImplementedError

    def _mean_output(self, k: int) -> Array:
        raise NotImplementedError

    def _by_output(self, values: Array) -> Array:
        """A vector over the network's outputs, laid out as the columns of a gain."""
        raise NotImplementedError

    def _unknown_errors(self, sizes: Array) -> Array:
        """The moment of errors on the outputs, from their root mean squares [..., node, output]."""
        raise NotImplementedError

    # The recipe.

    def _moved(self, A: Array, moment: Array) -> Array:
        return rounded_sandwich(A, moment, self.rounding)

    def _stacked(self, moment: Array) -> Array:
        return np.tile(moment, (self.lags + 1, self.lags + 1))

    def _pad(self, moment: Array) -> Array:
        return enlarge(moment, len(self.structure.mask))

    def start(self) -> Array:
        return self.start_share * self._stacked(self._first(true_state=False))

    def _forcing(self, k: int, second: Array | None) -> Forcing:
        if second is None or not self.effects:
            return Forcing(self._pad(self._white(k, None)), [])
        blocks = self._plant_blocks(second)
        white = [effect.moment(k, blocks) for effect in self.effects if effect.white]
        noise = self._white(k, sum(white[1:], white[0]) if white else None)
        return Forcing(self._pad(noise), [self._pad(term) for term in self._effect_errors(k, second)])

    def _transition(self, k: int, moment: Array, point: Array | None) -> tuple[Array, list[Array]]:
        """How a deviation from `point` with this moment moves: a matrix, and terms of unknown correlation."""
        system, slopes, errors = self.system, None, []
        if system.f:
            assert point is not None
            at_point = system.plant_states(point[..., : system.states.total])
            slopes, remainders = system.f.linearize(k, at_point, self._plant_blocks(moment), self.reads_data)
            errors = [self._error(remainders)] if remainders.any() else []
        A, left_out = self._linear(k, moment, slopes)
        return shifted(A, self.lags), [self._pad(term) for term in errors + left_out]

    def _spread_of(self, nominal: Array, deviation: Array) -> Spread:
        parts = [self._outer(nominal), deviation]
        return Spread(nominal, deviation, parts[0] + parts[1] if self.white_plant else join(parts))

    def _forced(self, k: int) -> Forcing:
        spread = self.spread(k)
        if spread.forcing is None:
            spread.forcing = self._forcing(k, spread.second)
        return spread.forcing

    def spread(self, k: int) -> Spread:
        """The true state's moments at step k. They owe nothing to the gains, so they are kept."""
        known = self._spreads
        if k in known:
            return known[k]
        walker = Observer(self.system, self.system.x0)
        if not known or k < next(iter(known)):
            known.clear()
            nominal, deviation = walker.estimate, self._stacked(self._first(true_state=True))
            if not (self.white_plant or self.system.f or self.system.driven):
                # Measured from zero, which is then a trajectory too, the state needs no join with its mean.
                nominal, deviation = 0 * nominal, deviation + self._outer(nominal)
            known[0] = self._spread_of(nominal, deviation)
        for j in range(next(reversed(known)), k):
            last, forcing = known[j], self._forced(j)
            A, errors = self._transition(j, last.deviation, last.nominal)
            deviation = join([*self._carried(j, A, last), *errors]) + forcing.noise
            walker.k, walker.estimate = j, last.nominal
            known[j + 1] = self._spread_of(walker.predict(), deviation)
            if not self.keeps_history:
                known.pop(j - 1, None)
        return known[k]

    def _second(self, k: int, estimate: Array | None, bound: Array) -> Array:
        """A bound on E[s s']: offline from the state's own recursion, online from the estimate."""
        return self.spread(k).second if estimate is None else join([self._outer(estimate), bound])

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        estimate = point = None if sample is None else sample.estimate
        if estimate is not None:
            forcing = self._forcing(k, self._second(k, estimate, bound) if self.effects else None)
        else:
            point = self.spread(k).nominal if self.system.f else None
            forcing = self._forced(k) if self.effects else self._forcing(k, None)
        A, errors = self._transition(k, bound, point)
        errors += forcing.errors
        if not self.system.filter:
            terms = self._link_terms(k, bound, estimate, sample)
            step = self._step(k, bound, terms, usable, A, join(errors) if errors else None, forcing.noise)
            return Move(step, terms.centre)
        parts = [self._moved(A, bound), *errors]
        if errors:
            # Each term is sized by its trace now and one step on: the plain trace undervalues what grows.
            ahead = np.eye(A.shape[-1]) + times(A.mT, A)
            weights = join_weights(np.stack(np.broadcast_arrays(*(inner(ahead, part) for part in parts)), axis=-1))
            predicted = weighted_sum(weights, parts) + forcing.noise
            A = A if weights.ndim > 1 else np.sqrt(weights[0]) * A
        else:
            predicted = parts[0] + forcing.noise
        terms = self._link_terms(k + 1, predicted, None if sample is None else sample.prediction, sample)
        return Move(self._step(k + 1, predicted, terms, usable), terms.centre, A)

    def _link_terms(self, k: int, bound: Array, estimate: Array | None, sample: Sample | None) -> ChainTerms:
        second = self._node_blocks(self._second(k, estimate, bound)) if self.needs_power else None
        terms = self.links.terms(k, second, None if sample is None else (sample.received, sample.previous), self.floor)
        if not self.covers_clipping:
            return terms
        assert self.clipping is not None
        # The clipped part may be correlated with every noise that came before it.
        clipped = entrywise(self.clipping.size[k - self.system.filter])
        inside = terms.inside if terms.apart is None else terms.inside + terms.apart
        return ChainTerms(inside, clipped if terms.error is None else join([terms.error, clipped]), None, terms.centre)

    def _step(
        self,
        k: int,
        P: Array,
        terms: ChainTerms,
        usable: Array | None,
        T: Array | None = None,
        drift: Array | None = None,
        Q: Array | None = None,
    ) -> Step:
        H, inside, errors, apart, owners = self._outputs(k, terms, usable)
        if terms.error is not None:
            return Joined(Quadratic(P, H, inside, T, rounding=self.rounding), errors, owners, apart, drift, Q)
        if drift is not None:
            return Joined(
                Quadratic(P, H, None, T, rounding=self.rounding), errors, owners[:, :0], inside + apart, drift, Q
            )
        return Quadratic(P, H, inside if terms.apart is None else inside + apart, T, Q, self.rounding)

    @staticmethod
    def _masked(H: Array, usable: Array | None, *moments: Array | None) -> tuple[Array, ...]:
        none = np.zeros((H.shape[-2], H.shape[-2]))
        return masked(H, usable, *(none if moment is None else moment for moment in moments))

    def _is_exact(self) -> bool:
        certain = self.white_plant and not any(effect.uncertain for effect in self.effects)
        return certain and all(chain.exact for chain in self.links.chains) and not self.system.has_bound0

    def link_assumptions(self) -> list[str]:
        texts = self.links.assumptions(self.covers_clipping)
        return texts if self.clipping is None else [*texts, self.clipping.assumption(self.covers_clipping)]

    def promise(self) -> tuple[str, list[str]]:
        about_f, covered = self.system.f.assumptions(self.reads_data)
        assumptions = [*self.link_assumptions(), *about_f]
        if self.reads_data:
            return "conditional", [READS_DATA, *assumptions]
        if not covered:
            return "conditional", [*assumptions, "The estimate stays near the noise-free trajectory."]
        if self.covers_clipping:
            return "conditional", assumptions
        return "exact" if self._is_exact() else "guaranteed", assumptions
