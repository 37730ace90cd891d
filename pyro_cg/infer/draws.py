"""Draws and starting values, with the user's random state and parameter store left alone."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.infer import MCMC
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyro_cg.errors import InputError
from pyro_cg.infer.train import train
from pyro_cg.model.generative import Model

#: A trained guide, an MCMC run, or draws by site with one leading dimension.
Inference = Callable[..., Any] | MCMC | Mapping[str, Tensor]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch for the length of a block."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def starting_values(model: Model) -> dict[str, Tensor]:
    """A point near the posterior, for `init_to_value`: a vague prior gives no usable start."""
    proper = replace(model.layout, recipe=model.layout.recipe.replace(prior="proper"))
    state = train(replace(model, layout=proper), structured=True).state
    values = {
        "weight_precision": state.weight_precision.mean,
        "weights": state.weight_mean,
        "latent_precision": state.latent_precision.mean,
        "noise_precision": state.noise_precision.mean,
        "log_permeability": state.latent_mean,
    }
    return {site: torch.tensor(value) for site, value in values.items()}


def posterior_draws(
    model: Model, inference: Inference, num_draws: int, seed: int
) -> dict[str, Tensor]:
    """Draws (chain, draw, ...) of each latent site. Only a guide is asked for `num_draws`."""
    if isinstance(inference, MCMC):
        return {site: v.detach() for site, v in inference.get_samples(group_by_chain=True).items()}
    if isinstance(inference, Mapping):
        return {site: torch.as_tensor(values).detach()[None] for site, values in inference.items()}
    if not callable(inference):
        raise InputError(
            f"cannot draw from a {type(inference).__name__}; give a guide, MCMC or draws"
        )
    return draw_sites(inference, num_draws, seed)


def draw_sites(program: Callable[[], Any], num_draws: int, seed: int) -> dict[str, Tensor]:
    """Run a guide or a model `num_draws` times: (1, draw, ...) for each unobserved site."""
    if num_draws < 1:
        raise InputError("the number of draws must be at least 1")
    draws: dict[str, list[Tensor]] = {}
    with seeded(seed), torch.no_grad():
        for _ in range(num_draws):
            for name, site in sample_sites(program).items():
                if not site["is_observed"] and not site["infer"].get("is_auxiliary"):
                    draws.setdefault(name, []).append(site["value"].detach())
    return {site: torch.stack(values)[None] for site, values in draws.items()}


def sample_sites(program: Callable[[], Any]) -> dict[str, Any]:
    """The sample sites of one run, without those of its plates."""
    nodes = prune_subsample_sites(pyro.poutine.trace(program).get_trace()).nodes
    return {name: site for name, site in nodes.items() if site["type"] == "sample"}
