"""L-BFGS, with each step's own curvature as its first guess of the Hessian."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..gains.structure import Structure
from ..loop.inputs import in_windows
from ..loop.state_space import ALL
from ..numerics.linalg import TINY, Array, diagonal, diagonal_matrix, root, trace, writable_diagonal
from .own import OwnDemands
from .point import Point, Slope
from .requirements import Requirement

# Each requirement that binds adds a stiff direction, which a pair of the history has to hold.
HISTORY = 30
# A block of this side is inverted in about the time of a pass over one step. Larger ones get a Kronecker product.
LARGEST_BLOCK = 300
# Directions that the cost does not feel, such as the gain on a silent link, get this share of the curvature.
FLAT = 1e-9
# A step that was halved so often is lost in the rounding of the cost.
HALVINGS = 25
# At a kink a step expects far more than it gains. So many in a row that gain little end the descent there.
STALLING = 4
# With this weight a penalty hardly moves a start, and the solver still finds its value to five digits.
BARELY = 1e-4

History = deque[tuple[Array, Array, float]]


@dataclass(frozen=True)
class Cost:
    """trace_weight (the point's objective) + weight (the sum of the barriers, each at its level)."""

    levels: Mapping[Requirement, float]
    weight: float
    trace_weight: float = 1.0

    def __call__(self, point: Point) -> float:
        total = 0.0
        # Most steps that fail break a requirement, so those are asked first.
        for requirement, level in self.levels.items():
            total += self.weight * requirement.barrier(point, level)
            if not total < np.inf:
                return np.inf
        total += self.trace_weight * point.objective if self.trace_weight else 0.0
        return float(total) if total < np.inf else np.inf

    def slope(self, point: Point) -> Slope:
        slope = Slope(point)
        if self.trace_weight:
            point.add_trace(slope, self.trace_weight / (point.unit * len(point.gains)))
        for requirement, level in self.levels.items():
            requirement.add_slope(slope, level, self.weight)
        return slope


def _solved(matrices: Array, columns: Array) -> Array:
    """matrices^-1 columns, for semidefinite matrices. They get a unit diagonal, so that units do not matter."""
    sizes = np.sqrt(np.abs(diagonal(matrices)))
    scale = np.divide(1.0, sizes, out=np.zeros(sizes.shape), where=sizes > 1e-100)[..., None]
    scaled = matrices * scale * scale.mT
    writable_diagonal(scaled)[...] += FLAT
    return np.linalg.solve(scaled, columns * scale) * scale


def _inverse(matrices: Array) -> Array:
    return _solved(matrices, np.eye(matrices.shape[-1]))


def _blocks(slope: Slope, k: slice = ALL) -> Array:
    """For these steps, the curvature in the free entries."""
    mask = slope.point.mask
    rows, columns = np.nonzero(mask)
    blocks = diagonal_matrix(slope.entrywise[k, mask])
    for each in slope.curvatures:
        blocks += 2 * each.rows[k].take(rows, 1).take(rows, 2) * each.columns[k].take(columns, 1).take(columns, 2)
    return blocks


def _other_curvatures(slope: Slope) -> Array:
    """In the scores and the multipliers. It is infinite for one that the cost does not feel, which then stays."""
    second = np.concatenate([slope.scores[1].ravel(), slope.multipliers[1]])
    return np.where(second > TINY, second + FLAT * second.max(initial=0.0), np.inf)


def _newton_steps(slope: Slope, gradients: Array) -> Array:
    """From some gradients [k, free entry, which] to the Newton steps of each k by itself."""
    mask, curvatures = slope.point.mask, slope.curvatures
    if mask.sum() <= LARGEST_BLOCK:
        return in_windows(slope.point.variance.loop, lambda k: _solved(_blocks(slope, k), gradients[k]))
    # One product stands for their sum: it has the same partial traces.
    W = diagonal_matrix(slope.entrywise.sum(2) / 2)
    W += sum(each.rows * trace(each.columns)[:, None, None] for each in curvatures)
    spread = np.zeros((gradients.shape[-1], *slope.gradient.shape))
    spread[..., mask] = np.moveaxis(gradients, -1, 0)
    shares, on_outputs = [trace(each.rows)[:, None, None] for each in curvatures], slope.entrywise.sum(1) / 2
    # Rows that read the same outputs are solved together, and apart from the others.
    for own, read in Structure(mask).groups:
        S = diagonal_matrix(on_outputs[:, read])
        S += sum(share * each.columns[:, read[:, None], read] for share, each in zip(shares, curvatures, strict=True))
        block = (..., own[:, None], read)
        spread[block] = _inverse(W[:, own[:, None], own]) @ spread[block] @ _inverse(S)
    return np.moveaxis(spread[..., mask] * trace(W)[:, None] / 2, 0, -1)


def _first_guesses(slope: Slope, gradients: Array) -> Array:
    """The inverse of the first guess of the Hessian, times each column."""
    steps, free = len(slope.gradient), int(slope.point.mask.sum())
    on_gains, others = np.split(gradients, [steps * free])
    if free:
        on_gains = _newton_steps(slope, on_gains.reshape(steps, free, -1)).reshape(on_gains.shape)
    return np.concatenate([on_gains, others / _other_curvatures(slope)[:, None]])


def _direction(slope: Slope, gradient: Array, history: History) -> Array:
    """The two loops of L-BFGS. Each pair of the history is a step s, the gradient's change y, and 1 / s'y."""
    q, shares = gradient.copy(), []
    for s, y, inverse in reversed(history):
        shares.append(inverse * s.dot(q))
        q -= shares[-1] * y
    # Where every gain takes its own Newton step, they overshoot together. The last pair tells by how much.
    _, y, inverse = history[-1] if history else (q, q, 0.0)
    q, expected = _first_guesses(slope, np.column_stack([q, y])).T
    q /= max(inverse * y.dot(expected), 1.0)
    for (s, y, inverse), share in zip(history, reversed(shares), strict=True):
        q += s * (share - inverse * y.dot(q))
    return -q


def _own_direction(slope: Slope, gradient: Array, history: History, weight: float) -> tuple[Array, float]:
    """The same within the user's own demands, and what it adds to the penalty."""
    point, blocks = slope.point, _inverse(_blocks(slope))
    assert point.own is not None
    others = scipy.sparse.diags_array(_other_curvatures(slope) ** -0.5)
    half = scipy.sparse.block_diag([*root(blocks), others], format="csr")
    pairs = [(s * inverse**0.5, y * inverse**0.5) for s, y, inverse in history]
    step, penalty = point.own.step(point.gains[:, point.mask].ravel(), gradient, half, pairs, weight)
    return step, penalty - point.penalty


def within_demands(point: Point, own: OwnDemands) -> Point:
    """A point near this one that keeps the user's own demands. Raises LinAlgError if none is found."""
    slope = Cost({}, 0.0).slope(point)
    still = 0 * slope.finish()
    # An entry that the trace does not feel must be free to move too.
    sizes = np.sqrt(diagonal(_inverse(_blocks(slope)))).ravel()
    half = scipy.sparse.diags_array(np.r_[np.where(sizes > 0, sizes, 1.0), still[len(sizes) :]])
    step, penalty = own.step(point.gains[:, point.mask].ravel(), still, half, [], BARELY)
    return replace(point.moved(step), own=own, penalty=penalty)


def expected_gain(point: Point) -> float:
    """The share of the mean trace that the first step of a descent with no requirement expects to gain."""
    slope = Cost({}, 0.0).slope(point)
    gradient = slope.finish()
    return float(-_direction(slope, gradient, deque()).dot(gradient) / 2)


def _next_step(
    point: Point, cost: Cost, history: History, step: Array | None, last: Array | None
) -> tuple[Array, Array, float]:
    """The gradient, the direction, and what that adds to the penalty. The history gains the `step` that led here."""
    slope = cost.slope(point)
    gradient = slope.finish()
    if step is not None and (bend := step.dot(gradient - last)) > 0:
        history.append((step, gradient - last, 1 / bend))
    if point.own is None:
        return gradient, _direction(slope, gradient, history), 0.0
    return gradient, *_own_direction(slope, gradient, history, cost.trace_weight)


def descend(
    point: Point, cost: Cost, tolerance: float, iterations: int, enough: Callable[[Point], bool] | None = None
) -> Point:
    """From a point of finite cost, until a step is expected to gain less than `tolerance`, or a point is `enough`."""
    history: History = deque(maxlen=HISTORY)
    value, step, last, length, growth = cost(point), None, None, 1.0, 1.0
    values = deque([np.inf, value], maxlen=STALLING + 1)
    for _ in range(iterations if value < np.inf else 0):
        try:
            gradient, direction, added = _next_step(point, cost, history, step, last)
        except np.linalg.LinAlgError:
            break
        if not (gain := -direction.dot(gradient) - cost.trace_weight * added / point.unit) > tolerance:
            break
        length = first = min(1.0, growth * length)
        for _ in range(HALVINGS):
            trial = point.moved(length * direction, length * added)
            if (reached := cost(trial)) <= value - 1e-4 * length * gain:
                break
            # The least of the parabola through what is known, unless the step has left the barriers' domain.
            rise = reached - value + length * gain
            length *= min(max(length * gain / (2 * rise), 0.1), 0.5) if reached < np.inf else 0.5
        else:
            break
        point.forget()
        growth = 4.0 if length == first else 2.0
        point, value, step, last = trial, reached, length * direction, gradient
        values.append(value)
        if (enough is not None and enough(point)) or (point.has_kinks and values[0] - value < 10 * tolerance):
            break
    return point
