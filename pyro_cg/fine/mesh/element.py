"""The isoparametric Taylor-Hood triangle: quadratic velocity, linear pressure."""

from typing import Any

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.fine.mesh.triangles import Mesh

#: The six-point rule of degree 4 on the reference triangle (Dunavant, 1985).
_NEAR, _FAR = 0.445948490915965, 0.091576213509771
QUADRATURE_POINTS = np.array(
    [point for a in (_NEAR, _FAR) for point in ((a, a), (1 - 2 * a, a), (a, 1 - 2 * a))]
)
QUADRATURE_WEIGHTS = np.repeat([0.223381589678011, 0.109951743655322], 3) / 2


@kernel(inline="always")
def shape_functions(s: Any, t: Any) -> tuple[Any, ...]:
    """The six quadratic shape functions at points of the reference triangle."""
    r = 1 - s - t
    return r * (2 * r - 1), s * (2 * s - 1), t * (2 * t - 1), 4 * s * t, 4 * t * r, 4 * r * s


@kernel(inline="always")
def shape_gradients(s: float, t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Their derivatives along s and along t."""
    r = 1 - s - t
    return (
        (1 - 4 * r, 4 * s - 1, 0.0, 4 * t, -4 * t, 4 * (r - s)),
        (1 - 4 * r, 0.0, 4 * t - 1, 4 * s, 4 * (r - t), -4 * s),
    )


@kernel(inline="always")
def jacobian(
    points: np.ndarray, triangles: np.ndarray, element: int, s: float, t: float
) -> tuple[float, float, float, float]:
    """dx/ds, dx/dt, dy/ds, dy/dt of an element's map."""
    along_s, along_t = shape_gradients(s, t)
    xs = xt = ys = yt = 0.0
    origin = triangles[element, 0]
    for a in range(1, 6):
        x = points[triangles[element, a], 0] - points[origin, 0]
        y = points[triangles[element, a], 1] - points[origin, 1]
        xs, xt = xs + x * along_s[a], xt + x * along_t[a]
        ys, yt = ys + y * along_s[a], yt + y * along_t[a]
    return xs, xt, ys, yt


def distortion(mesh: Mesh) -> np.ndarray:
    """Least over greatest Jacobian of each element: 1 if straight, 0 or less if folded over."""
    return _distortion(mesh.points, mesh.triangles)


@kernel()
def _distortion(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    ratio = np.empty(len(triangles))
    for e in range(len(triangles)):
        low, high = np.inf, 0.0
        for q in range(6):
            s, t = QUADRATURE_POINTS[q, 0], QUADRATURE_POINTS[q, 1]
            xs, xt, ys, yt = jacobian(points, triangles, e, s, t)
            low, high = min(low, xs * yt - xt * ys), max(high, xs * yt - xt * ys)
        ratio[e] = low / high if high > 0 else -1.0
    return ratio


@kernel(fastmath=True)
def element_matrices(
    points: np.ndarray, triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per element: ∫ ∇v·∇w (6, 6); -∫ q div v (3, 12), x components first; the area."""
    viscous = np.zeros((len(triangles), 6, 6))
    divergence = np.zeros((len(triangles), 3, 12))
    area = np.zeros(len(triangles))
    gradient = np.empty(12)
    for e in range(len(triangles)):
        for q in range(6):
            s, t = QUADRATURE_POINTS[q, 0], QUADRATURE_POINTS[q, 1]
            xs, xt, ys, yt = jacobian(points, triangles, e, s, t)
            determinant = xs * yt - xt * ys
            along_s, along_t = shape_gradients(s, t)
            for a in range(6):
                gradient[a] = (yt * along_s[a] - ys * along_t[a]) / determinant
                gradient[6 + a] = (xs * along_t[a] - xt * along_s[a]) / determinant
            weight = QUADRATURE_WEIGHTS[q] * determinant
            area[e] += weight
            for a in range(6):
                for b in range(6):
                    product = gradient[a] * gradient[b] + gradient[6 + a] * gradient[6 + b]
                    viscous[e, a, b] += weight * product
            for a, linear in enumerate((1 - s - t, s, t)):
                for b in range(12):
                    divergence[e, a, b] -= weight * linear * gradient[b]
    return viscous, divergence, area
