"""A fitted model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pyro_cg.atomic import PathLike
from pyro_cg.data.cases import driving_flows
from pyro_cg.data.reading import MediaLike, read_media
from pyro_cg.errors import InputError
from pyro_cg.features.design import Feature
from pyro_cg.formats.files import naming
from pyro_cg.media import Medium
from pyro_cg.media.flows import DEFAULT_FLOW, FlowLike, grid_axes
from pyro_cg.media.partition import Partition
from pyro_cg.media.units import Units
from pyro_cg.model.layout import Layout
from pyro_cg.model.recipe import Recipe
from pyro_cg.progress import progress_bar
from pyro_cg.surrogate.calibration import UNCALIBRATED, Calibration
from pyro_cg.surrogate.familiarity import describe, warn_if_far
from pyro_cg.surrogate.law import Law
from pyro_cg.surrogate.model_file import ModelFile
from pyro_cg.surrogate.posterior import Posterior
from pyro_cg.surrogate.predictive import Predictive
from pyro_cg.surrogate.storage import Parts, as_file, read_parts
from pyro_cg.threads import single_threaded


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """Predicts the pressure in any medium under any flow. Get one from `fit` or `load`."""

    layout: Layout
    posterior: Posterior
    noise_correlation: np.ndarray
    training_range: np.ndarray
    #: num_samples, power, elbo (the final one), history, converged, and any splits.
    training: Mapping[str, Any] = field(default_factory=dict)
    calibration: Calibration = UNCALIBRATED
    law: Law | None = None  #: in the permeameter: what `cg.permeability` needs of the posterior

    def __repr__(self) -> str:
        kept, names = self.kept_features, self.layout.feature_names
        return (
            f"<Surrogate: {len(self.partition)} cells, {len(kept)} of {len(names)} features kept>"
        )

    @property
    def recipe(self) -> Recipe:
        """The settings that it was fitted with."""
        return self.layout.recipe

    @property
    def partition(self) -> Partition:
        """Its cells."""
        return self.layout.partition

    @property
    def kept_features(self) -> dict[str, float]:
        """The features that were not pruned, with their root mean square weights, largest first."""
        size = np.sqrt(np.square(self.posterior.weight_mean).mean(axis=0))
        order = [k for k in np.argsort(-size) if self.posterior.kept[k]]
        return {self.layout.feature_names[k]: float(size[k]) for k in order}

    def predict(
        self,
        media: MediaLike,
        flow: FlowLike = DEFAULT_FLOW,
        *,
        num_draws: int = 0,
        seed: int = 0,
        units: Units | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """The predictive `mean` and `std` of the pressure, and the effective `permeability`.

        Each is (sample, y, x). With `num_draws`, `draws` is (sample, draw, y, x). With `units`
        the results and the coordinates are physical.
        """
        if num_draws < 0 or seed < 0:
            raise InputError("the number of draws and the seed cannot be negative")
        names, chosen = zip(*read_media(media, setup=self.layout.setup), strict=True)
        flows, shape = driving_flows(self.layout.setup, flow, len(chosen), seed), self.layout.shape
        warn_if_far(
            names,
            describe(chosen, flows),
            self.training_range,
            any_flow=self.recipe.noise == "scaled",
        )
        y, x = grid_axes(shape)
        cell, rng = self.partition.locate(x, y[:, None]), np.random.default_rng(seed)
        mean, std, permeability = np.empty((3, len(chosen), *shape))
        draws = np.empty((len(chosen), num_draws, *shape))
        with single_threaded():
            for n in progress_bar(range(len(chosen)), desc="predict", shown=progress):
                with naming(names[n]):
                    predictive = self._predictive(chosen[n], flows[n])
                mean[n], std[n] = predictive.moments()
                permeability[n] = predictive.permeability()[cell]
                if num_draws:
                    draws[n] = predictive.draw(self.posterior.draw_weights(rng, num_draws), rng)

        pressure, length = (units.pressure, units.length) if units else (1.0, 1.0)
        grid = ("sample", "y", "x")
        variables: dict[str, Any] = {
            "mean": (grid, pressure * mean),
            "std": (grid, pressure * std),
            "permeability": (grid, length**2 * permeability),
            "flow": (("sample", "coefficient"), flows),
        }
        if num_draws:
            variables["draws"] = (("sample", "draw", "y", "x"), pressure * draws)
        coordinates = {"sample": list(names), "y": length * y, "x": length * x}
        return xr.Dataset(variables, coordinates | {"coefficient": ["a_x", "a_y", "a_xy"]})

    def save(self, path: PathLike) -> None:
        """Write one versioned file, atomically and without pickle."""
        self.as_file().write(path)

    def as_file(self) -> ModelFile:
        """What `save` writes."""
        return as_file(Parts(**{name: getattr(self, name) for name in Parts._fields}))

    def _predictive(self, medium: Medium, flow: np.ndarray) -> Predictive:
        inputs = self.layout.inputs([medium], flow[None], self.posterior.kept)
        return Predictive(self.layout, self.posterior, self.noise_correlation, inputs)


def load(
    path: PathLike, *, features: Iterable[Feature] = (), coarse: type | None = None
) -> Surrogate:
    """Read a saved model. It holds no code: pass again your own features or coarse model."""
    return Surrogate(**read_parts(path, features, coarse)._asdict())
