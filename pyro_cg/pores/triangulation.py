"""The radius-weighted Delaunay triangulation of disks: the dual of their power diagram.

Qhull gives the same triangles through a lifted convex hull, but alone takes longer than a whole
prediction does with this incremental (Bowyer-Watson) construction.
"""

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.errors import SolverError

_ENCLOSURE = np.array([[-40.0, -31.0, 0.0], [43.0, -29.0, 0.0], [1.0, 47.0, 0.0]])


def triangulate(disks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate non-overlapping disks (n, 3) that lie near the unit square.

    Returns counter-clockwise `triangles` (t, 3), and `neighbours` (t, 3): the triangle opposite
    each corner, or -1 outside.
    """
    # A snake through horizontal bands keeps each point close to the one before.
    band = np.floor(disks[:, 1] * np.sqrt(len(disks) / 8))
    order = np.argsort(8 * band + np.where(band % 2, -disks[:, 0], disks[:, 0]))
    # Coarse to fine, so that no insertion opens a long cavity.
    level = np.where(np.arange(len(disks)) % 64, np.where(np.arange(len(disks)) % 8, 2, 1), 0)
    order = order[np.argsort(level, kind="stable")]
    triangles, neighbours, whole = _insert_all(np.vstack([disks, _ENCLOSURE]), order)
    if not whole:
        raise SolverError("the disks could not be triangulated")
    inner = (triangles < len(disks)).all(axis=1)
    renumber = np.append(np.where(inner, np.cumsum(inner) - 1, -1), -1)
    return triangles[inner], renumber[neighbours[inner]]


@kernel()
def power_centres(disks: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The point (t, 2) from which the tangents to a triangle's three disks are equally long."""
    centres = np.empty((len(triangles), 2))
    for t in range(len(triangles)):
        a = triangles[t, 0]
        bx, by, bz = _lift(disks, triangles[t, 1], a)
        cx, cy, cz = _lift(disks, triangles[t, 2], a)
        twice = 2 * (bx * cy - by * cx)
        centres[t, 0] = disks[a, 0] + (bz * cy - cz * by) / twice
        centres[t, 1] = disks[a, 1] + (bx * cz - cx * bz) / twice
    return centres


@kernel(inline="always")
def _lift(disks: np.ndarray, i: int, origin: int) -> tuple[float, float, float]:
    x, y = disks[i, 0] - disks[origin, 0], disks[i, 1] - disks[origin, 1]
    return x, y, x * x + y * y - disks[i, 2] ** 2 + disks[origin, 2] ** 2


@kernel(inline="always")
def _turn(disks: np.ndarray, a: int, b: int, point: int) -> int:
    """1 if `point` is clearly left of a -> b, -1 if clearly right, 0 if on the line."""
    ax, ay, _ = _lift(disks, a, point)
    bx, by, _ = _lift(disks, b, point)
    cross, noise = ax * by - ay * bx, 1e-12 * (abs(ax) + abs(ay)) * (abs(bx) + abs(by))
    return 1 if cross > noise else -1 if cross < -noise else 0


@kernel(inline="always")
def _conflicts(disks: np.ndarray, a: int, b: int, c: int, point: int) -> bool:
    ax, ay, az = _lift(disks, a, point)
    bx, by, bz = _lift(disks, b, point)
    cx, cy, cz = _lift(disks, c, point)
    return az * (bx * cy - by * cx) + bz * (cx * ay - cy * ax) + cz * (ax * by - ay * bx) > 0


@kernel()
def _insert_all(disks: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    n = len(order)
    triangles = np.empty((2 * n + 1, 3), np.int64)
    neighbours = np.full((2 * n + 1, 3), -1, np.int64)
    triangles[0] = np.arange(n, n + 3)
    removed_by = np.full(2 * n + 1, -1)
    cavity = np.empty(2 * n + 3, np.int64)
    rim = np.empty((4 * n + 6, 3), np.int64)
    starting_at = np.empty(n + 3, np.int64)
    count, t = 1, 0
    for point in order:
        for _ in range(2 * n + 1):
            for k in range(3):
                if _turn(disks, triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3], point) < 0:
                    t = neighbours[t, k]
                    break
            else:
                break
        cavity[0], removed_by[t] = t, point
        size, done, num_rim = 1, 0, 0
        while done < size:
            t = cavity[done]
            done += 1
            for k in range(3):
                a, b, s = triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3], neighbours[t, k]
                if s >= 0 and removed_by[s] == point:
                    continue
                if s >= 0 and (
                    _turn(disks, a, b, point) <= 0
                    or _conflicts(disks, triangles[s, 0], triangles[s, 1], triangles[s, 2], point)
                ):
                    cavity[size], removed_by[s] = s, point
                    size += 1
                else:
                    rim[num_rim, 0], rim[num_rim, 1], rim[num_rim, 2] = a, b, s
                    num_rim += 1
        if num_rim != size + 2:
            return triangles, neighbours, False
        cavity[size], cavity[size + 1] = count, count + 1
        count += 2
        for e in range(num_rim):
            t, a, b, s = cavity[e], rim[e, 0], rim[e, 1], rim[e, 2]
            triangles[t, 0], triangles[t, 1], triangles[t, 2] = point, a, b
            neighbours[t, 0], starting_at[a] = s, t
            for k in range(3 if s >= 0 else 0):
                if triangles[s, k] != a and triangles[s, k] != b:
                    neighbours[s, k] = t
        for e in range(num_rim):
            t, s = cavity[e], starting_at[rim[e, 1]]
            neighbours[t, 1], neighbours[s, 2] = s, t
    return triangles, neighbours, True
