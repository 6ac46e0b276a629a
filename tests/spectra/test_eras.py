"""Breaks of the zero point."""

import numpy as np
import pytest

from sbart_jax import Exposure
from sbart_jax.spectra.instruments.spectrographs import instrument_metadata
from sbart_jax.spectra.times import julian_date


def test_hpfs_warm_up_begins_an_era():
    eras = [instrument_metadata("HPF", julian_date(date)) for date in ("2022-05-20", "2022-06-15")]
    assert [era["instrument"] for era in eras] == ["HPF", "HPF22"]


@pytest.mark.parametrize(("name", "date"), [("HARPS", "2020-03-23"), ("ESPRESSO", "2020-12-18")])
def test_a_series_that_crosses_an_intervention_is_told_how_to_split(catalog_of, name, date):
    def advice(days, **options):
        grid = np.linspace(5000, 5001, 32)
        fields = [instrument_metadata(name, julian_date(date) + day) for day in days]
        exposures = [Exposure(wavelength=grid, flux=grid, error=grid, **each) for each in fields]
        findings = catalog_of(exposures, **options).findings
        return [f.advice for f in findings if f.kind == "crosses_intervention"]

    (told,) = advice([-30, -20, 200])
    assert f"--era-dates {date}" in told
    assert advice([-30, -20, 200], era_dates=(date,)) == advice([-30, -20]) == advice([9, 20]) == []
