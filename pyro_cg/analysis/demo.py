"""The whole job on the bundled data."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_cg.analysis.figures import comparison_figure
from pyro_cg.analysis.metrics import evaluate, predict_held_out
from pyro_cg.analysis.plots.canvas import save
from pyro_cg.atomic import PathLike, check_destination
from pyro_cg.data.bundled import bundled_data
from pyro_cg.data.reading import read_samples
from pyro_cg.data.sample import Sample
from pyro_cg.fine.stokes import solve_stokes
from pyro_cg.media.random import preset
from pyro_cg.surrogate.fitting import fit

_TRAINING_SIZES = {"paper": 32, "darcy": 32, "network": 8}


def demo(folder: PathLike = "demo-output", *, progress: bool = False) -> pd.DataFrame:
    """Fit the three models, and compare them with Stokes on a fresh pack.

    Writes demo.png and the three models into `folder`, and returns their held-out scores.
    """
    figure = check_destination(Path(folder, "demo.png"))
    training, held_out = (read_samples(bundled_data(part)) for part in ("train", "test"))
    pack = preset("case2").sample(seed=3)
    fresh = Sample(pack, np.eye(3), solve_stokes(pack).pressure)
    rows, cases = {}, []
    for name, count in _TRAINING_SIZES.items():
        start = time.perf_counter()
        surrogate = fit(training[:count], name, progress=progress)
        rows[name] = {"simulations": count, "fit_seconds": time.perf_counter() - start}
        rows[name] |= {
            k: v
            for k, v in evaluate(surrogate, held_out).items()
            if k in ("r2", "mll", "coverage_90")
        }
        surrogate.save(Path(folder, f"{name}.model"))
        cases.append(
            (
                f"{name}, from {count} simulations",
                pack,
                predict_held_out(surrogate, fresh).isel(sample=0),
            )
        )
    save(comparison_figure(cases), figure)
    return pd.DataFrame.from_dict(rows, orient="index")
