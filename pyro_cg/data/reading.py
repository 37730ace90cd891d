"""Whatever a user passes as data or as media, as samples or as media."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from os import PathLike as OsPath
from pathlib import Path

import numpy as np

from pyro_cg.atomic import PathLike
from pyro_cg.data.folders import (
    Loader,
    Options,
    is_pressure_file,
    list_samples,
    load_sample_file,
    visible_files,
)
from pyro_cg.data.sample import Sample
from pyro_cg.errors import InputError
from pyro_cg.formats.files import naming
from pyro_cg.formats.medium_files import read_medium
from pyro_cg.formats.pictures import PICTURE_SUFFIXES, SolidValue
from pyro_cg.limits import MAX_GRID_SIDE
from pyro_cg.media import DiskPack, Medium, PoreImage
from pyro_cg.media.box import BoxLike, as_box
from pyro_cg.media.flows import DEFAULT_FLOW, FlowLike
from pyro_cg.media.units import Units

#: A folder, or samples, or sample files.
DataLike = PathLike | Sample | Iterable[Sample | PathLike]
_One = PathLike | Medium | Sample | np.ndarray
#: A medium, a sample, a file or a folder; or several; or media by name.
MediaLike = _One | Iterable[_One] | Mapping[str, Medium]

_MEDIUM_SUFFIXES = (".npy", ".mat", ".csv", ".tsv", ".txt", ".dat", ".discs", *PICTURE_SUFFIXES)


def read_samples(
    data: DataLike,
    *,
    first: int | None = None,
    flow: FlowLike = DEFAULT_FLOW,
    grid: int = 129,
    solid: SolidValue | None = None,
    box: BoxLike | None = None,
    units: Units | None = None,
) -> list[Sample]:
    """Read a folder of simulations in name order.

    Args:
        first: read only so many.
        flow: the flow of pressure files that do not record theirs.
        grid: the side of the grid that scattered pressures are taken to.
        solid, box: as for `read_medium`; the box also maps scattered points.
        units: if the stored pressure is in physical units, those units.
    """
    if not 2 <= grid <= MAX_GRID_SIDE:
        raise InputError(f"the grid is {grid}; give 2 to {MAX_GRID_SIDE} points on a side")
    options = Options(
        flow, grid, solid, None if box is None else as_box(box), units.pressure if units else 1
    )
    loaders: list[Sample | Loader] = []
    for item in [data] if isinstance(data, str | OsPath | Sample) else data:
        if isinstance(item, Sample):
            loaders.append(item)
        elif not isinstance(item, str | OsPath):
            raise InputError(
                f"cannot use a {type(item).__name__} as data; give samples or their folder"
            )
        elif Path(item).is_dir():
            loaders.extend(list_samples(Path(item), options))
        elif Path(item).exists():
            loaders.append(partial(load_sample_file, Path(item), options))
        else:
            raise InputError(f"{item}: no such folder; check the path")
    where = f"{data}: " if isinstance(data, str | OsPath) else ""
    if not loaders:
        raise InputError(f"{where}no samples found; make some with `pyro-cg simulate`")
    if first is not None and not 1 <= first <= len(loaders):
        raise InputError(
            f"{where}has {len(loaders)} samples, so --first must be 1 to that, not {first}"
        )
    return [entry if isinstance(entry, Sample) else entry() for entry in loaders[:first]]


def read_media(
    media: MediaLike, *, solid: SolidValue | None = None, box: BoxLike | None = None
) -> list[tuple[str, Medium]]:
    """Each medium with its name: its file's, or else its position."""
    if isinstance(media, Mapping):
        return list(media.items())
    single = isinstance(media, str | OsPath | DiskPack | PoreImage | Sample | np.ndarray)
    found: list[tuple[str, Medium]] = []
    for item in _expand([media] if single else media):  # type: ignore[arg-type,list-item]
        position = f"{len(found):04d}"
        if isinstance(item, Path):
            found.append((item.stem, read_medium(item, solid=solid, box=box)))
        elif isinstance(item, Sample):
            found.append((Path(item.name).stem if item.name != "sample" else position, item.medium))
        elif isinstance(item, DiskPack | PoreImage):
            found.append((position, item))
        elif (
            isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], DiskPack | PoreImage)
        ):
            found.append(item)
        else:
            with naming(f"medium {len(found)}"):
                found.append((position, DiskPack(item)))  # type: ignore[arg-type]
    if not found:
        raise InputError("no media were given; name a disk list, an image or a folder")
    return found


def _expand(items: Iterable[_One]) -> Iterator[_One]:
    """Folders become their sample files or, if they have none, their disk lists and images."""
    for item in items:
        if not isinstance(item, str | OsPath):
            yield item
        elif not Path(item).is_dir():
            yield Path(item)
        else:
            files = [path for path in visible_files(Path(item)) if not is_pressure_file(path)]
            chosen = [path for path in files if path.suffix.lower() == ".npz"]
            chosen = chosen or [path for path in files if path.suffix.lower() in _MEDIUM_SUFFIXES]
            if not chosen:
                raise InputError(f"{item}: holds no samples, disk lists or images; name the files")
            yield from chosen
