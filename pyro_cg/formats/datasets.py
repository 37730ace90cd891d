"""Writing labelled arrays as NetCDF or as .npz."""

from pathlib import Path

import numpy as np
import xarray as xr

from pyro_cg.atomic import PathLike, atomic_path
from pyro_cg.formats.files import write_arrays


def write_dataset(dataset: xr.Dataset, path: PathLike) -> None:
    """Write arrays (.npz) or NetCDF (.nc), atomically."""
    if Path(path).suffix.lower() == ".npz":
        arrays = {
            str(name): np.array(v.values.tolist()) if v.dtype == object else v.values
            for name, v in dataset.variables.items()
        }
        write_arrays(path, arrays)
    else:
        with atomic_path(path) as scratch:
            dataset.to_netcdf(scratch, engine="scipy")
