"""The settings that tell the three models apart, and their TOML form."""

import math
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from pyro_cg.atomic import PathLike
from pyro_cg.coarse.base import CoarseModel
from pyro_cg.errors import InputError
from pyro_cg.features.design import Feature, expand
from pyro_cg.formats.files import check_file, naming
from pyro_cg.formats.text import decode
from pyro_cg.pores.throats import THROAT_FEATURES
from pyro_cg.spelling import check_name

_CHOICES = {
    "weights": ("shared", "per_cell"),
    "weight_precision": ("tied", "per_cell"),
    "latent_precision": ("shared", "per_cell"),
    "noise": ("scaled", "per_point"),
    "prior": ("vague", "proper"),
    "guide": ("structured", "mean_field"),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Every setting of a model. The defaults are those of `darcy`; models/ explains each."""

    coarse: str | type[CoarseModel] = "darcy"
    cells: int = 8
    elements: int = 16
    features: Iterable[Feature] = (
        "constant",
        "pore_fraction",
        "interface",
        "log_radius_moment_0.2",
        "subcell",
    )
    throat_features: Iterable[str] = ()
    baseline: bool = True
    weights: str = "shared"
    weight_precision: str = "tied"
    latent_precision: str = "shared"
    noise: str = "scaled"
    power: float | str = "auto"
    prior: str = "vague"
    guide: str = "structured"
    recentre: bool = True

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            check_name(getattr(self, key), choices, f"value of {key}:")
        if not (isinstance(self.coarse, type) and issubclass(self.coarse, CoarseModel)):
            check_name(self.coarse, ("darcy", "network"), "coarse model")
        for key, largest in (("cells", 32), ("elements", 128)):
            value = getattr(self, key)
            if type(value) is not int or not 1 <= value <= largest:
                raise InputError(f"{key} is {value!r}; give a whole number from 1 to {largest}")
        for key in ("baseline", "recentre"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} is {getattr(self, key)!r}; give true or false")
        if self.power != "auto" and not (
            isinstance(self.power, int | float) and 0 < self.power <= 1
        ):
            raise InputError(f"power is {self.power!r}; give 'auto' or a number in (0, 1]")
        if not all(
            isinstance(v, Iterable) or callable(v) for v in (self.features, self.throat_features)
        ):
            raise InputError("features and throat_features must be lists of names")
        throats = (
            [self.throat_features]
            if isinstance(self.throat_features, str)
            else self.throat_features
        )
        names = [check_name(name, [*THROAT_FEATURES, "all"], "throat feature") for name in throats]
        throats = THROAT_FEATURES if "all" in names else tuple(dict.fromkeys(names))
        object.__setattr__(self, "throat_features", throats)
        object.__setattr__(self, "features", expand(self.features))
        if throats and (self.coarse != "network" or self.weights != "shared"):
            raise InputError("throat_features need coarse = 'network' and weights = 'shared'")
        if not throats and not self.features:
            raise InputError("the model has no features; give at least 'constant'")

    @property
    def num_elements(self) -> int:
        """Elements on a side: `elements`, rounded up so that the cells follow their edges."""
        return self.cells * math.ceil(self.elements / self.cells)

    def replace(self, **changes: Any) -> "Recipe":
        """A copy with some settings changed."""
        for key in changes:
            check_name(key, [field.name for field in fields(self)], "recipe key")
        return replace(self, **changes)


RECIPES: Mapping[str, Recipe] = {
    "paper": Recipe(
        cells=4,
        features=("paper",),
        baseline=False,
        weights="per_cell",
        latent_precision="per_cell",
        noise="per_point",
        power=1.0,
    ),
    "darcy": Recipe(),
    "network": Recipe(coarse="network", features=(), throat_features=("all",)),
}


def as_recipe(model: str | Recipe = "darcy", **changes: Any) -> Recipe:
    """A named model's recipe, or a given one, with any settings changed."""
    recipe = model if isinstance(model, Recipe) else RECIPES[check_name(model, RECIPES, "model")]
    return recipe.replace(**changes) if changes else recipe


def read_recipe(path: PathLike, model: str | None = None) -> Recipe:
    """Read a TOML recipe. Keys left out come from its `model` key, else from the argument."""
    with naming(path):
        try:
            settings = tomllib.loads(decode(check_file(path, 2**20).read_bytes()))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"is not valid TOML ({error}); correct that line") from error
        for key in settings:
            check_name(key, ["model", *(field.name for field in fields(Recipe))], "recipe key")
        base = settings.pop("model", model or "darcy")
        if model not in (None, base):
            raise InputError(f"is a recipe for {base!r}, not for {model!r}; leave out --model")
        return as_recipe(base, **settings)
