"""The usual fast way to a permeability: PoreSpy's network, solved by OpenPNM."""

import logging

import numpy as np
import openpnm as op
import porespy as ps

ps.settings.tqdm["disable"] = True
ps.settings.ncores = 1
op.Workspace().settings["default_solver"] = "ScipySpsolve"
logging.disable(logging.ERROR)


def peer_permeability(solid: np.ndarray) -> list[float]:
    """Along x, y and z, in voxel². One extraction serves all of them."""
    found = ps.networks.snow2(~solid, voxel_size=1.0, parallel_kw=None)
    network = op.io.network_from_porespy(found.network)
    network["pore.diameter"] = network["pore.equivalent_diameter"]
    network["throat.diameter"] = network["throat.inscribed_diameter"]
    network["throat.spacing"] = network["throat.total_length"]
    shapes = op.models.geometry.hydraulic_size_factors
    shape = shapes.pyramids_and_cuboids if solid.ndim == 3 else shapes.trapezoids_and_rectangles
    network.add_model("throat.hydraulic_size_factors", shape)
    values = [_along(network, axis, solid.shape) for axis in reversed(range(solid.ndim))]
    op.Workspace().clear()
    return values


def _along(whole: op.network.Network, axis: int, shape: tuple[int, ...]) -> float:
    """PoreSpy calls an array's first axis x."""
    network = whole.project.copy().network
    inlet, outlet = (f"pore.{'xyz'[axis]}{end}" for end in ("min", "max"))
    if inlet not in network or outlet not in network:
        return 0.0
    cluster = op.topotools.find_clusters(network, np.ones(network.Nt, bool)).pore_labels
    spanning = np.intersect1d(cluster[network[inlet]], cluster[network[outlet]])
    if not len(spanning := spanning[spanning >= 0]):
        return 0.0
    if (apart := ~np.isin(cluster, spanning)).any():
        op.topotools.trim(network, pores=apart)
    phase = op.phase.Phase(network=network)
    phase["pore.viscosity"] = 1.0
    conductance = op.models.physics.hydraulic_conductance.generic_hydraulic
    phase.add_model("throat.hydraulic_conductance", conductance)
    flow = op.algorithms.StokesFlow(network=network, phase=phase)
    flow.set_value_BC(network[inlet], 1.0)
    flow.set_value_BC(network[outlet], 0.0)
    flow.run(solver=op.solvers.ScipySpsolve())
    return float(flow.rate(pores=network[inlet])[0] * shape[axis] ** 2 / np.prod(shape))
