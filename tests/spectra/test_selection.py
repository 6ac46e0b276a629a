import numpy as np
import pytest
from helpers import assert_recovered, column, edit, reasons, simulation, spectra_in, told

import sbart_jax
from sbart_jax import InputError
from sbart_jax.spectra.astrometry.stars import group_by_star
from sbart_jax.spectra.exposure import Metadata


def test_by_date_snr_airmass_name_and_keyword(folder, clean):
    paths, table = spectra_in(folder), clean.table
    edit(paths[0], {"ESO OBS PROG ID": "072.C-0488"})
    day = paths[3].name.split(".")[2][:10]
    lowest_snr, highest_airmass = table["snr"].min(), table["airmass"].max()
    cases = {
        f"date<={day}": np.arange(6) <= 3,
        f"snr > {lowest_snr}": table["snr"] > lowest_snr,
        f"airmass<{highest_airmass}": table["airmass"] < highest_airmass,
        f"file!=*{day}*": np.arange(6) != 3,
        "ESO OBS PROG ID!=072.*": np.arange(6) != 0,
    }
    for condition, kept in cases.items():
        result = sbart_jax.run(folder, select=condition)
        assert list(result.table["bjd"]) == list(table["bjd"][kept])
        assert [condition in reason for reason in reasons(result).values()] == [True] * sum(~kept)


def test_template_and_velocities_are_selected_apart(clean_folder, clean):
    bjd = column(clean, "bjd")
    result = sbart_jax.run(clean_folder, select=f"bjd>{bjd[1]}", template_select=f"bjd<{bjd[4]}")
    assert list(result.table["in_template"]) == [1, 1, 0, 0]
    assert result.templates["HARPS15"].n_exposures == 4


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("snr", "cannot read the condition"),
        ("airmas<2", "did you mean airmass"),
        ("snr>high", "not a number"),
        ("date>1/2/2020", "Write it like 2020-05-31"),
        ("snr>1e4", "no usable"),
    ],
)
def test_wrong_conditions(clean_folder, condition, words):
    with pytest.raises(InputError, match=words):
        sbart_jax.run(clean_folder, select=condition)


def test_each_era_has_its_own_template(tmp_path):
    simulated = simulation(epochs=12, start=2456990)
    simulated.write(tmp_path)
    result = sbart_jax.run(tmp_path)
    assert list(result.table["instrument"]) == ["HARPS03"] * 6 + ["HARPS15"] * 6
    assert [template.n_exposures for template in result.templates.values()] == [6, 6]
    assert_recovered(result, simulated)


@pytest.mark.parametrize("count", [1, 2])
def test_a_tiny_era_gets_no_number(clean_folder, count):
    day = spectra_in(clean_folder)[-count].name.split(".")[2][:10]
    result = sbart_jax.run(clean_folder, era_dates=[day])
    tiny = result.table[-count:]
    assert set(tiny["instrument"]) == {"HARPS15_" + day.replace("-", "")}
    assert np.isnan([tiny["rv"], tiny["rv_err"]]).all()
    assert set(tiny["flags"]) == {"template_too_small"}
    assert np.isfinite(column(result)[:-count]).all()
    assert told(result, "fewer than the 5")


def test_stars_are_grouped_by_name_position_and_proper_motion():
    barnard = {"ra": 269.452, "dec": 4.693, "pm_ra": -800, "pm_dec": 10_360}
    seen = [
        {"star": "Gl699", **barnard},
        {"star": "GJ 699"},
        {"star": "Barnard", **barnard, "dec": 4.693 + 16 * 10.36 / 3600, "ra": 269.4485},
        {"star": "", **barnard},
        {"star": "HD128620", "ra": 219.902, "dec": -60.834},
        {"star": "HD128621", "ra": 219.901, "dec": -60.835},
        {"star": "target", "ra": 10, "dec": 0},
        {"star": "target", "ra": 80, "dec": 0},
    ]
    stars = group_by_star([Metadata(bjd=2459000.0, **each) for each in seen])
    assert sorted(sorted(star.members) for star in stars) == [[0, 1, 2, 3], [4], [5], [6], [7]]
