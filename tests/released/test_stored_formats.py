"""What earlier releases wrote still opens whole. The files in tests/stored are never rewritten."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same, column

import sbart_jax

V1, V2, V3, V4 = (Path(__file__).resolve().parents[1] / "stored" / f"v{k}" for k in (1, 2, 3, 4))


def stored_exposures(folder=V1):
    with np.load(folder / "spectra.npz") as arrays:
        return [
            sbart_jax.Exposure(**{name: arrays[name][index] for name in arrays})
            for index in range(len(arrays["bjd"]))
        ]


@pytest.mark.parametrize("kind", ["smooth", "mean"])
def test_a_version_1_result_opens_whole_and_saves_again(kind, tmp_path):
    sbart_jax.load(V1 / kind).save(tmp_path)
    for result in map(sbart_jax.load, (V1 / kind, tmp_path)):
        for name, table in {"rvs": result.table, "orders": result.orders}.items():
            with (V1 / kind / f"{name}.csv").open() as file:
                rows = list(csv.DictReader(file))
            assert set(rows[0]) <= set(table.colnames)
            np.testing.assert_array_equal(table["rv"], [float(row["rv"]) for row in rows])
        assert list(result.rejected["reason"]) == ["not selected: snr>50 (it is 10.0)"]
        assert result.record["settings"]["template"] == [kind]
        (template,) = result.templates.values()
        assert (template.kind, template.n_exposures) == (kind, 5)
        assert np.nanmedian(template.flux) > 0


def test_version_1_draws_open():
    result = sbart_jax.load(V1 / "smooth")
    draws = result.samples["posterior"]["rv"]
    np.testing.assert_allclose(draws.mean(("chain", "draw")), column(result), rtol=0, atol=1e-5)
    assert "diverging" in result.samples["sample_stats"]


@pytest.mark.parametrize("kind", ["smooth", "mean"])
def test_a_version_1_template_still_gives_its_velocities(kind):
    stored, (template,) = sbart_jax.load(V1 / kind), (V1 / kind).glob("template_*.fits")
    settings = {name: stored.record["settings"][name] for name in ("select", "outlier_sigma")}
    again = sbart_jax.run(stored_exposures(), template=template, **settings)
    # The smooth sample's velocities are means of few draws.
    assert_same(again, stored, within=0.3 * column(stored, "rv_err").min())


def test_a_version_2_result_opens_whole_and_saves_again(tmp_path):
    sbart_jax.load(V2 / "fitted").save(tmp_path)
    for result in map(sbart_jax.load, (V2 / "fitted", tmp_path)):
        tables = {"rvs": result.table, "orders": result.orders, "lines": result.lines}
        for name, table in tables.items():
            with (V2 / "fitted" / f"{name}.csv").open() as file:
                rows = list(csv.DictReader(file))
            assert set(rows[0]) <= set(table.colnames)
            np.testing.assert_array_equal(table["rv"], [float(row["rv"] or "nan") for row in rows])
        (template,) = result.templates.values()
        assert [member.fold for member in template.members] == [0, 1, 2, 0, 1, 2]
        assert template.recipe.noise_scale == pytest.approx(2, rel=0.1)
        source = stored_exposures(V2)[0]
        assert 0.6 < result.transmittance(0, source.wavelength).min() < 0.9


def test_a_version_2_template_still_gives_its_velocities():
    """With none of the settings that it was made with, and without the blaze."""
    again, stored = (
        sbart_jax.run(stored_exposures(V2), template=V2 / "fitted"),
        sbart_jax.load(V2 / "fitted"),
    )
    assert np.ptp(column(stored, "secular")) > 1
    # The stored run started each exposure from the seed, and this one from the template.
    assert_same(again, stored, within=0.02 * column(stored, "rv_err").min())
    for name in ("rv_err", "water"):
        np.testing.assert_allclose(column(again, name), column(stored, name), rtol=0, atol=0.01)


@pytest.mark.parametrize("folder", [V1 / "smooth", V2 / "fitted"])
def test_older_results_keep_their_notes_as_findings(folder):
    result, notices = (
        sbart_jax.load(folder),
        json.loads((folder / "run.json").read_text())["notices"],
    )
    assert result.notices == notices
    assert set(notices) <= set(result.findings["summary"])
    assert result.verdict[0].startswith("Verdict: ")


def test_a_version_3_result_opens_whole_and_saves_again(tmp_path):
    sbart_jax.load(V3 / "flagged").save(tmp_path)
    for path in (V3 / "flagged").glob("*.csv"):
        assert (tmp_path / path.name).read_text() == path.read_text()
    for result in map(sbart_jax.load, (V3 / "flagged", tmp_path)):
        assert result.verdict[0] == "Verdict: 1 of 5 exposures has a warning."
        files = dict(result.findings.iterrows("kind", "file"))
        assert (files["adc_failure"], files["left_out"]) == ("2.fits", "5.fits")
        assert "2.fits" in result.notices[2]
        assert result.shapes["shape_depth"][0] == 0.029401


@pytest.mark.parametrize("name", ["appended", "binary"])
def test_a_version_4_result_opens_whole_and_saves_again(name, tmp_path):
    """Its templates have format version 3."""
    result = sbart_jax.load(V4 / name)
    result.save(tmp_path)
    for table in result.tables:
        assert (tmp_path / f"{table}.csv").read_text() == (V4 / name / f"{table}.csv").read_text()
    again = sbart_jax.load(tmp_path)
    assert again.record["used"] == json.loads((V4 / name / "run.json").read_text())["used"]
    if name == "binary":
        assert np.corrcoef(column(again), column(again, "rv_2"))[0, 1] < -0.999
        assert np.nanstd(again.extra_templates["secondary"]["custom"].flux) > 0
    else:
        assert again.record["appended"][0]["exposures"] == 1
        assert len(again.templates["custom"].recipe.wavelength_corrections) == 6


def test_a_version_4_result_still_owns_its_files(tmp_path):
    out = shutil.copytree(V4 / "appended", tmp_path / "out")
    sbart_jax.load(V3 / "flagged").save(out, overwrite=True)
    assert {path.name for path in out.iterdir()} == {path.name for path in V3.glob("flagged/*")}


def test_a_version_3_template_still_gives_its_velocities():
    stored = sbart_jax.load(V4 / "appended")
    again = sbart_jax.run(stored_exposures(V2), template=V4 / "appended")
    assert_same(again, stored, within=0.02 * column(stored, "rv_err").min())


@pytest.mark.slow
def test_the_version_3_templates_of_a_binary_still_give_its_velocities():
    stored = sbart_jax.load(V4 / "binary").table[-1]  # This exposure was appended.
    (again,) = sbart_jax.run(stored_exposures(V4), template=V4 / "binary", binary=True).table
    for name in ("rv", "rv_2"):
        assert again[name] == pytest.approx(stored[name], abs=0.02 * stored[f"{name}_err"])
