"""What all pore networks between the walls have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from pyro_cg.coarse.base import Block, CoarseModel, Problem, coefficients
from pyro_cg.coarse.graphs import Conductors, stacked
from pyro_cg.coarse.shift import SHIFT
from pyro_cg.media import Medium
from pyro_cg.media.flows import mean_speed
from pyro_cg.media.partition import Partition
from pyro_cg.pores.pore_flow import cell_permeability

# How much the drops nearby, and the pack's typical drop, add to the error at a point; and the
# origin's shift against the same drops. Fitted to the residuals of Case 2 packs.
_NEARBY, _NEARBY_AT_WALL, _TYPICAL, _SHIFT = 0.1, 0.6, 0.12, 0.15


class Wiring(NamedTuple):
    """The network of one medium under one flow."""

    conductors: Conductors
    interpolation: csr_array
    places: np.ndarray  #: (nodes, 2): x and y
    unit_loads: np.ndarray  #: (nodes, 3)


class WallNetwork(CoarseModel):
    """Its latents are a residual for each cell, and then a coefficient for each throat feature."""

    nearly_linear = True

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
        self.wirings: list[Wiring] = []
        for n, (medium, flow) in enumerate(zip(media, flows, strict=True)):
            if n and medium is media[n - 1]:
                last = self.wirings[-1]
                loaded = last.conductors.under(last.unit_loads @ flow)
                self.wirings.append(last._replace(conductors=loaded))
            else:
                self.wirings.append(self.wire(medium, flow, features))

    @abstractmethod
    def wire(self, medium: Medium, flow: np.ndarray, features: Sequence[str]) -> Wiring:
        """Find a medium's network."""

    @classmethod
    def build(cls, problem: Problem, recipe: Any) -> CoarseModel:
        return cls(*problem[:4], features=tuple(recipe.throat_features))

    @classmethod
    def blocks(cls, recipe: Any, partition: Partition) -> tuple[Block, ...]:
        return super().blocks(recipe, partition) + coefficients("throat", recipe.throat_features)

    @classmethod
    def shift_features(cls, recipe: Any) -> tuple[str, ...]:
        return ("corner_inflow",) if recipe.throat_features else ()

    def design(self, block: Block, sample: int) -> np.ndarray:
        if block.name == SHIFT:
            return np.array([[self.corner_inflow(sample)]])
        return super().design(block, sample)

    def conductors(self, sample: int) -> Conductors:
        """A sample's network under its flow."""
        return self.wirings[sample].conductors

    def interpolation(self, sample: int) -> csr_array:
        return self.wirings[sample].interpolation

    def solve(self, latent: Tensor, samples: np.ndarray) -> Tensor:
        flat, pressures = latent.double().reshape(-1, *latent.shape[-2:]), []
        for k, sample in enumerate(samples):
            pressure, (nodes, weights) = (
                self.conductors(sample).solve(flat[:, k]),
                self._origin(sample),
            )
            pressures.append(pressure - (pressure[:, nodes] @ torch.from_numpy(weights))[:, None])
        return stacked(pressures, latent.shape[:-1])

    def linearise(self, latent: Tensor, samples: np.ndarray) -> tuple[Tensor, Tensor]:
        sizes = [len(self.conductors(sample).load) for sample in samples]
        pressures = np.zeros((len(samples), max(sizes)))
        jacobians = np.zeros((*pressures.shape, latent.shape[1]))
        for k, (sample, values) in enumerate(zip(samples, latent.detach().numpy(), strict=True)):
            jacobian, (nodes, weights) = jacobians[k, : sizes[k]], self._origin(sample)
            pressure = self.conductors(sample).linearise(values, jacobian)
            pressures[k, : sizes[k]] = pressure - weights @ pressure[nodes]
            jacobian -= weights @ jacobian[nodes]
        return torch.from_numpy(pressures), torch.from_numpy(jacobians)

    def error_scale(self, sample: int) -> np.ndarray:
        """The spread of the pressures that a point is interpolated from, and the drops nearby."""
        pack, matrix, *_ = self.wirings[sample]
        pressure = pack.theoretical_pressure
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
        (pack, _, places, _), flow = self.wirings[sample], self.flows[sample]
        nearby = np.argsort(np.square(places).sum(axis=1))[:8]
        share = np.hypot(flow[0], flow[1]) / max(float(mean_speed(flow)), 1e-300)
        return _SHIFT * float(
            np.sqrt(pack.roughness[nearby].mean() + (share * pack.typical_drop) ** 2)
        )

    def signature(self, sample: int) -> np.ndarray:
        return self.conductors(sample).signature

    def corner_inflow(self, sample: int) -> float:
        """The typical drop, signed by the flow into the origin's corner, over the shift's scale.

        The corner's pore misses the pressure at its very tip by a steady share of that.
        """
        flow = self.flows[sample]
        inflow = (flow[0] + flow[1]) / max(float(mean_speed(flow)), 1e-300)
        drop = _SHIFT * self.conductors(sample).typical_drop
        return float(inflow * drop / max(self.shift_scale(sample), 1e-300))

    def log_permeability(self, latent: np.ndarray, sample: int) -> np.ndarray:
        conductors, _, places, unit_loads = self.wirings[sample]
        conductance, factor = conductors.factorise(latent)
        drops = conductors.graph.drops(factor.solve(unit_loads[:, :2]))
        spans = conductors.graph.drops(places)
        return cell_permeability(self.partition, conductors.cell, conductance, drops, spans)

    def _origin(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that the pressure at the origin comes from, and their weights."""
        matrix = self.wirings[sample].interpolation
        entries = slice(*matrix.indptr[:2])
        return matrix.indices[entries].astype(int), matrix.data[entries]
