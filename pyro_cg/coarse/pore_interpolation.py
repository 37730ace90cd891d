"""The pressure at grid points, as a weighted mean of the pressures of the pores nearby."""

import numpy as np
from scipy.sparse import csr_array

from pyro_cg.compiled import kernel
from pyro_cg.media.disks import locate_points
from pyro_cg.media.flows import grid_axes
from pyro_cg.pores.geometry import PoreGeometry

_RIM_POINTS = 12
# The shape of the pressure across a throat, fitted to Stokes solutions of Case 2 packs: the share
# of the drop reached at the throat, and the stagnation on the rims of narrow and of open throats.
_AT_THROAT, _STAGNATION, _OPEN_STAGNATION = 0.6, 0.2, 1.8


def pore_interpolation(geometry: PoreGeometry, shape: tuple[int, int]) -> csr_array:
    """(ny * nx, pores). Inside a disk it is the harmonic extension, as in the simulations."""
    (y, x), disks = grid_axes(shape), geometry.disks
    throat_of = np.full(geometry.corners.shape, -1)
    throat_of[geometry.pores, geometry.sides] = np.arange(len(geometry.pores))[:, None]
    gap, radius = geometry.gaps, geometry.radii
    reach = np.sqrt(2 * radius * gap)
    stagnation = _STAGNATION + _OPEN_STAGNATION * gap / (gap + 4 * radius)
    throats = np.column_stack(
        [*geometry.directions.T, 1 / reach, 1 / (reach + gap / 2), stagnation]
    )
    network = (disks, geometry.corners, geometry.neighbours, throat_of, throats)
    weights, pores, start = _rows(network, y, x, locate_points(disks, y, x))
    return csr_array((weights, pores, start), shape=(len(start) - 1, len(geometry.corners)))


@kernel(error_model="numpy", fastmath=True)
def _rows(
    network: tuple, y: np.ndarray, x: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, ...]:
    disks, corners, neighbours, throat_of, throats = network
    room = 4 * (owner.size + _RIM_POINTS * (owner >= 0).sum())
    weights, pores, start = (
        np.empty(room),
        np.empty(room, np.int32),
        np.zeros(owner.size + 1, np.int32),
    )
    slot = np.full(len(corners), -1)
    circle = np.exp(2j * np.pi * (np.arange(_RIM_POINTS) + 0.5) / _RIM_POINTS)
    pore = filled = 0
    for point in range(owner.size):
        i, j = divmod(point, len(x))
        disk, first = owner[i, j], filled
        count = 1 if disk < 0 else _RIM_POINTS
        for m in range(count):
            at = complex(x[j], y[i])
            if disk >= 0:
                # These points on the rim are evenly spaced in harmonic measure.
                centre = complex(disks[disk, 0], disks[disk, 1])
                z = (at - centre) * (1 / disks[disk, 2])
                below = 1 + z.conjugate() * circle[m]
                size = disks[disk, 2] / (below.real**2 + below.imag**2)
                at = centre + (circle[m] + z) * below.conjugate() * size
            pore = _walk(disks, corners, neighbours, pore, at.real, at.imag)
            own = 1.0
            for side in range(4):
                if side == 3:
                    target, share = pore, own
                elif neighbours[pore, side] >= 0:
                    a, b = corners[pore, (side + 1) % 3], corners[pore, (side + 2) % 3]
                    target = neighbours[pore, side]
                    share = _share(disks, a, b, throats, throat_of[pore, side], at.real, at.imag)
                    own -= share
                else:
                    continue
                if slot[target] < first:
                    slot[target], pores[filled], weights[filled] = filled, target, 0.0
                    filled += 1
                weights[slot[target]] += share / count
        start[point + 1] = filled
    return weights[:filled].copy(), pores[:filled].copy(), start


@kernel(inline="always")
def _walk(
    disks: np.ndarray, corners: np.ndarray, neighbours: np.ndarray, pore: int, x: float, y: float
) -> int:
    for _ in range(len(corners)):
        following = -1
        for side in range(3):
            a, b = corners[pore, (side + 1) % 3], corners[pore, (side + 2) % 3]
            turn = (disks[a, 0] - x) * (disks[b, 1] - y) - (disks[a, 1] - y) * (disks[b, 0] - x)
            if turn < -1e-15 and neighbours[pore, side] >= 0:
                following = neighbours[pore, side]
        if following < 0:
            break
        pore = following
    return pore


@kernel(inline="always")
def _share(
    disks: np.ndarray, a: int, b: int, throats: np.ndarray, throat: int, x: float, y: float
) -> float:
    """How much of the drop across a throat is felt at a point of one of its pores."""
    ax, ay, bx, by = x - disks[a, 0], y - disks[a, 1], x - disks[b, 0], y - disks[b, 1]
    distance = abs(throats[throat, 0] * ay - throats[throat, 1] * ax)
    near_rim = max(
        disks[a, 2] ** 2 / (ax * ax + ay * ay + 1e-30),
        disks[b, 2] ** 2 / (bx * bx + by * by + 1e-30),
    )
    narrow, wide = 1 + distance * throats[throat, 2], 1 + distance * throats[throat, 3]
    return _AT_THROAT / narrow**3 - throats[throat, 4] * near_rim * (wide - 1) / wide**3
