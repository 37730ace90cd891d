"""The pore network: one pressure for each pore, and one conductance for each throat.

log conductance = lubrication theory + Σ coefficient x throat feature + the residual of its cell
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numba import njit
from scipy.sparse import csr_array
from torch import Tensor
from torch.autograd.function import once_differentiable

from pyro_cg.coarse.base import CoarseModel
from pyro_cg.coarse.pore_interpolation import pore_interpolation
from pyro_cg.errors import InputError
from pyro_cg.media import DiskPack, Medium
from pyro_cg.media.flows import mean_speed
from pyro_cg.media.partition import Partition
from pyro_cg.pores.laplacian import Factor, Laplacian
from pyro_cg.pores.pore_flow import FEWEST_DISKS, PoreFlow
from pyro_cg.pores.throats import throat_design

_LARGEST_CORRECTION = 8.0  # keeps the factorisation finite for draws from a vague prior
# How much the drops nearby, and the pack's typical drop, add to the error at a point; and the
# origin's shift against the same drops. Fitted to the residuals of Case 2 packs.
_NEARBY, _NEARBY_AT_WALL, _TYPICAL, _SHIFT = 0.1, 0.6, 0.12, 0.15


class Network(CoarseModel):
    """The most accurate coarse model, for disk packs."""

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
        self._packs = [
            _Pack(m, flow, partition, shape, features) for m, flow in zip(media, flows, strict=True)
        ]

    def solve(self, latent: Tensor, samples: np.ndarray) -> Tensor:
        flat = latent.double().reshape(-1, *latent.shape[-2:])
        solved = [self._packs[sample].solve(flat[:, k]) for k, sample in enumerate(samples)]
        size = max(pressure.shape[1] for pressure in solved)
        padded = [torch.nn.functional.pad(p, (0, size - p.shape[1])) for p in solved]
        return torch.stack(padded, dim=1).reshape(*latent.shape[:-1], size)

    def interpolation(self, sample: int) -> csr_array:
        return self._packs[sample].interpolation

    def linearise(self, latent: Tensor, samples: np.ndarray) -> tuple[Tensor, Tensor]:
        packs = [self._packs[sample] for sample in samples]
        pressure = np.zeros((len(packs), max(len(pack.load) for pack in packs)))
        jacobian = np.zeros((*pressure.shape, latent.shape[1]))
        for k, (pack, values) in enumerate(zip(packs, latent.detach().numpy(), strict=True)):
            pressure[k, : len(pack.load)] = pack.linearise(values, jacobian[k, : len(pack.load)])
        return torch.from_numpy(pressure), torch.from_numpy(jacobian)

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
        return pack.log_permeability(*pack.factorise(latent))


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
        self.design = np.ascontiguousarray(throat_design(self.geometry, features).T)
        self.load = self.unit_loads @ flow
        entries = slice(*self.interpolation.indptr[:2])
        self._origin = (
            self.interpolation.indices[entries].astype(int),
            self.interpolation.data[entries],
        )
        self._last: tuple[bytes, np.ndarray, Factor] | None = None

    def solve(self, latent: Tensor) -> Tensor:
        pressure = _Solve.apply(self._conductance(latent), self.graph, self.load)
        return (
            pressure - (pressure[:, self._origin[0]] @ torch.from_numpy(self._origin[1]))[:, None]
        )

    def factorise(self, latent: np.ndarray) -> tuple[np.ndarray, Factor]:
        if self._last is None or self._last[0] != latent.tobytes():
            conductance = self._conductance(torch.from_numpy(latent[None]))[0].numpy()
            self._last = latent.tobytes(), conductance, self.graph.factorise(conductance)
        return self._last[1:]

    def linearise(self, latent: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the pressure, and write its Jacobian into the zeros (pores, latents)."""
        conductance, factor = self.factorise(latent)
        pressure, (pores, weights) = factor.solve(self.load), self._origin
        flux = conductance * self.graph.drops(pressure)
        _add_sensitivities(self.graph.links, flux, self.cell, self.design, jacobian)
        factor.solve_in_place(jacobian)
        jacobian -= weights @ jacobian[pores]
        return pressure - weights @ pressure[pores]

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

    def _conductance(self, latent: Tensor) -> Tensor:
        correction = latent[:, self.cell] + latent[:, len(self.partition) :] @ torch.from_numpy(
            self.design.T
        )
        return (
            torch.from_numpy(self.theory)
            * correction.clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION).exp()
        )


class _Solve(torch.autograd.Function):
    """Pressures (batch, pores) from conductances (batch, throats), with the adjoint's gradient."""

    @staticmethod
    def forward(ctx: Any, conductance: Tensor, graph: Laplacian, load: np.ndarray) -> Tensor:
        ctx.graph, ctx.solved = graph, []
        potentials = np.empty((len(conductance), len(load)))
        for row, values in enumerate(conductance.detach().numpy()):
            factor = graph.factorise(values)
            potentials[row] = factor.solve(load)
            if ctx.needs_input_grad[0]:
                ctx.solved.append((factor, graph.drops(potentials[row])))
        return torch.from_numpy(potentials)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        # The loads sum to zero, so the tie to the ground carries no flux and adds no term.
        pairs = zip(ctx.solved, upstream.numpy(), strict=True)
        gradient = [-drops * ctx.graph.drops(factor.solve(row)) for (factor, drops), row in pairs]
        return torch.from_numpy(np.array(gradient)), None, None


@njit(cache=True)
def _add_sensitivities(
    links: np.ndarray, flux: np.ndarray, cell: np.ndarray, design: np.ndarray, out: np.ndarray
) -> None:
    """Raising a throat's log conductance acts as a sink and a source of the throat's flux."""
    first = out.shape[1] - design.shape[1]
    for throat in range(len(links)):
        for pore, change in ((links[throat, 0], -flux[throat]), (links[throat, 1], flux[throat])):
            out[pore, cell[throat]] += change
            row, features = out[pore, first:], design[throat]
            for k in range(len(row)):
                row[k] += change * features[k]
