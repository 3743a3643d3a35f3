"""The effects' terms as the loop takes them, on the network's stacked states."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from .. import ceilings
from ..effects.plant.remainder import Remainder
from ..effects.terms import Arrival, UncertainGain
from ..errors import ProblemError
from ..loop.bounded import Bounded
from ..loop.modes import Modes
from ..loop.state_space import Input
from ..numerics.clock import as_stack, at
from ..numerics.linalg import Array, joined_columns
from ..numerics.rounding import Rounding, rounded_sandwich
from ..system.links import Links
from ..system.system import System


def _remainders(system: System, term: Remainder, steps: int | Array) -> tuple[Bounded, ...]:
    (into, arguments), factors, most, swinging = term.matrices(steps), [], [], []
    arguments = arguments @ np.eye(term.states, system.stack.total)
    into = into if term is system.h else np.eye(system.stack.total, term.states) @ into
    for f, _, all_reads, all_moves, *_ in term.groups:
        own = f.terms(steps)
        for reads, moves in zip(all_reads, all_moves, strict=True):
            factors += [(into[..., moves] @ each.into, each.reads @ arguments[reads]) for each in own]
            most += [each.most for each in own]
            if not own and f.amplitude is not None:
                swinging.append(into[..., moves] * 2 * f.amplitude)
    found = [Bounded.reading(factors, np.concatenate(most))] if factors else []
    if swinging:
        entries = np.eye((into := joined_columns(swinging)).shape[-1])
        found.append(Bounded(entries, entries, into))
    return tuple(found)


def remainders(system: System, term: Remainder | None, steps: int | Array) -> tuple[Bounded, ...]:
    """What its slope leaves of the system's f or h: the terms that read the error, and those with only an amplitude."""
    if term is None:
        return ()
    make = partial(_remainders, system, term, steps)
    return make() if term.varies else system.kept(("remainders", term.source), make)


def uncertain(system: System, gains: Sequence[UncertainGain], steps: Array) -> Bounded:
    """The terms G Delta E s, one for each Delta. They read the state."""
    place = np.eye(system.stack.total, system.states.total)
    factors = zip(*([pair for term in gains for pair in term.factors(k)] for k in steps.tolist()), strict=True)
    stacks = [(place @ _stack(G), _stack(E) @ place.T) for G, E in (zip(*own, strict=True) for own in factors)]
    return Bounded.reading(stacks).mapped(as_stack)


def on_outputs(system: System, steps: Array) -> Array:
    """How all the `uncertain` terms enter the samples that are fresh."""

    def shown(term: UncertainGain, k: int) -> Array:
        factor = term.output_factor(k)
        return (
            np.zeros((system.outputs.total, sum(G.shape[1] for G, _ in term.factors(k)))) if factor is None else factor
        )

    shows = np.array([np.hstack([shown(term, k) for term in system.uncertain_gains]) for k in steps.tolist()])
    fresh = system.links.scheduled(system.form.sampled(steps))
    return shows if fresh is None else fresh[..., None] * shows


def _stack(matrices: Sequence[Array]) -> Array:
    stack = np.array(matrices)
    return stack[:1] if (stack == stack[0]).all() else stack


def sized_by_state(term: UncertainGain, system: System, steps: Array, seconds: Array) -> Bounded:
    """One effect's terms, given the state's second moments. A Delta that is a number keeps the direction of E s."""
    terms = uncertain(system, [term], steps)
    if not term.scalar:
        return terms.sized(seconds)
    owners, moment = terms.owners, rounded_sandwich(terms.reads, seconds, Rounding.UP)
    return Bounded(owners @ owners.T * moment, owners, terms.into)


def random_gains(system: System, steps: Array) -> list[Input]:
    """On [e; s]: each xi M x_j enters a node's error and its state alike, and each xi N C s enters the innovation."""
    links, times, size = system.links, system.form.sampled(steps), system.stack.total
    both, state = np.tile(np.eye(size), (2, 1)), np.eye(size, 2 * size, size)
    found = [
        Input(both[:, system.states.index[i, : M.shape[-2]]], None, M @ state[system.states.index[j, : M.shape[-1]]])
        for term in system.state_gains
        for i, j, M in term.factors(steps)
        if M.any()
    ]
    for chain in (chain for chain in links.chains if chain.scatters):
        readers = links.reader(chain, links.of(chain, system.C.each(times)))
        for node, reader, own in zip(chain.nodes, np.moveaxis(readers, -3, 0), links.positions(chain), strict=True):
            shows, signal = np.eye(system.outputs.total)[:, own], reader @ state[system.stack.index[node]]
            found += [Input(None, shows, at(N, times) @ signal) for N in chain.slope * chain.scatter.swapaxes(0, 1)]
    return found


def _bursty(links: Links) -> list[tuple[Arrival, Array]]:
    """Each link that loses in bursts: its loss, and its outputs."""
    chains = (chain for chain in links.chains if chain.loss is not None and chain.loss.bursts)
    return [(cast(Arrival, chain.loss), own) for chain in chains for own in links.positions(chain)]


def arriving(links: Links) -> Array:
    """For each mode of `bursts`, the outputs that arrive."""
    arrives = np.ones((1, links.outputs.total), dtype=bool)
    for _, own in _bursty(links):
        arrives = np.concatenate([arrives, arrives & ~np.isin(np.arange(links.outputs.total), own)])
    return arrives


def bursts(links: Links) -> Modes:
    """The joint chain of all the links that lose in bursts."""
    losses = _bursty(links)
    if len(losses) > ceilings.BURSTY_LINKS:
        raise ProblemError(
            f"the bound under bursts keeps a matrix for each joint state of the links, so it takes at most "
            f"{ceilings.BURSTY_LINKS} such links, and here are {len(losses)}; online gains take any number, and "
            "so do parts that no coupling, gain, shared noise, protocol or limit ties together"
        )
    size, outputs = links.stack.total, links.outputs.total
    ceilings.require_memory(
        f"the bound on {size:,} states under {len(losses)} links that lose in bursts",
        # The chain's states share their tables, which halves what each needs.
        ceilings.dense_numbers(0, size, outputs, 2 ** len(losses) // 2, outputs),
        "use fewer such links, or online gains",
    )
    distribution, transition = np.ones(1), np.ones((1, 1))
    for loss, _ in losses:
        distribution = np.kron([1 - loss.probability[0], loss.probability[0]], distribution)
        losing = np.array([loss.after_arrival, loss.after_loss], dtype=float)
        transition = np.kron(np.column_stack([1 - losing, losing]), transition)
    return Modes(distribution, transition, distribution[None], np.zeros(len(distribution), dtype=int))
