"""A CVXPY problem in the sparse SDPA format: minimise c'x subject to sum_i x_i F_i - F_0 >= 0."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from ..errors import ProblemError


def _blocks(cones: Any) -> Iterator[tuple[int, list[tuple[int, int, int, float]]]]:
    """Each block's size, negative if it is diagonal, and its entries (row of the data, i, j, factor).

    The rows are in the order of SCS: equalities, inequalities, second-order cones, and triangles by column.
    """
    row = cones.zero + cones.nonneg
    if row:
        # An equality is two inequalities.
        signed = [*((r, 1.0) for r in range(row)), *((r, -1.0) for r in range(cones.zero))]
        yield -len(signed), [(r, j, j, sign) for j, (r, sign) in enumerate(signed)]
    for size in cones.soc:
        # |z| <= t is [[t, z'], [z, t I]] >= 0.
        yield size, [*((row, j, j, 1.0) for j in range(size)), *((row + j, 0, j, 1.0) for j in range(1, size))]
        row += size
    for size in cones.psd:
        triangle = list(zip(*np.triu_indices(size), strict=True))
        yield size, [(row + r, int(i), int(j), 1.0 if i == j else 0.5**0.5) for r, (i, j) in enumerate(triangle)]
        row += len(triangle)


def sdpa_text(program: Any, first: Any, comments: Sequence[str]) -> str:
    """The entries of the variable `first` become x_1, x_2, ..."""
    import cvxpy as cp

    data, _, _ = program.get_problem_data(cp.SCS, solver_opts={"use_quad_obj": False})
    cones = data["dims"]
    if cones.exp or cones.p3d:
        raise ProblemError("the SDPA format has no exponential or power cone, which your constraints or penalty need")
    start = data[cp.settings.PARAM_PROB].var_id_to_col[first.id]
    leading = np.arange(start, start + first.size)
    order = np.concatenate([leading, np.setdiff1d(np.arange(len(data["c"])), leading)])
    # CVXPY asks that b - A x lie in the cones, so F_0 is -b and F_i is minus column i of A.
    matrices = scipy.sparse.csr_array(
        -scipy.sparse.hstack([scipy.sparse.csr_array(data["b"][:, None]), data["A"][:, order]])
    )
    sizes, entries = [], []
    for block, (size, places) in enumerate(_blocks(cones), start=1):
        sizes.append(size)
        for row, i, j, factor in places:
            own = slice(matrices.indptr[row], matrices.indptr[row + 1])
            pairs = zip(matrices.indices[own].tolist(), (factor * matrices.data[own]).tolist(), strict=True)
            entries += [(matrix, block, int(i) + 1, int(j) + 1, value) for matrix, value in pairs if value]
    # CSDP refuses a variable that no block reads, such as the gain on a silent link. A cost on x >= 0 makes it zero.
    costs = data["c"][order]
    if idle := sorted(set(range(1, len(order) + 1)) - {entry[0] for entry in entries}):
        sizes.append(-len(idle))
        entries += [(variable, len(sizes), place, place, 1.0) for place, variable in enumerate(idle, start=1)]
        costs[np.array(idle) - 1] = 1.0
    head = [[len(order)], [len(sizes)], sizes, costs.tolist()]
    lines = [*(f"* {text}" for text in comments), *(" ".join(map(repr, row)) for row in (*head, *sorted(entries)))]
    return "\n".join(lines) + "\n"
