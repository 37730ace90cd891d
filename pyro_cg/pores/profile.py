"""The solution w of -∇²w = 1 in the pores, with w = 0 on the solid.

In a straight channel of any section w is the exact velocity under a unit pressure gradient.
"""

import numpy as np
from numba import njit

from pyro_cg.pores.lattice import Lattice
from pyro_cg.pores.multigrid import Multigrid, pull
from pyro_cg.pores.quads import load, load_double, quad, store, where_positive
from pyro_cg.pores.team import Team, slabs_of

_MOST_STEPS = 40


def solve_profile(
    lattice: Lattice, diagonal: np.ndarray, team: Team, tolerance: float
) -> np.ndarray:
    """w (cells + 2, 4), by conjugate gradients in each lane, to a relative error in energy."""
    multigrid, slabs = Multigrid(lattice, diagonal, team), slabs_of(lattice.planes)
    residual = (diagonal > 0).astype(np.float32)
    profile, direction, work = lattice.field(), lattice.field(), lattice.field()
    sums = np.zeros((len(slabs), 4))
    energy, previous = np.zeros(4), np.zeros(4)
    for _ in range(_MOST_STEPS):
        multigrid.cycle(residual, work)
        team.run(products, slabs, residual, work, sums)
        size = sums.sum(axis=0)
        team.run(_turn, slabs, direction, work, _ratio(size, previous))
        team.run(_apply, slabs, *multigrid.finest, direction, work, sums)
        step = _ratio(size, sums.sum(axis=0))
        team.run(_advance, slabs, profile, residual, direction, work, step)
        energy, previous = energy + step[0] * size, size
        if (step[0] * size <= tolerance**2 * energy).all():
            break
    return np.maximum(profile, 0, out=profile)


def channel_width(profile: np.ndarray, weights: np.ndarray, dimensions: int) -> float:
    """The width of the channel whose w, weighted by the flow, has the median of these.

    The factor is a slit's in 2-D, and lies between a slit's and a tube's in 3-D.
    """
    median = np.quantile(profile, 0.5, weights=weights + 1e-300, method="inverted_cdf")
    return float(np.sqrt({2: 9, 3: 16}[dimensions] * median))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(4), where=below > 0)[None]


@njit(cache=True, nogil=True)
def products(slabs: np.ndarray, left: np.ndarray, right: np.ndarray, sums: np.ndarray) -> None:
    """Write each slab's four dot products into its row of `sums`."""
    for slab in range(len(slabs)):
        total = quad(0, 0, 0, 0.0)
        for cell in range(slabs[slab, 0], slabs[slab, 1]):
            total = total + load_double(left, cell) * load_double(right, cell)
        store(sums, slabs[slab, 2], total)


@njit(cache=True, nogil=True)
def _turn(slabs: np.ndarray, direction: np.ndarray, fresh: np.ndarray, share: np.ndarray) -> None:
    kept = load(share, 0)
    for slab in range(len(slabs)):
        for cell in range(slabs[slab, 0], slabs[slab, 1]):
            store(direction, cell, load(fresh, cell) + kept * load(direction, cell))


@njit(cache=True, nogil=True)
def _apply(
    slabs: np.ndarray,
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    for slab in range(len(slabs)):
        total = quad(0, 0, 0, 0.0)
        for cell in range(slabs[slab, 0], slabs[slab, 1]):
            own = load(diagonal, cell)
            result = own * load(values, cell) - pull(start, column, weight, values, cell)
            store(out, cell, where_positive(own, result))
            total = total + load_double(out, cell) * load_double(values, cell)
        store(sums, slabs[slab, 2], total)


@njit(cache=True, nogil=True)
def _advance(
    slabs: np.ndarray,
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    step: np.ndarray,
) -> None:
    length = load(step, 0)
    for slab in range(len(slabs)):
        for cell in range(slabs[slab, 0], slabs[slab, 1]):
            store(solution, cell, load(solution, cell) + length * load(direction, cell))
            store(residual, cell, load(residual, cell) - length * load(image, cell))
