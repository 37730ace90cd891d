"""What the generative model asks of a coarse model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from pyro_cg.media import Medium
from pyro_cg.media.flows import mean_speed
from pyro_cg.media.partition import Partition


class CoarseModel(ABC):
    """A cheap solver, set up for a list of media and their flows (n, 3).

    Its latent variables are one log permeability for each cell, and for the pore network one
    coefficient for each throat feature. It solves for nodal pressures, which `interpolation`
    takes to the output grid. A subclass must define only those two methods.
    """

    #: Whether training and prediction may use the Jacobian in place of random draws.
    nearly_linear = False

    def __init__(
        self,
        media: Sequence[Medium],
        flows: np.ndarray,
        partition: Partition,
        shape: tuple[int, int],
    ) -> None:
        self.media, self.flows, self.partition, self.shape = media, flows, partition, shape

    @abstractmethod
    def solve(self, latent: Tensor, samples: np.ndarray) -> Tensor:
        """Nodal pressures (..., n, nodes) from latents (..., n, latents), differentiably.

        `samples` (n,) are the indices of the media. The interpolated pressure is zero at the
        origin. Samples with fewer nodes than others are padded at the end.
        """

    @abstractmethod
    def interpolation(self, sample: int) -> csr_array:
        """(ny * nx, nodes), with rows that sum to 1. Return one object for all, if it is shared."""

    def linearise(self, latent: Tensor, samples: np.ndarray) -> tuple[Tensor, Tensor]:
        """The solution (n, nodes) at latents (n, latents), and its Jacobian (n, nodes, latents)."""
        columns = []
        for direction in torch.eye(latent.shape[-1], dtype=latent.dtype):
            ahead, behind = self.solve(
                torch.stack([latent + 1e-5 * direction, latent - 1e-5 * direction]), samples
            )
            columns.append((ahead - behind) / 2e-5)
        return self.solve(latent, samples), torch.stack(columns, dim=-1)

    def baseline(self, sample: int) -> np.ndarray:
        """A physical guess (cells,) at the cells' latents, up to a constant."""
        return np.zeros(len(self.partition))

    def error_scale(self, sample: int) -> np.ndarray:
        """The size (ny * nx,) of the pressure detail that is not resolved, up to a constant."""
        return np.full(self.shape[0] * self.shape[1], mean_speed(self.flows[sample]))

    def shift_scale(self, sample: int) -> float:
        """The size of that detail at the origin, in the same units."""
        return float(self.error_scale(sample)[0])

    def log_permeability(self, latent: np.ndarray, sample: int) -> np.ndarray:
        """The effective log permeability (cells,) that latents (latents,) stand for."""
        return latent[: len(self.partition)]
