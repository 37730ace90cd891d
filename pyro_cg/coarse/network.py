"""The pore network: one pressure for each pore, and one conductance for each throat.

log conductance = lubrication theory + Σ coefficient x throat feature + the residual of its cell
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyro_cg.coarse.base import Block
from pyro_cg.coarse.graphs import Conductors
from pyro_cg.coarse.pore_interpolation import pore_interpolation
from pyro_cg.coarse.shift import SHIFT
from pyro_cg.coarse.wall_network import WallNetwork
from pyro_cg.errors import InputError
from pyro_cg.media import DiskPack, Medium
from pyro_cg.media.flows import mean_speed
from pyro_cg.media.partition import Partition
from pyro_cg.pores.pore_flow import FEWEST_DISKS, PoreFlow
from pyro_cg.pores.throats import THROAT_FEATURES, throat_design

# How much the drops nearby, and the pack's typical drop, add to the error at a point; and the
# origin's shift against the same drops. Fitted to the residuals of Case 2 packs.
_NEARBY, _NEARBY_AT_WALL, _TYPICAL, _SHIFT = 0.1, 0.6, 0.12, 0.15


class Network(WallNetwork):
    """The most accurate coarse model, for disk packs."""

    throat_features = THROAT_FEATURES

    def __init__(
        self,
        media: Sequence[Medium],
        flows: np.ndarray,
        partition: Partition,
        shape: tuple[int, int],
        *,
        features: Sequence[str] = (),
    ) -> None:
        super().__init__(media, flows, partition, shape)
        self._packs = [
            _Pack(m, flow, partition, shape, features) for m, flow in zip(media, flows, strict=True)
        ]

    @classmethod
    def shift_features(cls, recipe: Any) -> tuple[str, ...]:
        return ("corner_inflow",) if recipe.throat_features else ()

    def design(self, block: Block, sample: int) -> np.ndarray:
        if block.name == SHIFT:
            return np.array([[self.corner_inflow(sample)]])
        return super().design(block, sample)

    def conductors(self, sample: int) -> Conductors:
        return self._packs[sample].conductors

    def interpolation(self, sample: int) -> csr_array:
        return self._packs[sample].interpolation

    def error_scale(self, sample: int) -> np.ndarray:
        """The spread of the pressures that a point is interpolated from, and the drops nearby."""
        pack = self._packs[sample]
        matrix, pressure = pack.interpolation, pack.theoretical_pressure
        sizes = csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        total, first, second, nearby = (
            sizes @ np.column_stack([pressure**0, pressure, pressure**2, pack.roughness])
        ).T
        share = np.full(self.shape, _NEARBY_AT_WALL)
        share[1:-1, 1:-1] = _NEARBY
        spread = np.maximum(second / total - (first / total) ** 2, 0)
        return np.sqrt(
            spread + share.ravel() ** 2 * nearby / total + (_TYPICAL * pack.typical_drop) ** 2
        )

    def shift_scale(self, sample: int) -> float:
        """The drops around the origin, and the typical drop if there is flow at the origin."""
        pack, flow = self._packs[sample], self.flows[sample]
        nearby = np.argpartition(np.square(pack.geometry.centroids).sum(axis=1), 8)[:8]
        share = np.hypot(flow[0], flow[1]) / max(float(mean_speed(flow)), 1e-300)
        return _SHIFT * float(
            np.sqrt(pack.roughness[nearby].mean() + (share * pack.typical_drop) ** 2)
        )

    def corner_inflow(self, sample: int) -> float:
        """The typical drop, signed by the flow into the origin's corner, over the shift's scale.

        The corner's pore misses the pressure at its very tip by a steady share of that.
        """
        flow = self.flows[sample]
        inflow = (flow[0] + flow[1]) / max(float(mean_speed(flow)), 1e-300)
        drop = _SHIFT * self._packs[sample].typical_drop
        return float(inflow * drop / max(self.shift_scale(sample), 1e-300))

    def log_permeability(self, latent: np.ndarray, sample: int) -> np.ndarray:
        pack = self._packs[sample]
        return pack.log_permeability(*pack.conductors.factorise(latent))


class _Pack(PoreFlow):
    """The network of one medium under one flow."""

    def __init__(
        self,
        medium: Medium,
        flow: np.ndarray,
        partition: Partition,
        shape: tuple[int, int],
        features: Sequence[str],
    ) -> None:
        if not isinstance(medium, DiskPack):
            raise InputError("the network model needs disks; for an image use --model darcy")
        if len(medium) < FEWEST_DISKS:
            raise InputError(
                f"{len(medium)} disks make no pore network, which needs {FEWEST_DISKS} or more; "
                "solve so small a pack directly with `pyro-cg simulate`"
            )
        super().__init__(medium, partition)
        self.interpolation = pore_interpolation(self.geometry, shape)
        self.load = self.unit_loads @ flow
        design = throat_design(self.geometry, features).T
        self.conductors = Conductors(self.graph, self.theory, self.cell, design, self.load)

    @cached_property
    def theoretical_pressure(self) -> np.ndarray:
        """(pores,): with no correction. Error scales rest on it, so that they are not latent."""
        return self.graph.factorise(self.theory).solve(self.load)

    @cached_property
    def typical_drop(self) -> float:
        return float(np.sqrt(self.roughness).mean())

    @cached_property
    def roughness(self) -> np.ndarray:
        """(pores,): the mean squared drop over the throats in and around each pore."""
        links, count = self.graph.links, len(self.load)
        values = self.graph.drops(self.theoretical_pressure) ** 2
        degree = np.bincount(links.ravel(), minlength=count)
        for _ in range(2):
            mean = np.bincount(links.ravel(), values.repeat(2), count) / degree
            values = (mean[links[:, 0]] + mean[links[:, 1]]) / 2
        return mean
