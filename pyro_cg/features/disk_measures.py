"""Exact measures of disks within rectangles."""

import numpy as np

from pyro_cg.compiled import kernel

WELL_WIDTHS = (0.01, 0.02, 0.03, 0.04, 0.05)


@kernel()
def area_and_rim(disks: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solid area and the length of rim inside each rectangle."""
    area, rim = np.zeros(len(cells)), np.zeros(len(cells))
    for m in range(len(cells)):
        for k in range(len(disks)):
            part, arc = _overlap(disks, k, cells[m, 0], cells[m, 1], cells[m, 2], cells[m, 3])
            area[m] += part
            rim[m] += arc
    return area, rim


@kernel()
def density_maps(disks: np.ndarray, size: int) -> np.ndarray:
    """(2, size, size): solid area and length of rim per unit area, on a uniform grid."""
    maps, step = np.zeros((2, size, size)), 1 / size
    for k in range(len(disks)):
        x, y, radius = disks[k, 0] * size, disks[k, 1] * size, disks[k, 2] * size
        for i in range(max(int(y - radius), 0), min(int(y + radius) + 1, size)):
            for j in range(max(int(x - radius), 0), min(int(x + radius) + 1, size)):
                part, arc = _overlap(disks, k, j * step, i * step, (j + 1) * step, (i + 1) * step)
                maps[0, i, j] += part * size**2
                maps[1, i, j] += arc * size**2
    return maps


@kernel(inline="always")
def _overlap(
    disks: np.ndarray, k: int, x0: float, y0: float, x1: float, y1: float
) -> tuple[float, float]:
    x0, y0, x1, y1, radius = (
        x0 - disks[k, 0],
        y0 - disks[k, 1],
        x1 - disks[k, 0],
        y1 - disks[k, 1],
        disks[k, 2],
    )
    if max(x0, y0, -x1, -y1) >= radius:
        return 0.0, 0.0
    if min(-x0, -y0, x1, y1) >= radius:
        return np.pi * radius**2, 2 * np.pi * radius
    area = rim = 0.0
    for x, y, sign in ((x1, y1, 1), (x0, y1, -1), (x1, y0, -1), (x0, y0, 1)):
        part, arc = _from_centre(min(abs(x) / radius, 1.0), min(abs(y) / radius, 1.0))
        area += sign * np.sign(x * y) * part * radius**2
        rim += sign * np.sign(x * y) * arc * radius
    return area, rim


@kernel(inline="always")
def _from_centre(x: float, y: float) -> tuple[float, float]:
    """Area and arc of the unit disk within [0, x] x [0, y]."""
    if x * x + y * y <= 1:
        return x * y, 0.0
    arc = np.arcsin(y) - np.arccos(x)
    return (x * np.sqrt(1 - x * x) + y * np.sqrt(1 - y * y) + arc) / 2, arc


@kernel(fastmath=True)
def pair_statistics(disks: np.ndarray, wells: bool = True) -> np.ndarray:
    """Over all pairs: mean, standard deviation and maximum of the edge-to-edge distance; mean and
    minimum of the centre-to-centre distance; any square `wells`. All zero without a pair."""
    result = np.zeros(5 + len(WELL_WIDTHS))
    if len(disks) < 2:
        return result
    x, y, radius = disks[:, 0].copy(), disks[:, 1].copy(), disks[:, 2].copy()
    centre = np.empty(len(x))
    edges = squares = centres = farthest = 0.0
    nearest = 2.0
    for i in range(1, len(x)):
        records = 0
        for j in range(i):
            centre[j] = np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)
            edge = centre[j] - radius[i] - radius[j]
            edges, squares, centres = edges + edge, squares + edge * edge, centres + centre[j]
            records += (edge > farthest) | (centre[j] < nearest)
        # This loop has branches, so it cannot use SIMD, and runs only when it must.
        for j in range(i if wells or records else 0):
            edge = centre[j] - radius[i] - radius[j]
            farthest, nearest = max(farthest, edge), min(nearest, centre[j])
            if wells and edge < WELL_WIDTHS[-1]:
                for k, width in enumerate(WELL_WIDTHS):
                    result[5 + k] -= edge if edge < width else 0.0
    count = len(x) * (len(x) - 1) / 2
    result[0], result[2], result[3], result[4] = edges / count, farthest, centres / count, nearest
    result[1] = np.sqrt(max(squares / count - result[0] ** 2, 0.0))
    return result
