"""What all pore networks between the walls have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cg.coarse.base import Block, CoarseModel, Problem, coefficients
from pyro_cg.coarse.graphs import Conductors, stacked
from pyro_cg.media.partition import Partition


class WallNetwork(CoarseModel):
    """Its latents are a residual for each cell, and then a coefficient for each throat feature."""

    nearly_linear = True

    @classmethod
    def build(cls, problem: Problem, recipe: Any) -> CoarseModel:
        return cls(*problem[:4], features=tuple(recipe.throat_features))  # type: ignore[call-arg]

    @classmethod
    def blocks(cls, recipe: Any, partition: Partition) -> tuple[Block, ...]:
        return super().blocks(recipe, partition) + coefficients("throat", recipe.throat_features)

    @abstractmethod
    def conductors(self, sample: int) -> Conductors:
        """A sample's network under its flow."""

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

    def _origin(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that the pressure at the origin comes from, and their weights."""
        matrix = self.interpolation(sample)
        entries = slice(*matrix.indptr[:2])
        return matrix.indices[entries].astype(int), matrix.data[entries]
