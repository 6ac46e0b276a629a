"""The Gaussian model of a series of composite spectra, one Fourier mode at a time.

In segment s and at frequency k, exposure i has the amplitude

    y_i = Σ_c e_ci T_c + noise,        e_ci = exp(−i k v_ci),

where component c has the template T_c and the velocities v_ci. The templates have Gaussian priors,
so they are integrated out exactly. The priors' power spectra, and that of the noise, are those
that maximise the marginal likelihood.

In the shapes below, C counts components, S segments, N exposures and K modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support.constants import FWHM_PER_SIGMA, SPEED_OF_LIGHT
from .segments import SegmentGrid, hat_functions

_BAND_RATIO = 1.35  # between the frequencies at which the power spectra are free
_LARGEST_CHANGE = 8.0  # of a power in one update
_PSEUDO_MODES = 10  # keep the power of a segment with no signal near that of the others
_LEAST_POWER = 1e-3  # of a template's noise. A prior at zero could never grow again.
# An exposure's noise is not believed to be further below its errors than this, relative to the
# other exposures. With few exposures the templates could otherwise absorb one of them entirely.
_LARGEST_WEIGHT = 1.3
_COPY_SCATTER = 0.3  # of the secondary's relative strength, between segments


@dataclass(frozen=True)
class PowerSpectra:
    """The priors of the templates, and the noise.

    The secondary's template is `copy` times the primary's, plus an independent part. A real
    function of frequency can scale and broaden the primary's lines, but cannot shift them, which
    puts both stars on one zero point.

    Attributes:
        power: (C, S, K), the variance of each template's independent part.
        copy: (S, K), or None for a single star.
        exposure_weight: (S, N).
        mode_weight: (S, K). The inverse variance of the noise is the product of the two weights.
    """

    power: np.ndarray
    copy: np.ndarray | None
    exposure_weight: np.ndarray
    mode_weight: np.ndarray

    @property
    def template_noise(self) -> np.ndarray:
        """(S, K), the variance of the weighted mean of all exposures."""
        return 1 / (self.exposure_weight.sum(axis=1, keepdims=True) * self.mode_weight)

    def subset(self, chosen: np.ndarray) -> "PowerSpectra":
        """Return the spectra of some of the segments."""
        copy = None if self.copy is None else self.copy[chosen]
        return PowerSpectra(
            self.power[:, chosen], copy, self.exposure_weight[chosen], self.mode_weight[chosen]
        )

    def matrix(self, inverse: bool = False) -> np.ndarray:
        """Return the (C, C, S, K) prior covariance of the templates, or its inverse."""
        count = len(self.power)
        matrix = np.zeros((count, *self.power.shape))
        matrix[range(count), range(count)] = 1 / self.power if inverse else self.power
        if self.copy is not None and inverse:
            matrix[0, 0] += self.copy**2 / self.power[1]
            matrix[0, 1] = matrix[1, 0] = -self.copy / self.power[1]
        elif self.copy is not None:
            matrix[1, 1] += self.copy**2 * self.power[0]
            matrix[0, 1] = matrix[1, 0] = self.copy * self.power[0]
        return matrix


@dataclass(frozen=True)
class FourierModel:
    """The posterior of the templates at given velocities, and what follows from it.

    Attributes:
        data: (S, N, K), the Fourier amplitudes of the spectra.
        filling: (S,), the fraction of each segment that holds data. Only this fraction of its
            modes is independent.
        velocities: (C, N), m/s. The stars come first, and then components that are not moved.
        known: (C, S, K) templates that are held fixed, or None if the templates are fitted.
    """

    grid: SegmentGrid
    data: np.ndarray
    filling: np.ndarray
    velocities: np.ndarray
    spectra: PowerSpectra
    known: np.ndarray | None = None

    @property
    def stars(self) -> int:
        """The number of components whose velocities are fitted."""
        return 1 if self.spectra.copy is None else 2

    @cached_property
    def phases(self) -> np.ndarray:
        """(C, N, K), the factors e that shift each template to each exposure."""
        return np.exp(-1j * self.velocities[..., None] * self.grid.frequency)

    @cached_property
    def _phases(self) -> np.ndarray:
        return self.phases.astype(np.complex64)

    @cached_property
    def weight(self) -> np.ndarray:
        """(S, N, K), the inverse variance of the noise."""
        by_exposure = self.spectra.exposure_weight.astype(np.float32)
        return by_exposure[:, :, None] * self.spectra.mode_weight.astype(np.float32)[:, None]

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        precision = self.spectra.matrix(inverse=True).astype(complex)
        for c, d in zip(*np.triu_indices(len(precision)), strict=True):
            overlap = self.spectra.exposure_weight @ (self.phases[c].conj() * self.phases[d])
            precision[c, d] += self.spectra.mode_weight * overlap
            precision[d, c] = precision[c, d].conj()
        return _invert(precision)

    @cached_property
    def covariance(self) -> np.ndarray:
        """(C, C, S, K), the posterior covariance of the templates."""
        if self.known is not None:
            return np.zeros((len(self.known), *self.known.shape), complex)
        return self._inverse[0]

    @cached_property
    def templates(self) -> np.ndarray:
        """(C, S, K), the posterior mean of the templates."""
        if self.known is not None:
            return self.known
        weighted = self.weight * self.data
        sums = np.array([(weighted * e.conj()).sum(axis=1, dtype=complex) for e in self._phases])
        return (self.covariance * sums).sum(axis=1)

    def shifted(self, templates: np.ndarray) -> np.ndarray:
        """Return the (S, N, K) sum of (C, S, K) templates at each exposure's velocities."""
        total = np.zeros(self.data.shape, np.complex64)
        for template, phase in zip(templates.astype(np.complex64), self._phases, strict=True):
            total += template[:, None] * phase
        return total

    @cached_property
    def residuals(self) -> np.ndarray:
        """(S, N, K), the data minus the model."""
        return self.data - self.shifted(self.templates)

    @cached_property
    def gain(self) -> list[np.ndarray]:
        """For each component, the (S, N, K) derivative of its template by the data."""
        return [self.weight * self.shifted(row.conj()).conj() for row in self.covariance]

    @cached_property
    def leverage(self) -> np.ndarray:
        """(S, N, K), the derivative of the model by the datum that it is compared with."""
        total = sum((gain * e).real for gain, e in zip(self.gain, self._phases, strict=True))
        return np.minimum(total, 0.999)

    @cached_property
    def chi_squared(self) -> np.ndarray:
        """(S, N, K), each mode's squared residual in units of its variance."""
        return self.weight * squared(self.residuals)

    @cached_property
    def signal(self) -> np.ndarray:
        """(C, C, S, K), the expected product T_c T_d* of the fitted templates."""
        if self.known is not None:
            return self.known[:, None] * self.known.conj()
        return self.spectra.matrix() - self.covariance

    def log_evidence(self) -> float:
        """Return the ln of the marginal likelihood, up to a constant."""
        spectra, has_data = self.spectra, self.spectra.exposure_weight > 0
        penalty = squared(self._independent_parts()[0]) / spectra.power + np.log(spectra.power)
        by_mode = penalty.sum(axis=0) + self._inverse[1]
        by_mode -= has_data.sum(axis=1, keepdims=True) * np.log(spectra.mode_weight)
        total = by_mode.sum(axis=1) + self.chi_squared.sum(axis=(1, 2), dtype=float)
        log_weight = np.log(np.where(has_data, spectra.exposure_weight, 1))
        return -float(self.filling @ (total - by_mode.shape[1] * log_weight.sum(axis=1)))

    def scores(self) -> np.ndarray:
        """Return the (S, stars, N) gradient of each segment's `log_evidence` by the velocities."""
        weighted = self.weight * self.residuals.conj()
        frequency, scores = self.grid.frequency.astype(np.float32), []
        for star in range(self.stars):
            template = self.templates[star].astype(np.complex64)[:, None]
            change = (weighted * template - self.gain[star]) * self._phases[star]
            scores.append(2 * self.filling[:, None] * (change.imag @ frequency))
        return np.stack(scores, axis=1)

    def information(self, seen: np.ndarray, stride: int = 1) -> np.ndarray:
        """Return the (stars × N, stars × N) Fisher matrix of the velocities.

        The uncertainty of the templates is included, which correlates the exposures.

        Args:
            seen: (S,), the fraction of the templates' lines that a typical exposure has data for.
            stride: Only one in this many modes is summed, since neighbours are alike.
        """
        modes, count = np.s_[..., stride // 2 :: stride], self.velocities.shape[1]
        phases, weight = self._phases[modes], self.weight[modes]
        gains = [gain[modes] for gain in self.gain]
        scale = 2 * stride * (self.filling * seen)[:, None, None] * self.grid.frequency[modes] ** 2

        def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (left @ right.transpose(0, 2, 1)).real.sum(axis=0, dtype=float)

        matrix = np.zeros((self.stars, count, self.stars, count))
        for c, d in zip(*np.triu_indices(self.stars), strict=True):
            signal = (scale * self.signal[d, c][modes][:, None]).astype(np.complex64)
            left = signal * weight * phases[c].conj()
            block = np.diag((left * phases[d]).real.sum(axis=(0, 2), dtype=float))
            for phase, gain in zip(phases, gains, strict=True):
                block -= outer(left * phase, phases[d] * gain)
            block -= outer(scale.astype(np.float32) * phases[c] * gains[d], phases[d] * gains[c])
            matrix[c, :, d], matrix[d, :, c] = block, block.T
        return matrix.reshape(self.stars * count, -1)

    def _independent_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and covariance of the templates, less the primary's copy."""
        mean, covariance, copy = self.templates.copy(), self.covariance.copy(), self.spectra.copy
        if copy is not None:
            mean[1] -= copy * mean[0]
            covariance[1] -= copy * covariance[0]
            covariance[:, 1] -= copy * covariance[:, 0]
        return mean, covariance

    def improved_spectra(self, nominal_weight: np.ndarray) -> PowerSpectra:
        """Return power spectra with a higher marginal likelihood, by a step of Fisher scoring.

        Each variance grows if the fit finds more power than it expects. `nominal_weight` is the
        (S, N) inverse variance according to the files' errors.
        """
        bands = frequency_bands(self.grid)
        spectra = self._with_improved_noise(bands, nominal_weight)
        if self.known is not None:
            return spectra
        mean, covariance = self._independent_parts()
        root = np.sqrt(spectra.power)
        # The resolution matrix is 1 for a template that the data determine, and 0 for a free one.
        resolution = np.eye(len(mean))[..., None, None] - covariance / (root * root[:, None])
        expected = np.maximum(np.einsum("ccsk->csk", resolution).real, 1e-12)
        # The part of an excess that the new noise level explains is not counted again.
        noise_change = spectra.template_noise / self.spectra.template_noise
        score = (
            squared(mean) / spectra.power / (expected + noise_change * (1 - expected)) - expected
        )
        # Summing a row of the Fisher matrix keeps components that are alike from overshooting.
        curvature = squared(resolution).sum(axis=1)
        by_band = _limited(1 + score.sum(axis=1) @ bands / (curvature.sum(axis=1) @ bands + 1e-30))
        by_band = np.exp(np.log(by_band) @ bands.T)[:, None]
        score = (score - curvature * (by_band - 1)) / np.maximum(by_band, 1)
        by_segment = _limited(1 + score.sum(axis=2) / (curvature.sum(axis=2) + _PSEUDO_MODES))
        power = spectra.power * by_band * by_segment[..., None]
        copy = self._improved_copy(bands, mean, expected)
        if copy is not None:
            ceiling = _lsf_ceiling(self.grid, copy**2 * power[0] + power[1])
            power[1] = np.minimum(power[1], ceiling)
            copy = np.clip(copy, -np.sqrt(ceiling / power[0]), np.sqrt(ceiling / power[0]))
        power = np.maximum(power, _LEAST_POWER * spectra.template_noise)
        return replace(spectra, power=power, copy=copy)

    def _with_improved_noise(self, bands: np.ndarray, nominal: np.ndarray) -> PowerSpectra:
        found, expected = self.chi_squared, (self.weight > 0) * (1 - self.leverage)
        by_band = _limited((found.sum(axis=1) @ bands + 1) / (expected.sum(axis=1) @ bands + 1))
        by_mode = np.exp(np.log(by_band) @ bands.T)
        # The errors of the model lie where the lines are, so those modes count for more.
        strength = np.einsum("ccsk->sk", self.signal).real * self.spectra.mode_weight
        strength *= self.spectra.exposure_weight.mean(axis=1, keepdims=True)
        emphasis = (0.1 + strength / (1 + strength)).astype(np.float32)[..., None]
        by_exposure = (found @ (emphasis / by_mode[..., None]) + 1) / (expected @ emphasis + 1)
        has_data = nominal > 0
        relative = self.spectra.exposure_weight / _limited(by_exposure[..., 0])
        relative /= np.where(has_data, nominal, 1)
        typical = np.nanmedian(np.where(has_data, relative, np.nan), axis=1, keepdims=True)
        return replace(
            self.spectra,
            exposure_weight=nominal * np.minimum(relative / typical, _LARGEST_WEIGHT),
            mode_weight=self.spectra.mode_weight / by_mode * typical,
        )

    def _improved_copy(
        self, bands: np.ndarray, mean: np.ndarray, determined: np.ndarray
    ) -> np.ndarray | None:
        """Take a scoring step for `copy`, first by frequency and then by segment."""
        copy, power = self.spectra.copy, self.spectra.power
        if copy is None:
            return None
        covariance = self.covariance[1, 0].real - copy * self.covariance[0, 0].real
        score = ((mean[1] * mean[0].conj()).real + covariance) / power[1]
        curvature = (squared(mean[0]) + self.covariance[0, 0].real) * determined[1] / power[1]
        step = (score.sum(axis=0) @ bands) / (curvature.sum(axis=0) @ bands + 1) @ bands.T
        score, copy = score - curvature * step, copy + step
        shape = copy.mean(axis=0)
        offset = (copy - shape) @ (shape * curvature.sum(axis=0))
        offset /= shape**2 @ curvature.sum(axis=0) + 1e-30
        prior = 0.5 / _COPY_SCATTER**2
        offset += (score @ shape - prior * offset) / (curvature @ shape**2 + prior)
        return (1 + offset[:, None]) * shape


def squared(values: np.ndarray) -> np.ndarray:
    """Return the squared modulus of complex values."""
    return values.real**2 + values.imag**2


def frequency_bands(grid: SegmentGrid) -> np.ndarray:
    """Return (K, bands) overlapping weights, evenly spaced in the logarithm of the frequency."""
    # The offset gives even the lowest band a few modes.
    position = np.log(np.arange(grid.size)[grid.band] + 3)
    return hat_functions(position, 2 + int(np.ptp(position) / np.log(_BAND_RATIO)))


def _lsf_ceiling(grid: SegmentGrid, power: np.ndarray) -> np.ndarray:
    """Return the most that a star's (S, K) power can be, given that it has passed the LSF.

    Without this limit, a faint star's velocities and its finest modes fit the noise together.
    """
    scaled = grid.frequency * SPEED_OF_LIGHT / grid.resolution / FWHM_PER_SIGMA
    reference = power[:, (scaled > 0.15) & (scaled < 0.45)].mean(axis=1, keepdims=True)
    return np.where(scaled < 0.45, np.inf, 2 * reference * np.exp(-(scaled**2)))


def _limited(factor: np.ndarray) -> np.ndarray:
    return np.clip(factor, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and ln determinants of (C, C, ...) positive definite matrices.

    Gauss-Jordan elimination on whole arrays is ten times as fast as LAPACK on each small matrix.
    """
    matrix, log_determinant = matrix.copy(), np.zeros(matrix.shape[2:])
    for pivot in range(len(matrix)):
        diagonal = matrix[pivot, pivot].real.copy()
        log_determinant += np.log(diagonal)
        matrix[pivot, pivot] = 1
        matrix[pivot] /= diagonal
        for row in range(len(matrix)):
            if row != pivot:
                factor = matrix[row, pivot].copy()
                matrix[row, pivot] = 0
                matrix[row] -= factor * matrix[pivot]
    return matrix, log_determinant
