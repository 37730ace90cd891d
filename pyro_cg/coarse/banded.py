"""Banded L D Lᵀ kernels for bilinear elements on a square grid.

The last axis of every array runs over the batch, so that each inner loop is one SIMD operation.
Node 0, the origin, is pinned at zero.
"""

import numpy as np

from pyro_cg.compiled import kernel

#: The stiffness of a square bilinear element, nodes in the order (0,0), (1,0), (0,1), (1,1).
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


@kernel(fastmath={"contract"}, error_model="numpy")
def factorise(permeability: np.ndarray, side: int) -> np.ndarray:
    """From permeability (side², batch): `factor[i, d]` is L[i + d, i], and `factor[i, 0]` 1 / D."""
    nodes, width, batch = (side + 1) ** 2, side + 3, permeability.shape[1]
    factor = np.zeros((nodes, width, batch))
    offsets = (0, 1, side + 1, side + 2)
    for element in range(side * side):
        first = element + element // side
        for a in range(4):
            for c in range(a, 4):
                entry = factor[first + offsets[a], offsets[c] - offsets[a]]
                for b in range(batch):
                    entry[b] += STIFFNESS[a, c] * permeability[element, b]
    factor[0] = 0
    column = np.empty((width, batch))
    for i in range(1, nodes):
        reach = min(width, nodes - i)
        for b in range(batch):
            factor[i, 0, b] = 1 / factor[i, 0, b]
        for d in range(1, reach):
            for b in range(batch):
                column[d, b] = factor[i, d, b]
                factor[i, d, b] *= factor[i, 0, b]
        for d in range(1, reach):
            for e in range(d, reach):
                target, left, right = factor[i + d, e - d], column[d], factor[i, e]
                for b in range(batch):
                    target[b] -= left[b] * right[b]
    return factor


@kernel(fastmath={"contract"})
def substitute(factor: np.ndarray, values: np.ndarray) -> None:
    """Turn loads (nodes, batch) into pressures, in place."""
    nodes, width, batch = factor.shape
    total = np.empty(batch)
    for i in range(nodes):
        for b in range(batch):
            total[b] = values[i, b]
        for d in range(1, min(width, i + 1)):
            for b in range(batch):
                total[b] -= factor[i - d, d, b] * values[i - d, b]
        for b in range(batch):
            values[i, b] = total[b]
    for i in range(nodes - 1, -1, -1):
        for b in range(batch):
            total[b] = values[i, b] * factor[i, 0, b]
        for d in range(1, min(width, nodes - i)):
            for b in range(batch):
                total[b] -= factor[i, d, b] * values[i + d, b]
        for b in range(batch):
            values[i, b] = total[b]


@kernel(fastmath={"contract"})
def cell_fluxes(
    permeability: np.ndarray, pressure: np.ndarray, side: int, owner: np.ndarray, out: np.ndarray
) -> None:
    """Add -(∂A / ∂ log permeability of a cell) p to `out` (cells, nodes, batch)."""
    offsets = (0, 1, side + 1, side + 2)
    for element in range(side * side):
        first = element + element // side
        for a in range(4):
            target = out[owner[element], first + offsets[a]]
            for c in range(4):
                source = pressure[first + offsets[c]]
                for b in range(len(target)):
                    target[b] -= STIFFNESS[a, c] * permeability[element, b] * source[b]
