"""A network of conductors whose log conductances are linear in the latents."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cg.coarse.solves import solve
from pyro_cg.compiled import kernel
from pyro_cg.pores.laplacian import Factor, Laplacian

_LARGEST_CORRECTION = 8.0  # keeps the factorisation finite for draws from a vague prior


class Conductors:
    """log conductance = log `theory` + the latent of its `cell` + `design` @ the further latents.

    The `load` (nodes,) sums to zero, and node 0 is at zero pressure.
    """

    def __init__(
        self,
        graph: Laplacian,
        theory: np.ndarray,
        cell: np.ndarray,
        design: np.ndarray,
        load: np.ndarray,
    ) -> None:
        self.graph, self.theory, self.cell, self.load = graph, theory, cell, load
        self.design = np.ascontiguousarray(design)
        # The factors of the theory and of the last latents, which all loads of one network share.
        self._factors: dict[str, Any] = {}

    def under(self, load: np.ndarray) -> "Conductors":
        """The same network under another load."""
        other = Conductors(self.graph, self.theory, self.cell, self.design, load)
        other._factors = self._factors
        return other

    def solve(self, latent: Tensor) -> Tensor:
        """Pressures (batch, nodes) from latents (batch, latents)."""
        loads = torch.from_numpy(self.load).expand(len(latent), -1)
        return solve(_GraphSystem(self.graph), self._conductance(latent), loads)

    def factorise(self, latent: np.ndarray) -> tuple[np.ndarray, Factor]:
        """The conductances at latents (latents,), and their factor."""
        key, *last = self._factors.get("last", [None])
        if key != latent.tobytes():
            conductance = self._conductance(torch.from_numpy(latent[None]))[0].numpy()
            last = [conductance, self.graph.factorise(conductance)]
            self._factors["last"] = latent.tobytes(), *last
        return last[0], last[1]

    def linearise(self, latent: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the pressure, and write its Jacobian into the zeros (nodes, latents)."""
        conductance, factor = self.factorise(latent)
        pressure = factor.solve(self.load)
        flux = conductance * self.graph.drops(pressure)
        _add_sensitivities(self.graph.links, flux, self.cell, self.design, jacobian)
        factor.solve_in_place(jacobian)
        return pressure

    @cached_property
    def theoretical_pressure(self) -> np.ndarray:
        """(nodes,): with no correction. Error scales rest on it, so that they are not latent."""
        if "theory" not in self._factors:
            self._factors["theory"] = self.graph.factorise(self.theory)
        return self._factors["theory"].solve(self.load)

    @cached_property
    def signature(self) -> np.ndarray:
        """The throats' features, averaged with the weights of their dissipation."""
        power = self.theory * self.graph.drops(self.theoretical_pressure) ** 2
        return power @ self.design / max(power.sum(), 1e-300)

    @cached_property
    def typical_drop(self) -> float:
        """Over one throat."""
        return float(np.sqrt(self.roughness).mean())

    @cached_property
    def roughness(self) -> np.ndarray:
        """(nodes,): the mean squared drop over the throats in and around each node."""
        links, count = self.graph.links, len(self.load)
        values = self.graph.drops(self.theoretical_pressure) ** 2
        degree = np.bincount(links.ravel(), minlength=count)
        for _ in range(2):
            mean = np.bincount(links.ravel(), values.repeat(2), count) / degree
            values = (mean[links[:, 0]] + mean[links[:, 1]]) / 2
        return mean

    def _conductance(self, latent: Tensor) -> Tensor:
        coefficients = latent[:, latent.shape[1] - self.design.shape[1] :]
        correction = latent[:, self.cell] + coefficients @ torch.from_numpy(self.design.T)
        bounded = correction.clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        return torch.from_numpy(self.theory) * bounded.exp()


def stacked(pressures: Sequence[Tensor], batch: torch.Size) -> Tensor:
    """(*batch, nodes) from each sample's (draws, its nodes), padded at the end."""
    size = max(pressure.shape[1] for pressure in pressures)
    padded = [torch.nn.functional.pad(p, (0, size - p.shape[1])) for p in pressures]
    return torch.stack(padded, dim=1).reshape(*batch, size)


class _GraphSystem:
    """Every load sums to zero, so node 0's tie to the ground carries no flux and adds no term."""

    def __init__(self, graph: Laplacian) -> None:
        self._graph, self._keep = graph, torch.is_grad_enabled()
        self._ends = np.ascontiguousarray(graph.links.T, np.int64)
        self._factors: dict[bytes, Factor] = {}

    def solve(self, conductance: np.ndarray, loads: np.ndarray) -> np.ndarray:
        result = np.empty(loads.shape)
        for row, values in enumerate(conductance):
            factor = self._factors.get(values.tobytes()) or self._graph.factorise(values)
            if self._keep:
                self._factors[values.tobytes()] = factor
            result[:, row] = factor.solve(loads[:, row].T).T
        return result

    def product(self, conductance: Tensor, values: Tensor) -> Tensor:
        flux = conductance * self._drops(values)
        total = flux.new_zeros((*flux.shape[:-1], values.shape[-1]))
        first, second = map(torch.from_numpy, self._ends)
        return total.index_add(-1, first, flux).index_add(-1, second, -flux)

    def pairing(self, left: Tensor, right: Tensor) -> Tensor:
        return self._drops(left) * self._drops(right)

    def _drops(self, values: Tensor) -> Tensor:
        first, second = map(torch.from_numpy, self._ends)
        return values.index_select(-1, first) - values.index_select(-1, second)


@kernel()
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
