"""Scores of predictions against held-out simulations."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import stdtr, stdtrit

from pyro_cg.data.cases import read_cases
from pyro_cg.data.reading import DataLike
from pyro_cg.media.flows import DEFAULT_FLOW, FlowLike

if TYPE_CHECKING:
    from pyro_cg.surrogate.surrogate import Surrogate

_LEVELS = (50, 80, 90, 95)


def predict_held_out(
    surrogate: "Surrogate",
    data: DataLike,
    flow: FlowLike = DEFAULT_FLOW,
    *,
    num_draws: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """`surrogate.predict` for simulated samples, with their `truth` beside it."""
    layout = surrogate.layout
    samples, flows, truth = read_cases(data, flow, seed, shape=layout.shape, setup=layout.setup)
    prediction = surrogate.predict(
        samples, flows, num_draws=num_draws, seed=seed, progress=progress
    )
    return prediction.assign(truth=(("sample", "y", "x"), truth))


def evaluate(
    surrogate: "Surrogate",
    data: DataLike,
    flow: FlowLike = DEFAULT_FLOW,
    *,
    seed: int = 0,
    progress: bool = False,
) -> dict[str, Any]:
    """r2, mll, coverage_50, _80, _90 and _95, relative_error and num_samples on held-out data."""
    return scores(predict_held_out(surrogate, data, flow, seed=seed, progress=progress))


def scores(held_out: xr.Dataset) -> dict[str, Any]:
    """The scores of `truth` against `mean` and `std`. R² is NaN for one sample.

    The mean log likelihood is the Gaussian's, as in the paper, whatever the tails.
    """
    truth, mean, std = (without_origin(held_out[key]) for key in ("truth", "mean", "std"))
    errors, variation = np.square(truth - mean).sum(), np.square(truth - truth.mean(axis=0)).sum()
    z = abs(truth - mean) / std
    return {
        "r2": float(1 - errors / variation) if variation else float("nan"),
        "mll": float(-(np.log(2 * np.pi * std**2) + z**2).mean() / 2),
        **{f"coverage_{p}": float((z <= half_width(held_out, p / 100)).mean()) for p in _LEVELS},
        "relative_error": float(np.sqrt(errors / np.square(truth).sum())),
        "num_samples": len(truth),
    }


def half_width(prediction: xr.Dataset, probability: float) -> np.ndarray:
    """That of a central interval, in standard deviations: (sample, 1), or (1,) for one sample."""
    dof = _dof(prediction)
    return stdtrit(dof, (1 + probability) / 2) * np.sqrt(1 - 2 / dof)


def quantiles_of_truth(held_out: xr.Dataset) -> np.ndarray:
    """(sample, point): uniform between 0 and 1 if the predictions are honest."""
    dof = _dof(held_out)
    return stdtr(dof, z_scores(held_out) / np.sqrt(1 - 2 / dof))


def _dof(prediction: xr.Dataset) -> np.ndarray:
    return np.asarray(prediction.coords.get("dof", np.inf))[..., None]


def z_scores(held_out: xr.Dataset) -> np.ndarray:
    """The errors (sample, point) in standard deviations."""
    return without_origin(held_out["truth"] - held_out["mean"]) / without_origin(held_out["std"])


def without_origin(fields: xr.DataArray) -> np.ndarray:
    """(sample, point). At the origin the pressure and its variance are zero by definition."""
    return fields.values.reshape(len(fields), -1)[:, 1:]
