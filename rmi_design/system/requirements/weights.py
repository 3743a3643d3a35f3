"""The H-infinity weights, as the inverse square roots that scale each disturbance to unit weight."""

from functools import cached_property

import numpy as np

from ...errors import ProblemError
from ...model.requirements import HInfinity
from ...numerics.linalg import Array, inverse_root
from ...values.series import Series
from ..system import System


class Weights:
    def __init__(self, hinf: HInfinity, system: System) -> None:
        self.system, self.clock = system, system.clock.anew()
        steps, samples = self.clock.steps, self.clock.samples
        counts = {
            "process": steps,
            "bias": steps,
            "sensor": samples,
            "link": samples,
            "initial": None,
            "state": None,
        }
        self._given = {
            name: Series(getattr(hinf, f"{name}_weight"), f"hinf, {name}_weight", count)
            for name, count in counts.items()
        }
        # Whether the links' errors are held to their sectors. Each is then taken in its own units.
        self.sectors = self._given["link"].is_scalar and bool(np.isposinf(self._given["link"].data).all())
        if self.sectors:
            self._given["link"] = Series(1.0, "hinf, link_weight", samples)
        self._given["process"] = self._on_disturbance(self._given["process"], steps)
        for name, given in self._given.items():
            if given.shape:
                self._checked(name)
            else:
                given.covariance(1, definite=True)

    @property
    def by_matrix(self) -> bool:
        """Whether some weight is more than a number."""
        return any(given.shape for given in self._given.values())

    def _on_disturbance(self, given: Series, steps: int) -> Series:
        """In a sampled model, a weight W that fits only the states is on what w adds to them: it becomes Bw' W Bw."""
        system, side = self.system, max(given.shape, default=1)
        if side == 1 or system.disturbance is system.process:
            return given
        if not self._size("process") % side or system.states.total % side:
            return given
        Bw = system.disturbance.by_source(system.disturbance.gain.dense)[:, :, ~self.bias_sources]
        weight = Bw.mT @ np.kron(np.eye(system.states.total // side), given.covariance(side, definite=True)) @ Bw
        return Series(weight if len(weight) > 1 else weight[0], given.where, steps)

    @cached_property
    def bias_sources(self) -> Array:
        """Which of the process noise's sources drive a bias."""
        system = self.system.described
        inputs = system.disturbance.gain.grid.columns
        own = np.array([kind.disturbances for kind in system.kinds])[system.which]
        entries = inputs.flatten(np.arange(inputs.width) >= own[:, None])
        return system.disturbance.by_source(entries[None].astype(float))[0] > 0

    def _sources(self, name: str) -> Array:
        return self.bias_sources if name == "bias" else ~self.bias_sources

    def _size(self, name: str) -> int:
        system = self.system
        if name in ("process", "bias"):
            return int(np.count_nonzero(self._sources(name)))
        sensors = (system.shared_target.central if system.shared_target else system).sensor.sources
        return {"sensor": sensors, "link": system.outputs.total}.get(name, system.states.total // self._copies)

    @property
    def _copies(self) -> int:
        """The nodes of a sensor network share one x(0)."""
        return self.system.members.states.nodes // self.system.count

    def _checked(self, name: str) -> Array:
        given, size = self._given[name], self._size(name)
        side = max(given.shape, default=1)
        if side > max(size, 1) or size % side:
            raise ProblemError(
                f"{given.where}: expected a scalar, one node's matrix, or shape ({size}, {size}), found {given.shape}"
            )
        return given.covariance(side, definite=True)

    def _owners(self, name: str) -> Array:
        """The node of each entry of the disturbance. A shared source belongs to the first node that has it."""
        system = self.system
        if name in ("initial", "state", "link"):
            return (system.outputs if name == "link" else system.states).owner
        noise = system.sensor if name == "sensor" else system.described.disturbance
        owners = noise.gain.grid.columns.owner
        if noise.source is not None:
            owners = owners[np.unique(noise.source, return_index=True)[1]]
        return owners if name == "sensor" else owners[self._sources(name)]

    def _require_within_nodes(self, name: str, side: int) -> None:
        """A matrix that is repeated along the diagonal must not reach from one node into the next."""
        owners = self._owners(name)
        sizes = np.bincount(owners)
        if side != len(owners) and not self.system.shared_target and (sizes % side).any():
            node = int(np.argmax(sizes % side > 0))
            raise ProblemError(
                f"{self._given[name].where}: a {side} by {side} matrix is taken for one node's, but node {node} has "
                f"{sizes[node]} such entries (a bias counts among the states); give a scalar, or the whole network's "
                f"matrix, of shape ({len(owners)}, {len(owners)})"
            )

    def scale(self, name: str, entries: Array | None = None) -> Array:
        """A stack of F, such that the disturbance F d has the energy |d|^2; on some `entries` if given."""
        weight = self._checked(name)
        self._require_within_nodes(name, weight.shape[1])
        weight = np.kron(np.eye(self._size(name) // weight.shape[1]), weight)
        scale = inverse_root(weight if entries is None else weight[:, entries][:, :, entries])
        if name == "sensor":  # a sensor network's differences have no noise
            return np.pad(scale, ((0, 0), (0, self.system.sensor.sources - scale.shape[1]), (0, 0)))
        return np.tile(scale, (self._copies, 1)) if name in ("initial", "state") else scale
