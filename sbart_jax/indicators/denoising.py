"""Denoise time series with Gaussian processes, before they are used as regressors.

Noise in a regressor biases its coefficient towards zero (regression dilution). Neighbouring
exposures would differ in a slow signal's noise but not in RV, and so would seem to show that the
RVs do not follow the signal.
"""

import itertools

import numpy as np

from .regression import matern

# To limit the work, the series is cut into stretches, and only some are used to choose a kernel.
_STRETCH, _SEARCHED_STRETCHES = 64, 16
# Each kernel is a Matérn process with a time scale in days, and a fraction that is white noise.
_KERNELS = [(1.0, 1.0), *itertools.product(np.geomspace(0.1, 100, 5), (0.0, 0.1, 0.5))]
_VARIANCES = np.geomspace(0.03, 1e8, 56)  # of the signal, in units of the typical noise variance
_LEAST_GAIN = 3.0  # in ln L, which is one for each of the three fitted parameters (Akaike)


def denoised(
    bjd: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and variance of the true values, in units of their true scatter.

    `values` and `errors` have the shape (points, series), in order of time. The errors of all
    series must rise and fall together, as photon noise does. A series that is only noise gets a
    mean of 0 and a variance of 1.
    """
    usual = np.median(errors, axis=0)
    noise = np.median(errors / usual, axis=1)
    whitened = (values - np.average(values, 0, 1 / (1 + noise**2))) / usual / noise[:, None]
    stretches = np.array_split(np.arange(len(bjd)), -(-len(bjd) // _STRETCH))

    def decompose(rows: np.ndarray, length: float, white: float) -> tuple[np.ndarray, np.ndarray]:
        kernel = (1 - white) * matern(bjd[rows], length) + white * np.eye(len(rows))
        eigenvalues, eigenvectors = np.linalg.eigh(kernel / np.outer(noise[rows], noise[rows]))
        return np.maximum(eigenvalues, 0), eigenvectors

    gains = np.zeros((len(_KERNELS), len(_VARIANCES), values.shape[1]))
    for rows in stretches[:: -(-len(stretches) // _SEARCHED_STRETCHES)]:
        for gain, kernel in zip(gains, _KERNELS, strict=True):
            eigenvalues, eigenvectors = decompose(rows, *kernel)
            signal = np.outer(_VARIANCES, eigenvalues)
            explained = signal / (1 + signal) @ (eigenvectors.T @ whitened[rows]) ** 2
            gain += (explained - np.log1p(signal).sum(axis=1, keepdims=True)) / 2
    by_choice = gains.reshape(-1, values.shape[1])
    kernels, best = np.divmod(by_choice.argmax(axis=0), len(_VARIANCES))
    real = by_choice.max(axis=0) > _LEAST_GAIN
    mean, variance = np.zeros(values.shape), np.ones(values.shape)
    for rows, kernel in itertools.product(stretches, np.unique(kernels[real])):
        own = real & (kernels == kernel)
        (eigenvalues, eigenvectors), true = (
            decompose(rows, *_KERNELS[kernel]),
            _VARIANCES[best[own]],
        )
        share = 1 - 1 / (1 + np.outer(eigenvalues, true))
        scale, cells = noise[rows, None] / np.sqrt(true), np.ix_(rows, own)
        mean[cells] = scale * (eigenvectors @ (share * (eigenvectors.T @ whitened[cells])))
        variance[cells] = scale**2 * (eigenvectors**2 @ share)
    # A slow process may have covered little of its range on these dates, so normalise by the data.
    mean -= mean.mean(axis=0)
    scatter = (mean**2 + variance).mean(axis=0)
    return mean / np.sqrt(scatter), variance / scatter
