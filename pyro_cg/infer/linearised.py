"""The likelihood of a nearly linear coarse model with one noise precision.

Only the sum of the squared errors is then needed, and the curvature gives its expectation.
"""

import numpy as np
import torch
from scipy import sparse

from pyro_cg.infer.likelihood import Likelihood, Quadratic
from pyro_cg.infer.state import State
from pyro_cg.model.generative import Model


class Linearised(Likelihood):
    """Gives the same ELBO and the same steps as `Likelihood`, sooner."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._prepare(np.ones(1))
        # Each Gram matrix is one of these plus its transpose, which halves the sparse product.
        self._halves = [
            sparse.csr_array(sparse.triu(gram, 1) + sparse.diags_array(gram.diagonal() / 2))
            for gram, _ in self._normal_equations
        ]

    @staticmethod
    def suits(model: Model) -> bool:
        """Whether a model may be trained with it."""
        return model.inputs.coarse.nearly_linear and model.layout.recipe.noise == "scaled"

    def expand(self, state: State) -> tuple[np.ndarray, Quadratic]:
        """As `Likelihood.expand`, but with the squared errors spread evenly over the points."""
        linear, curvature = np.empty_like(state.latent_mean), np.empty_like(state.latent_covariance)
        total, points = 0.0, self.model.observed.shape[1]
        for n, (gram, load) in enumerate(self._normal_equations):
            mean = state.latent_mean[n]
            solved = self._coarse.linearise(torch.from_numpy(mean[None]), np.array([n]))
            nodal, jacobian = (np.ascontiguousarray(v[0, : len(load)].numpy()) for v in solved)
            half = jacobian.T @ (self._halves[n] @ jacobian)
            curvature[n] = half + half.T
            linear[n] = (load - gram @ nodal) @ jacobian + curvature[n] @ mean
            error = self.model.observed[n] - (self._coarse.interpolation(n) @ nodal)[1:]
            total += np.square(error / self.model.inputs.noise_scale[n]).sum()
        total += np.vdot(curvature, state.latent_marginal)
        return np.full(points, total / points), Quadratic(linear, curvature)
