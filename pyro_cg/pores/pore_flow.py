"""Flow through the throats of a pack, and the permeability that it implies for each cell."""

import numpy as np

from pyro_cg.media.disks import DiskPack
from pyro_cg.media.flows import unit_velocities
from pyro_cg.media.partition import Partition
from pyro_cg.pores.geometry import PoreGeometry
from pyro_cg.pores.laplacian import Factor, Laplacian
from pyro_cg.pores.throats import lubrication_conductance

FEWEST_DISKS = 4


class PoreFlow:
    """A pack's network of pores, with the conductances of lubrication `theory`."""

    def __init__(self, pack: DiskPack, partition: Partition) -> None:
        self.geometry, self.partition = PoreGeometry.of(pack), partition
        self.graph = Laplacian(self.geometry.pores, len(self.geometry.corners))
        self.theory = lubrication_conductance(self.geometry)
        self.cell = partition.locate(*self.geometry.middles.T)
        self.unit_loads = _unit_loads(self.geometry)

    def log_permeability(self, conductance: np.ndarray, factor: Factor) -> np.ndarray:
        """Of each cell, under the two uniform flows."""
        drops = self.graph.drops(factor.solve(self.unit_loads[:, :2]))
        spans = self.graph.drops(self.geometry.centroids)
        return cell_permeability(self.partition, self.cell, conductance, drops, spans)


def cell_permeability(
    partition: Partition,
    cell: np.ndarray,
    conductance: np.ndarray,
    drops: np.ndarray,
    spans: np.ndarray,
) -> np.ndarray:
    """The log of squared mean velocity over dissipation, from the links' drops and spans (n, 2)."""
    area, fluxes = partition.sizes.prod(axis=1), conductance * drops.T
    moments = [np.bincount(cell, flux * span, len(area)) for flux in fluxes for span in spans.T]
    carried = np.square(moments).sum(axis=0)
    lost = np.bincount(cell, (fluxes * drops.T).sum(axis=0), len(area)) * area
    # A cell with no throat of its own takes the whole medium's value.
    known = (lost > 0) & (carried > 0)
    return np.log(np.where(known, carried / np.maximum(lost, 1e-300), carried.sum() / lost.sum()))


def _unit_loads(geometry: PoreGeometry) -> np.ndarray:
    """The flux (pores, 3) that each unit flow brings into each pore."""
    loads = np.zeros((len(geometry.corners), 3))
    pore, side = np.nonzero(geometry.neighbours < 0)
    start, end = (geometry.disks[ends[pore, side], :2] for ends in geometry.side_ends)
    inward = (end - start)[:, ::-1] * [-1, 1]
    np.add.at(loads, pore, np.einsum("ec,ecf->ef", inward, unit_velocities(*((start + end) / 2).T)))

    # A sliding wall also drags fluid through the throats that end on it, as in Couette flow.
    throat = np.flatnonzero(geometry.wall_ends >= 0)
    tangent, velocity = (
        geometry.wall_tangents[throat],
        unit_velocities(*geometry.disks[geometry.wall_ends[throat], :2].T),
    )
    across = (geometry.directions[throat, ::-1] * [1, -1] * tangent).sum(axis=1) * geometry.gaps[
        throat
    ]
    dragged = across[:, None] / 2 * np.einsum("ec,ecf->ef", tangent, velocity)
    np.add.at(loads, geometry.pores[throat, 0], -dragged)
    np.add.at(loads, geometry.pores[throat, 1], dragged)
    return loads
