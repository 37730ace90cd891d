"""Joining the blocks' fragments into one network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyro_cg.pores.images.fragments import Block, Fragment
from pyro_cg.pores.images.measures import FLUX


class Pores(NamedTuple):
    """The pores and throats of a whole image. The fields are those of `Fragment`."""

    shape: tuple[int, ...]  #: of the volume; (y, 1, x) for a flat image
    volume: np.ndarray
    peak: np.ndarray
    height: np.ndarray
    ends: np.ndarray
    sums: np.ndarray
    highest: np.ndarray
    paths: np.ndarray


def join(blocks: Sequence[Block], fragments: Sequence[Fragment]) -> tuple[Pores, list[np.ndarray]]:
    """The whole, and for each block the pore of each of its basins, or -1."""
    first = np.cumsum([0, *(len(fragment.volume) for fragment in fragments)])
    pairs = _same_pores(blocks, fragments, first)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (first[-1],) * 2)
    group = connected_components(graph, directed=False)[1] if first[-1] else np.empty(0, int)

    def gathered(field: str) -> np.ndarray:
        return np.concatenate([getattr(fragment, field) for fragment in fragments])

    volumes, heights = gathered("volume"), gathered("height")
    volume = np.bincount(group, volumes)
    pore = np.where(volume > 0, np.cumsum(volume > 0) - 1, -1)[group]
    # Of a pore's basins, the one with most of it has seen its peak best.
    leader = _best_of_each(group, volumes + heights / (1 + heights))[volume > 0]
    ends = np.concatenate(
        [np.where(f.ends < 0, f.ends, f.ends + at) for f, at in zip(fragments, first, strict=False)]
    )
    ends = np.where(ends < 0, ends, pore[np.maximum(ends, 0)])
    throats = _merged(ends, gathered("sums"), gathered("highest"), gathered("paths"))
    pores = Pores(
        blocks[0].shape, volume[volume > 0], gathered("peak")[leader], heights[leader], *throats
    )
    return pores, np.split(pore, first[1:-1])


def _same_pores(
    blocks: Sequence[Block], fragments: Sequence[Fragment], first: np.ndarray
) -> np.ndarray:
    """Two blocks both see the layer between them. Each basin there joins its best match."""
    at_corner = {tuple(block.core[0]): n for n, block in enumerate(blocks)}
    pairs = [np.empty((0, 2), int)]
    for n, block in enumerate(blocks):
        for axis in np.flatnonzero(block.core[1] < block.shape):
            m = at_corner[tuple(np.where(np.arange(3) == axis, block.core[1], block.core[0]))]
            mine = fragments[n].seams[fragments[n].seams[:, 0] == 2 * axis + 1]
            theirs = fragments[m].seams[fragments[m].seams[:, 0] == 2 * axis]
            keys = (
                (first[n] + mine[:, 1].astype(int)) * first[-1]
                + first[m]
                + theirs[:, 1].astype(int)
            )
            keys, index = np.unique(keys, return_inverse=True)
            met, votes = (
                np.column_stack(divmod(keys, first[-1])),
                np.bincount(index, mine[:, 2] ** 2),
            )
            pairs += [met[_best_of_each(met[:, side], votes)] for side in (0, 1)]
    return np.vstack(pairs)


def _best_of_each(group: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The member with the highest score, for each group that has one, in the groups' order."""
    order = np.lexsort((-score, group))
    return order[np.flatnonzero(np.diff(group[order], prepend=-1))]


def _merged(
    ends: np.ndarray, sums: np.ndarray, highest: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, ...]:
    """One throat for each pair of pores, with the lower pore first."""
    turned = (ends[:, 1] >= 0) & (ends[:, 1] < ends[:, 0])
    ends[turned], paths[turned] = ends[turned, ::-1], paths[turned, ::-1]
    sums[turned, FLUX : FLUX + 3] *= -1
    lowest = ends.min(initial=0)
    keys = ends[:, 0] * (ends.max(initial=0) - lowest + 1) + ends[:, 1] - lowest
    order = np.lexsort((-highest, keys))
    order = order[ends[order, 0] != ends[order, 1]]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    best = order[starts]
    totals = np.empty((len(best), sums.shape[1]))
    for column in range(sums.shape[1] if len(best) else 0):
        totals[:, column] = np.add.reduceat(sums[order, column], starts)
    return ends[best], totals, highest[best], paths[best]
