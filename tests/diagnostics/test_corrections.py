"""RVs that show a wrong correction of the wavelengths, and the lines of a gas cell."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C, column

import sbart_jax
from sbart_jax import Settings
from sbart_jax.diagnostics import corrections
from sbart_jax.diagnostics.gas_cell import on_gas_cell
from sbart_jax.diagnostics.inputs import DiagnosticInputs
from sbart_jax.spectra.air import air_to_vacuum
from sbart_jax.spectra.astrometry.barycentric import Motion, correction
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.spectra.exposure import Metadata
from sbart_jax.spectra.pixels import to_pixels

SITE = {"longitude": -70.7345, "latitude": -29.2584, "elevation": 2400.0}
DATES = 2457100.85 + 20.95 * np.arange(10)
NOISE = np.random.default_rng(0).normal(0, 2, 10)


def berv_at(ra, dec):
    return correction(DATES, np.tile([*SITE.values()], (10, 1)), Motion(ra, dec)).berv


BERV = berv_at(269.45, 4.69)


def judged(rv, berv=BERV, drift=0 * NOISE, **header):
    metas = [
        Metadata(bjd=DATES[i], berv=berv[i], drift=drift[i], file=str(i), **header)
        for i in range(10)
    ]
    fields = dict.fromkeys(DiagnosticInputs._fields)
    fields |= {"era": "E", "metas": metas, "rv": rv + NOISE, "rv_err": np.ones(10)}
    inputs = DiagnosticInputs(**fields)
    return corrections.judge_exposures(inputs) + corrections.judge_series(inputs)


@pytest.mark.parametrize(
    ("offset", "words"),
    [
        (-83.4e3, "Set medium to air"),
        (82e3, "Set medium to vacuum"),
        (-BERV[2], "Set frame to observatory"),
        (BERV[2], "Set frame to barycentric"),
        (-2 * BERV[2], "Reverse that sign"),
    ],
)
def test_one_exposure_in_another_frame_is_named(offset, words):
    (finding,) = judged(offset * np.eye(10)[2])
    assert (finding.kind, [each.file for each in finding.exposures]) == ("wrong_frame", ["2"])
    assert words in finding.advice


def test_a_wrong_position_is_found_without_airmasses():
    used = berv_at(269.45 / 15, 4.69)
    (finding,) = judged(used - BERV, used, ra=269.45 / 15, dec=4.69, **SITE)
    assert (finding.kind, "ra is in hours" in finding.summary) == ("observatory_frame", True)
    (finding,) = judged(-BERV, 0 * BERV)
    assert "correction is missing" in finding.summary
    assert "wrong sign" in judged(-2 * BERV)[0].summary


def test_a_drift_in_the_wrong_unit_is_found():
    drift = 1e3 * np.random.default_rng(1).normal(0, 0.3, 10)
    assert [finding.kind for finding in judged(-drift, drift=drift)] == ["wrong_drift"]
    assert judged(0 * drift, drift=drift) == []
    one_wild = 60.0 * (np.arange(10) == 3)
    assert judged(-one_wild, drift=one_wild) == []


def test_orbits_are_rarely_taken_for_mistakes():
    random, alarms = np.random.default_rng(2), 0
    for _ in range(300):
        period, amplitude = 10 ** random.uniform([0, 1], [4, 5])
        rv = amplitude * np.sin(2 * np.pi * (DATES / period + random.random()))
        # Sampled every 20.95 days, an orbit or its alias can have a period of about a year.
        alias = abs((20.95 / period + 0.5) % 1 - 0.5) / 20.95
        if not 270 < 1 / alias < 500:
            alarms += bool(judged(rv, ra=269.45, dec=4.69, **SITE))
    assert alarms == 0


def test_a_run_names_the_medium_and_does_not_blame_the_orders(exposures):
    changed = list(exposures)
    changed[2] = replace(changed[2], wavelength=air_to_vacuum(changed[2].wavelength))
    result = sbart_jax.run([replace(each, ccf_rv=np.nan) for each in changed], tellurics="none")
    flags = [set(text.split()) - {"relative"} for text in result.table["flags"]]
    assert "wrong_frame" in flags.pop(2)
    assert "orders_disagree" not in result.findings["kind"]
    assert not any(flags)
    assert column(result)[2] - column(result)[0] == pytest.approx(83.5e3, abs=1.5e3)


def test_iodine_lines_are_found_in_the_spectra(shared, tmp_path):
    """The lines are those of a real spectrum through a cell, multiplied into Barnard's star."""
    table = tmp_path / "exposures.csv"
    table.write_text(f"file,bjd\n{shared}/data/single/multispec/TV00001.fits,2459000.5")
    (cell,), star = (
        make_catalog(take_inventory(path, Settings()), Settings()).sources
        for path in (table, shared / "data/gj699")
    )
    cell = cell.load()
    middle = np.s_[10:26, 400:1650]
    depths = cell.flux[middle] / np.percentile(cell.flux[middle], 95, axis=1, keepdims=True)
    rising = np.argsort(cell.wavelength[middle], axis=None)
    lines = cell.wavelength[middle].ravel()[rising], depths.ravel()[rising]
    clean = [source.load() for source in star[::3]]
    through = [
        replace(each, flux=each.flux * np.interp(each.wavelength / (1 + each.berv / C), *lines))
        for each in clean
    ]
    at_rest = [replace(each, wavelength=each.wavelength * (1 + each.berv / C)) for each in clean]
    for spectra, kinds in ((clean, []), (through, ["gas_cell"]), (at_rest, [])):
        findings = on_gas_cell(spectra, [to_pixels(each) for each in spectra])
        assert [finding.kind for finding in findings] == kinds
