"""The tight bound's steps as one loop, for the optimiser.

The signals are the error e, the plant's terms r_j, the white noises n, m and m', and the links' errors d_i; see
`TermMethod`. Each is a root of its moment times white noise. A remainder of f is sized by the error itself, so it is a
random gain on that.
"""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import NamedTuple, cast

import numpy as np

from ...loop.modes import Modes
from ...loop.state_space import StateSpace, side_by_side
from ...loop.variance import VarianceLoop
from ...lowering.algebra import Outputs
from ...numerics.linalg import Array, root, symmetric_root
from .method import Multipliers, TermMethod

# Called before each step is read.
Prepare = Callable[[int], None]


class Signals(NamedTuple):
    """Columns of the loop, as stacks: what they add to the prediction's error and to the sample.

    They belong to these terms of the plant's join and of the correction's. `reads` makes them random gains on e.
    """

    moves: Array
    shows: Array
    plant: int | None = None
    correction: int | Array | None = None
    reads: Array | None = None


def _remainders(method: TermMethod, steps: int) -> list[tuple[Array, Array | None]]:
    """For each node with an f: how its remainder enters, and what that reads of the error."""
    system, size = method.system, method.algebra.size
    found: list[tuple[Array, Array | None]] = []
    for f, nodes in [] if system.f is None else system.f.groups:
        factors = [f.remainder_factors(k) for k in range(steps)]
        left = np.array([left for left, _ in factors])
        right = None if factors[0][1] is None else np.array([right for _, right in factors])
        for node in nodes:
            place = np.eye(size)[system.states.index[node, : f.size]]
            if right is None:
                found.append((place.T @ left, None))
            else:
                # Each column of left gets every row of right, with a xi of its own.
                found.append((np.repeat(place.T @ left, right.shape[1], 2), np.tile(right @ place, (left.shape[2], 1))))
    return found


def _stack(name: str, outputs: list[Outputs]) -> Array:
    zero = np.zeros(outputs[0].inside.shape)
    return np.array([zero if getattr(each, name) is None else getattr(each, name) for each in outputs])


def _signals(method: TermMethod, prepare: Prepare | None, steps: int) -> tuple[list[Signals], Array, int, int]:
    """With the mean output H, and how many terms the plant's join and the correction's have."""
    system, plant, zero = method.system, method.plant, np.zeros((method.algebra.size,) * 2)
    transitions, forcings, outputs = [], [], []
    for k in range(steps):
        if prepare is not None:
            prepare(k)
        transitions.append(plant.transition(k, zero, method.offline_point(k), online=False)[0])
        forcings.append(plant.offline_forcing(k))
        outputs.append(method.outputs(k, zero, None)[0].masked(method.links.scheduled(system.form.sampled(k))))
    A, noise = np.array(transitions), np.array([forcing.noise for forcing in forcings])
    H, inside, errors, apart = (_stack(name, outputs) for name in ("H", "inside", "errors", "apart"))
    drifts = _remainders(method, steps) + [
        (root(np.array(M)), None) for M in zip(*(f.errors for f in forcings), strict=True)
    ]

    filters, erring = system.form.predicts_first, outputs[0].errors is not None
    links = outputs[0].owners.shape[1] if erring else 0
    # In the filter form the plant's join has A e as its first term. Else it is the last term of the correction's.
    plant_terms = len(drifts) + filters if drifts else 0
    correction_terms = 1 + links + bool(drifts and not filters)
    main = 0 if correction_terms > 1 else None

    def moving(
        moves: Array, plant: int | None = None, correction: int | None = None, reads: Array | None = None
    ) -> Signals:
        shows = H @ moves if filters else np.zeros((*H.shape[:2], moves.shape[2]))
        return Signals(moves, shows, plant, correction, reads)

    def showing(shows: Array, term: int | Array | None) -> Signals:
        return Signals(np.zeros((*A.shape[:2], shows.shape[2])), shows, None, term)

    found = [moving(A, 0 if drifts else None, main) if filters else Signals(A, H, None, main)]
    for j, (moves, reads) in enumerate(drifts):
        found.append(moving(moves, j + filters, main if filters else correction_terms - 1, reads=reads))
    if system.correlation is None:
        found += [moving(root(noise), None, main if filters else None), showing(root(inside), main if erring else None)]
    else:
        cross = np.array([method.algebra.cross(system.form.sampled(k)) for k in range(steps)])
        fresh = system.links.scheduled(system.form.sampled(np.arange(steps)))
        cross = cross if fresh is None else cross * fresh[:, None, :]
        n, m = np.split(root(np.block([[noise, cross], [cross.mT, inside]])), [len(zero)], axis=1)
        found.append(Signals(n, moving(n).shows + m, None, main))
    found.append(showing(root(apart), None))
    if erring:
        found.append(showing(symmetric_root(errors), 1 + method.links.link_of))
    return found, H, plant_terms, correction_terms if correction_terms > 1 else 0


def variance_loop(method: TermMethod) -> VarianceLoop:
    """For a dense method with no data. It owes nothing to the gains, so the system keeps it."""
    kept = method.system.derived
    key = ("loop", method.covers_clipping, method.softness is None, method.unread)
    if key not in kept:
        method = method.settled() if method.system.clock.infinite else method
        kept[key] = method.own_loop() or built_loop(method)
    return cast(VarianceLoop, kept[key])


def loop_numbers(method: TermMethod) -> float:
    """About how many numbers a pass of the optimiser holds."""
    system = method.system
    terms = 2 + len(system.uncertain_gains) * system.states.width**2 + (system.f is not None) * system.states.width
    signals = terms * system.stack.total + (2 + len(system.each_mode)) * system.outputs.total
    return 6.0 * system.horizon * (1 if method.law is None else len(method.law)) * signals**2


def built_loop(method: TermMethod, prepare: Prepare | None = None, first_steps: int | None = None) -> VarianceLoop:
    """Over the horizon or the period; or else over so many `first_steps`, which do not repeat."""
    system, size, steps = method.system, method.algebra.size, first_steps or method.system.horizon
    signals, H, plant_terms, correction_terms = _signals(method, prepare, steps)
    signals.sort(key=lambda each: each.reads is not None)
    memberships = []
    for each in signals:
        columns = np.arange(each.moves.shape[2])
        memberships.append(np.zeros((plant_terms + correction_terms, len(columns))))
        for first, term in ((0, each.plant), (plant_terms, each.correction)):
            if term is not None:
                memberships[-1][first + term, columns] = 1.0
    moves, shows = (np.concatenate(stacks, axis=2) for stacks in list(zip(*signals, strict=True))[:2])
    reads = np.concatenate([H[:, :0], *(each.reads for each in signals if each.reads is not None)], axis=1)
    # A root has a zero column for each direction that its moment lacks.
    used = np.abs(moves).sum(axis=(0, 1)) + np.abs(shows).sum(axis=(0, 1)) > 0
    used[:size] = used[len(used) - reads.shape[1] :] = True
    reads = np.pad(reads, ((0, 0), (0, 0), (0, used.sum() - reads.shape[1] - size)))
    stacks = [moves[..., used], shows[..., used], reads]
    arrival = system.links.arrival(system.form.sampled(np.arange(steps))) if system.links.loses else None
    start, modes = method.varied().start(), None
    if method.bursts is not None and arrival is not None:
        stacks, arrival = [stack[:, None] for stack in stacks], arrival[:, None] * method.bursts.arrives
        modes = method.bursts.modes
        start = modes.law[:, None, None] * start
    loop = StateSpace(
        stacks[0],
        stacks[1],
        stacks[2],
        same=np.eye(reads.shape[1]),
        errors=slice(0, size),
        arrival=arrival,
        same_link=method.algebra.same_link,
        exclusive=system.links.exclusive,
        gain_noise=system.gain_noise,
        modes=modes,
        periodic=system.clock.infinite and first_steps is None,
    )
    joins = (slice(0, plant_terms), slice(plant_terms, plant_terms + correction_terms))
    return VarianceLoop(loop, start, system.states.total, np.hstack(memberships)[:, used], joins)


def in_modes(legs: list[VarianceLoop], columns: list[slice], modes: Modes, start: Array) -> VarianceLoop:
    """One loop from each leg's. Signals of the same terms share a column, which is zero in a leg that lacks it."""
    size, terms = legs[0].loop.size, max(len(leg.members) for leg in legs)
    members = [np.pad(leg.members, ((0, terms - len(leg.members)), (0, 0))) for leg in legs]
    kinds = [[tuple(column) for column in own.T[size:]] for own in members]
    shared = list(reduce(or_, map(Counter, kinds)).elements())
    places = [
        [*range(size), *(size + shared.index(kind) + own[:j].count(kind) for j, kind in enumerate(own))]
        for own in kinds
    ]
    loops = [leg.loop.widened(np.eye(size + len(shared))[own]) for leg, own in zip(legs, places, strict=True)]
    joined = np.hstack([np.max([own[:, :size] for own in members], axis=0), np.reshape(shared, (len(shared), terms)).T])
    return VarianceLoop(
        side_by_side(loops, columns, modes), start, legs[0].states, joined, (slice(0, 0), slice(0, terms))
    )


def multipliers_of(variance: VarianceLoop, shares: Array) -> Multipliers:
    """The rounding of a sum of shares may leave it above 1, so each factor is raised by more than that."""
    factors = (1 + 4 * shares.shape[-1] * np.finfo(float).eps) / shares
    return Multipliers(*(factors[..., join] for join in variance.joins))
