"""Solving for the potentials of a network of conductors."""

from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from pyro_cg.compiled import kernel


class Factor(NamedTuple):
    """A sparse L D Lᵀ factor of the permuted matrix."""

    start: np.ndarray
    row: np.ndarray
    lower: np.ndarray
    diagonal: np.ndarray
    order: np.ndarray

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """For loads (nodes,) or (nodes, k)."""
        result = np.array(loads, order="C")
        for column in result.reshape(len(result), -1).T:
            _substitute_one(*self, column)
        return result

    def solve_in_place(self, loads: np.ndarray) -> None:
        """For many loads (nodes, k) at once."""
        _substitute(*self, loads)


class Laplacian:
    """The graph of `links` (links, 2), lower node first. Node 0 is tied to the ground."""

    def __init__(self, links: np.ndarray, num_nodes: int) -> None:
        self.links, self._nodes = links, np.arange(num_nodes)
        rows, columns = np.append(links[:, 0], self._nodes), np.append(links[:, 1], self._nodes)
        # Parallel links share an entry.
        keys, self._entry = np.unique(
            columns.astype(np.int64) * num_nodes + rows, return_inverse=True
        )
        start = np.searchsorted(keys, num_nodes * np.arange(num_nodes + 1))
        self._matrix = sparse.csc_matrix((np.ones(len(keys)), keys % num_nodes, start))
        self._solver: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def factorise(self, conductance: np.ndarray) -> Factor:
        """The ordering is found once, and kept."""
        diagonal = np.bincount(self.links.ravel(), conductance.repeat(2), len(self._nodes))
        diagonal[0] *= 2
        self._matrix.data[:] = np.bincount(self._entry, np.append(-conductance, diagonal))
        if self._solver is None:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        else:
            self._solver.update(self._matrix, upper=True)
        lower, pivots, order = self._solver.factors()
        return Factor(lower.indptr, lower.indices, lower.data, pivots, order)

    def drops(self, potential: np.ndarray) -> np.ndarray:
        """The fall of a potential (nodes, ...) along each link."""
        return potential.take(self.links[:, 0], axis=0) - potential.take(self.links[:, 1], axis=0)


@kernel(fastmath={"contract"}, error_model="numpy")
def _substitute_one(
    start: np.ndarray,
    row: np.ndarray,
    lower: np.ndarray,
    diagonal: np.ndarray,
    order: np.ndarray,
    load: np.ndarray,
) -> None:
    values = load[order]
    for j in range(len(diagonal)):
        for entry in range(start[j], start[j + 1]):
            values[row[entry]] -= lower[entry] * values[j]
    for j in range(len(diagonal) - 1, -1, -1):
        total = values[j] / diagonal[j]
        for entry in range(start[j], start[j + 1]):
            total -= lower[entry] * values[row[entry]]
        values[j] = load[order[j]] = total


@kernel(fastmath={"contract"}, error_model="numpy")
def _substitute(
    start: np.ndarray,
    row: np.ndarray,
    lower: np.ndarray,
    diagonal: np.ndarray,
    order: np.ndarray,
    values: np.ndarray,
) -> None:
    """QDLDL's own solve takes one load at a time; a Jacobian has a hundred."""
    width = values.shape[1]
    held = np.empty(width)
    for j in range(len(diagonal)):
        own = np.uint64(order[j])
        for k in range(width):
            held[k] = values[own, k]
        for entry in range(start[j], start[j + 1]):
            i, factor = np.uint64(order[row[entry]]), lower[entry]
            for k in range(width):
                values[i, k] -= factor * held[k]
    for j in range(len(diagonal) - 1, -1, -1):
        own, inverse = np.uint64(order[j]), 1 / diagonal[j]
        for k in range(width):
            held[k] = values[own, k] * inverse
        for entry in range(start[j], start[j + 1]):
            i, factor = np.uint64(order[row[entry]]), lower[entry]
            for k in range(width):
                held[k] -= factor * values[i, k]
        for k in range(width):
            values[own, k] = held[k]
