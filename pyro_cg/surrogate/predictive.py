"""The posterior predictive distribution of one medium's pressure."""

from collections.abc import Mapping

import numpy as np
import torch

from pyro_cg.infer.correlation import correlated_noise
from pyro_cg.model.decoder import field_moments
from pyro_cg.model.layout import Inputs, Layout
from pyro_cg.surrogate.posterior import Posterior, matrix_root

_MOMENT_DRAWS = 192
_ONLY = np.zeros(1, int)


class Predictive:
    """For `inputs` of one sample. Fields are (ny, nx), and zero at the origin."""

    def __init__(
        self, layout: Layout, posterior: Posterior, correlation: np.ndarray, inputs: Inputs
    ) -> None:
        self._layout, self._posterior, self._correlation, self._inputs = (
            layout,
            posterior,
            correlation,
            inputs,
        )
        self._matrix = inputs.coarse.interpolation(0)
        kept, sets = posterior.kept, layout.weight_set
        design = inputs.design[0][:, kept]
        self.latent_mean = inputs.offset[0] + (design * posterior.weight_mean[sets][:, kept]).sum(
            axis=1
        )
        spread = design[:, None] @ posterior.weight_covariance[:, kept][:, :, kept][sets]
        self.latent_covariance = (spread[:, 0] @ design.T) * (sets[:, None] == sets)
        self.latent_covariance += np.diag(
            layout.by_latent(
                posterior.latent_precision.variance_scale, posterior.noise_precision.variance_scale
            )
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation. They do not depend on a seed."""
        coarse, root = self._inputs.coarse, matrix_root(self.latent_covariance)
        if coarse.nearly_linear:
            nodal, jacobian = coarse.linearise(torch.from_numpy(self.latent_mean[None]), _ONLY)
            centre, spread = nodal[0].numpy(), jacobian[0].numpy() @ root
        else:
            draws = self._solve(self.latent_mean + _balanced_normals(len(root)) @ root)
            centre = draws.mean(axis=0)
            spread = (draws - centre).T / np.sqrt(len(draws))
        mean, variance = field_moments(self._matrix, centre, spread)
        variance += (
            self._posterior.noise_precision.variance_scale * self._inputs.noise_scale[0] ** 2
        )
        return self._field(mean), self._field(np.sqrt(variance))

    def draw(self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """One field for each draw of the global sites, (draw, ny, nx)."""
        layout, inputs = self._layout, self._inputs
        latent = inputs.offset[0] + np.einsum(
            "kf,nkf->nk", inputs.design[0], parameters["weights"][:, layout.weight_set]
        )
        latent += rng.standard_normal(latent.shape) / np.sqrt(
            layout.by_latent(parameters["latent_precision"], parameters["noise_precision"])
        )
        smooth = (self._matrix @ self._solve(latent).T).T[:, 1:]
        noise = correlated_noise(self._correlation, len(latent), layout.shape, rng).reshape(
            len(latent), -1
        )
        return self._field(
            smooth + noise[:, 1:] * inputs.noise_scale[0] / np.sqrt(parameters["noise_precision"])
        )

    def permeability(self) -> np.ndarray:
        """The median effective permeability of each cell."""
        return np.exp(self._inputs.coarse.log_permeability(self.latent_mean, 0))

    def _solve(self, latent: np.ndarray) -> np.ndarray:
        nodal = self._inputs.coarse.solve(torch.from_numpy(latent[:, None]), _ONLY)
        return nodal[:, 0, : self._matrix.shape[1]].detach().numpy()

    def _field(self, values: np.ndarray) -> np.ndarray:
        return np.insert(values, 0, 0.0, axis=-1).reshape(*values.shape[:-1], *self._layout.shape)


def _balanced_normals(size: int) -> np.ndarray:
    """Draws whose mean is exactly 0 and covariance exactly 1: exact for a linear coarse model."""
    half = max(_MOMENT_DRAWS // 2, size)
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size)))[0] * np.sqrt(half)
    return np.vstack([draws, -draws])
