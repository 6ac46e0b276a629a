"""Measuring exposures together with the second spectrum that they hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.forward import parameters_of
from ...core.light import FRACTION, OFFSET, Blur, SecondLight, sharpened, without_copy
from ...core.likelihood import Likelihood
from ...inference.map_fit import Gaussian, Posterior
from ...inference.quadrature import Mixture, integrate
from ...support.compute import Compute

HALF_WINDOW = 2e3  # m/s: a copy of the largest fraction moves lines that are not broad by less


class Light(NamedTuple):
    """The terms for one exposure's light, and by how much its template is to be `sharpened`."""

    terms: tuple[SecondLight, Blur]
    sharpness: np.ndarray


def take_out(
    compute: Compute,
    posterior: Posterior,
    lights: Sequence[Light],
    windows: Sequence[Likelihood],
    terms: Sequence[tuple],
    gaussians: Sequence[Gaussian],
) -> tuple[list[Mixture | None], Likelihood]:
    """Each exposure's posterior with its light, and the batch's pixels without that.

    `posterior` is the batch, and the rest are of its exposures on the host: `terms` are the other
    terms, and `gaussians` what those alone gave.
    """
    stacked, sharpness = compute.stack(lights)
    sharp = compute.call(sharpened, posterior.likelihood, sharpness)
    lit = Posterior(sharp, (*stacked, *posterior.terms))
    mixtures, points = [], []
    for row, (window, gaussian) in enumerate(zip(windows, gaussians, strict=True)):
        start = dict(zip(parameters_of(window, terms[row]), gaussian.mean, strict=True))
        own, mixture = parameters_of(window, (*lights[row].terms, *terms[row])), None
        if np.isfinite(gaussian.mean).all():
            mixture = integrate(compute, compute.row(lit, row), own, start)
        point = {"rv": window.start, FRACTION: 0.0, OFFSET: 0.0}
        if mixture:
            point |= zip(own, mixture.on_the_ridge(), strict=True)
        mixtures.append(mixture)
        points.append({name: np.float64(point[name]) for name in ("rv", FRACTION, OFFSET)})
    return mixtures, compute.call(without_copy, posterior.likelihood, compute.stack(points))


def reported(mixture: Mixture, cleaned: Gaussian, names: Sequence[str], shift: float) -> Mixture:
    """Over the parameters that every exposure has, with `shift` (m/s) added to the velocity.
    Those that the quadrature held are as in the `cleaned` pixels."""
    places = [mixture.names.index(name) for name in names]
    means, covariances = mixture.means[..., places], mixture.covariances[:, places][..., places]
    held = np.flatnonzero(np.diagonal(covariances[0]) == 0)
    means[..., held], covariances[:, held, held] = (
        cleaned.mean[held],
        cleaned.covariance[held, held],
    )
    means[..., 0] += shift
    return Mixture(tuple(names), mixture.weights, means, covariances)


def light_of(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The fraction and the offset, and their errors."""
    (mean, covariance), places = mixture.moments(), [*map(mixture.names.index, (FRACTION, OFFSET))]
    return mean[places], np.sqrt(covariance[places, places])
