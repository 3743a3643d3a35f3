"""The certificate that suits a horizon, with the multiplier that suits the gains."""

from functools import cache

from ..numerics.linalg import Array
from .certificate import Certificate
from .loop import ErrorLoop
from .steady import SteadyCertificate


def certificate_of(loop: ErrorLoop, gains: Array) -> Certificate:
    return SteadyCertificate(loop, gains) if loop.system.clock.endless else Certificate(loop, gains)


def best_scaled(loop: ErrorLoop, gains: Array) -> ErrorLoop:
    """The loop with the multiplier that proves the least gamma for these gains.

    The level is quasi-convex in the multiplier's logarithm, and infinite above some value.
    """
    if loop.uncertainty is None:
        return loop
    from scipy.optimize import minimize_scalar

    @cache
    def level(exponent: float) -> float:
        return min(certificate_of(loop.scaled(10.0**exponent), gains).level(precision=1e-4), 1e150)

    best = 0
    while level(best) == 1e150 and best > -60:
        best -= 2
    for direction in (-1, 1):
        while abs(best) < 60 and level(best + direction) < level(best) * (1 - 1e-4):
            best += direction
    found = minimize_scalar(lambda x: -1 / (level(x) or 1e-150), bounds=(best - 1, best + 1), options={"xatol": 0.01})
    return loop.scaled(10.0 ** min(best, found.x, key=level))
