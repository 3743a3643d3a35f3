"""The bound on the error's second moment, in state-space form. Every input is white with variance 1.

Under Young's inequality a bounded term is such an input too, which counts 1 / tau times. So for fixed shares tau the
bound is linear in the last one, and a join only scales some of the signals. `inflation.py` has Petersen's lemma.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ..numerics.clock import over
from ..numerics.linalg import EPSILON, Array, joined_columns, joint_moment, root, sandwich, symmetric_root
from .bounded import Bounded
from .loop import GREEDY, Joins, Loop
from .state_space import Input, StateSpace, state_space
from .sweeps import costs_to_go

# A term that vanishes keeps e^-28, or 1e-12, of the largest share, so that its factor stays finite.
LEAST_SCORE = -28.0
# With no end to time, a cost-to-go is summed over about this many steps at most.
LONGEST = 1e6


@dataclass(frozen=True)
class VarianceLoop:
    """The first `states` entries of eta are the error that counts, and `start` is eta's moment at k = 0.

    `members[j, c]` is 1 if signal c belongs to term j. `joins` has the terms of the prediction's join, and of the
    correction's. If there are `independent` terms, those are all there are, and Petersen's lemma takes them.
    """

    loop: StateSpace
    start: Array
    states: int
    members: Array
    joins: tuple[slice, ...]
    independent: Bounded | None = None

    def shares(self, scores: Array) -> Array:
        """The shares, from free numbers. They are in proportion to exp(score), and a join's sum to 1."""
        shares = np.empty(scores.shape) if self.independent is None else np.exp(scores)
        for join in (join for join in self.joins if join.stop > join.start):
            own = np.exp(np.maximum(scores[..., join] - scores[..., join].max(axis=-1, keepdims=True), LEAST_SCORE))
            shares[..., join] = own / own.sum(axis=-1, keepdims=True)
        return shares

    def joined(self, shares: Array) -> StateSpace:
        return (
            self.loop.scaled(np.exp(-np.log(shares) @ self.members)) if len(self.members) and self.joins else self.loop
        )

    def totals(self, sizes: Array) -> Array:
        """For each term, the sum of the sizes in its join."""
        totals = np.empty(sizes.shape)
        for join in self.joins:
            totals[..., join] = sizes[..., join].sum(axis=-1, keepdims=True)
        return totals

    def factors(self, shares: Array, ahead: Joins = GREEDY) -> Joins:
        """1 / tau for each join. Rounding may leave a sum of shares above 1, so each is raised by more than that."""
        prediction, correction = ((1 + 4 * shares.shape[-1] * EPSILON) / shares[..., join] for join in self.joins)
        return ahead._replace(prediction=prediction, correction=correction)


# Columns, and for each whether it belongs to each of some terms.
Columns = tuple[Input, Array]


def unit_inputs(
    moment: Array, on_outputs: bool = False, owners: Array | None = None, into: Array | None = None
) -> Columns:
    """Unit noises that have this moment. A root has a zero column for each direction that its moment lacks."""
    half = root(moment) if owners is None else symmetric_root(moment)
    used = half.any(axis=tuple(range(half.ndim - 1)))
    half = half[..., used] if into is None else into @ half[..., used]
    columns = Input(None, half) if on_outputs else Input(half)
    return columns, np.ones((used.sum(), 1)) if owners is None else owners[used]


def _bounded(terms: Bounded) -> Columns:
    """A term that reads eta is a random gain: each column of `into` gets each row that it reads, with its own xi."""
    if terms.reads is None:
        return unit_inputs(terms.size, False, terms.owners, terms.into)
    columns, rows = np.nonzero(terms.owners @ terms.readers.T)
    return Input(terms.into[..., columns], None, terms.reads[..., rows, :], shared=False), terms.owners[columns]


def _curved(terms: Bounded, loop: StateSpace, filters: bool) -> tuple[Input, Array, Array]:
    """A curved sensor's terms as random gains; the term of each; and the signal of this loop that it reads.

    In the filter form they read the prediction, whose parts count with the factors of their own join. So each part
    gets a xi of its own: eta, which stands for signal 0, and every other signal that reaches what a term reads.
    """
    columns, rows = np.nonzero(terms.owners @ terms.readers.T)
    on_eta, on_others = np.split(terms.reads[..., rows, :] @ loop.sampled(filters), [loop.size], axis=-1)
    pairs, others = np.nonzero(on_others.any(axis=tuple(range(on_others.ndim - 2))))
    signals = joined_columns([np.eye(loop.width), loop.reads.mT])[..., loop.size + others]
    reads = joined_columns([(on_eta @ np.eye(loop.size, loop.width)).mT, on_others[..., None, pairs, others] * signals])
    columns, sources = np.r_[columns, columns[pairs]], np.r_[0 * rows, loop.size + others]
    return Input(None, terms.into[..., columns], reads.mT, shared=False, on_nu=True), terms.owners[columns], sources


def white_inputs(loop: Loop) -> tuple[Input, Input]:
    """n, and m. If they are correlated, the second has both."""
    Q, outputs = loop.plant.Q, loop.outputs
    if outputs.cross is None:
        return unit_inputs(Q)[0], unit_inputs(outputs.inside, True)[0]
    both = cast(Array, unit_inputs(joint_moment(Q, outputs.cross, outputs.inside))[0].into)
    return Input(Q[..., :0]), Input(both[..., : Q.shape[-1], :], both[..., Q.shape[-1] :, :])


def variance_loop(loop: Loop, steps: int, start: Array, states: int, periodic: bool) -> VarianceLoop:
    """A window of so many steps, with its terms joined as `Loop.in_gain` joins them."""
    outputs, size, filters = loop.outputs, start.shape[-1], loop.filter
    drifts, errors = sum(term.count for term in loop.plant.bounded), outputs.errors
    # In the filter form the prediction's join has A e as its first term. Else it is the last term of the correction's.
    first = drifts + filters if drifts else 0
    linked, curved = outputs.counts
    others = linked + curved + bool(drifts and not filters)
    terms = np.eye(first + 1 + others)
    main, none, found = terms[first], 0 * terms[first], []

    done = int(filters)
    for columns, owners in map(_bounded, loop.plant.bounded):
        found.append((columns, owners @ terms[done : done + owners.shape[1]] + (main if filters else terms[-1])))
        done += owners.shape[1]
    n, m = white_inputs(loop)
    found += [(n, main if filters else none), (m, main if errors or outputs.cross is not None else none)]
    if outputs.apart is not None:
        found.append((unit_inputs(outputs.apart, True)[0], none))
    if errors:
        columns, owners = unit_inputs(errors.size, True, errors.owners)
        found.append((columns, owners @ terms[first + 1 : first + 1 + linked]))

    found.sort(key=lambda each: each[0].reads is not None)
    carried = np.tile(main + terms[0] * bool(drifts and filters), (size, 1))
    members = np.vstack([carried, *(np.broadcast_to(own, (each.width, len(terms))) for each, own in found)]).T
    matrices = state_space(loop, steps, inputs := [each for each, _ in found], periodic)
    if outputs.curved:
        columns, owners, sources = _curved(outputs.curved, matrices, filters)
        own = terms[first + 1 + linked :][:curved].T @ owners.T + terms[:, :first] @ members[:first, sources]
        members, matrices = np.hstack([members, own]), state_space(loop, steps, [*inputs, columns], periodic)
    members = members if others else members[:first]
    return VarianceLoop(matrices, start, states, members, (slice(0, first), slice(first, len(members))))


def independent_loop(loop: Loop, steps: int, start: Array, states: int, periodic: bool) -> VarianceLoop:
    """The same for a loop with white noises, and one set of bounded terms, which Petersen's lemma takes."""
    (terms,) = loop.plant.bounded
    inputs = [unit_inputs(loop.plant.Q)[0], unit_inputs(loop.outputs.white, True)[0], Input(terms.into)]
    matrices, owners = state_space(loop, steps, inputs, periodic), terms.owners
    members = np.pad(owners.T, ((0, 0), (matrices.width - len(owners), 0)))
    return VarianceLoop(matrices, start, states, members, (), terms.mapped(lambda stack: over(stack, 0, steps)))


def looking_ahead(loop: Loop, gains: Array, states: int, periodic: bool) -> Joins | None:
    """Joins that weigh their terms by the cost-to-go of the mean loop. None if that is not finite.

    The plain trace sees one step. It lets a join inflate a slow mode, whose cost comes over hundreds of steps.
    """
    steps, size, _ = gains.shape
    mean = state_space(loop.mapped(np.nan_to_num), steps, [], periodic).in_the_mean()
    mean = mean.scaled(np.full(size, (1 - 1 / LONGEST) ** (2 / steps))) if periodic else mean
    # Past states cost nothing of themselves, but a metric must be definite.
    stage = np.diag(np.where(np.arange(size) < states, 1.0, 1e-6))
    if (weights := costs_to_go(mean.closed(gains), np.broadcast_to(stage, mean.open.shape))) is None:
        return None
    predicted = sandwich((np.eye(size) - gains @ loop.mean_output()).mT, weights) if loop.filter else weights
    return Joins(predicted=predicted, following=weights)
