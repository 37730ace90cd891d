"""From nodal pressures to the output grid, whose first point (the origin) is left out."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from pyro_cg.coarse.base import CoarseModel
from pyro_cg.coarse.solves import multiply
from pyro_cg.compiled import kernel


def interpolate(coarse: CoarseModel, nodal: Tensor, samples: np.ndarray) -> Tensor:
    """(..., n, points) from (..., n, nodes), differentiably."""
    matrices = [coarse.interpolation(sample) for sample in samples]
    if all(matrix is matrices[0] for matrix in matrices):
        return multiply(matrices[0], nodal[..., : matrices[0].shape[1]])[..., 1:]
    parts = zip(matrices, nodal.unbind(-2), strict=True)
    fields = [multiply(matrix, values[..., : matrix.shape[1]]) for matrix, values in parts]
    return torch.stack(fields, dim=-2)[..., 1:]


def nodal_root(jacobian: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A root of the nodal covariance, from the latents'. Single precision is ample for a spread."""
    size = abs(jacobian[:: len(jacobian) // 64 + 1]).max()
    precision = np.float32 if 1e-12 < size < 1e12 else np.float64
    return jacobian.astype(precision) @ root.astype(precision)


def field_moments(
    matrix: csr_array, mean: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance (points,) of a field whose nodal covariance is `root` @ `root`.T."""
    root = np.ascontiguousarray(root)
    variance = _squared_rows(matrix.indptr, matrix.indices, matrix.data.astype(root.dtype), root)
    return (matrix @ mean[: matrix.shape[1]])[1:], variance[1:]


@kernel(fastmath=True)
def _squared_rows(
    start: np.ndarray, column: np.ndarray, weight: np.ndarray, root: np.ndarray
) -> np.ndarray:
    result, row = np.zeros(len(start) - 1), np.zeros(root.shape[1], root.dtype)
    for i in range(len(result)):
        for entry in range(start[i], start[i + 1]):
            factor, node = weight[entry], np.uint64(column[entry])
            for k in range(len(row)):
                row[k] += factor * root[node, k]
        total = root.dtype.type(0)
        for k in range(len(row)):
            total += row[k] * row[k]
            row[k] = 0
        result[i] = total
    return result
