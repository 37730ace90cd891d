"""A multifrontal L S Lᵀ factorisation, with S = +1 on velocities and -1 on pressures.

With a small negative diagonal on its pressure block the Stokes matrix is quasi-definite, so it
needs no pivoting and every front is a few dense BLAS calls.
"""

import os

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.errors import InputError
from pyro_cg.fine.mesh.dissection import Fronts
from pyro_cg.fine.mesh.lapack import add_outer, factor_columns, workspace


class Factorisation:
    """The factor of the matrix that the element matrices assemble to.

    It is computed in double precision, and stored as `dtype`. Raises `numpy.linalg.LinAlgError` if
    a pivot has the wrong sign.
    """

    def __init__(
        self,
        fronts: Fronts,
        viscous: np.ndarray,
        divergence: np.ndarray,
        penalty: np.ndarray,
        dtype: type,
    ) -> None:
        width, border = np.diff(fronts.pivots[::2]), np.diff(fronts.border_start)
        self._fronts = fronts
        self._start = np.append(0, np.cumsum(width * (width + 1) // 2 + width * border))
        room = np.zeros(fronts.slot.max() + 1, np.int64)
        np.maximum.at(room, fronts.slot, border**2)
        panel = (width * (width + border)).max()
        _check_memory(int(np.dtype(dtype).itemsize * self._start[-1] + 8 * (room.sum() + panel)))
        self._factor: np.ndarray = np.empty(self._start[-1], dtype)
        if not _factorise(
            fronts,
            (viscous, divergence, penalty),
            self._factor,
            self._start,
            np.empty(panel),
            np.empty(room.sum()),
            (np.cumsum(room) - room)[fronts.slot],
            workspace(),
        ):
            raise np.linalg.LinAlgError("the Stokes matrix is singular")

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for loads (unknowns, k)."""
        values = np.empty(loads.shape[::-1])
        values[:, self._fronts.position] = loads.T
        _substitute(self._fronts, self._factor, self._start, values)
        return values[:, self._fronts.position].T


def _check_memory(needed: int) -> None:
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise InputError(
            f"the Stokes solve needs {needed / 1e9:.0f} GB, more than this machine has; lower the "
            "resolution, or take a smaller part of the medium"
        )


@kernel(error_model="numpy")
def _factorise(
    fronts: Fronts,
    matrices: tuple,
    factor: np.ndarray,
    start: np.ndarray,
    scratch: np.ndarray,
    updates: np.ndarray,
    update_start: np.ndarray,
    work: tuple,
) -> bool:
    local = np.empty(fronts.pivots[-1], np.int64)
    for f in range(len(fronts.ranges)):
        first, middle, last = fronts.pivots[2 * f : 2 * f + 3]
        border = fronts.border[fronts.border_start[f] : fronts.border_start[f + 1]]
        width, rest = last - first, len(border)
        size = width + rest
        for i in range(width):
            local[first + i] = i
        for i in range(rest):
            local[border[i]] = width + i
        # Both are column-major lower triangles: the pivot columns, and what is passed on.
        panel = scratch[: width * size].reshape(width, size)
        update = updates[update_start[f] : update_start[f] + rest * rest].reshape(rest, rest)
        panel[:] = 0
        update[:] = 0
        if fronts.children[f, 0] < 0:
            for element in fronts.elements[fronts.ranges[f, 0] : fronts.ranges[f, 1]]:
                _add_element(panel, update, local, fronts.unknowns, element, matrices)
        else:
            for child in fronts.children[f]:
                rows = fronts.border[fronts.border_start[child] : fronts.border_start[child + 1]]
                _add_child(panel, update, local[rows], updates[update_start[child] :])
        if not _eliminate(work, panel, update, middle - first):
            return False
        for j in range(width):
            column, stored = panel[j, j:], factor[start[f] + _column_start(j, size) :]
            for i in range(len(column)):
                stored[i] = column[i]
    return True


@kernel(inline="always")
def _column_start(column: int, size: int) -> int:
    """Where a front's column lies, when each is stored from its diagonal down."""
    return column * size - column * (column - 1) // 2


@kernel(inline="always")
def _add(panel: np.ndarray, update: np.ndarray, row: int, column: int, value: float) -> None:
    row, column, width = max(row, column), min(row, column), len(panel)
    if column < width:
        panel[column, row] += value
    else:
        update[column - width, row - width] += value


@kernel()
def _add_element(
    panel: np.ndarray,
    update: np.ndarray,
    local: np.ndarray,
    unknowns: np.ndarray,
    element: int,
    matrices: tuple,
) -> None:
    viscous, divergence, penalty = matrices
    for a in range(15):
        if unknowns[element, a] < 0:
            continue
        row = local[unknowns[element, a]]
        if a >= 12:
            _add(panel, update, row, row, -penalty[element])
        for b in range(0 if a >= 12 else a - a % 6, min(a + 1, 12)):
            if unknowns[element, b] >= 0:
                value = (
                    divergence[element, a - 12, b] if a >= 12 else viscous[element, a % 6, b % 6]
                )
                _add(panel, update, row, local[unknowns[element, b]], value)


@kernel()
def _add_child(panel: np.ndarray, update: np.ndarray, rows: np.ndarray, child: np.ndarray) -> None:
    # Unsigned indices spare the inner loops the test for negative ones.
    size, width = np.uint64(len(rows)), np.uint64(len(panel))
    where = rows.view(np.uint64)
    for j in range(size):
        if where[j] < width:
            for i in range(j, size):
                panel[where[j], where[i]] += child[j * size + i]
        else:
            for i in range(j, size):
                update[where[j] - width, where[i] - width] += child[j * size + i]


@kernel(fastmath=True)
def _eliminate(work: tuple, panel: np.ndarray, update: np.ndarray, velocities: int) -> bool:
    width, size = panel.shape
    base, out = int(np.intp(panel.ctypes.data)), int(np.intp(update.ctypes.data))
    if not factor_columns(work, base, velocities, size - velocities, size):
        return False
    if width > velocities:
        coupling = np.ascontiguousarray(panel[:velocities, velocities:])
        schur = np.ascontiguousarray(coupling[:, : width - velocities]).T @ coupling
        for j in range(width - velocities):
            column, change = panel[velocities + j, velocities:], schur[j]
            for i in range(len(column)):
                column[i] = change[i] - column[i]
    pressures = base + 8 * velocities * size
    if not factor_columns(work, pressures + 8 * velocities, width - velocities, size - width, size):
        return False
    add_outer(work, -1, base + 8 * width, velocities, size - width, size, out, size - width)
    add_outer(
        work, 1, pressures + 8 * width, width - velocities, size - width, size, out, size - width
    )
    return True


@kernel(fastmath=True, error_model="numpy")
def _substitute(fronts: Fronts, factor: np.ndarray, start: np.ndarray, values: np.ndarray) -> None:
    count = len(fronts.ranges)
    for step in range(2 * count):
        forward = step < count
        f = step if forward else 2 * count - 1 - step
        first, middle, last = fronts.pivots[2 * f : 2 * f + 3]
        border = fronts.border[fronts.border_start[f] : fronts.border_start[f + 1]]
        rows = np.concatenate((np.arange(first, last), border))
        for load in values:
            x = load[rows]
            for k in range(last - first):
                j = k if forward else last - first - 1 - k
                diagonal, below = start[f] + _column_start(j, len(rows)), x[j + 1 :]
                column = factor[diagonal + 1 : diagonal + 1 + len(below)]
                if forward:
                    value = x[j] / factor[diagonal]
                    for i in range(len(column)):
                        below[i] -= column[i] * value
                    x[j] = value if first + j < middle else -value
                else:
                    value = x[j]
                    for i in range(len(column)):
                        value -= column[i] * below[i]
                    x[j] = value / factor[diagonal]
            load[rows] = x
