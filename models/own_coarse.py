"""A coarse model of one's own, with a block of latents of its own: a uniform, anisotropic medium.

The pressure is that of a flow (a_x + a_xy y, a_y + a_xy x) through a medium of permeability
k exp(anisotropy) along x and k exp(-anisotropy) along y.
"""

import numpy as np
import torch
from scipy.sparse import csr_array

import pyro_cg as cg


class Anisotropic(cg.CoarseModel):
    """Its nodes are the square's four corners."""

    @classmethod
    def blocks(cls, recipe, partition):
        """The cells come first. A block names its latents, and the weights that encode them."""
        own = cg.Block("anisotropy", latents=("log_ratio",), features=("bias", "layering"))
        return (*super().blocks(recipe, partition), own)

    def design(self, block, sample):
        """(latents, features): a constant, and how much more the solid varies along y than x."""
        solid = self.media[sample].rasterise(64).reshape(8, 8, 8, 8)
        return np.array([[1.0, 10 * (solid.mean((1, 2, 3)).std() - solid.mean((0, 1, 3)).std())]])

    def solve(self, latent, samples):
        """Any differentiable torch code, from latents (..., n, latents) to (..., n, nodes)."""
        level, ratio = latent.clamp(-50, 50).unbind(-1)
        ax, ay, axy = torch.from_numpy(self.flows[samples]).T
        right, top = -ax * (-level - ratio).exp(), -ay * (ratio - level).exp()
        return torch.stack([0 * right, right, top, right + top - axy * (-level).exp()], dim=-1)

    def interpolation(self, sample):
        """(points, nodes): bilinear."""
        y, x = (np.linspace([1, 0], [0, 1], side) for side in self.shape)
        return csr_array(np.kron(y, x))

    def error_scale(self, sample):
        """What a uniform medium misses grows with the number of disks, as the pressure does."""
        return super().error_scale(sample) * len(self.media[sample])


RECIPE = cg.Recipe(coarse=Anisotropic, cells=1, features=["constant", "log_resistivity"])

if __name__ == "__main__":
    model = cg.build_model(cg.bundled_data(), RECIPE, first=16)
    guide = cg.Guide(model).fit()
    print(cg.inference_data(model, guide, num_draws=20).posterior["latent"].values)
    surrogate = cg.to_surrogate(model, guide)
    print(surrogate.kept_features)
    print(f"held-out R² {cg.evaluate(surrogate, cg.bundled_data('test'))['r2']:.3f}")
