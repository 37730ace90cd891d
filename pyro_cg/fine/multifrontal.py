"""A multifrontal L S Lᵀ factorisation, with S = +1 on velocities and -1 on pressures.

With a small negative diagonal on its pressure block the Stokes matrix is quasi-definite, so it
needs no pivoting and every front is a few dense BLAS calls.
"""

import os

import numpy as np
from numba import njit

from pyro_cg.errors import InputError
from pyro_cg.fine.dissection import Fronts
from pyro_cg.fine.lapack import add_outer, factor_columns, workspace


class Factorisation:
    """The factor of the matrix that the element matrices assemble to.

    Raises `numpy.linalg.LinAlgError` if a pivot has the wrong sign.
    """

    def __init__(
        self, fronts: Fronts, viscous: np.ndarray, divergence: np.ndarray, penalty: np.ndarray
    ) -> None:
        width, border = np.diff(fronts.pivots[::2]), np.diff(fronts.border_start)
        self._fronts = fronts
        self._start = np.append(0, np.cumsum(width * (width + border)))
        room = np.zeros(fronts.slot.max() + 1, np.int64)
        np.maximum.at(room, fronts.slot, border**2)
        _check_memory(8 * int(self._start[-1] + room.sum()))
        self._factor = np.zeros(self._start[-1])
        if not _factorise(
            fronts,
            (viscous, divergence, penalty),
            self._factor,
            self._start,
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


@njit(cache=True, error_model="numpy")
def _factorise(
    fronts: Fronts,
    matrices: tuple,
    factor: np.ndarray,
    start: np.ndarray,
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
        panel = factor[start[f] : start[f + 1]].reshape(width, size)
        update = updates[update_start[f] : update_start[f] + rest * rest].reshape(rest, rest)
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
    return True


@njit(cache=True, inline="always")
def _add(panel: np.ndarray, update: np.ndarray, row: int, column: int, value: float) -> None:
    row, column, width = max(row, column), min(row, column), len(panel)
    if column < width:
        panel[column, row] += value
    else:
        update[column - width, row - width] += value


@njit(cache=True)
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


@njit(cache=True)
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


@njit(cache=True, fastmath=True)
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


@njit(cache=True, fastmath=True, error_model="numpy")
def _substitute(fronts: Fronts, factor: np.ndarray, start: np.ndarray, values: np.ndarray) -> None:
    count = len(fronts.ranges)
    for step in range(2 * count):
        forward = step < count
        f = step if forward else 2 * count - 1 - step
        first, middle, last = fronts.pivots[2 * f : 2 * f + 3]
        border = fronts.border[fronts.border_start[f] : fronts.border_start[f + 1]]
        rows = np.concatenate((np.arange(first, last), border))
        panel = factor[start[f] : start[f + 1]].reshape(last - first, len(rows))
        for load in values:
            x = load[rows]
            for k in range(last - first):
                j = k if forward else last - first - 1 - k
                column, below = panel[j, j + 1 :], x[j + 1 :]
                if forward:
                    value = x[j] / panel[j, j]
                    for i in range(len(column)):
                        below[i] -= column[i] * value
                    x[j] = value if first + j < middle else -value
                else:
                    value = x[j]
                    for i in range(len(column)):
                        value -= column[i] * below[i]
                    x[j] = value / panel[j, j]
            load[rows] = x
