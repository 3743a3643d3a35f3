"""The true state's moments once it has settled, for a horizon that does not end.

The state is measured from its periodic noise-free orbit. A start away from the orbit counts as part of the
deviation d: with its mean mu, the recursion carries cov d + (1 + 1/SLACK) mu mu', and then

    E[s s'] <= (1 + SLACK) orbit orbit' + that.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
import scipy

from ..numerics.fixed_point import Unsettled, invariant, spectral_radius
from ..numerics.joining import join
from ..numerics.linalg import Array, composed, covering_factor
from .algebra import Algebra
from .plant import IN_TURN, KEPT_STEPS, PlantBound, StateMoments, window_steps
from .view import View

SLACK = 1e-10
UNSTABLE = (
    "the error scales with the state here, and the state has no steady bound: the plant is not stable in mean square, "
    "or not provably so"
)


def _orbit(algebra: Algebra) -> list[Array]:
    """s(0), ..., s(period - 1) of a noise-free trajectory that repeats."""
    system = algebra.system

    def after(start: Array) -> list[Array]:
        return list(accumulate(range(system.horizon), lambda s, k: algebra.advance(k, s), initial=start))

    orbit = after(np.zeros(system.stack.total))
    if not orbit[-1].any() and system.f is None:
        return orbit[:-1]
    for _ in range(200):
        orbit = after(orbit[-1])
    if not np.isfinite(orbit[-1]).all():
        raise Unsettled(UNSTABLE)
    unit = np.abs(orbit[-1]).max() or 1.0
    if np.abs(orbit[-1] - orbit[0]).max() > 1e-15 * unit:
        how = {"method": "hybr"} if len(orbit[0]) <= 2000 else {"method": "krylov", "options": {"maxiter": 100}}
        orbit = after(
            unit * scipy.optimize.root(lambda s: after(unit * s)[-1] / unit - s, orbit[-1] / unit, tol=1e-14, **how).x
        )
    closes = np.abs(orbit[-1] - orbit[0]).max() <= 1e-11 * np.abs(orbit).max()
    if not (closes and (system.f is None or system.f.seems_to_repeat)):
        raise Unsettled("the error scales with the state here, and the state's noise-free trajectory does not repeat")
    return orbit[:-1]


class OrbitPlant(PlantBound):
    """The state's moments from no deviation at k = 0. They rise to the settled ones, so they serve a floor."""

    @cached_property
    def carry(self) -> Array:
        """The transition over one period."""
        return composed(map(self.own_algebra.transition, range(self.system.horizon)))

    @cached_property
    def orbit(self) -> list[Array]:
        orbit = _orbit(self.own_algebra)
        # Unless every start is drawn to this orbit, the state may stay nearer to zero than it.
        if self.nominal and np.any(orbit) and not spectral_radius(self.carry) < 1 - 1e-13:
            raise Unsettled(UNSTABLE)
        return orbit

    def first_state(self) -> StateMoments:
        return self.about(self.orbit[0], 0 * self.algebra.outer(self.orbit[0]))


class SettledPlant(OrbitPlant):
    """Moments that the state's recursion maps into themselves over one period."""

    def about(self, nominal: Array, deviation: Array) -> StateMoments:
        return replace(super().about((1 + SLACK) ** 0.5 * nominal, deviation), nominal=nominal)

    def _over_period(self, deviation: Array) -> list[StateMoments]:
        states = [self.about(self.orbit[0], deviation)]
        for k, following in enumerate([*self.orbit[1:], self.orbit[0]]):
            states.append(self.about(following, self.next_deviation(k, states[-1])))
        return states

    @cached_property
    def states(self) -> list[StateMoments]:
        """Over one period. There are none if the recursion does not settle."""
        start = 0 * self.algebra.outer(self.orbit[0])
        for own_units in (False,) if self.centred and self.algebra.across_nodes else (False, True):
            self.own_units = own_units
            deviation = invariant(lambda D: (self._over_period(D)[-1].deviation, self.carry), start)
            if deviation is not None:
                return self._over_period(deviation)[:-1]
        return []

    def state(self, k: int) -> StateMoments:
        with IN_TURN:
            if not self.states:
                raise Unsettled(UNSTABLE)
        return self.states[k % len(self.states)]

    def excess(self, k: int, state: StateMoments) -> float:
        """A factor on the settled moments that covers this state at step k, and so every later one."""
        settled = self.state(k)
        offset = self.algebra.outer(state.nominal - settled.nominal)
        deviation = state.deviation + (1 + 1 / SLACK) * offset if self.centred else join([state.deviation, offset])
        return covering_factor(deviation, settled.deviation)


def settled_plant(algebra: Algebra, nominal: bool = False) -> SettledPlant:
    """It owes nothing to the gains, so the system keeps it."""
    return algebra.system.kept(("settled", type(algebra), nominal), partial(SettledPlant, algebra, nominal))


class StartingPlant(PlantBound):
    """From k = 0, where time does not end. It must join as the settled moments do, to come under them."""

    @cached_property
    def own_units(self) -> bool:
        with suppress(Unsettled, np.linalg.LinAlgError), np.errstate(all="ignore"):
            settled = settled_plant(self.algebra, self.nominal)
            return bool(settled.states) and settled.own_units
        return False


def plant_bound(algebra: Algebra, view: View) -> PlantBound:
    system = algebra.system
    if system.clock.infinite and not (view.transient or view.floor):
        return settled_plant(algebra, view.nominal)
    short = system.horizon <= KEPT_STEPS and not system.clock.infinite
    memory = 1 if view.by_node else 2 + (KEPT_STEPS if short else window_steps(algebra.size))
    kind = PlantBound if not system.clock.infinite else OrbitPlant if view.floor else StartingPlant
    return kind(algebra, view.nominal, memory)
