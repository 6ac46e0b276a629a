"""run.json and the report say what was used, which is not always what was asked."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL, column

import sbart_jax
from sbart_jax.results.methods import methods_paragraph, methods_section

STORED = Path(__file__).resolve().parents[1] / "stored"


def test_the_record_has_what_the_settings_left_open(clean, tmp_path):
    clean.save(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    used = record["used"]["HARPS15"]
    assert (record["settings"]["tellurics"], record["settings"]["berv"]) == ("auto", "auto")
    assert used["tellurics"] == ("fit" if "air" in clean.tables else "builtin")
    assert used["berv"] in ("header", "computed")
    assert used["astrometry"]["dec"] == pytest.approx(SMALL.exposures()[0].dec)
    assert used["absolute_rv"] == pytest.approx(SMALL.systemic_rv, abs=SMALL.amplitude)
    assert set(column(clean, "exposure_time")) == {600}
    assert clean.table["exposure_time"].unit == "s"


def test_the_paragraph_and_its_references_follow_the_run(exposures):
    unanchored = [
        replace(each, ccf_rv=np.nan, star="<b>", tellurics_removed=True) for each in exposures
    ]
    options = {"systemic_rv": SMALL.systemic_rv, "parallax": 500, "pm_ra": 1e4, "pm_dec": 0}
    result = sbart_jax.run(unanchored, tellurics="none", berv="header", **options)
    (used,) = result.record["used"].values()
    assert (used["absolute_rv_source"], used["astrometry"]["parallax"]) == ("systemic_rv", 500)
    assert used["absolute_rv"] == pytest.approx(SMALL.systemic_rv, abs=100)
    text, page = methods_paragraph(result), methods_section(result)
    for words in ("neither corrected nor masked", "relative", "4.6 m/s per year", "6 spectra"):
        assert words in text
    assert "already corrected for telluric" in text
    assert "663, A143" in page
    assert not any(words in page for words in ("Gordon", "Wright", "<b>"))


@pytest.mark.parametrize(("name", "words"), [("v1/mean", "masked"), ("v2/fitted", "HITRAN")])
def test_older_results_get_a_paragraph(name, words):
    assert words in methods_section(sbart_jax.load(STORED / name))
