"""Fitting the Fourier model to spectra that have gaps, outliers and uneven noise.

The Fourier model needs complete data with even noise. Each iteration therefore gives it the
current model plus the weighted residuals, which fills every gap with the model. This is the
expectation-maximisation algorithm for missing data.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..support.constants import FWHM_PER_SIGMA
from .model import FourierModel, PowerSpectra, frequency_bands, squared
from .segments import SegmentedSpectra, hat_functions

# The components of a spectrum. The third is constant in the barycentric frame. The last is constant
# in the observatory's frame, and takes up what is left of telluric lines, sky and flat field.
PRIMARY, SECONDARY, THIRD, OBSERVATORY = "primary", "secondary", "third", "observatory"

_CONTINUUM_SPACING = 100e3  # m/s between the nodes of the smooth residual that bridges gaps
_LARGEST_STEP = 0.25  # of the line width, within which the likelihood is nearly quadratic
_CONVERGED = 0.1  # of a velocity's error
_LAG_RANGE = 1000e3  # m/s. The Fisher matrix is summed over modes that resolve this range.


@dataclass(frozen=True)
class Disentangling:
    """A series of spectra, and the current state of its fit.

    Attributes:
        use: The `use` of the spectra, with outliers set to 0.
        seen: (segments, exposures), the fraction of the model's lines that has data.
    """

    spectra: SegmentedSpectra
    use: np.ndarray
    seen: np.ndarray
    model: FourierModel

    @property
    def velocities(self) -> np.ndarray:
        """(stars, exposures), m/s."""
        return self.model.velocities[: self.model.stars]

    def roles(self) -> list[str]:
        """Return the name of each component."""
        fixed = self.model.velocities[self.model.stars :]
        names = [OBSERVATORY if row.any() else THIRD for row in fixed]
        return [PRIMARY, SECONDARY][: self.model.stars] + names

    def without(self, role: str) -> "Disentangling":
        """Return the fit without one of its components, other than the primary."""
        kept = np.array(self.roles()) != role
        spectra = replace(self.model.spectra, power=self.model.spectra.power[kept])
        if role == SECONDARY:
            spectra = replace(spectra, copy=None)
        return self.with_model(velocities=self.model.velocities[kept], spectra=spectra)

    def with_model(self, **changes: object) -> "Disentangling":
        """Return the fit with some fields of its model replaced."""
        return replace(self, model=replace(self.model, **changes))  # type: ignore[arg-type]

    def moved_to(self, velocities: np.ndarray) -> "Disentangling":
        """Return the fit with the stars at other (stars, exposures) velocities."""
        others = self.model.velocities[self.model.stars :]
        return self.with_model(velocities=np.concatenate([velocities, others]))

    def subset(self, chosen: np.ndarray) -> "Disentangling":
        """Return the fit of some of the segments."""
        spectra, model = self.spectra.subset(chosen), self.model
        model = replace(
            model,
            grid=spectra.grid,
            data=model.data[chosen],
            filling=model.filling[chosen],
            spectra=model.spectra.subset(chosen),
        )
        return Disentangling(spectra, self.use[chosen], self.seen[chosen], model)

    def templates(self) -> np.ndarray:
        """Return each component's (components, segments, points) part of the normalised flux."""
        return self.spectra.grid.inverse(self.model.templates) / self.spectra.window

    def prediction(self) -> np.ndarray:
        """Return the (segments, exposures, points) model of the spectra's `lines`."""
        grid = self.spectra.grid
        return grid.inverse(self.model.shifted(grid.transform(self.templates())))

    def line_widths(self) -> np.ndarray:
        """Return the typical FWHM of each star's lines in m/s, from its power spectrum."""
        model, frequency = self.model, self.spectra.grid.frequency
        weight = model.spectra.exposure_weight.sum(axis=1)
        power = weight @ np.einsum("ccsk->csk", model.signal)[: model.stars].real
        # This is exact for Gaussian lines at random places.
        sigma = np.sqrt(np.pi) / 2 * (power @ frequency) / (power @ frequency**2)
        return FWHM_PER_SIGMA * sigma

    def line_strengths(self) -> np.ndarray:
        """Return the typical depth of each component's lines, relative to the primary's."""
        weight = self.model.spectra.exposure_weight.sum(axis=1)
        # Weighted by frequency, a line's power is its squared depth, whatever its width.
        power = (
            np.einsum("ccsk->csk", self.model.signal).real @ self.spectra.grid.frequency @ weight
        )
        return np.sqrt(power / power[0])

    def information(self) -> np.ndarray:
        """Return the Fisher matrix of the flattened `velocities`."""
        grid = self.spectra.grid
        stride = max(int(grid.size * grid.pixel / _LAG_RANGE), 1)
        return self.model.information(self.typically_seen(), stride)

    def typically_seen(self) -> np.ndarray:
        """Return the (segments,) weighted mean of `seen`."""
        return np.average(self.seen, axis=1, weights=self.model.spectra.exposure_weight)

    def covariance(self) -> np.ndarray:
        """Return the inverse of `information`. A weak prior holds what the data leave free."""
        values, vectors = np.linalg.eigh(self.information())
        return vectors / (np.abs(values) + self.line_widths().max() ** -2) @ vectors.T

    def nominal_weight(self) -> np.ndarray:
        """Return the (segments, exposures) inverse variance of a mode, by the files' errors."""
        return self.spectra.weight / self.model.filling[:, None]


def start_fit(spectra: SegmentedSpectra, velocities: np.ndarray, stars: int) -> Disentangling:
    """Return a fit at (components, exposures) velocities, with rough power spectra."""
    grid = spectra.grid
    filling = np.where(spectra.weight > 0, spectra.use.mean(axis=2), np.nan)
    filling = np.nanmedian(filling, axis=1).astype(float)
    data = grid.transform(spectra.window[:, None] * _bridged(spectra, spectra.use, spectra.lines))
    weight = spectra.weight / filling[:, None]
    power = np.einsum("sn,snk->sk", weight / weight.sum(axis=1, keepdims=True), squared(data))
    bands = frequency_bands(grid)
    power = np.exp(np.log(power @ bands / bands.sum(axis=0) + 1e-30) @ bands.T)
    # A tenth of the signal counts as noise at first, since the velocities are still rough.
    mode_weight = 1 / (1 + 0.1 * power * weight.mean(axis=1, keepdims=True))
    shares = np.array([1.0] + [0.1] * (len(velocities) - 1))[:, None, None]
    copy = np.zeros_like(power) if stars == 2 else None
    priors = PowerSpectra(shares * power, copy, weight, mode_weight)
    model = FourierModel(grid, data, filling, velocities, priors)
    return Disentangling(spectra, spectra.use, np.ones(weight.shape), model)


def _smooth_part(spectra: SegmentedSpectra, use: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the local mean of the values that are used. It falls to 0 far from any."""
    grid = spectra.grid
    hats = hat_functions(np.arange(grid.size), 2 + int(grid.size * grid.pixel / _CONTINUUM_SPACING))
    flat_use, flat_values = use.reshape(-1, grid.size), values.reshape(-1, grid.size)
    nodes = (flat_use * flat_values) @ hats / (flat_use @ hats + 0.05 * hats.sum(axis=0))
    return (nodes @ hats.T).reshape(values.shape)


def _bridged(spectra: SegmentedSpectra, use: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fill gaps with the local mean, so that an error of the continuum makes no sharp step."""
    smooth = _smooth_part(spectra, use, values)
    return smooth + use * (values - smooth)


def fill_gaps(fit: Disentangling) -> Disentangling:
    """Return the fit with its gaps filled by the current model."""
    spectra, model = fit.spectra, fit.model
    prediction, window = fit.prediction(), spectra.window[:, None]
    residuals = window * _bridged(spectra, fit.use, spectra.lines - prediction)
    data = model.data - model.residuals + spectra.grid.transform(residuals)
    slope = (window[..., 1::2] * (prediction[..., 1::2] - prediction[..., ::2])) ** 2
    seen = np.einsum("snx,snx->sn", slope, fit.use[..., 1::2]) / (slope.sum(axis=2) + 1e-30)
    return replace(fit.with_model(data=data), seen=seen)


def reject_outliers(fit: Disentangling, threshold: float) -> Disentangling:
    """Mask the points that lie more than `threshold` standard deviations from the model.

    The standard deviation is that of the residuals themselves. Earlier outliers are judged anew.
    """
    spectra = fit.spectra
    residuals = spectra.lines - fit.prediction()
    residuals -= _smooth_part(spectra, fit.use, residuals)
    size = np.abs(residuals) * spectra.window[:, None] * np.sqrt(spectra.use)
    count = np.maximum((fit.use > 0).sum(axis=2, keepdims=True), 1)
    sigma = np.sqrt(np.pi / 2) * (size * (fit.use > 0)).sum(axis=2, keepdims=True) / count
    # An outlier also pulls the other exposures' model. Those points return in the next call.
    outliers = ndimage.maximum_filter1d(size > threshold * sigma, 3, axis=2)
    return replace(fit, use=spectra.use * ~outliers)


def update_spectra(fit: Disentangling, times: int = 1) -> Disentangling:
    """Return the fit with better power spectra."""
    for _ in range(times):
        fit = fit.with_model(spectra=fit.model.improved_spectra(fit.nominal_weight()))
    return fit


def refine(fit: Disentangling, most_steps: int) -> Disentangling:
    """Iterate on the gaps, the power spectra and the velocities, until the velocities settle."""
    for _ in range(most_steps):
        fit = fill_gaps(fit)
        covariance, shape = fit.covariance(), fit.velocities.shape
        step = (covariance @ fit.model.scores().sum(axis=0).ravel()).reshape(shape)
        if fit.model.known is None:
            step -= np.median(step[0])  # A shift of all velocities only moves the templates.
        limit = _LARGEST_STEP * fit.line_widths()[:, None]
        step /= np.maximum(np.abs(step / limit).max(axis=0), 1)
        velocities = fit.velocities + step
        errors = np.sqrt(np.diag(about_means(covariance, shape[0]))).reshape(shape)
        fit = update_spectra(fit).moved_to(velocities)
        if (np.abs(step - np.median(step, axis=1, keepdims=True)) < _CONVERGED * errors).all():
            break
    return fit


def centring(covariance: np.ndarray, stars: int) -> np.ndarray:
    """Return the matrix that subtracts each star's weighted mean from flattened velocities."""
    count = len(covariance) // stars
    weight = np.ones((stars, count))
    for _ in range(2):
        means = np.eye(stars)[:, :, None] * weight / weight.sum(axis=1, keepdims=True)
        matrix = np.eye(len(covariance)) - np.repeat(means.reshape(stars, -1), count, axis=0)
        variance = np.diag(matrix @ covariance @ matrix.T).reshape(stars, count)
        weight = 1 / np.maximum(variance, 1e-12)
    return matrix


def about_means(covariance: np.ndarray, stars: int) -> np.ndarray:
    """Return the covariance of the velocities without the zero points, which all of them share."""
    matrix = centring(covariance, stars)
    return matrix @ covariance @ matrix.T
