"""Measure `--binary` on real and simulated double-lined binaries, and time it.

    python benchmarks/binaries.py [real] [simulated] [added] [speed]

Each part replaces its table in docs/validation.md. `speed` needs an otherwise idle machine.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from pages import SHARED, markdown_table, replace_section
from scipy.interpolate import CubicSpline
from timing import cost, simulated

import sbart_jax
from sbart_jax.simulate.observe import observe
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.support.constants import SPEED_OF_LIGHT

# The days and km/s of each system's published orbit, where one is used.
RU_CNC_PERIOD, RU_CNC_AMPLITUDES = 10.1729311, (70.61, 67.3)
APOGEE_AMPLITUDES = {"kic6778289": (40.0, 55.6), "kic4285087": (85.5, 82.9)}
LIGHT_RATIOS, SEEDS = (0.02, 0.1, 0.3, 1.0), 3
CLEAR_ORDERS = slice(12, 54)  # of HARPS, from 410 to 575 nm, where tellurics are weak


def velocities(result):
    """Return the (2, exposures) RVs and their errors."""
    table = result.table
    return np.array([[table["rv"], table["rv_2"]], [table["rv_err"], table["rv_2_err"]]])


def reference(name, column, result):
    """Return a reference's RVs on a result's dates, with NaN where it has none."""
    table = np.genfromtxt(SHARED / f"reference/{name}.csv", delimiter=",", names=True)
    apart = np.abs(table["bjd"][:, None] - np.array(result.table["bjd"]))
    return np.where(apart.min(axis=0) < 0.02, table[column][apart.argmin(axis=0)], np.nan)


def mass_ratio(result):
    (figures,) = result.record["binary"].values()
    return f"{figures['mass_ratio']:.3f} ± {figures['mass_ratio_err']:.3f}"


def pair(values, digits=2):
    return " and ".join(f"{value:.{digits}f}" for value in values)


def real():
    result = sbart_jax.run(SHARED / "data/ru_cnc/exposures.csv", binary=True)
    phase = 2 * np.pi * np.array(result.table["bjd"]) / RU_CNC_PERIOD
    design = np.column_stack([np.sin(phase), np.cos(phase), np.ones_like(phase)])
    rv = velocities(result)[0].T / 1e3
    orbit = np.linalg.lstsq(design, rv)[0]
    scatter = (rv - design @ orbit).std(axis=0)
    amplitudes = pair(np.hypot(*orbit[:2]))
    rows = [["RU Cnc", 8, amplitudes, pair(RU_CNC_AMPLITUDES), mass_ratio(result), pair(scatter)]]
    for name, published in APOGEE_AMPLITUDES.items():
        result = sbart_jax.run(SHARED / f"data/{name}/exposures.csv", binary=True)
        rv = velocities(result)[0]
        theirs = np.array([reference(name, column, result) for column in ("rv_1", "rv_2")])
        known = np.isfinite(theirs[0])
        if np.corrcoef(theirs[0, known], rv[0, known])[0, 1] < 0:
            theirs, published = theirs[::-1], published[::-1]
        slopes = [np.polyfit(x[known], y[known], 1)[0] for x, y in zip(theirs, rv, strict=True)]
        amplitudes, scatter = np.multiply(slopes, published), np.nanstd(rv - theirs, axis=1) / 1e3
        label = f"KIC {name[3:]}"
        rows.append([label, len(known), pair(amplitudes, 1), pair(published, 1)])
        rows[-1] += [mass_ratio(result), pair(scatter)]
    result = sbart_jax.run(SHARED / "data/kic8430105", binary=True)
    theirs = [reference(name, "rv", result) for name in ("kic8430105", "kic8430105_secondary")]
    scatter = np.nanstd(velocities(result)[0] - theirs, axis=1) / 1e3
    rows.append(["KIC 8430105", 11, "", "q = 0.652", mass_ratio(result), pair(scatter, 3)])
    heads = ["System", "Spectra", "K, km/s", "Published", "Mass ratio", "Residual rms, km/s"]
    return markdown_table(heads, rows)


def deviations(result, truth):
    """Return the (2, exposures) measured minus true RVs about their means, and their errors."""
    rv, error = velocities(result)
    if np.corrcoef(rv[0], truth[0])[0, 1] < 0:  # With equal light, either star can be the primary.
        rv, error = rv[::-1], error[::-1]
    # A zero point multiplies wavelengths, so it is taken out in ln λ.
    difference = SPEED_OF_LIGHT * (np.log1p(rv / SPEED_OF_LIGHT) - np.log1p(truth / SPEED_OF_LIGHT))
    return difference - np.average(difference, axis=1, weights=error**-2)[:, None], error


def simulated_pairs():
    rows = []
    for light in LIGHT_RATIOS:
        scaled, errors, over_limit = [], [], []
        for seed in range(SEEDS):
            simulation = sbart_jax.Simulation(
                epochs=20, orders=18, amplitude=25e3, companion=light, mass_ratio=0.7, seed=seed
            )
            observed, truth = list(observe(simulation)), simulation.truth()
            result = sbart_jax.run([each.exposure for each in observed], binary=True)
            difference, error = deviations(result, np.array([truth["rv"], truth["rv_2"]]))
            is_clear = np.abs(truth["rv"] - truth["rv_2"]) > 10e3
            scaled.append(difference / error)
            errors.append(error)
            over_limit.append(
                (error / np.transpose([o.photon_limits for o in observed]))[:, is_clear]
            )
        rms = np.sqrt(np.mean(np.hstack(scaled) ** 2, axis=1))
        medians = (np.median(np.hstack(each), axis=1) for each in (errors, over_limit))
        rows.append([light, pair(next(medians), 1), pair(rms), pair(next(medians))])
    heads = ["Light ratio", "Median error, m/s", "rms of deviation / error", "Error / photon limit"]
    return markdown_table(heads, rows)


def normalised(folder, count):
    """Yield real HARPS spectra at rest, as wavelength, flux and error with a level of 1."""
    settings = sbart_jax.Settings()
    sources = make_catalog(
        take_inventory(SHARED / "data" / folder, settings), settings, {}, {}
    ).sources
    for source in sources[:: len(sources) // count][:count]:
        exposure = source.load()
        wavelength = exposure.wavelength[CLEAR_ORDERS] / (1 + exposure.ccf_rv / SPEED_OF_LIGHT)
        flux, error = exposure.flux[CLEAR_ORDERS], exposure.error[CLEAR_ORDERS]
        flux, error = np.nan_to_num(flux), np.where(np.isfinite(flux + error), error, 1e6)
        x = np.linspace(-1, 1, flux.shape[1])
        level = np.polynomial.legendre.legval(x, np.polynomial.legendre.legfit(x, flux.T, 4))
        yield wavelength, flux / level, error / level


def added_stars():
    """Add spectra of Barnard's star to those of HD 189733, each shifted along a known orbit."""
    count, rows = 10, []
    bjd = 2455000 + 3.7 * np.arange(count)
    truth = np.outer([25e3, -40e3], np.sin(2 * np.pi * bjd / 17))
    spectra = list(zip(normalised("hd189733", count), normalised("gj699", count), strict=True))
    for light in (0.1, 0.5):
        exposures = []
        for time, rv, (first, second) in zip(bjd, truth.T, spectra, strict=True):
            wavelength, flux, error = (
                first[0] * (1 + rv[0] / SPEED_OF_LIGHT),
                *map(np.copy, first[1:]),
            )
            for order, (grid, own, noise) in enumerate(zip(*second, strict=True)):
                at = wavelength[order] / (1 + rv[1] / SPEED_OF_LIGHT)
                flux[order] += light * CubicSpline(grid, own, extrapolate=False)(at)
                error[order] = np.hypot(error[order], light * np.interp(at, grid, noise))
            exposures.append(
                sbart_jax.Exposure(
                    wavelength=wavelength, flux=flux, error=error, bjd=time, resolution=115e3
                )
            )
        difference, error = deviations(
            sbart_jax.run(exposures, binary=True, tellurics="none"), truth
        )
        rows.append([light, pair(difference.std(axis=1), 1), pair(np.median(error, axis=1), 1)])
    return markdown_table(["Light ratio", "rms deviation, m/s", "Median error, m/s"], rows)


def speed():
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        folder = simulated(work / "spectra", "HARPS", 20, "--amplitude", 25000, "--companion", 0.3)
        command = [sys.executable, "-m", "sbart_jax", "run", folder, "--binary", "--overwrite"]
        command += ["--berv", "header", "--out", work / "result"]
        rows = []
        for run in ("First run", "Later runs"):
            seconds, gigabytes = cost(*command, JAX_COMPILATION_CACHE_DIR=str(work / "cache"))
            rows.append([run, f"{seconds:.0f}", f"{gigabytes:.1f}"])
    return markdown_table(["20 HARPS spectra", "Seconds", "Peak memory, GB"], rows)


PARTS = {"real": real, "simulated": simulated_pairs, "added": added_stars, "speed": speed}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        replace_section("validation.md", f"binaries {part}", PARTS[part]())
