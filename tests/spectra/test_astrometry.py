"""Which correction is used, which are corrected, and mistakes in typed values."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import C, told

from sbart_jax import Exposure, InputError, Settings
from sbart_jax.pipeline.secular import secular_rate
from sbart_jax.spectra.astrometry.barycentric import CLOCK_RATE, Motion, correction
from sbart_jax.spectra.astrometry.position import Astrometry

SITE = {"longitude": -70.7345, "latitude": -29.2584, "elevation": 2400.0}
STAR = {"ra": 269.45208, "dec": 4.69339, "pm_ra": -801.6, "pm_dec": 10362.4, "parallax": 547.0}
DATES = 2457100.85 + 30.99 * np.arange(5)
TRUE = correction(DATES, np.tile([*SITE.values()], (5, 1)), Motion(**STAR))
GRID = np.linspace(5000, 5001, 32)


def arrays(**values):
    return [
        Exposure(
            wavelength=GRID, flux=GRID, error=GRID,
            **{name: v[index] if isinstance(v, np.ndarray) else v for name, v in values.items()},
        )
        for index in range(len(DATES))
    ]  # fmt: skip


def values(catalog, name):
    return np.array([getattr(source.meta, name) for source in catalog.sources])


def named(catalog):
    """The exposures of each finding, by the number that their files begin with."""
    return {
        (f.kind, f.severity): [int(Path(each.file).name[0]) for each in f.exposures]
        for f in catalog.findings
    }


def rate(catalog):
    return secular_rate([source.meta for source in catalog.sources], Settings())[0]


@pytest.fixture
def series(barnard, with_cards, tmp_path):
    """Five exposures of Barnard's star, with changes to the cards of some."""

    def write(name, changes=None):
        (tmp_path / name).mkdir()
        for kind in ("e2ds", "ccf"):
            for index, data in enumerate(barnard[kind][::2]):
                cards = (changes or {}).get(index, {})
                cards = {k: v for k, v in cards.items() if kind == "ccf" or "CCF" not in k}
                (tmp_path / name / f"{index}_{kind}.fits").write_bytes(with_cards(data, cards))
        return tmp_path / name

    return write


def test_real_headers_are_reproduced_and_bjd_keeps_its_meaning(series, catalog_of):
    folder = series("good")
    computed, kept = catalog_of(folder), catalog_of(folder, berv="header")
    assert [c.astrometry["HARPS03"].berv for c in (computed, kept)] == ["computed", "header"]
    assert computed.findings == kept.findings == []
    assert 0 < np.abs(values(computed, "berv") - values(kept, "berv")).max() < 0.4
    np.testing.assert_array_equal(values(computed, "bjd"), values(kept, "bjd"))
    # 33 leap seconds in 2007, and TT - TAI.
    lead = 86400 * (values(kept, "bjd_tdb") - values(kept, "bjd"))
    np.testing.assert_allclose(lead, 33 + 32.184, atol=0.01)
    saved = json.loads(json.dumps(computed.astrometry["HARPS03"]._asdict()))
    assert Astrometry(**saved) == computed.astrometry["HARPS03"]


def test_wrong_headers_are_corrected_and_named(series, barnard, header_of, catalog_of):
    def slipped(index, by):
        header = header_of(barnard["ccf"][2 * index])
        by = -header["ESO DRS BERV"] if by is None else by
        return {key: header[key] + by for key in ("ESO DRS BERV", "ESO DRS CCF RV")}

    changes = {
        0: slipped(0, 0.004) | {"ESO TEL TARG DELTA": 44336.2},
        2: slipped(2, None),
        3: {"ESO INS MODE": "HARPS+NIRPS", "MJD-OBS": 54000.0},
    }
    good, bad = catalog_of(series("good")), catalog_of(series("bad", changes))
    assert list(bad.astrometry) == ["HARPS03"]
    assert named(bad) == {("berv_mended", "warning"): [2, 0], ("midpoint_refuted", "note"): [3]}
    assert named(catalog_of(series("kept", changes), berv="header")) == {
        ("berv_kept", "warning"): [2, 0]
    }
    for index, (corrected, right) in enumerate(zip(bad.sources, good.sources, strict=True)):
        within = 0.4 if index == 3 else 1e-3  # Its time comes from the BJD.
        assert corrected.meta.ccf_rv == pytest.approx(right.meta.ccf_rv, abs=within)
        np.testing.assert_allclose(
            corrected.load().wavelength, right.load().wavelength, rtol=within / C
        )


def test_the_users_position_overrides_headers_that_are_all_wrong(series, catalog_of):
    folder = series("bad", {index: {"ESO TEL TARG DELTA": 44336.2} for index in range(5)})
    unsure, right = catalog_of(folder), values(catalog_of(series("good")), "berv")
    assert unsure.astrometry["HARPS03"].berv == "header"
    assert named(unsure) == {("berv_disputed", "warning"): []}
    at_2016 = {"ra": 269.448527, "dec": 4.739286, "epoch": 2016}
    for position in ({"ra": "17:57:48.5", "dec": "+04 41 36.2"}, at_2016):
        np.testing.assert_allclose(values(catalog_of(folder, **position), "berv"), right, atol=0.02)
    assert told(catalog_of(folder, ra=269.45, dec=4.8), "Check --ra, --dec")
    with pytest.raises(InputError, match="below the horizon"):
        catalog_of(folder, ra=17.96, dec=4.69)


def test_a_position_of_2016_without_its_epoch_names_the_epoch(series, catalog_of):
    folder = series("good")
    gaia = {"ra": 269.44850252, "dec": 4.73942005, "pm_ra": -801.551, "pm_dec": 10362.394}
    slipped = catalog_of(folder, **gaia)
    assert list(named(slipped)) == [("wrong_epoch", "warning"), ("berv_disputed", "warning")]
    assert "epoch 2016," in slipped.findings[0].summary
    assert catalog_of(folder, epoch=2016, **gaia).findings == []


def test_headers_without_a_berv_still_check_a_users_position(catalog_of):
    observed = arrays(frame="observatory", jd_utc=DATES, **SITE, **STAR)
    found = {
        "position_disputed": {"ra": STAR["ra"] + 0.02, "dec": STAR["dec"]},
        "wrong_epoch": {"ra": STAR["ra"], "dec": STAR["dec"], "epoch": 2016},
    }
    for kind, position in found.items():
        catalog = catalog_of(observed, **position)
        assert named(catalog) == {(kind, "warning"): []}
        moved = np.abs(values(catalog, "berv") - TRUE.berv).max()
        assert 0.1 < moved / catalog.findings[0].size < 1.02


def test_the_meters_midpoint_is_a_fraction_of_its_own_run(series, catalog_of):
    """DRS 3.5 knew that, so its BJD is the reference. A fraction of EXPTIME is 10 s off."""
    catalog = catalog_of(series("good"), berv="header")
    sites = np.tile([*SITE.values()], (5, 1))
    ours = correction(values(catalog, "jd_utc"), sites, catalog.astrometry["HARPS03"].motion())
    np.testing.assert_allclose(86400 * (ours.bjd_tdb - values(catalog, "bjd_tdb")), 0, atol=1.2)


def test_bjd_and_berv_overrule_a_wild_exposure_meter(series, catalog_of):
    changes = {1: {"ESO INS DET1 TMMEAN": 0.02}, 3: {"ESO INS DET1 TMMEAN": 0.97}}
    good, wild = catalog_of(series("good")), catalog_of(series("wild", changes))
    assert named(wild) == {("midpoint_refuted", "note"): [1, 3]}
    assert wild.findings[0].size > 10
    np.testing.assert_allclose(values(wild, "berv"), values(good, "berv"), atol=0.03)


@pytest.mark.parametrize(("fraction", "followed"), [(0.3, True), (0.05, False)])
def test_a_bjd_at_the_plain_middle_leaves_the_midpoint_in_doubt(catalog_of, fraction, followed):
    fractions = np.array([0.5, 0.49, fraction, 0.5, 0.51])
    metered = DATES + (fractions - 0.5) * 900 / 86400
    catalog = catalog_of(
        arrays(
            bjd=TRUE.bjd_tdb, bjd_tdb=TRUE.bjd_tdb, berv=TRUE.berv, jd_utc=metered, **SITE, **STAR,
            meter_fraction=fractions, exposure_time=900.0, file=np.array([*"01234"]),
        )
    )  # fmt: skip
    assert named(catalog) == {("midpoint_in_doubt", "warning"): [2]}
    moments = np.where(followed | (fractions != fraction), metered, DATES)
    expected = correction(moments, np.tile([*SITE.values()], (5, 1)), Motion(**STAR)).berv
    np.testing.assert_allclose(values(catalog, "berv"), expected, atol=1e-3)


def test_midpoint_and_berv_overrule_a_wrong_bjd(series, barnard, header_of, catalog_of):
    late = {"ESO DRS BJD": header_of(barnard["e2ds"][2])["ESO DRS BJD"] + 300 / 86400}
    good, bad = catalog_of(series("good")), catalog_of(series("bad", {1: late}))
    assert named(bad) == {("bjd_refuted", "warning"): [1]}
    np.testing.assert_allclose(values(bad, "berv"), values(good, "berv"), atol=0.4)


def test_slips_of_unit_are_refused_or_named(series, catalog_of):
    folder = series("good")
    with pytest.raises(InputError, match=r"transverse speed .* likely in arcsec: in mas it is 547"):
        catalog_of(folder, parallax=0.547)
    assert told(catalog_of(folder, pm_ra=-0.8, pm_dec=10.3), "--pm-dec 10.3 is a thousandth")
    assert rate(catalog_of(folder, parallax=546.976)) == pytest.approx(4.51, abs=0.01)
    typed = catalog_of(series("bad", {0: {"ESO TEL TARG PARALLAX": 0.000547}}))
    assert (rate(typed), told(typed, "parallax is not used")) == (0, True)


def test_a_templates_astrometry_is_inherited(series, catalog_of):
    folder = series("good")
    first = catalog_of(folder, parallax=546.976)
    for options in ({}, {"parallax": 500.0, "berv": "header"}):
        later = catalog_of(folder, first.astrometry, **options)
        np.testing.assert_array_equal(values(later, "berv"), values(first, "berv"))
        assert (later.astrometry, rate(later)) == (first.astrometry, rate(first))
        assert told(later, "--parallax 500.0 (the template has 546.976) and --berv header") == bool(
            options
        )
    old = catalog_of(folder, {"HARPS03": Astrometry(berv="header")}, parallax=546.976)
    kept = catalog_of(folder, berv="header")
    np.testing.assert_array_equal(values(old, "berv"), values(kept, "berv"))
    assert (rate(old), old.findings) == (rate(first), [])


def test_simulated_spectra_get_no_message_about_their_berv(clean_folder, exposures, catalog_of):
    for inputs in (clean_folder, exposures):
        catalog = catalog_of(inputs)
        assert not [each for each in catalog.findings if "berv" in each.kind]
        np.testing.assert_array_equal(values(catalog, "berv"), [each.berv for each in exposures])


def test_arrays_without_a_position_keep_their_own(catalog_of):
    catalog = catalog_of(arrays(bjd=DATES, berv=5.0))
    assert named(catalog) == {("berv_unchecked", "note"): []}
    np.testing.assert_array_equal(values(catalog, "berv"), 5)
    with pytest.raises(InputError, match="Give --ra and --dec"):
        catalog_of(arrays(bjd=DATES), berv="computed")


def test_arrays_in_the_observatorys_frame_are_corrected(catalog_of):
    observed = arrays(frame="observatory", jd_utc=DATES, **SITE)
    for catalog in (
        catalog_of(observed, **STAR),
        catalog_of([replace(e, **STAR) for e in observed]),
    ):
        np.testing.assert_allclose(values(catalog, "bjd"), TRUE.bjd_tdb, rtol=0, atol=1e-9)
        loaded = catalog.sources[3].load()
        assert loaded.berv == pytest.approx(TRUE.berv[3], abs=1e-6)
        np.testing.assert_allclose(loaded.wavelength[0], GRID * (1 + TRUE.berv[3] / C), rtol=1e-14)
    assert all("Give --ra and --dec" in reason for _, reason in catalog_of(observed).rejected)
    assert catalog_of(observed).sources == []


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "frame='observatory'"),
        ({"frame": "topocentric"}, "barycentric or observatory"),
        ({"frame": "observatory", "jd_utc": 57100.3, **SITE}, "full Julian date"),
        ({"frame": "observatory", "jd_utc": DATES}, "needs a longitude"),
        ({"frame": "observatory", "jd_utc": DATES, "berv": 3.0, **SITE}, "carry no berv"),
        ({"bjd": DATES, "blaze": [1.0, 2.0]}, "must share one shape"),
    ],
)
def test_incomplete_arrays_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        arrays(**given)


@pytest.mark.parametrize("choice", ["auto", "header"])
def test_a_correction_that_removes_secular_acceleration_does_not_do_so_twice(catalog_of, choice):
    secular = 4.535 * (2000 + (DATES - 2451545) / 365.25 - 1991.25)
    theirs = TRUE.berv + CLOCK_RATE * C - secular
    given = arrays(bjd=TRUE.bjd_tdb, jd_utc=DATES, berv=theirs, **SITE, **STAR)
    catalog = catalog_of(given, berv=choice)
    assert np.ptp(values(catalog, "berv") - TRUE.berv) < 0.01
    assert not told(catalog, "is off")


def test_a_format_that_is_known_to_remove_it_needs_no_proof(catalog_of):
    secular = 4.5386 * (DATES - 2451545) / 365.25
    theirs = {"bjd": TRUE.bjd_tdb, "berv": TRUE.berv - secular, "berv_removes_secular": True}
    unchecked = catalog_of(arrays(**theirs, **STAR))
    np.testing.assert_allclose(values(unchecked, "berv"), TRUE.berv, atol=0.02)
    no_parallax = catalog_of(arrays(**theirs, jd_utc=DATES, **SITE, **STAR | {"parallax": np.nan}))
    np.testing.assert_array_equal(values(no_parallax, "berv"), theirs["berv"])
