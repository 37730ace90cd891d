"""ARD for a cell's own weights, when there are fewer samples than features.

By Woodbury's identity each step then inverts a matrix of the samples, not one of the features.
"""

from typing import NamedTuple

import numpy as np

from pyro_cg.infer.conjugate import Encoder
from pyro_cg.infer.state import State, diagonals


class Regressions(NamedTuple):
    """One for each set of weights, scaled so that the residuals have the precision 1."""

    rows: np.ndarray  # (set, sample, feature)
    targets: np.ndarray  # (set, sample)

    @staticmethod
    def suits(encoder: Encoder) -> bool:
        """Whether each set encodes one latent, from many more features than samples."""
        sets, (_, samples, features) = encoder.sets.max() + 1, encoder.by_latent.shape
        return sets > 1 and 2 * samples < features and not encoder.by_latent[sets:].any()

    @classmethod
    def of(cls, encoder: Encoder, state: State, latent_mean: np.ndarray) -> "Regressions":
        """With the latents as the targets."""
        root = np.sqrt(encoder.precision(state))
        targets = (latent_mean - encoder.model.inputs.offset) * root
        cells = slice(len(state.weight_mean))
        return cls(encoder.by_latent[cells] * root[cells, None, None], targets.T[cells])

    def moments(self, precision: np.ndarray, *, structured: bool) -> tuple[np.ndarray, np.ndarray]:
        """The weights' means and variances (set, feature), under their prior precisions."""
        mean, gain = self._solve(precision)
        return mean, self._variances(precision, gain, structured)

    def solved(self, state: State, *, structured: bool) -> State:
        """The state with the weights' factor at its optimum."""
        precision = state.weight_precision.mean
        mean, gain = self._solve(precision)
        covariance = -structured * gain.swapaxes(1, 2) @ gain
        diagonals(covariance)[:] = self._variances(precision, gain, structured)
        return state._replace(weight_mean=mean, weight_covariance=covariance)

    def _variances(self, precision: np.ndarray, gain: np.ndarray, structured: bool) -> np.ndarray:
        """None is below a weight's variance were all others known, which is the mean field's."""
        least = 1 / (precision + np.square(self.rows).sum(axis=1))
        if not structured:
            return least
        return np.maximum(1 / precision - np.square(gain).sum(axis=1), least)

    def _solve(self, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and G such that the covariance is 1 / precision - GᵀG."""
        spread = self.rows / precision[..., None, :]
        joint = spread @ self.rows.swapaxes(1, 2) + np.eye(self.rows.shape[1])
        whitening = np.linalg.inv(np.linalg.cholesky(joint))
        gain = whitening @ spread
        return ((whitening @ self.targets[..., None]).swapaxes(1, 2) @ gain)[:, 0], gain
