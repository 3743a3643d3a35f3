"""The posterior Cramer-Rao bound for a plant whose f or h has bounded slopes.

The information that one step gives on a change u of x(k) and v of x(k+1) is E |v - A u - G d|^2 in the metric Q^-1,
where the Jacobian's unknown part gives the terms |d_j| <= |E_j u|. By Young's inequality that is at most

    (1 + t) |v - A u|^2 + (1 + 1/t) c sum_j g_j |E_j u|^2,        for any t > 0.

Here g_j is the norm of G_j' Q^-1 G_j, and c is that of G' Q^-1 G once each G_j is divided by the root of its g_j.
This is the information of a linear plant with the noise Q / (1 + t), and a further measurement of each E_j x(k). Its
Kalman filter is therefore a floor. Where Q is singular, that measurement has no noise.

The information of a sample y = h(x) + noise is bounded in the same way, with v = 0 and the sensors' noise for Q.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..effects.plant.remainder import Remainder
from ..gains.quadratic import Quadratic
from ..loop.bounded import Bounded
from ..lowering.terms import remainders
from ..numerics.linalg import TINY, Array, conditioning, diagonal_matrix, largest_eigenvalue
from ..numerics.rounding import unit
from ..system.system import System
from .proof import least_bound


def has_slopes(term: Remainder | None) -> bool:
    return term is not None and all(f.sectors is not None for f in term.functions)


def _slopes(system: System, term: Remainder, k: int) -> tuple[Array, Bounded]:
    """The centre as a dense matrix, and the terms on the current state."""
    centre, terms = term.slope(k), remainders(system, term, k)[0]
    return centre, replace(terms, into=terms.into[: len(centre)], reads=terms.reads[:, : term.states])


def _variances(terms: Bounded, Q: Array) -> Array:
    """1 / (c g_j) for each row that the terms read."""
    least, null = conditioning(Q)
    if null.size:
        return np.zeros(len(terms.readers))
    information, owners = terms.into.T @ np.linalg.solve(Q, terms.into), terms.owners
    sizes = np.array([largest_eigenvalue(information[np.ix_(own, own)]) for own in owners.T > 0]) + TINY
    roots = np.sqrt(owners @ sizes)
    together = max(float(largest_eigenvalue(information / roots / roots[:, None])), 1.0)
    return 1 / ((1 + unit(len(Q)) / least) * together * terms.readers @ sizes)


def further_measured(
    system: System, term: Remainder, k: int, P: Array, noise: Array, slack: float, seen: Array | bool = True
) -> tuple[Array, Array]:
    """For f with the process noise, or h with the sensors': the floor after the further measurement, and the centre.

    Only the terms count that enter rows which are `seen`.
    """
    make = partial(_slopes, system, term, k)
    centre, terms = make() if term.varies else system.kept(("slopes", term.source), make)
    reads = (terms.readers @ ((terms.into.T * seen).any(axis=1) @ terms.owners) > 0)[:, None] * terms.reads
    variances = _variances(terms, noise) * reads.any(axis=1) / (1 + 1 / slack)
    return least_bound(Quadratic(P, reads, diagonal_matrix(variances)))[1], centre
