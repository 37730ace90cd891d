"""Darcy flow on bilinear elements, with one isotropic permeability in each cell."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.autograd.function import once_differentiable

from pyro_cg.coarse import banded
from pyro_cg.coarse.base import CoarseModel
from pyro_cg.errors import InputError
from pyro_cg.features.morphology import WHOLE, Morphology
from pyro_cg.media import Medium, PoreImage
from pyro_cg.media.flows import grid_axes, mean_speed
from pyro_cg.media.partition import Partition

_LANES = 32  # solves per block: long enough for SIMD, short enough for the cache
# Draws from a vague prior are astronomical. Within these bounds the factorisation stays finite.
_LARGEST, _CONTRAST = 60.0, 25.0


def solve_darcy(
    log_permeability: Tensor,
    flows: Tensor | np.ndarray,
    partition: Partition,
    num_elements: int = 16,
) -> Tensor:
    """Nodal pressures (..., (num_elements + 1)²), numbered along x first, zero at the origin.

    `log_permeability` (..., cells) and `flows` (..., 3) broadcast, and both are differentiable.
    """
    loads = torch.as_tensor(flows, dtype=torch.float64) @ torch.from_numpy(unit_loads(num_elements))
    return _solve_loads(log_permeability, loads, partition)


def _solve_loads(log_permeability: Tensor, loads: Tensor, partition: Partition) -> Tensor:
    cells, nodes = log_permeability.shape[-1], loads.shape[-1]
    if cells != len(partition):
        raise InputError(f"got {cells} permeabilities for {len(partition)} cells")
    batch = torch.broadcast_shapes(log_permeability.shape[:-1], loads.shape[:-1])
    pressure = _DarcySolve.apply(
        _bounded(log_permeability).expand(*batch, -1).reshape(-1, cells),
        loads.expand(*batch, -1).reshape(-1, nodes),
        element_cells(partition, math.isqrt(nodes) - 1),
    )
    return pressure.reshape(*batch, nodes)


class Darcy(CoarseModel):
    """The paper's coarse model."""

    def __init__(
        self,
        media: Sequence[Medium],
        flows: np.ndarray,
        partition: Partition,
        shape: tuple[int, int],
        *,
        num_elements: int = 16,
    ) -> None:
        super().__init__(media, flows, partition, shape)
        self.num_elements = num_elements
        solids = (medium.solid if isinstance(medium, PoreImage) else None for medium in media)
        self._loads = np.array(
            [
                flow @ unit_loads(num_elements, solid)
                for flow, solid in zip(flows, solids, strict=True)
            ]
        )

    def solve(self, latent: Tensor, samples: np.ndarray) -> Tensor:
        return _solve_loads(latent, torch.from_numpy(self._loads[samples]), self.partition)

    def interpolation(self, sample: int) -> sparse.csr_array:
        return _shape_functions(self.num_elements, self.shape)

    def linearise(self, latent: Tensor, samples: np.ndarray) -> tuple[Tensor, Tensor]:
        side, owner = self.num_elements, element_cells(self.partition, self.num_elements)
        loads = self._loads[samples]
        permeability, factor, pressure = _solve_block(
            _bounded(latent).detach().numpy(), loads, owner
        )
        columns = np.zeros((len(self.partition), *pressure.shape))
        banded.cell_fluxes(permeability, pressure, side, owner, columns)
        for column in columns:
            banded.substitute(factor, column)
        return torch.from_numpy(pressure.T), torch.from_numpy(np.ascontiguousarray(columns.T))

    def baseline(self, sample: int) -> np.ndarray:
        return -np.log(Morphology(self.media[sample], self.partition).resistivity)

    def error_scale(self, sample: int) -> np.ndarray:
        """The medium's mean resistivity, times a blend of the local and the mean speed."""
        y, x = grid_axes(self.shape)
        ax, ay, axy = flow = self.flows[sample]
        speed = np.sqrt((ax + axy * y[:, None]) ** 2 + (ay + axy * x) ** 2 + mean_speed(flow) ** 2)
        return speed.ravel() * Morphology(self.media[sample], WHOLE).resistivity

    def shift_scale(self, sample: int) -> float:
        """Fluid is forced into the corner from two walls, so its error exceeds the interior's."""
        flow = self.flows[sample]
        speed = np.hypot(2.2 * np.hypot(flow[0], flow[1]), 0.3 * mean_speed(flow))
        return float(speed * Morphology(self.media[sample], WHOLE).resistivity[0])


def element_cells(partition: Partition, num_elements: int) -> np.ndarray:
    """The cell of each element."""
    edges = partition.cells * num_elements
    if abs(edges - np.rint(edges)).max() > 1e-9:
        raise InputError(
            f"the cells do not follow the edges of {num_elements} x {num_elements} elements"
        )
    centres = (np.arange(num_elements) + 0.5) / num_elements
    return partition.locate(centres, centres[:, None]).ravel()


def unit_loads(side: int, solid: np.ndarray | None = None) -> np.ndarray:
    """The inflow (3, nodes) of each unit flow, tested against the shape functions.

    As in the fine model, the flux of a wall passes through the part that no `solid` pixel covers.
    """
    solid = np.zeros((side, side), bool) if solid is None else solid
    gauss = (np.arange(len(solid))[:, None] + 0.5 + np.array([-1, 1]) / math.sqrt(12)).ravel()
    position = gauss / len(solid)
    hats = np.maximum(1 - abs(side * position[:, None] - np.arange(side + 1)), 0)
    loads = np.zeros((3, side + 1, side + 1))
    for flow, (image, turned) in enumerate(((solid, loads), (solid.T, loads.swapaxes(1, 2)))):
        for wall, inward in ((0, 1), (-1, -1)):
            opening = np.repeat(~image[:, wall], 2)
            turned[flow, :, wall] += inward * (opening @ hats) / opening.sum()
            turned[2, :, wall] += inward / 2 * (opening * position @ hats) / (opening @ position)
    return loads.reshape(3, -1)


@lru_cache(maxsize=8)
def _shape_functions(side: int, shape: tuple[int, int]) -> sparse.csr_array:
    hats = [
        np.maximum(1 - abs(side * axis[:, None] - np.arange(side + 1)), 0)
        for axis in grid_axes(shape)
    ]
    return sparse.csr_array(sparse.kron(*map(sparse.csr_array, hats), format="csr"))


def _bounded(log_permeability: Tensor) -> Tensor:
    bounded = log_permeability.double().clamp(-_LARGEST, _LARGEST)
    return torch.maximum(bounded, bounded.detach().amax(-1, keepdim=True) - _CONTRAST)


def _solve_block(
    log_permeability: np.ndarray, loads: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    permeability = np.ascontiguousarray(np.exp(log_permeability).T[owner])
    factor, pressure = banded.factorise(permeability, math.isqrt(len(owner))), loads.T.copy()
    banded.substitute(factor, pressure)
    return permeability, factor, pressure


class _DarcySolve(torch.autograd.Function):
    """The matrix is symmetric, so the adjoint reuses the forward factorisation."""

    @staticmethod
    def forward(ctx: Any, log_permeability: Tensor, loads: Tensor, owner: np.ndarray) -> Tensor:
        ctx.owner, ctx.shape, ctx.blocks = owner, log_permeability.shape, []
        pressure = np.empty(loads.shape)
        inputs = log_permeability.detach().numpy(), loads.detach().numpy()
        for start in range(0, len(loads), _LANES):
            rows = slice(start, start + _LANES)
            block = _solve_block(inputs[0][rows], inputs[1][rows], owner)
            pressure[rows] = block[2].T
            if any(ctx.needs_input_grad):
                ctx.blocks.append((rows, *block))
        return torch.from_numpy(pressure)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        by_cell, by_load = np.empty(ctx.shape), np.empty(upstream.shape)
        side = math.isqrt(len(ctx.owner))
        for rows, permeability, factor, pressure in ctx.blocks:
            adjoint = upstream.numpy()[rows].T.copy()
            banded.substitute(factor, adjoint)
            gradient = np.zeros((ctx.shape[1], adjoint.shape[1]))
            banded.cell_gradient(permeability, pressure, adjoint, side, ctx.owner, gradient)
            by_cell[rows], by_load[rows] = gradient.T, adjoint.T
        return torch.from_numpy(by_cell), torch.from_numpy(by_load), None
