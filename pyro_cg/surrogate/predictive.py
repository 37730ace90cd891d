"""The posterior predictive distribution of one medium's pressure."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import torch

from pyro_cg.infer.correlation import correlated_noise
from pyro_cg.model.decoder import field_moments, nodal_root
from pyro_cg.model.layout import Inputs, Layout
from pyro_cg.surrogate.posterior import Posterior, matrix_root

_MOMENT_DRAWS = 128


class Predictive:
    """For one sample of `inputs`. Fields are (ny, nx), and zero at the origin."""

    def __init__(
        self,
        layout: Layout,
        posterior: Posterior,
        correlation: np.ndarray,
        inputs: Inputs,
        sample: int = 0,
    ) -> None:
        self._layout, self._posterior, self._correlation, self._inputs = (
            layout,
            posterior,
            correlation,
            inputs,
        )
        self._samples, self._matrix = np.array([sample]), inputs.coarse.interpolation(sample)
        self._design, self._offset = inputs.design[sample], inputs.offset[sample]
        self._noise_scale = inputs.noise_scale[sample]
        kept, sets = posterior.kept, layout.weight_set
        design = self._design[:, kept]
        self.latent_mean = self._offset + (design * posterior.weight_mean[sets][:, kept]).sum(
            axis=1
        )
        spread = design[:, None] @ posterior.weight_covariance[:, kept][:, :, kept][sets]
        self.latent_covariance = (spread[:, 0] @ design.T) * (sets[:, None] == sets)
        self.latent_covariance += np.diag(
            layout.by_latent(
                posterior.latent_precision.variance_scale, posterior.noise_precision.variance_scale
            )
        )

    def mean(self) -> np.ndarray:
        """The mean alone, (points,)."""
        return (self._matrix @ self._nodal_moments()[0])[1:]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation. They do not depend on a seed."""
        mean, variance = field_moments(self._matrix, *self._nodal_moments())
        variance += self._posterior.noise_precision.variance_scale * self._noise_scale**2
        return self._field(mean), self._field(np.sqrt(variance))

    def draw(self, parameters: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """One field for each draw of the global sites, (draw, ny, nx)."""
        layout = self._layout
        latent = self._offset + np.einsum(
            "kf,nkf->nk", self._design, parameters["weights"][:, layout.weight_set]
        )
        latent += rng.standard_normal(latent.shape) / np.sqrt(
            layout.by_latent(parameters["latent_precision"], parameters["noise_precision"])
        )
        smooth = (self._matrix @ self._solve(latent).T).T[:, 1:]
        noise = correlated_noise(self._correlation, len(latent), layout.shape, rng).reshape(
            len(latent), -1
        )
        return self._field(
            smooth + noise[:, 1:] * self._noise_scale / np.sqrt(parameters["noise_precision"])
        )

    def permeability(self) -> np.ndarray:
        """The median effective permeability of each cell."""
        return np.exp(self._inputs.coarse.log_permeability(self.latent_mean, self._samples[0]))

    def _nodal_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and a root of the covariance."""
        coarse, root = self._inputs.coarse, matrix_root(self.latent_covariance)
        if coarse.nearly_linear:
            nodal, jacobian = coarse.linearise(
                torch.from_numpy(self.latent_mean[None]), self._samples
            )
            centre, spread = nodal[0].numpy(), nodal_root(jacobian[0].numpy(), root)
        else:
            draws = self._solve(self.latent_mean + _balanced_normals(len(root)) @ root)
            centre = draws.mean(axis=0)
            spread = (draws - centre).T / np.sqrt(len(draws))
        return centre, spread

    def _solve(self, latent: np.ndarray) -> np.ndarray:
        if (floor := self._layout.floor) is not None:
            cells = latent[:, self._layout.cells]
            np.maximum(cells, np.median(cells, axis=1, keepdims=True) + floor, out=cells)
        nodal = self._inputs.coarse.solve(torch.from_numpy(latent[:, None]), self._samples)
        return nodal[:, 0, : self._matrix.shape[1]].detach().numpy()

    def _field(self, values: np.ndarray) -> np.ndarray:
        return np.insert(values, 0, 0.0, axis=-1).reshape(*values.shape[:-1], *self._layout.shape)


@cache
def _balanced_normals(size: int) -> np.ndarray:
    """Draws whose mean is exactly 0 and covariance exactly 1: exact for a linear coarse model."""
    half = max(_MOMENT_DRAWS // 2, size)
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size)))[0] * np.sqrt(half)
    return np.vstack([draws, -draws])
