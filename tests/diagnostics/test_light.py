import numpy as np
import pytest
from diagnostics.made_up import START, Star, flagged, run
from helpers import column, told

STAR = Star()
UNFITTED = {"second_light": False}


def with_copies(copies):
    def spectrum(wavelength, index):
        fraction, offset = copies.get(index, (0, 0))
        return STAR(wavelength, 0) + fraction * STAR(wavelength, offset)

    return spectrum


def test_each_second_spectrum_is_found_with_its_strength_and_velocity():
    copies = {1: (0.02, -3.5e3), 4: (0.005, 9e3), 8: (0.01, -60e3)}
    result = run(with_copies(copies), UNFITTED)
    assert flagged(result) == {"second_spectrum": [1, 4, 8]}
    fraction, offset = np.transpose(list(copies.values()))
    np.testing.assert_allclose(column(result, "second_fraction")[[1, 4, 8]], fraction, rtol=0.25)
    np.testing.assert_allclose(column(result, "second_offset")[[1, 4, 8]], offset, atol=600)
    assert np.isnan(np.delete(column(result, "second_fraction"), [1, 4, 8])).all()
    assert repr(result).startswith("Verdict: 3 of 10 exposures have a warning.\n  Warning [second_")


def test_a_faint_and_distant_one_is_noted_but_not_flagged():
    result = run(with_copies({4: (0.0025, 70e3)}))
    assert not flagged(result)
    assert np.flatnonzero(column(result, "second_fraction") > 0).tolist() == [4]
    assert told(result, "to affect the RV. No action is needed. File: 4.fits")


def test_a_copy_that_fades_during_a_visit_is_persistence():
    visits = START + np.add.outer(70 * np.arange(5), [0, 0.012]).ravel()
    copies = {2: (0.04, 66e3), 3: (0.011, 66e3), 6: (0.02, -50e3), 7: (0.02, -50e3)}
    findings = run(with_copies(copies), UNFITTED, bjd=visits).findings
    details = dict(findings[findings["kind"] == "second_spectrum"].iterrows("file", "detail"))
    fades = {file: "as it fades" in detail for file, detail in details.items()}
    assert fades == {"2.fits": True, "3.fits": True, "6.fits": False, "7.fits": False}


def test_airglow_is_no_neighbour():
    lines = Star(seed=7, sigma=1300, depth=0.3, spacing=60e3)

    def spectrum(wavelength, index):
        glow = 1 - lines(wavelength, 25e3 * np.sin(2 * np.pi * index / 10))
        return STAR(wavelength, 0) + {1: 0.15, 3: 0.35, 7: 0.2}.get(index, 0.05) * glow

    assert np.isnan(column(run(spectrum), "second_fraction")).all()


def test_the_clean_exposures_are_spared_when_they_are_the_fewer():
    result = run(with_copies(dict.fromkeys(range(7), (0.01, 12e3))), UNFITTED)
    assert flagged(result) == {"second_spectrum": list(range(7))}


def test_a_faint_companion_is_not_taken_for_moonlight():
    swing = 6e3 * np.cos(1.1 * np.arange(10))
    result = run(lambda w, i: STAR(w, swing[i]) + 0.03 * STAR(w, -swing[i] / 0.5))
    assert flagged(result) == {"double_lined": list(range(10))}
    assert told(result, "Run again with --binary")


def test_a_companion_that_stays_blended_is_found_in_the_series():
    swing = 900 * np.cos(1.1 * np.arange(10))
    result = run(lambda w, i: STAR(w, swing[i]) + 0.05 * STAR(w, -swing[i]))
    assert flagged(result) == {"second_spectrum": list(range(10))}
    assert told(result, "The lines change shape as the star moves")
    assert not flagged(run(lambda w, i: STAR(w, swing[i])))


def test_two_similar_stars_under_one_name_are_parted():
    twin = Star(depth=0.33)
    result = run(lambda w, i: twin(w, 700.0) if i in (2, 3, 7) else STAR(w, 0))
    assert flagged(result) == {"other_star": [2, 3, 7]}


def test_two_unlike_stars_under_one_name_reach_the_verdict():
    other = Star(seed=5)
    result = run(lambda w, i: (other if i in (2, 3, 7) else STAR)(w, 0))
    assert "two stars under one name" in " ".join(result.verdict)


@pytest.mark.parametrize("vsini", [3e3, 12e3])
def test_the_shadow_of_a_planet_or_spot_is_no_second_star(vsini):
    strips = np.linspace(-0.9, 0.9, 10)
    light = np.sqrt(1 - strips**2) / np.sqrt(1 - strips**2).sum()
    hidden = {2: -0.9, 3: -0.5, 4: 0.3, 5: 0.8}

    def spectrum(wavelength, index):
        disc = sum(share * STAR(wavelength, vsini * x) for x, share in zip(strips, light))  # noqa: B905
        return disc - 0.025 * (index in hidden) * STAR(wavelength, vsini * hidden.get(index, 0))

    result = run(spectrum, snr=500)
    assert np.ptp(column(result)) > 50
    assert not flagged(result)


def test_focus_and_veiling_are_no_second_star():
    result = run(lambda w, i: STAR(w, 0, blur=700 * (i == 3)) + 0.03 * (i == 6), snr=500)
    assert not flagged(result)
    assert result.verdict[0] == "Verdict: no fault found in 10 exposures."
