"""What training fixes before inference starts, and how media become a model's inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from tqdm import tqdm

from pyro_cg.coarse.base import CoarseModel
from pyro_cg.coarse.darcy import Darcy
from pyro_cg.coarse.network import Network
from pyro_cg.coarse.shift import OriginShift
from pyro_cg.features.design import Feature, design_array, name_of
from pyro_cg.media import Medium
from pyro_cg.media.partition import Partition
from pyro_cg.model.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Inputs:
    """Media and flows, ready for the model. Grid points are flattened, without the origin."""

    coarse: CoarseModel
    design: np.ndarray  #: (sample, latent, feature)
    offset: np.ndarray  #: (sample, latent): the latents' mean when all weights are zero
    noise_scale: np.ndarray  #: (sample, point), or (sample, 1) of ones
    pressure: np.ndarray | None = None  #: (sample, point)

    def __len__(self) -> int:
        return len(self.design)


@dataclass(frozen=True, eq=False)
class Layout:
    """The model's dimensions and the training statistics that put its numbers near 1.

    The latents are the cells' log permeabilities, then the coefficients of any throat features,
    then with scaled noise the origin's shift. The features are the cells', then the throats',
    then with those the one that gives the shift a mean.
    """

    recipe: Recipe
    partition: Partition
    shape: tuple[int, int]
    centre: np.ndarray  #: (cell features,) subtracted from the raw values
    spread: np.ndarray  #: (cell features,) divides them
    bounds: np.ndarray  #: (2, cell features): new raw values are clipped to these
    level: float = 0.0  #: the best uniform correction to the cells' log permeability
    pressure_scale: float = 1.0  #: a typical pressure, in units of the noise scale
    #: (cells,): in prediction, no cell's log permeability lies further below the median cell's
    floor: np.ndarray | None = None

    @classmethod
    def for_training(
        cls,
        recipe: Recipe,
        partition: Partition,
        media: Sequence[Medium],
        flows: np.ndarray,
        pressure: np.ndarray,
        *,
        progress: bool = False,
    ) -> tuple["Layout", Inputs]:
        """The layout that suits pressures (sample, ny, nx), and the inputs that hold them."""
        features = tuple(recipe.features)
        raw = design_array(
            tqdm(media, "features", disable=not (progress and features)), partition, features
        )
        # A feature that a medium does not have (NaN) counts as its mean, here and in prediction.
        known = ~np.isnan(raw)
        raw = np.where(
            known, raw, np.nansum(raw, axis=(0, 1)) / np.maximum(known.sum(axis=(0, 1)), 1)
        )
        centre, spread = raw.mean(axis=(0, 1)), raw.std(axis=(0, 1))
        # A feature that never varied says nothing, and must not act on new media either.
        spread[spread <= 1e-10 * abs(centre)] = np.inf
        constant = [feature == "constant" for feature in features]
        centre[constant], spread[constant] = 0, 1
        # Many features have long tails, and the permeability is exponential in them.
        bounds = np.array([raw.min(axis=(0, 1)), raw.max(axis=(0, 1))])
        bounds += np.outer([-1, 1], raw.std(axis=(0, 1)))
        layout = cls(
            recipe, partition, (pressure.shape[1], pressure.shape[2]), centre, spread, bounds
        )
        observed = pressure.reshape(len(media), -1)[:, 1:].copy()
        inputs = replace(layout._assemble(media, flows, raw), pressure=observed)

        level = float(uniform_corrections(inputs).mean())
        inputs.offset[:, : len(partition)] += level
        scale = float(np.sqrt(np.mean((observed / inputs.noise_scale) ** 2)))
        return replace(layout, level=level, pressure_scale=scale), inputs

    def inputs(
        self, media: Sequence[Medium], flows: np.ndarray, needed: np.ndarray | None = None
    ) -> Inputs:
        """Inputs for new media. Cell features outside the mask `needed` are not computed."""
        features: tuple[Feature, ...] = tuple(self.recipe.features)
        columns = (
            np.arange(len(features)) if needed is None else np.flatnonzero(needed[: len(features)])
        )
        raw = np.tile(self.centre, (len(media), len(self.partition), 1))
        raw[..., columns] = design_array(media, self.partition, [features[k] for k in columns])
        return self._assemble(media, flows, raw)

    @property
    def shifted(self) -> bool:
        """Whether the last latent is the origin's shift."""
        return self.recipe.noise == "scaled"

    def by_latent(self, of_groups: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
        """(..., latents), from values for the latent precisions and for the noise precision."""
        return np.concatenate([of_groups, of_noise[..., :1]], axis=-1)[..., self.latent_group]

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        """One name for each weight in a set."""
        inflow = ["corner_inflow"] * (self.shifted and bool(self._throats))
        return (*map(name_of, self.recipe.features), *self._throats, *inflow)

    @cached_property
    def latent_names(self) -> tuple[str, ...]:
        """One name for each latent variable of a sample."""
        cells = (f"cell_{k}" for k in range(len(self.partition)))
        return (*cells, *self._throats, *["origin_shift"] * self.shifted)

    @cached_property
    def weight_set(self) -> np.ndarray:
        """(latents,): which set of weights encodes each latent."""
        index = np.arange(len(self.latent_names))
        return index * (index < len(self.partition)) * (self.recipe.weights == "per_cell")

    @cached_property
    def latent_group(self) -> np.ndarray:
        """(latents,): the precision of each latent's residual. The shift's is the noise's."""
        cells = np.arange(len(self.partition)) * (self.recipe.latent_precision == "per_cell")
        others = [0] * len(self._throats) + [bool(self._throats)] * self.shifted
        return np.append(cells, cells[-1] + 1 + np.array(others, int))

    @cached_property
    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each global site."""
        weights = (int(self.weight_set.max()) + 1, len(self.feature_names))
        points = self.shape[0] * self.shape[1] - 1
        return {
            "weight_precision": weights[1:] if self.recipe.weight_precision == "tied" else weights,
            "weights": weights,
            "latent_precision": (int(self.latent_group.max()) + 1 - self.shifted,),
            "noise_precision": (points if self.recipe.noise == "per_point" else 1,),
        }

    @property
    def _throats(self) -> tuple[str, ...]:
        return tuple(f"throat_{name}" for name in self.recipe.throat_features)

    def _assemble(self, media: Sequence[Medium], flows: np.ndarray, raw: np.ndarray) -> Inputs:
        recipe, (count, cells, features) = self.recipe, raw.shape
        coarse = self._coarse_model(media, flows)
        design = np.zeros((count, len(self.latent_names), len(self.feature_names)))
        design[:, :cells, :features] = (
            np.nan_to_num(raw.clip(*self.bounds) - self.centre) / self.spread
        )
        throats = np.arange(len(self._throats))
        design[:, cells + throats, features + throats] = 1
        offset = np.zeros(design.shape[:2])
        offset[:, :cells] = self.level
        if recipe.baseline:
            offset[:, :cells] += [coarse.baseline(sample) for sample in range(count)]
        if recipe.noise == "per_point":
            return Inputs(coarse, design, offset, np.ones((count, 1)))
        if isinstance(coarse, Network) and self._throats:
            design[:, -1, -1] = [coarse.corner_inflow(sample) for sample in range(count)]
        scale = np.array([coarse.error_scale(sample) for sample in range(count)])
        shifted = OriginShift(coarse, np.array([coarse.shift_scale(k) for k in range(count)]))
        return Inputs(shifted, design, offset, scale[:, 1:])

    def _coarse_model(self, media: Sequence[Medium], flows: np.ndarray) -> CoarseModel:
        recipe, common = self.recipe, (media, flows, self.partition, self.shape)
        if isinstance(recipe.coarse, type):
            return recipe.coarse(*common)
        if recipe.coarse == "network":
            return Network(*common, features=tuple(recipe.throat_features))
        return Darcy(*common, num_elements=recipe.num_elements)


def uniform_corrections(inputs: Inputs) -> np.ndarray:
    """(sample,): the constant that, added to every cell's offset, fits the pressure best."""
    assert inputs.pressure is not None
    nodal = inputs.coarse.solve(torch.from_numpy(inputs.offset), np.arange(len(inputs))).numpy()
    ratios = []
    for sample, observed in enumerate(inputs.pressure):
        matrix = inputs.coarse.interpolation(sample)
        field = (matrix @ nodal[sample, : matrix.shape[1]])[1:]
        ratios.append(field.std() / (observed.std() or abs(observed).max()))
    return np.log(ratios)
