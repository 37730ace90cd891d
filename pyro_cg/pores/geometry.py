"""The pores and throats of a disk pack."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.errors import SolverError
from pyro_cg.media.disks import DiskPack
from pyro_cg.pores.triangulation import triangulate


@dataclass(frozen=True, eq=False)
class PoreGeometry:
    """Pores are the triangles of the radius-weighted triangulation, and throats their shared sides.

    Points on the walls take part as disks of radius zero.
    """

    disks: np.ndarray  #: (n, 3), the wall points last
    corners: np.ndarray  #: (pores, 3), counter-clockwise
    neighbours: np.ndarray  #: (pores, 3): the pore opposite each corner, or -1 at a wall
    pores: np.ndarray  #: (throats, 2): on the left and on the right of the first end to the second
    sides: np.ndarray  #: (throats, 2): the corner of each of those pores that faces the throat

    @classmethod
    def of(cls, pack: DiskPack) -> "PoreGeometry":
        """Triangulate a pack."""
        solid = pack.separated()
        disks = np.vstack([solid, _wall_points(solid)])
        corners, neighbours = triangulate(disks)
        if len(corners) != len(disks) + len(solid) - 2:
            raise SolverError("the pores of this pack do not fill the square")
        left, side = np.nonzero(neighbours > np.arange(len(corners))[:, None])
        right = neighbours[left, side]
        facing = (neighbours[right] == left[:, None]).argmax(axis=1)
        return cls(
            disks,
            corners,
            neighbours,
            np.column_stack([left, right]),
            np.column_stack([side, facing]),
        )

    @cached_property
    def side_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The disks at the start and at the end of each side, (pores, 3)."""
        return self.corners[:, [1, 2, 0]], self.corners[:, [2, 0, 1]]

    @cached_property
    def side_lengths(self) -> np.ndarray:
        """(pores, 3): from centre to centre."""
        (start, end), x, y = self.side_ends, self.disks[:, 0], self.disks[:, 1]
        return np.sqrt((x[end] - x[start]) ** 2 + (y[end] - y[start]) ** 2)

    @cached_property
    def side_gaps(self) -> np.ndarray:
        """(pores, 3): from rim to rim."""
        (start, end), radius = self.side_ends, self.disks[:, 2]
        return self.side_lengths - radius[start] - radius[end]

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The two disks of each throat."""
        return self.of_throats(self.side_ends[0]), self.of_throats(self.side_ends[1])

    @cached_property
    def gaps(self) -> np.ndarray:
        """The width of each throat."""
        return self.of_throats(self.side_gaps)

    @cached_property
    def radii(self) -> np.ndarray:
        """Each throat's reduced radius r1 r2 / (r1 + r2); a wall is flat, so there it is r."""
        first, second = (self.disks[end, 2] for end in self.ends)
        reduced = first * second / np.maximum(first + second, 1e-300)
        return np.maximum(np.where(reduced > 0, reduced, first + second), self.gaps / 200)

    @cached_property
    def directions(self) -> np.ndarray:
        """(throats, 2): the unit vector from a throat's first disk to its second."""
        first, second = (self.disks.take(end, axis=0)[:, :2] for end in self.ends)
        return (second - first) / self.of_throats(self.side_lengths)[:, None]

    @cached_property
    def middles(self) -> np.ndarray:
        """(throats, 2): the middle of each gap."""
        first = self.disks.take(self.ends[0], axis=0)
        return first[:, :2] + self.directions * (first[:, 2] + self.gaps / 2)[:, None]

    @cached_property
    def wall_ends(self) -> np.ndarray:
        """(throats,): the end that is a wall point, or -1."""
        first, second = self.ends
        return np.where(
            self.disks[first, 2] == 0, first, np.where(self.disks[second, 2] == 0, second, -1)
        )

    @cached_property
    def wall_tangents(self) -> np.ndarray:
        """(throats, 2): the direction of the wall that a throat ends on, or zero."""
        tangents, throat = np.zeros((len(self.gaps), 2)), np.flatnonzero(self.wall_ends >= 0)
        tangents[throat, np.where(self.disks[self.wall_ends[throat], 1] % 1 == 0, 0, 1)] = 1
        return tangents

    @cached_property
    def centroids(self) -> np.ndarray:
        """(pores, 2)."""
        return sum(self.disks[self.corners[:, k], :2] for k in range(3)) / 3  # type: ignore[return-value]

    def of_throats(self, by_side: np.ndarray, pore: int = 0, turn: int = 0) -> np.ndarray:
        """Values (throats,) from values (pores, 3), seen from the left (0) or right (1) pore.

        `turn` moves on to that pore's next side.
        """
        return by_side.ravel()[3 * self.pores[:, pore] + (self.sides[:, pore] + turn) % 3]


@kernel()
def _wall_points(disks: np.ndarray) -> np.ndarray:
    """The corners, the foot of each disk that faces a wall, and more wherever those leave a gap."""
    spacing = 0.8 / np.sqrt(len(disks) + 16)
    points = []
    for wall in range(4):
        along = disks[:, wall % 2]
        depth = disks[:, 1 - wall % 2] if wall in (0, 3) else 1 - disks[:, 1 - wall % 2]
        near = np.flatnonzero(depth - disks[:, 2] < 1.5 * spacing)
        near = near[np.argsort(along[near])]
        x, power = along[near], depth[near] ** 2 - disks[near, 2] ** 2
        feet = [0.0]
        for k in range(len(near)):
            if ((x - x[k]) ** 2 + power).min() >= power[k] and x[k] - feet[-1] > 1e-9:
                feet.append(x[k])
        feet.append(1.0)
        if wall >= 2:
            feet.reverse()
        for k in range(len(feet) - 1):
            count = int(abs(feet[k + 1] - feet[k]) / spacing) + 1
            for step in range(count):
                position, level = (
                    feet[k] + (feet[k + 1] - feet[k]) * step / count,
                    1.0 * (wall in (1, 2)),
                )
                points.append((level, position, 0.0) if wall % 2 else (position, level, 0.0))
    return np.array(points)
