"""The embedded Stokes solver: one factorisation for all flows, and a check of the residual."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.errors import SolverError
from pyro_cg.fine.mesh.dissection import dissect
from pyro_cg.fine.mesh.element import element_matrices
from pyro_cg.fine.mesh.multifrontal import Factorisation
from pyro_cg.fine.mesh.triangles import Mesh

#: The largest relative residual accepted, for momentum and for mass alike.
TOLERANCE = 1e-7
# A factor stored in single precision takes half the memory, and usually one step of refinement.
_STORAGE = (np.float32, np.float64)
# The smallest penalty that factorises is the best: it needs the fewest steps.
_PENALTIES = (1e-13, 1e-10, 1e-7)
_REFINEMENTS = 30


class NodalSolution(NamedTuple):
    """Velocity (nodes, component, flow), pressure (corners, flow) up to a constant, residual."""

    velocity: np.ndarray
    pressure: np.ndarray
    residual: float


def by_component(prescribed: np.ndarray) -> np.ndarray:
    """A mask (nodes, 2), from one of whole nodes or of their components."""
    return np.broadcast_to(prescribed.reshape(len(prescribed), -1), (len(prescribed), 2))


def solve_embedded(
    mesh: Mesh, prescribed: np.ndarray, velocity: np.ndarray, force: np.ndarray | None = None
) -> NodalSolution:
    """Solve Stokes flow of viscosity 1, given the `velocity` where it is `prescribed`.

    A `force` (nodes, component, flow) comes from pressures on open ends, which fix the constant.
    """
    num_nodes, triangles = len(mesh.points), mesh.triangles
    viscous, divergence, area = element_matrices(mesh.points, triangles)
    slots = np.hstack([2 * triangles, 2 * triangles + 1, 2 * num_nodes + triangles[:, :3]])
    free = np.append(~by_component(prescribed).ravel(), np.ones(mesh.num_corners, bool))
    if force is None:
        free[2 * num_nodes + triangles[area.argmax(), 0]] = False  # pins the pressure's constant
    num_velocities = int(free[: 2 * num_nodes].sum())
    fronts = dissect(mesh, np.where(free, np.cumsum(free) - 1, -1)[slots], num_velocities)

    start = np.zeros((len(free), velocity.shape[-1]))
    start[: 2 * num_nodes] = velocity.reshape(2 * num_nodes, -1)
    loads, sizes = (part[free] for part in _imbalance(viscous, divergence, slots, start))
    applied = np.zeros_like(loads)
    if force is not None:
        applied[:num_velocities] = force.reshape(2 * num_nodes, -1)[free[: 2 * num_nodes]]
    residual = np.inf
    for dtype, penalty in product(_STORAGE, _PENALTIES):
        try:
            factor = Factorisation(fronts, viscous, divergence, penalty * area / 3, dtype)
        except np.linalg.LinAlgError:
            continue
        values, imbalance = start.copy(), loads - applied
        for step in range(_REFINEMENTS):
            values[free] -= factor.solve(imbalance)
            imbalance, forces = (
                part[free] for part in _imbalance(viscous, divergence, slots, values)
            )
            imbalance -= applied
            # Momentum is measured against its terms, and mass against the flux through the walls.
            flux = sizes[num_velocities:].sum(0) + abs((applied * values[free]).sum(0))
            residual = np.max(
                [
                    abs(imbalance[:num_velocities]).sum(0) / forces[:num_velocities].sum(0),
                    abs(imbalance[num_velocities:]).sum(0) / flux,
                ]
            )
            # Unrefined, a single-precision solve may pass and still have few right digits.
            if residual < TOLERANCE and step:
                nodal = values[: 2 * num_nodes].reshape(velocity.shape)
                return NodalSolution(nodal, values[2 * num_nodes :], float(residual))
        del factor
    raise SolverError(f"the Stokes residual stayed at {residual:.1e}; try another resolution")


@kernel(fastmath=True)
def _imbalance(
    viscous: np.ndarray, divergence: np.ndarray, slots: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Stokes matrix times `values`, and the sum of the sizes of the terms in each row."""
    total, size = np.zeros_like(values), np.zeros_like(values)
    x = np.empty(15)
    for e in range(len(slots)):
        for k in range(values.shape[1]):
            moving = False
            for a in range(15):
                x[a] = values[slots[e, a], k]
                moving |= x[a] != 0
            for a in range(15 if moving else 0):
                term = magnitude = 0.0
                if a < 12:
                    for b in range(6):
                        part = viscous[e, a % 6, b] * x[a - a % 6 + b]
                        term, magnitude = term + part, magnitude + abs(part)
                    for b in range(3):
                        term += divergence[e, b, a] * x[12 + b]
                else:
                    for b in range(12):
                        term += divergence[e, a - 12, b] * x[b]
                    magnitude = abs(term)
                total[slots[e, a], k] += term
                size[slots[e, a], k] += magnitude
    return total, size
