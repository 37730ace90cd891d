"""Reading one medium from a file of any supported kind."""

import math
from pathlib import Path

import numpy as np

from pyro_cg.atomic import PathLike
from pyro_cg.errors import InputError
from pyro_cg.formats.columns import meaning
from pyro_cg.formats.disk_lists import disks_from_columns, pack_in_box
from pyro_cg.formats.files import as_numbers, check_file, naming, read_arrays
from pyro_cg.formats.pictures import (
    PICTURE_SUFFIXES,
    Picture,
    SolidValue,
    announced,
    read_picture,
    segment,
)
from pyro_cg.formats.text import decode, read_table
from pyro_cg.limits import MAX_DISKS, MAX_FILE_BYTES, MAX_TEXT_BYTES, check_limit
from pyro_cg.media import Medium, PoreImage
from pyro_cg.media.box import Box, BoxLike, as_box


def read_medium(
    path: PathLike, *, solid: SolidValue | None = None, box: BoxLike | None = None
) -> Medium:
    """Read a disk list or an image.

    Args:
        path: text with any extension, .npy, .npz, .mat, PNG or TIFF; or a sample file.
        solid: for an image, the pixel value of the solid. It is never guessed.
        box: for a disk list in other units, the square window X0, Y0, X1, Y1.
    """
    window = None if box is None else as_box(box)
    with naming(path):
        file = check_file(path)
        suffix = file.suffix.lower()
        if suffix in PICTURE_SUFFIXES:
            return segment(read_picture(file), solid, str(path))
        if suffix in (".npy", ".npz", ".mat"):
            arrays = read_matlab(file) if suffix == ".mat" else read_arrays(file)
            return medium_from_arrays(arrays, solid, window, str(path))
        table = read_table(
            decode(check_file(file, MAX_TEXT_BYTES).read_bytes()), meaning, MAX_DISKS
        )
        if isinstance(table.columns, np.ndarray) and table.columns.shape[1] > 4:
            raise InputError(
                f"cannot tell its {table.columns.shape[1]} columns apart; add a header x, y, radius"
            )
        return pack_in_box(disks_from_columns(table.columns), table.lines, window, str(path))


def medium_from_arrays(
    arrays: dict[str, np.ndarray], solid: SolidValue | None, box: Box | None, name: str
) -> Medium:
    """The medium among a file's arrays."""
    if "disks" in arrays and "solid" in arrays:
        raise InputError("holds both 'disks' and 'solid'; keep one")
    if "solid" in arrays:
        return announced(PoreImage(as_numbers(arrays["solid"], "solid")), name)
    if "disks" not in arrays and len(arrays) != 1:
        return pack_in_box(disks_from_columns(arrays), None, box, name)
    array = arrays["disks"] if "disks" in arrays else next(iter(arrays.values()))
    if "disks" not in arrays and (
        array.ndim > 2 or array.dtype == bool or (array.ndim == 2 and min(array.shape) > 4)
    ):
        return segment(Picture(array), solid, name)
    return pack_in_box(disks_from_columns(array), None, box, name)


def read_matlab(path: Path) -> dict[str, np.ndarray]:
    """The numeric arrays of a .mat file."""
    from scipy.io import loadmat, whosmat

    check_file(path)
    try:
        listed = [
            (n, s)
            for n, s, kind in whosmat(path)
            if kind not in ("struct", "cell", "char", "sparse")
        ]
        size = 8 * sum(math.prod(shape) for _, shape in listed)
        check_limit("its unpacked size in bytes", size, MAX_FILE_BYTES, "save less in it")
        arrays = loadmat(path, variable_names=[name for name, _ in listed]) if listed else {}
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError("is a MATLAB 7.3 file; save it again with save(..., '-v7')") from error
    except Exception as error:  # SciPy's parser has no one exception for damage
        raise InputError(f"is damaged or not a MATLAB file ({error}); save it again") from error
    if not listed:
        raise InputError("holds no numeric array; save plain matrices, not a struct or a table")
    return {name: np.asarray(arrays[name]) for name, _ in listed}
