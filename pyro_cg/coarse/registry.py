"""The coarse models by name: the one place that knows which of them suits what."""

from typing import Any

from pyro_cg.coarse.base import Block, CoarseModel, Problem
from pyro_cg.coarse.darcy import Darcy
from pyro_cg.coarse.network import Network
from pyro_cg.coarse.shift import SHIFT, OriginShift
from pyro_cg.errors import InputError
from pyro_cg.media.partition import Partition
from pyro_cg.spelling import check_name

DEFAULT_COARSE = "darcy"
_KINDS: dict[str, type[CoarseModel]] = {"darcy": Darcy, "network": Network}


def coarse_kind(coarse: str | type[CoarseModel]) -> type[CoarseModel]:
    """The class that a recipe's `coarse` names, or is."""
    if isinstance(coarse, type) and issubclass(coarse, CoarseModel):
        return coarse
    return _KINDS[check_name(coarse, _KINDS, "coarse model")]  # type: ignore[arg-type]


def declared_blocks(recipe: Any, partition: Partition) -> tuple[Block, ...]:
    """The blocks of what `build_coarse` gives."""
    kind = coarse_kind(recipe.coarse)
    blocks = tuple(kind.blocks(recipe, partition))
    if blocks[:1] != CoarseModel.blocks(recipe, partition):
        raise InputError(f"{kind.__name__}.blocks must start with those of super().blocks")
    if _is_shifted(recipe):
        blocks += (Block(SHIFT, (SHIFT,), kind.shift_features(recipe), precision="noise"),)
    for names in ([b.name for b in blocks], [name for b in blocks for name in b.latents]):
        if len(set(names)) < len(names):
            raise InputError(f"two blocks or latents of {kind.__name__} share a name; rename one")
    return blocks


def build_coarse(problem: Problem, recipe: Any) -> CoarseModel:
    """A recipe's coarse model, with the origin's shift if it has one."""
    coarse = coarse_kind(recipe.coarse).build(problem, recipe)
    return OriginShift(coarse) if _is_shifted(recipe) else coarse


def _is_shifted(recipe: Any) -> bool:
    return recipe.noise == "scaled" and coarse_kind(recipe.coarse).pinned
