"""Named features of the throats of a pack. All are of order 1 and have no unit."""

from collections.abc import Sequence

import numpy as np

from pyro_cg.pores.geometry import PoreGeometry
from pyro_cg.pores.triangulation import power_centres

_OF_A_PORE = ("angle", "intrusion", "narrower", "wider", "depth", "facing_radius")

#: `a*b` is a product. A quantity of a pore is summed over the throat's two pores, after any
#: product; `both_a` is instead the product of its two values.
THROAT_FEATURES = (
    *("constant", "width", "openness", "openness*openness", "asymmetry", "asymmetry*openness"),
    *("wall", "wall*openness", "slant", "slant*openness", "facing_wall", "facing_wall*openness"),
    *("wall*angle", "wall*intrusion", "wall*depth"),
    *(
        form.format(q)
        for q in _OF_A_PORE
        for form in ("{0}", "{0}*openness", "{0}*{0}", "both_{0}")
    ),
    *("angle*intrusion", "angle*wider", "narrower*wider", "intrusion*depth", "intrusion*narrower"),
    "intrusion*intrusion*intrusion",
)


def throat_design(geometry: PoreGeometry, names: Sequence[str]) -> np.ndarray:
    """(feature, throat)."""
    quantities = _of_throats(geometry) | _of_pores(geometry)
    design = np.empty((len(names), len(geometry.gaps)))
    for row, name in zip(design, names, strict=True):
        first, *others = (quantities[part] for part in name.removeprefix("both_").split("*"))
        for other in others:
            first = first * other
        if first.ndim == 1:
            row[:] = first
        else:
            row[:] = first[0] * first[1] if name.startswith("both_") else first[0] + first[1]
    return design


def lubrication_conductance(geometry: PoreGeometry) -> np.ndarray:
    """Flux over pressure drop of a narrow gap between two cylinders, (throats,)."""
    return geometry.gaps**2 * np.sqrt(geometry.gaps / (2 * geometry.radii)) / (4.5 * np.pi)


def _of_throats(geometry: PoreGeometry) -> dict[str, np.ndarray]:
    gap, radius = geometry.gaps, geometry.radii
    first, second = (geometry.disks[end, 2] for end in geometry.ends)
    wall = geometry.wall_tangents.any(axis=1)
    return {
        "constant": np.ones(len(gap)),
        "width": np.log1p(gap / radius) / 3,
        "openness": gap / (gap + 4 * radius),
        "asymmetry": ~wall * ((first - second) / np.maximum(first + second, 1e-300)) ** 2,
        "wall": 1.0 * wall,
        "slant": np.einsum("ij,ij->i", geometry.wall_tangents, geometry.directions) ** 2,
    }


def _of_pores(geometry: PoreGeometry) -> dict[str, np.ndarray]:
    """Each is (2, throats), for the pore on the left and on the right."""

    def seen(by_side: np.ndarray, turn: int = 0) -> np.ndarray:
        return np.array([geometry.of_throats(by_side, pore, turn) for pore in (0, 1)])

    gap, radius, (x, y), (ux, uy) = (
        geometry.gaps,
        geometry.radii,
        geometry.middles.T,
        geometry.directions.T,
    )
    a, b, c = (seen(geometry.side_lengths, turn) for turn in range(3))
    shares = [gap / (gap + seen(geometry.side_gaps, turn)) for turn in (1, 2)]
    fx, fy, facing = geometry.disks.T.take(seen(geometry.corners), axis=1)
    clearance = np.maximum(np.sqrt((fx - x) ** 2 + (fy - y) ** 2) - facing, 0)
    cx, cy = power_centres(geometry.disks, geometry.corners).T.take(geometry.pores.T, axis=1)
    depth = ((cy - y) * ux - (cx - x) * uy) * [[1], [-1]]
    return {
        "angle": (b**2 + c**2 - a**2) / (2 * b * c),
        "intrusion": gap / (gap + 2 * clearance),
        "narrower": np.maximum(*shares),
        "wider": np.minimum(*shares),
        "depth": depth / np.sqrt(depth**2 + (np.sqrt(2 * radius * gap) + gap / 2) ** 2),
        "facing_radius": facing / (facing + 2 * radius),
        "facing_wall": 1.0 * (facing == 0),
    }
