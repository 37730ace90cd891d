"""A square window in a user's own units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyro_cg.errors import InputError

#: X0, Y0, X1, Y1, or X0, Y0, SIDE; as numbers or as one string with commas.
BoxLike = Sequence[float] | str


class Box(NamedTuple):
    """The lower left corner, and the side."""

    x: float
    y: float
    side: float

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map points (n, 2) so that the window becomes the unit square."""
        return (points - (self.x, self.y)) / self.side


def as_box(box: BoxLike) -> Box:
    """Check a window."""
    try:
        values = [float(value) for value in (box.split(",") if isinstance(box, str) else box)]
    except (TypeError, ValueError):
        values = []
    if len(values) not in (3, 4) or not np.isfinite(values).all():
        raise InputError(f"cannot use the box {box!r}; give --box X0,Y0,X1,Y1 or X0,Y0,SIDE")
    x, y, *rest = values
    width, height = (rest[0] - x, rest[1] - y) if len(rest) == 2 else 2 * rest
    if width <= 0 or abs(width - height) > 1e-6 * width:
        raise InputError(f"the box is {width:g} by {height:g}; give --box X0,Y0,X1,Y1 of a square")
    return Box(x, y, width)
