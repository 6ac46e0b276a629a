"""Headers' numbers that only the spectra can contradict."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import centred, column, simulation

import sbart_jax
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.spectra.exposure import Metadata
from sbart_jax.spectra.nights import nights
from sbart_jax.tables.record import findings_of

SYSTEMIC = simulation().systemic_rv


def warnings_of(result):
    return [finding.kind for finding in findings_of(result) if finding.severity == "warning"]


def test_the_strong_lines_refute_a_ccf_that_missed_barnards_star(shared):
    settings = sbart_jax.Settings()
    sources = make_catalog(take_inventory(shared / "data/gj699", settings), settings).sources
    spectra = [source.load() for source in sources[:3]]
    right = sbart_jax.run(spectra)
    lost = sbart_jax.run([replace(each, ccf_rv=10.0, catalogue_rv=0.0) for each in spectra])
    assert (warnings_of(right), warnings_of(lost)) == ([], ["ccf_refuted"])
    assert set(lost.table["flags"]) == {"relative ccf_mismatch"}
    np.testing.assert_allclose(centred(column(lost)), centred(column(right)), atol=0.05)
    for index in ("halpha", "nad", "cahk"):
        np.testing.assert_allclose(column(lost, index), column(right, index), rtol=0.01)
    in_km = sbart_jax.run(spectra, systemic_rv=-110.0)
    assert warnings_of(in_km) == ["systemic_rv_disputed"]
    np.testing.assert_allclose(column(in_km), column(right), rtol=0, atol=0.01)


def test_systemic_rv_overrules_a_ccf_only_if_it_is_far(exposures):
    """A simulated star has none of the strong lines."""
    false = [replace(each, ccf_rv=each.ccf_rv + 80e3) for each in exposures]
    overruled = sbart_jax.run(false, systemic_rv=SYSTEMIC)
    assert warnings_of(overruled) == ["ccf_refuted"]
    (template,) = overruled.templates.values()
    assert template.rough_rv == pytest.approx(SYSTEMIC, abs=50)
    rough = sbart_jax.run(exposures, systemic_rv=SYSTEMIC + 4e3)
    assert (warnings_of(rough), set(rough.table["flags"])) == ([], {""})
    np.testing.assert_allclose(centred(column(overruled)), centred(column(rough)), atol=0.1)


def test_the_series_refutes_ccfs_that_scatter(exposures):
    noise = 1e3 * np.array([-14, 3, 12, -6, 21, -25])
    lost = sbart_jax.run([replace(e, ccf_rv=rv) for e, rv in zip(exposures, noise, strict=True)])
    assert warnings_of(lost) == ["ccf_refuted"]
    assert all("relative" in flags for flags in lost.table["flags"])


@pytest.mark.parametrize("before", [0, 3])
def test_a_template_that_knew_one_hpf_era_serves_both(exposures, tmp_path, before):
    dates = 2459731.5 + 30 * (np.arange(len(exposures)) - before + 0.5)
    old = [replace(e, instrument="HPF", bjd=bjd) for e, bjd in zip(exposures, dates, strict=True)]
    first = sbart_jax.run(old, out=tmp_path)
    new = old[:before] + [replace(each, instrument="HPF22") for each in old[before:]]
    again = sbart_jax.run(new, template=tmp_path)
    assert list(again.table["instrument"]) == [each.instrument for each in new]
    np.testing.assert_allclose(column(again), column(first), rtol=0, atol=0.01)
    assert warnings_of(again) == ["template_of_other_era"] * bool(before)


@pytest.mark.parametrize("longitude", [-17.9, -111.6, np.nan])
def test_the_suns_night_is_a_day(longitude):
    noon = 2459156.0 - np.nan_to_num(longitude) / 360
    dates = noon + np.add.outer(np.arange(3), np.array([-4, -1, 1, 4]) / 24).ravel()
    found = nights([Metadata(bjd=bjd, star="solar_spectrum", longitude=longitude) for bjd in dates])
    assert found.tolist() == np.repeat(2459156 + np.arange(3), 4).tolist()
