"""The three layouts of a folder of simulations. Each lists its samples, to be loaded on demand."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pyro_cg.data.sample import FORMAT_VERSION, Sample
from pyro_cg.errors import InputError, InputWarning
from pyro_cg.formats.files import as_numbers, naming, read_arrays
from pyro_cg.formats.medium_files import medium_from_arrays, read_matlab, read_medium
from pyro_cg.formats.pictures import SolidValue
from pyro_cg.formats.scattered import MESH_SUFFIXES, grid_scattered, read_scattered
from pyro_cg.media import Medium
from pyro_cg.media.box import Box
from pyro_cg.media.flows import FlowLike, as_flows

Loader = Callable[[], Sample]
_NUMBER = r"[+-]*[\d.]+(?:e[+-]?\d+)?"
_FLOW_FOLDER = re.compile(
    rf"u_x=({_NUMBER})({_NUMBER})\*?x\[1\]_u_y=({_NUMBER})({_NUMBER})\*?x\[0\]"
)


@dataclass(frozen=True)
class Options:
    """What files from elsewhere do not say about themselves."""

    flow: FlowLike
    grid: int
    solid: SolidValue | None
    box: Box | None
    pressure_unit: float


def visible_files(folder: Path) -> list[Path]:
    """A folder's files in name order, without hidden ones."""
    return sorted(
        path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")
    )


def is_pressure_file(path: Path) -> bool:
    """Whether a file is the NAME.pressure.EXT or the mesh that goes with a medium NAME.EXT."""
    return path.stem.lower().endswith(".pressure") or path.suffix.lower() in MESH_SUFFIXES


def list_samples(folder: Path, options: Options) -> list[Loader]:
    """A loader for each sample, in name order."""
    if published := _published_samples(folder, options):
        return published
    files, loaders = visible_files(folder), {}
    for path in filter(is_pressure_file, files):
        name = re.sub(r"(?i)\.pressure$", "", path.stem)
        media = [
            f for f in files if f.stem == name and not is_pressure_file(f) and f.suffix != ".h5"
        ]
        if len(media) == 1:
            loaders[media[0]] = partial(_load_pair, media[0], path, options)
        elif media or path.with_suffix(".npz") not in files:
            raise InputError(
                f"{path}: needs exactly one disk list or image named {name}.* beside it"
            )
    for path in files:
        if path.suffix.lower() == ".npz" and not is_pressure_file(path):
            loaders.setdefault(path, partial(load_sample_file, path, options))
    return [loaders[path] for path in sorted(loaders)]


def load_sample_file(path: Path, options: Options) -> Sample:
    """Read one .npz sample, on a grid or with `points`."""
    with naming(path):
        arrays = read_arrays(path)
        version = as_numbers(arrays.get("format_version", 1), "format_version")
        if version.size != 1 or version.item() > FORMAT_VERSION:
            raise InputError(f"has format version {version}, newer than this program's; upgrade it")
        if not {"flows", "pressure"} <= set(arrays) or not {"disks", "solid"} & set(arrays):
            raise InputError(
                f"has the keys {list(arrays)}; a sample needs disks or solid, flows, pressure"
            )
        pressure = arrays["pressure"]
        if "points" in arrays:
            pressure = grid_scattered(arrays["points"], pressure, options.grid, options.box)
        medium = medium_from_arrays(arrays, None, options.box, str(path))
        sample = _sample(path, medium, arrays["flows"], pressure, options, arrays.get("velocity"))
    try:
        sample.provenance.update(json.loads(str(arrays.get("provenance", "{}"))))
    except (TypeError, ValueError):
        sample.provenance["note"] = str(arrays["provenance"])
    return sample


def _sample(
    path: Path,
    medium: Medium,
    flows: np.ndarray,
    pressure: np.ndarray,
    options: Options,
    velocity: np.ndarray | None = None,
) -> Sample:
    pressure = as_numbers(pressure, "pressure") / options.pressure_unit
    sample = Sample(medium, flows, pressure, str(path), velocity)
    if abs(pressure[..., 0, 0]).max() > 1e-9 * abs(sample.pressure).max():
        message = f"{path.parent}: shifted the pressure to zero at the origin"
        warnings.warn(message, InputWarning, stacklevel=2)
    return sample


def _load_pair(medium_path: Path, path: Path, options: Options) -> Sample:
    medium = read_medium(medium_path, solid=options.solid, box=options.box)
    with naming(path):
        if isinstance(options.flow, str) and options.flow in ("random", "stored"):
            raise InputError("does not record its flow; give it with --flow AX,AY,AXY")
        if path.suffix.lower() == ".npy":
            pressure = next(iter(read_arrays(path).values()))
        else:
            pressure = grid_scattered(*read_scattered(path), options.grid, options.box)
        return _sample(path, medium, as_flows(options.flow, 1), pressure, options)


def _published_samples(folder: Path, options: Options) -> list[Loader]:
    """The layout of the paper's public data, from its root or from one flow's folder."""
    places = [folder, *list(folder.absolute().parents)[:2]]
    root = next(
        (place for place in places if any(place.glob("microstructureInformation*.mat"))), None
    )
    solutions: dict[int, list[Path]] = {}
    for path in sorted(folder.rglob("solution*.mat")) if root else ():
        if (number := path.stem.removeprefix("solution")).isdigit():
            solutions.setdefault(int(number), []).append(path)
    return [
        partial(
            _load_published, Path(root or "", f"microstructureInformation{n}.mat"), paths, options
        )
        for n, paths in sorted(solutions.items())
    ]


def _load_published(medium_path: Path, paths: list[Path], options: Options) -> Sample:
    medium, parts = read_medium(medium_path), []
    for path in paths:
        with naming(path):
            arrays = read_matlab(path)
            if not {"x", "p"} <= set(arrays):
                raise InputError(f"has {list(arrays)}, but needs the vertices x and the pressure p")
            flow = (
                arrays["bc"].ravel()
                if "bc" in arrays
                else _flow_of_folder(path.absolute().parent.name)
            )
            # Their p is minus the physical pressure.
            pressure = -grid_scattered(arrays["x"], arrays["p"].ravel(), options.grid, None)
            parts.append(_sample(path, medium, flow, pressure, options))
    flows, pressures = zip(*((part.flows[0], part.pressure[0]) for part in parts), strict=True)
    return Sample(medium, np.array(flows), np.array(pressures), str(paths[0]))


def _flow_of_folder(name: str) -> np.ndarray:
    if not (match := _FLOW_FOLDER.search(name)):
        raise InputError(
            "has no 'bc', and its folder is not named like u_x=1.0-0.0x[1]_u_y=1.0-0.0x[0]"
        )
    ax, axy, ay, again = (
        float(text.replace("+-", "-").replace("--", "+")) for text in match.groups()
    )
    if axy != again:
        raise InputError("its folder's flow is not of the form (a_x + a_xy y, a_y + a_xy x)")
    return np.array([ax, ay, axy])
