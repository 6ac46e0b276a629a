"""The Fourier model against the same Gaussian model written out with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from sbart_jax.binary.model import FourierModel, PowerSpectra
from sbart_jax.binary.segments import SegmentGrid, make_grid, resample
from sbart_jax.binary.twins import circular_orbit
from sbart_jax.binary.wilson import fit_mass_ratio
from sbart_jax.spectra.pixels import Pixels

C = 299_792_458.0
GRID = SegmentGrid(np.zeros(2, int), np.zeros(2, int), np.full(2, 30), 1e3 / C, 32, C / 3e3, 1)
SEGMENTS, EXPOSURES, MODES = 2, 5, len(GRID.frequency)


def random_model(seed, components):
    random = np.random.default_rng(seed)
    spectra = PowerSpectra(
        power=random.uniform(0.2, 3, (components, SEGMENTS, MODES)),
        copy=random.uniform(-0.3, 1, (SEGMENTS, MODES)),
        exposure_weight=random.uniform(0.5, 4, (SEGMENTS, EXPOSURES)),
        mode_weight=random.uniform(0.5, 2, (SEGMENTS, MODES)),
    )
    data = random.normal(size=(SEGMENTS, EXPOSURES, MODES, 2)) @ [1, 1j]
    velocities = random.normal(0, 5e3, (components, EXPOSURES))
    return FourierModel(GRID, data.astype(np.complex64), np.ones(SEGMENTS), velocities, spectra)


def dense_covariances(model, velocities):
    """Yield the covariance of the exposures' amplitudes, for each segment and mode."""
    spectra = model.spectra
    for s, k in np.ndindex(SEGMENTS, MODES):
        design = np.exp(-1j * GRID.frequency[k] * velocities.T)
        design[:, 0] += spectra.copy[s, k] * design[:, 1]
        noise = 1 / (spectra.exposure_weight[s] * spectra.mode_weight[s, k])
        yield design * spectra.power[:, s, k] @ design.conj().T + np.diag(noise)


def dense_evidence(model, velocities):
    total, amplitudes = 0.0, model.data.transpose(0, 2, 1).reshape(-1, EXPOSURES)
    for y, c in zip(amplitudes, dense_covariances(model, velocities), strict=True):
        real = np.block([[c.real, -c.imag], [c.imag, c.real]]) / 2
        total += multivariate_normal(cov=real).logpdf(np.r_[y.real, y.imag])
    return total + amplitudes.size * np.log(np.pi)


def steps(model):
    for star, exposure in np.ndindex(2, EXPOSURES):
        step = np.zeros(model.velocities.shape)
        step[star, exposure] = 0.5
        yield model.velocities + step, model.velocities - step


@pytest.mark.parametrize(("seed", "components"), [(0, 2), (1, 3), (2, 4)])
def test_evidence_gradient_and_fisher_matrix_equal_the_dense_ones(seed, components):
    model = random_model(seed, components)
    assert model.log_evidence() == pytest.approx(dense_evidence(model, model.velocities), abs=1e-3)

    gradient = [
        dense_evidence(model, up) - dense_evidence(model, down) for up, down in steps(model)
    ]
    np.testing.assert_allclose(model.scores().sum(axis=0).ravel(), gradient, atol=1e-6)

    def matrices(velocities):
        return np.array(list(dense_covariances(model, velocities)))

    inverse = np.linalg.inv(matrices(model.velocities))
    changes = np.array([inverse @ (matrices(up) - matrices(down)) for up, down in steps(model)])
    fisher = np.einsum("amij,bmji->ab", changes, changes).real
    found = model.information(np.ones(SEGMENTS))
    np.testing.assert_allclose(found, fisher, atol=1e-4 * fisher.max())


def test_a_shift_of_all_components_changes_nothing():
    model = random_model(3, 2)
    moved = replace(model, velocities=model.velocities + 1234.5)
    assert moved.log_evidence() == pytest.approx(model.log_evidence(), abs=1e-3)


def test_resampling_keeps_a_line_in_place_and_masks_omitted_pixels():
    position = np.log(5000) + np.cumsum(np.linspace(950, 700, 3000)) / C
    centre = position[1500] + 137 / C
    flux = 1 - 0.5 * np.exp(-0.5 * ((position - centre) * C / 2500) ** 2)
    kept = np.r_[:500, 520:3000]
    arrays = position[kept], flux[kept], np.full(len(kept), 0.01), np.ones(len(kept), bool)
    pixels = Pixels(*(values[None] for values in arrays))
    grid = make_grid([pixels], 115e3)
    (lines,), (weight,) = resample(grid, pixels, degree=1)
    away = (grid.log_wavelength()[0] - centre) * C
    near = np.abs(away) < 15e3
    depth = lines[near][0] - lines[near]
    assert abs(depth @ away[near] / depth.sum()) < 0.5
    in_gap = (grid.log_wavelength()[0] > position[499]) & (grid.log_wavelength()[0] < position[520])
    assert in_gap.sum() > 10
    assert not weight[in_gap].any()


def test_the_mass_ratio_is_unbiased_and_its_error_is_right():
    random, pulls = np.random.default_rng(0), []
    covariance = np.tile([[300.0**2, -4e5], [-4e5, 3e3**2]], (30, 1, 1))
    for _ in range(150):
        truth = 7e3 + np.outer([8e3, -8e3 / 0.4], np.sin(random.uniform(0, 7, 30)))
        noise = random.multivariate_normal([0, 0], covariance[0], 30).T
        ratio = fit_mass_ratio(truth + noise, covariance)
        pulls.append(
            [(ratio.value - 0.4) / ratio.error, (ratio.systemic - 7e3) / ratio.systemic_err]
        )
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.25
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.2)


def test_a_circular_orbit_restores_the_signs_and_random_separations_get_none():
    random = np.random.default_rng(0)
    bjd, error = np.sort(random.uniform(0, 60, 10)), np.full(10, 200.0)
    separation = 150e3 * np.sin(2 * np.pi * bjd / 5.3) + random.normal(0, error)
    is_certain = np.arange(10) == 0
    given = np.abs(separation) * np.sign(separation[0])
    orbit = circular_orbit(bjd, given, error, is_certain)
    assert orbit.period == pytest.approx(5.3, abs=0.01)
    np.testing.assert_array_equal(np.where(orbit.exchanged, -given, given), separation)
    assert circular_orbit(bjd, random.uniform(20e3, 150e3, 10), error, is_certain) is None
