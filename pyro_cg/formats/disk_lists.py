"""From a table or a set of arrays to a pack of disks."""

import warnings
from collections.abc import Mapping

import numpy as np

from pyro_cg.errors import InputError, InputWarning
from pyro_cg.formats.columns import meaning
from pyro_cg.formats.files import as_numbers
from pyro_cg.limits import MAX_DISKS, check_limit
from pyro_cg.media.box import Box
from pyro_cg.media.disks import ROUNDING, DiskPack, check_disks, check_values, wall_gaps
from pyro_cg.media.random import RandomDisks


def disks_from_columns(columns: Mapping[str, np.ndarray] | np.ndarray) -> np.ndarray:
    """Rows of x, y, radius from named arrays, or from one table with unnamed columns."""
    if isinstance(columns, np.ndarray):
        if columns.dtype.names is None:
            return _by_position(as_numbers(columns, "the disk list"))
        columns = {name: columns[name] for name in columns.dtype.names}
    named = {
        key: as_numbers(values, name) for name, values in columns.items() if (key := meaning(name))
    }
    if (centres := named.pop("centres", None)) is not None:
        centres = np.atleast_2d(centres)
        if centres.ndim != 2 or 2 not in centres.shape:
            raise InputError(f"the centres have shape {centres.shape}; give (n, 2)")
        named["x"], named["y"] = centres.T if centres.shape[1] == 2 else centres
    if not {"x", "y"} <= set(named) or not {"radius", "diameter"} & set(named):
        raise InputError(
            f"found {list(columns)}, but need x, y, and radius or diameter; name them so"
        )
    if "z" in named and len(np.unique(named["z"])) > 1:
        raise InputError("z varies, so these are spheres in 3-D; save the disks of one slice")
    x, y = named["x"].ravel(), named["y"].ravel()
    sizes = [
        named[key].ravel() / share
        for key, share in (("radius", 1), ("diameter", 2))
        if key in named
    ]
    if len(x) != len(y) or any(len(size) not in (1, len(x)) for size in sizes):
        raise InputError("the centres and the radii differ in number; give one of each for a disk")
    if not np.allclose(sizes[0], sizes[-1], rtol=ROUNDING, atol=0, equal_nan=True):
        raise InputError("the diameters are not twice the radii; keep one of the two columns")
    return np.column_stack([x, y, np.broadcast_to(sizes[0], x.shape)])


def _by_position(table: np.ndarray) -> np.ndarray:
    table = np.atleast_2d(table) if table.size else table.reshape(0, 3)
    if table.ndim == 2 and table.shape[1] == 4:
        if (table[:, 0] % 1 == 0).all() and (np.diff(table[:, 0]) > 0).all():
            return table[:, 1:]
    elif table.ndim == 2 and 3 in table.shape:
        return table if table.shape[1] == 3 else table.T
    raise InputError(
        f"cannot tell the columns of a table of shape {table.shape}; give x, y, radius (after an "
        "optional index), or a header that names them"
    )


def pack_in_box(disks: np.ndarray, rows: np.ndarray | None, box: Box | None, name: str) -> DiskPack:
    """Map a window to the unit square, and say what became of the disks at its walls."""
    check_limit("the number of disks", len(disks), MAX_DISKS, "save a part of them")
    rows = np.arange(1, len(disks) + 1) if rows is None else rows
    check_values(disks, rows)
    if not len(disks):
        warnings.warn(f"{name}: holds no disks", InputWarning, stacklevel=2)
    if box is not None:
        disks = np.column_stack([box.to_unit(disks[:, :2]), disks[:, 2] / box.side])
        gaps = wall_gaps(disks)
        inside = gaps >= -ROUNDING * disks[:, 2]
        cut = ~inside & (np.hypot(*(disks[:, :2] - disks[:, :2].clip(0, 1)).T) < disks[:, 2])
        # A crop's walls are artificial. Forcing the flow through one into a disk that all but
        # touches it would give a spike that dwarfs the rest of the pressure.
        grazing = inside & (gaps < RandomDisks.margin) & (not inside.all())
        kept = inside & ~grazing
        if len(disks) and not kept.any():
            raise InputError("no disk lies whole inside the box; check its units and position")
        warnings.warn(
            f"{name}: kept {kept.sum()} of {len(disks)} disks; the walls cut {cut.sum()}, which "
            f"were removed, as were {grazing.sum()} that all but touch a wall and "
            f"{(~inside & ~cut).sum()} outside the box",
            InputWarning,
            stacklevel=2,
        )
        disks, rows = disks[kept], rows[kept]
    check_disks(disks, rows)
    return DiskPack(disks)
