"""The custom guide: closed-form factors for the conjugate sites, Gaussians for the latents."""

import uuid

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cg.errors import InputError
from pyro_cg.infer import conjugate
from pyro_cg.infer.elbo import elbo
from pyro_cg.infer.gauss_newton import couple
from pyro_cg.infer.likelihood import Likelihood
from pyro_cg.infer.state import State, initial_state
from pyro_cg.infer.train import train
from pyro_cg.model.generative import Gamma, Model
from pyro_cg.threads import single_threaded

_PRECISIONS = ("weight_precision", "latent_precision", "noise_precision")


class Guide(torch.nn.Module):
    """A guide for `model`, under stock SVI or under its own `fit`.

    Only the latents' mean and scale are parameters; the conjugate factors are buffers, which
    `update_conjugate` sets. With `structured` the weights, and each sample's latents, have a full
    covariance, and latents follow shared weights; without, this is the paper's mean field. The
    default is the recipe's.
    """

    weight_mean: Tensor
    weight_root: Tensor
    latent_gain: Tensor | None

    def __init__(self, model: Model, *, structured: bool | None = None) -> None:
        super().__init__()
        if model.weight_prior is not None:
            raise InputError(
                "a weight prior of your own is not conjugate; use an autoguide or NUTS"
            )
        self.model = model
        self.structured = (
            model.layout.recipe.guide == "structured" if structured is None else structured
        )
        self.history, self.converged = np.empty(0), False
        self._encoder = conjugate.Encoder(model, structured=self.structured)
        self._likelihood, self._updates = Likelihood(model), 0
        # Modules of one name would share their entries in Pyro's parameter store.
        self._name = f"pyro_cg_guide_{uuid.uuid4().hex[:8]}"
        count, size = model.inputs.offset.shape
        self.latent_mean = torch.nn.Parameter(torch.zeros(count, size, dtype=torch.float64))
        self.latent_log_scale = torch.nn.Parameter(torch.zeros(count, size, dtype=torch.float64))
        if self.structured:
            self.latent_shear = torch.nn.Parameter(
                torch.zeros(count, size, size, dtype=torch.float64)
            )
        self._set_state(initial_state(model))

    def forward(self, subsample_size: int | None = None, observe: bool = True) -> dict[str, Tensor]:
        """Sample every latent site. The arguments are the model's."""
        pyro.module(self._name, self)
        plate, draws = self.model.plate, {}
        tied = self.model.layout.recipe.weight_precision == "tied"
        if tied:
            with plate("features"):
                draws["weight_precision"] = self._precision("weight_precision", event_dims=0)
        with plate("weight_sets"):
            if not tied:
                draws["weight_precision"] = self._precision("weight_precision", event_dims=1)
            draws["weights"] = pyro.sample(
                "weights", self._gaussian(self.weight_mean, self.weight_root)
            )
        for site, name in (
            ("latent_precision", "latent_groups"),
            ("noise_precision", "noise_groups"),
        ):
            with plate(name):
                draws[site] = self._precision(site, event_dims=0)
        with plate("samples", subsample_size) as chosen:
            mean = self.latent_mean[chosen]
            if self.latent_gain is not None:
                change = (draws["weights"] - self.weight_mean)[..., 0, :]
                mean = mean + torch.einsum("nkf,...f->...nk", self.latent_gain[chosen], change)
            latent = self._gaussian(mean, self._latent_root(chosen))
            draws["log_permeability"] = pyro.sample("log_permeability", latent)
        return draws

    def fit(self, *, max_sweeps: int = 300, seed: int = 0, progress: bool = False) -> "Guide":
        """Train by Gauss-Newton steps, from the current state, until the ELBO levels off."""
        state, self.history, self.converged = train(
            self.model,
            self.state,
            structured=self.structured,
            max_sweeps=max_sweeps,
            seed=seed,
            progress=progress,
        )
        self._set_state(state)
        return self

    def update_conjugate(self) -> None:
        """Set each conjugate factor to its optimum. Call this between SVI steps."""
        self._updates += 1
        with single_threaded():
            state, encoder = self.state, self._encoder
            self._likelihood.redraw(self._updates)
            if encoder.coupled:
                squares, quadratic = self._likelihood.expand(state)
                state = conjugate.update_noise_precision(encoder, state, squares)
                weight = self.model.power * state.noise_precision.mean.mean()
                state = couple(encoder, state, weight * quadratic.curvature)
            else:
                state = conjugate.update_noise_precision(
                    encoder, state, self._likelihood.squared_errors(state)
                )
            state = conjugate.update_weight_precision(
                encoder, conjugate.update_weights(encoder, state)
            )
            self._set_conjugate(conjugate.update_latent_precision(encoder, state))

    def elbo(self, *, num_draws: int = 64, seed: int = 0) -> float:
        """The full ELBO: in closed form, but for the coarse solve, which is averaged over draws."""
        with single_threaded():
            state = self.state
            squares = Likelihood(self.model, num_draws=max(num_draws, 2), seed=seed).squared_errors(
                state
            )
            return elbo(self._encoder, state, squares)

    @property
    def state(self) -> State:
        """A copy of all variational parameters, as arrays."""
        precisions = {site: Gamma(*self.get_buffer(site).numpy().copy()) for site in _PRECISIONS}
        root = self._latent_root(slice(None)).detach()
        return State(
            weight_mean=self.weight_mean.numpy().copy(),
            weight_covariance=self._covariance(self.weight_root),
            latent_mean=self.latent_mean.detach().numpy().copy(),
            latent_covariance=self._covariance(root),
            latent_gain=None if self.latent_gain is None else self.latent_gain.numpy().copy(),
            **precisions,
        )

    def _set_conjugate(self, state: State) -> None:
        for site in _PRECISIONS:
            self.register_buffer(site, torch.from_numpy(np.array(getattr(state, site))))
        root = torch.from_numpy(np.linalg.cholesky(state.weight_covariance))
        self.register_buffer(
            "latent_gain",
            None if state.latent_gain is None else torch.from_numpy(state.latent_gain),
        )
        self.register_buffer("weight_mean", torch.from_numpy(state.weight_mean))
        self.register_buffer(
            "weight_root", root if self.structured else root.diagonal(0, -2, -1).clone()
        )

    def _set_state(self, state: State) -> None:
        self._set_conjugate(state)
        root = torch.from_numpy(np.linalg.cholesky(state.latent_covariance))
        scale = root.diagonal(0, -2, -1)
        with torch.no_grad():
            self.latent_mean.copy_(torch.from_numpy(state.latent_mean))
            self.latent_log_scale.copy_(scale.log())
            if self.structured:
                self.latent_shear.copy_((root / scale[..., None]).tril(-1))

    def _latent_root(self, samples: Tensor | slice) -> Tensor:
        """A Cholesky factor, or in the mean field just its diagonal."""
        scale = self.latent_log_scale[samples].exp()
        if not self.structured:
            return scale
        return scale[..., None] * self.latent_shear[samples].tril(-1) + scale.diag_embed()

    def _covariance(self, root: Tensor) -> np.ndarray:
        return (root @ root.mT if self.structured else root.square().diag_embed()).numpy()

    def _gaussian(self, mean: Tensor, root: Tensor) -> dist.TorchDistribution:
        if self.structured:
            return dist.MultivariateNormal(mean, scale_tril=root)
        return dist.Normal(mean, root).to_event(1)

    def _precision(self, site: str, event_dims: int) -> Tensor:
        return pyro.sample(site, dist.Gamma(*self.get_buffer(site)).to_event(event_dims))
