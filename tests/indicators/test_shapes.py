from dataclasses import replace

import numpy as np
import pytest
from helpers import C, column, simulation

import sbart_jax
from sbart_jax.indicators.shape_correction import scatters
from sbart_jax.support.columns import SHAPES

QUIET = {"noise": False, "cosmic_rays": 0, "tellurics": False, "amplitude": 0}


def scores_of(result, end=""):
    return np.array([result.shapes[name + end] for name in SHAPES])


def test_a_true_shift_moves_no_score(exposures):
    shifts = np.array([0, 300, -40, 5, -200, 90])
    moved = [
        replace(e, wavelength=e.wavelength * (1 + shift / C), ccf_rv=e.ccf_rv + shift)
        for e, shift in zip(exposures, shifts, strict=True)
    ]
    # The telluric lines have moved too, which by default would be corrected as a drift.
    before = sbart_jax.run(exposures)
    after = sbart_jax.run(moved, wavelength_reference="instrument")
    assert np.ptp(column(after) - column(before) - shifts) < 1
    assert np.abs((scores_of(after) - scores_of(before)) / scores_of(before, "_err")).max() < 0.2


@pytest.mark.parametrize(
    ("name", "option", "truth", "unit"),
    [
        ("shape_depth", {"contrast_change": 0.005}, "contrast", 100),
        ("shape_width", {"width_change": 20}, "dlw", 1),
        ("shape_colour", {"chromatic_slope": 200}, "crx", 1),
    ],
)
def test_a_score_is_in_its_unit(name, option, truth, unit):
    simulated = simulation(**QUIET | option)
    result = sbart_jax.run(simulated.exposures())
    slope = np.polyfit(unit * simulated.truth()[truth], result.shapes[name], 1)[0]
    # Against the mean of the other five, a departure is larger by 6/5.
    assert slope == pytest.approx(6 / 5, rel=0.1)


@pytest.fixture(scope="module")
def spotted():
    simulated = simulation(epochs=40, vsini=5e3, snr=800, spots=0.01, amplitude=5, period=7.3)
    return simulated.truth(), sbart_jax.run(simulated.exposures())


def test_spots_are_removed_in_good_part(spotted):
    truth, result = spotted
    before, after = (column(result, name) - truth["rv"] for name in ("rv", "rv_corrected"))
    assert np.corrcoef(before, truth["spot_rv"])[0, 1] > 0.9
    # A spot near the middle of the disc is all but a shift, which no score can see.
    assert after.std() < 0.6 * before.std()


def test_the_errors_of_the_scores_hold(spotted):
    """Spots leave the detector's three alone."""
    pulls = (scores_of(spotted[1]) / scores_of(spotted[1], "_err"))[-3:]
    assert pulls.std(axis=1, ddof=1).mean() == pytest.approx(1, abs=0.2)


def test_the_result_keeps_and_shows_its_scores(spotted, tmp_path):
    spotted[1].save(tmp_path)
    result = sbart_jax.load(tmp_path)
    np.testing.assert_array_equal(scores_of(result), scores_of(spotted[1]))
    np.testing.assert_array_equal(result.shapes["bjd"], column(result, "bjd"))
    panel = sbart_jax.plots.line_shapes(result).axes[0]
    before, after = (bars[0].get_ydata() for bars in panel.containers)
    np.testing.assert_allclose(before - after, column(result) - column(result, "rv_corrected"))


@pytest.mark.slow
def test_alpha_centauri_b(shared):
    result = sbart_jax.run(shared / "data/alf_cen_b")
    slow, fast = scatters(*(column(result, name) for name in ("bjd", "night", "rv_corrected")))
    assert slow < 1.8
    assert fast < 0.9
