"""Nested dissection of a mesh: the order of elimination, and the unknowns of every front."""

from typing import NamedTuple

import numpy as np

from pyro_cg.compiled import kernel
from pyro_cg.fine.mesh.triangles import Mesh

_LEAF_ELEMENTS = 16


class Fronts(NamedTuple):
    """A binary tree of dense fronts, children before parents.

    Unknowns are renumbered in their order of elimination. Front f eliminates the velocities
    `pivots[2f]:pivots[2f + 1]` and then the pressures up to `pivots[2f + 2]`. It passes on the
    unknowns `border[border_start[f]:border_start[f + 1]]`, which are sorted.
    """

    elements: np.ndarray  # the mesh's elements in tree order
    ranges: np.ndarray  # (fronts, 2): the run of `elements` under each front
    children: np.ndarray  # (fronts, 2), or -1 for a leaf
    slot: np.ndarray  # fronts of one slot never wait for their parents at the same time
    position: np.ndarray  # old number of an unknown to new
    unknowns: np.ndarray  # (elements, 15) in new numbers, -1 where prescribed
    pivots: np.ndarray
    border_start: np.ndarray
    border: np.ndarray


def dissect(mesh: Mesh, unknowns: np.ndarray, num_velocities: int) -> Fronts:
    """Plan the factorisation. `unknowns` is (elements, 15), velocities numbered first."""
    starts = np.append(np.flatnonzero(np.diff(mesh.patches, prepend=-1)), len(mesh.patches))
    centres = np.add.reduceat(mesh.points[mesh.triangles[:, 3:]].mean(axis=1), starts[:-1])
    elements, ranges, children, slot = _bisect(centres / np.diff(starts)[:, None], starts)
    front = _owning_fronts(unknowns, elements, ranges, children)
    stage = 2 * front + (np.arange(len(front)) >= num_velocities)
    pivots = np.append(0, np.cumsum(np.bincount(stage, minlength=2 * len(ranges))))
    position = np.empty(len(front), np.int64)
    position[np.argsort(stage, kind="stable")] = np.arange(len(front))
    renumbered = np.append(position, -1)[unknowns]
    borders = _borders(renumbered, elements, ranges, children, pivots)
    return Fronts(elements, ranges, children, slot, position, renumbered, pivots, *borders)


@kernel()
def _bisect(centres: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Halve the patches across their longer side, and a single patch along its elements."""
    patches = np.arange(len(centres))
    sizes = np.diff(starts)
    elements = np.empty(starts[-1], np.int64)
    ranges, children = np.empty((2 * starts[-1], 2), np.int64), np.full((2 * starts[-1], 2), -1)
    slot = np.empty(2 * starts[-1], np.int64)
    # Fronts are numbered downward from the root, so that children come first.
    front = len(slot)
    stack = [(0, len(patches), 0, starts[-1], -1, 0)]
    while stack:
        low, high, begin, end, parent, place = stack.pop()
        front -= 1
        ranges[front, 0], ranges[front, 1], slot[front] = begin, end, place
        if parent >= 0:
            children[parent, place % 2] = front
        if end - begin <= _LEAF_ELEMENTS:
            continue
        below = 2 * (place // 2 + 1)
        if high - low == 1:
            stack.append((low, high, begin, (begin + end) // 2, front, below))
            stack.append((low, high, (begin + end) // 2, end, front, below + 1))
            continue
        x, y = centres[patches[low:high], 0], centres[patches[low:high], 1]
        key = x + 1e-9 * y if x.max() - x.min() > y.max() - y.min() else y + 1e-9 * x
        patches[low:high] = patches[low:high][np.argsort(key)]
        middle = (low + high) // 2
        cut = begin + sizes[patches[low:middle]].sum()
        stack.append((low, middle, begin, cut, front, below))
        stack.append((middle, high, cut, end, front, below + 1))
    filled = 0
    for patch in patches:
        for element in range(starts[patch], starts[patch + 1]):
            elements[filled] = element
            filled += 1
    return elements, ranges[front:].copy(), np.maximum(children[front:] - front, -1), slot[front:]


@kernel()
def _owning_fronts(
    unknowns: np.ndarray, elements: np.ndarray, ranges: np.ndarray, children: np.ndarray
) -> np.ndarray:
    """For each unknown, the lowest front that holds all of its elements."""
    first, last = np.full(unknowns.max() + 1, -1), np.full(unknowns.max() + 1, -1)
    for rank, element in enumerate(elements):
        for k in range(unknowns.shape[1]):
            unknown = unknowns[element, k]
            if unknown >= 0:
                last[unknown] = rank
                if first[unknown] < 0:
                    first[unknown] = rank
    parent, leaf = np.full(len(ranges), -1), np.empty(len(elements), np.int64)
    for front in range(len(ranges)):
        if children[front, 0] < 0:
            leaf[ranges[front, 0] : ranges[front, 1]] = front
        else:
            parent[children[front, 0]] = parent[children[front, 1]] = front
    owner = leaf[first]
    for unknown in range(len(owner)):
        while ranges[owner[unknown], 1] <= last[unknown]:
            owner[unknown] = parent[owner[unknown]]
    return owner


@kernel()
def _borders(
    unknowns: np.ndarray,
    elements: np.ndarray,
    ranges: np.ndarray,
    children: np.ndarray,
    pivots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    start = np.zeros(len(ranges) + 1, np.int64)
    border = np.empty(4 * pivots[-1] + 16, np.int64)
    seen_by = np.full(pivots[-1], -1)
    for front in range(len(ranges)):
        left, right = children[front, 0], children[front, 1]
        if left < 0:
            met = unknowns[elements[ranges[front, 0] : ranges[front, 1]]].ravel()
        else:
            met = np.concatenate(
                (border[start[left] : start[left + 1]], border[start[right] : start[right + 1]])
            )
        end = start[front]
        while end + len(met) > len(border):
            border = np.concatenate((border, border))
        for unknown in met:
            if unknown >= pivots[2 * front + 2] and seen_by[unknown] != front:
                border[end], seen_by[unknown] = unknown, front
                end += 1
        border[start[front] : end].sort()
        start[front + 1] = end
    return start, border[: start[-1]]
