"""The spatial correlation of the decoder's residuals, which sets the tempering power."""

import numpy as np
from scipy import fft, ndimage, signal


def residual_correlation(residuals: np.ndarray) -> np.ndarray:
    """The correlation (2 ny' + 1, 2 nx' + 1) of fields (n, ny, nx), to a quarter of their side."""
    products = sum(signal.fftconvolve(field, field[::-1, ::-1]) for field in residuals)
    ny, nx = residuals.shape[1:]
    window = np.asarray(products)[ny - 1 - ny // 4 : ny + ny // 4, nx - 1 - nx // 4 : nx + nx // 4]
    return window / window[ny // 4, nx // 4]


def tempering_power(correlation: np.ndarray) -> float:
    """One over the number of grid points that carry one independent residual.

    That number is the sum of the correlation. Only its central peak counts: the negative ring
    around it comes from the fit, which has removed the longest waves.
    """
    labels = ndimage.label(correlation > 0.05)[0]
    peak = labels == labels[correlation.shape[0] // 2, correlation.shape[1] // 2]
    return float(1 / correlation[peak].sum())


def correlated_noise(
    correlation: np.ndarray, count: int, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Stationary Gaussian fields (count, ny, nx) of variance 1 with about that correlation."""
    if correlation.size == 1:
        return rng.standard_normal((count, *shape))
    size = [fft.next_fast_len(n + lags // 2 + 1) for n, lags in zip(shape, correlation.shape, strict=True)]
    wrapped = np.zeros(size)
    taper = np.outer(*(signal.windows.tukey(lags + 2)[1:-1] for lags in correlation.shape))
    wrapped[: correlation.shape[0], : correlation.shape[1]] = correlation * taper
    wrapped = np.roll(wrapped, [-(lags // 2) for lags in correlation.shape], axis=(0, 1))
    spectrum = np.maximum(fft.rfft2(wrapped).real, 0)
    gain = np.sqrt(spectrum / fft.irfft2(spectrum, size)[0, 0])
    fields = np.empty((count, *shape))
    for field in fields:
        field[:] = fft.irfft2(gain * fft.rfft2(rng.standard_normal(size)), size)[: shape[0], : shape[1]]
    return fields
