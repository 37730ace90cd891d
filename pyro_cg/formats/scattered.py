"""Pressure on scattered points or on a mesh, taken to a uniform grid."""

import contextlib
import io
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from pyro_cg.errors import InputError
from pyro_cg.formats.columns import meaning
from pyro_cg.formats.files import as_numbers, check_file
from pyro_cg.formats.text import decode, read_table
from pyro_cg.limits import MAX_POINTS, MAX_TEXT_BYTES, check_limit
from pyro_cg.media.box import Box
from pyro_cg.media.flows import grid_axes

MESH_SUFFIXES = (".vtu", ".vtk", ".xdmf", ".xmf", ".msh", ".med", ".exo", ".ply")


def read_scattered(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 2 or 3) and pressures (n,) from a mesh file or from a table of x, y, p."""
    if path.suffix.lower() in MESH_SUFFIXES:
        return _read_mesh(check_file(path))
    columns = read_table(
        decode(check_file(path, MAX_TEXT_BYTES).read_bytes()), meaning, MAX_POINTS
    ).columns
    if isinstance(columns, dict) and "pressure" in columns:
        return np.column_stack([columns[axis] for axis in "xyz" if axis in columns]), columns[
            "pressure"
        ]
    if isinstance(columns, np.ndarray) and columns.shape[1] == 3:
        return columns[:, :2], columns[:, 2]
    raise InputError("cannot find the pressure; give the columns x, y, p")


def _read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import meshio

    try:
        # meshio prints its errors, and exits.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        raise InputError(f"meshio cannot read it ({error!r}); save it again, as .vtu") from error
    for name, values in mesh.point_data.items():
        if meaning(name) == "pressure":
            return mesh.points, values.ravel()
    for name, blocks in mesh.cell_data.items():
        if meaning(name) == "pressure":
            centres = [mesh.points[block.data].mean(axis=1) for block in mesh.cells]
            return np.vstack(centres), np.concatenate(blocks).ravel()
    raise InputError(
        f"has the fields {[*mesh.point_data, *mesh.cell_data]}; name one 'p' or 'pressure'"
    )


def grid_scattered(
    points: np.ndarray, values: np.ndarray, grid: int, box: Box | None
) -> np.ndarray:
    """Interpolate values (k, n) or (n,) linearly to (k, grid, grid), across the solid too."""
    points, values = as_numbers(points, "points"), np.atleast_2d(as_numbers(values, "pressure"))
    if points.ndim != 2 or points.shape[1] not in (2, 3) or values.shape[1:] != points.shape[:1]:
        raise InputError(
            f"points {points.shape} and pressure {values.shape} differ; give (n, 2) and (k, n)"
        )
    check_limit("the number of points", len(points), MAX_POINTS, "thin them")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise InputError("the points or the pressure have non-finite values; remove those points")
    if len(points) < 4:
        raise InputError("there are fewer than 4 points; give the whole field")
    if points.shape[1] == 3 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points[:, 0]):
        raise InputError("z varies, but the flow is 2-D; save one slice")
    points = box.to_unit(points[:, :2]) if box else points[:, :2]
    slack = max(0.05, 1 / np.sqrt(len(points)))
    if max(abs(points.min(axis=0)).max(), abs(points.max(axis=0) - 1).max()) > slack:
        raise InputError(
            "the points do not span the unit square; give their square with --box X0,Y0,X1,Y1"
        )
    targets = np.stack(np.meshgrid(*grid_axes((grid, grid))), axis=-1).reshape(-1, 2)
    try:
        field = LinearNDInterpolator(points, values.T)(targets)
    except QhullError as error:
        raise InputError("the points lie on one line; give the whole field") from error
    beyond = np.isnan(field[:, 0])  # rounding alone can put a corner outside the hull
    field[beyond] = values.T[KDTree(points).query(targets[beyond])[1]]
    return field.T.reshape(-1, grid, grid)
