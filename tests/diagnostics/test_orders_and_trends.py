"""On simulated diagnostic inputs, so that many series can be tried."""

from pathlib import Path

import numpy as np
import pytest
from diagnostics.made_up import Star, flagged, run
from helpers import told
from scipy import stats

from sbart_jax.diagnostics import orders, trends
from sbart_jax.diagnostics.inputs import DiagnosticInputs
from sbart_jax.diagnostics.residuals import Residuals
from sbart_jax.diagnostics.screening import excluded_exposures
from sbart_jax.spectra.exposure import Metadata
from sbart_jax.support.flags import FLAGS


def inputs_of(days, rv=0.0, ccf=np.nan, berv=None, snr=np.nan, airmass=np.nan, **fields):
    count = len(days)
    berv = 25e3 * np.sin(days / 58.1) if berv is None else berv
    metas = [
        Metadata(bjd=2459000 + day, berv=b, ccf_rv=c, snr=s, airmass=a)
        for day, b, c, s, a in np.broadcast(days, berv, ccf, snr, airmass)
    ]
    known = {
        "era": "X", "metas": metas, "rv": rv + np.zeros(count), "rv_err": np.ones(count),
        "night": np.floor(days), "water": np.full(count, np.nan), "secular": np.zeros(count),
        "share": np.zeros(count), "residuals": Residuals(*np.zeros((3, count, 1))),
    }  # fmt: skip
    return DiagnosticInputs(**dict.fromkeys(DiagnosticInputs._fields) | known | fields)


def flags(findings):
    """The days of the exposures that get each flag."""
    return {f.kind: [e.bjd - 2459000 for e in f.exposures] for f in findings if f.flagged}


def judge_orders(random, count, added=0.0, brightness=1.0, days=None):
    error = random.uniform(3, 12, 70) / np.sqrt(brightness + np.zeros(count))[:, None]
    rv = added + error * random.normal(size=(count, 70))
    rv[:, 11] = np.nan
    days = np.arange(count) if days is None else days
    rv_err = (error**-2).sum(axis=1) ** -0.5
    found = inputs_of(days, order_rv=rv, order_information=error**-2, rv_err=rv_err)
    return orders.on_orders(found)


@pytest.mark.parametrize("count", [1, 3, 5, 40])
def test_noise_raises_no_flag_on_orders(count):
    random = np.random.default_rng(count)
    assert not any(flags(judge_orders(random, count)) for _ in range(200 // count))


def test_what_all_exposures_share_raises_no_flag():
    random = np.random.default_rng(0)
    offsets, slopes = 20 * random.normal(size=70), 8 * random.normal(size=(30, 1))
    wild = 60 * random.normal(size=(30, 70)) * (np.arange(70) == 60)
    (finding,) = judge_orders(random, 30, offsets + wild + slopes * np.linspace(-1, 1, 70))
    assert not finding.flagged
    assert "rv_err is probably too small" in finding.summary


@pytest.mark.parametrize(
    ("chosen", "by", "words"),
    [
        (slice(0, 35), 20, " lie +2"),
        (slice(60, 70), -40, "orders 60 to 69 lie -"),
        (slice(30, 31), 400, "order 30 lies +"),
        (slice(0, 70, 2), 25, "the orders scatter"),
    ],
)
def test_shifted_orders_are_named(chosen, by, words):
    added = np.zeros((8, 70))
    added[5, chosen] = by
    (finding,) = judge_orders(np.random.default_rng(0), 8, added)
    assert flags([finding]) == {"orders_disagree": [5]}
    assert words in finding.exposures[0].detail


def chip_offsets(count, exposures, chosen, by):
    added = np.zeros((count, 70))
    added[exposures, chosen] = by
    return added


@pytest.mark.parametrize(
    ("chosen", "names"),
    [
        (slice(0, 25), "orders 0 to 24 "),
        (slice(45, 70), "orders 45 to 69 "),
        (slice(20, 40), "orders 20 to 39 "),
        (slice(0, 50), "orders 0 to 49 "),
    ],
)
def test_a_detector_that_is_off_in_half_of_the_series_is_named(chosen, names):
    added = chip_offsets(20, slice(10, 20), chosen, 15)
    (finding,) = judge_orders(np.random.default_rng(0), 20, added)
    (days,) = flags([finding]).values()
    assert finding.kind == "order_group_offset"
    # With two equal halves, the data cannot say which is the wrong one.
    assert days in (list(range(10)), list(range(10, 20)))
    assert names in finding.summary
    weight = np.random.default_rng(0).uniform(3, 12, 70) ** -2 * (np.arange(70) != 11)
    assert finding.size == pytest.approx(np.average(added[-1], weights=weight), rel=0.1)


def test_the_smaller_set_of_exposures_is_the_one_flagged():
    added = chip_offsets(20, slice(0, 8), slice(45, 70), 14)
    found = flags(judge_orders(np.random.default_rng(1), 20, added))
    assert found["order_group_offset"] == list(range(8))


def test_a_wandering_group_is_found_beside_a_varying_chromatic_slope():
    random = np.random.default_rng(0)
    wandering = chip_offsets(30, slice(None), slice(45, 70), 20 * random.normal(size=(30, 1)))
    slopes = 25 * random.normal(size=(30, 1)) * np.linspace(-1, 1, 70)
    for added in (wandering, wandering + slopes):
        (finding,) = [f for f in judge_orders(random, 30, added) if f.kind == "order_group_offset"]
        assert "orders 45 to 69 " in finding.summary


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("amplitude", [3, 10, 100])
def test_activity_that_changes_smoothly_with_wavelength_is_no_group(power, amplitude):
    random, law = np.random.default_rng(power), np.linspace(380, 690, 70) ** -float(power)
    added = amplitude * random.normal(size=(40, 1)) * law / law.std()
    assert "order_group_offset" not in flags(judge_orders(random, 40, added))


def test_a_good_exposure_among_faint_ones_is_no_outlier():
    random, brightness = np.random.default_rng(0), np.where(np.arange(12) == 1, 50, 1)
    for _ in range(20):
        # What all exposures share is hidden in the faint ones' noise.
        assert not judge_orders(random, 12, 3 * random.normal(size=70), brightness)
    step = np.outer(np.arange(12) == 1, 20 * (np.arange(70) < 35))
    assert flags(judge_orders(random, 12, step, brightness)) == {"orders_disagree": [1]}


def test_a_bright_exposure_may_fit_worse_by_as_much_as_it_is_brighter():
    information, every = np.outer([1, 100, 1, 1, 1], np.ones(2)), np.ones((5, 2), bool)
    found = inputs_of(
        np.arange(5), order_rv=0 * information, order_information=information, used=every,
        common=every[0], reduced_chi2=np.array([1.2, 21, 1.2, 21, 1.2]),
    )  # fmt: skip
    assert flags(orders.judge(found)) == {"poor_fit": [3]}


@pytest.mark.parametrize(
    ("night", "stepped", "words"),
    [
        ([4, 5, 6], [4, 5, 6], "the likely cause is the wavelength solution"),
        ([4, 5, 6], [5], "the cause lies in the exposure itself"),
        ([5], [5], "No other exposure of the same night shows"),
    ],
)
def test_the_wavelength_solution_is_blamed_only_if_the_whole_night_shows_it(night, stepped, words):
    days, added = np.arange(16.0), np.zeros((16, 70))
    days[night], added[stepped, :35] = 5 + 0.1 * np.arange(len(night)), 25
    (finding,) = judge_orders(np.random.default_rng(0), 16, added, days=days)
    assert len(finding.exposures) == len(stepped)
    assert words in finding.explanation


@pytest.mark.parametrize(("named", "leave"), [([1, 7], [1]), ([0, 1, 2], []), ([7], [])])
def test_flagged_members_leave_the_template_unless_they_are_half_of_it(named, leave):
    found = inputs_of(np.arange(8), in_template=np.arange(8) < 6)
    findings = found.flag("poor_fit", np.isin(np.arange(8), named))
    assert np.flatnonzero(excluded_exposures(found, findings)).tolist() == leave


def test_a_bad_wavelength_solution_is_flagged_in_a_run():
    star, step = Star(), 30.0 * (np.arange(6)[:, None] < 3)
    result = run(lambda w, i: star(w, step * (i == 4)))
    assert flagged(result) == {"orders_disagree": [4]}
    assert told(result, "4.fits (orders 0 to 2 lie +")


@pytest.mark.parametrize("freedom", [1, 3, 10, 300])
def test_the_chance_of_a_correlation_is_students(freedom):
    for t in (0.5, 2.0, 4.0):
        chance = trends.false_alarm(t / np.hypot(t, freedom**0.5), freedom)
        assert chance == pytest.approx(2 * stats.t.sf(t, freedom), rel=1e-2)


def test_planets_and_wide_orbits_seldom_pass_for_the_earth():
    random, raised = np.random.default_rng(0), 0
    for _ in range(300):
        days = np.sort(random.uniform(0, random.choice([60, 200, 1500]), 15))
        rv = 20 * np.sin(days / random.uniform(0.5, 8)) + random.normal(0, 0.3) * days
        snr, water, airmass = random.uniform([10, 1, 1], [100, 9, 2], (15, 3)).T
        rv += 50 / snr * random.normal(size=15)
        found = inputs_of(days, rv, water=water, snr=snr, airmass=airmass, rv_err=50 / snr)
        raised += bool(flags(trends.judge(found)))
    assert raised <= 6


def test_trends_with_berv_and_water_are_flagged_unless_the_ccf_shares_them():
    random = np.random.default_rng(1)
    days, water = np.sort(random.uniform(0, 700, 14)), random.uniform(1, 9, 14)
    annual, noise = 6 * np.sin(days / 58.1), random.normal(size=14)
    assert [*flags(trends.judge(inputs_of(days, annual + noise, ccf=noise)))] == ["follows_berv"]
    assert [*flags(trends.judge(inputs_of(days, 2 * water + noise, water=water)))] == [
        "follows_water"
    ]
    (shared,) = trends.judge(inputs_of(days, annual + noise, ccf=annual))
    assert not shared.flagged
    assert "CCF RVs show the same trend" in shared.summary


@pytest.mark.parametrize("cause", ["berv", "water", "snr", "airmass"])
def test_the_cause_that_fits_best_is_named_though_the_others_go_with_it(cause):
    random = np.random.default_rng(2)
    days = np.sort(random.uniform(0, 900, 30))
    together = random.uniform(0, 1, 30) + random.uniform(0, 0.4, (4, 30))
    x = dict(zip(["berv", "water", "snr", "airmass"], together, strict=True))
    rv = 30 * x[cause] + random.normal(size=30)
    found = inputs_of(
        days, rv, berv=1e3 * x["berv"], water=8 * x["water"], snr=20 / (0.2 + x["snr"]),
        airmass=1 + x["airmass"],
    )  # fmt: skip
    (finding,) = trends.judge(found)
    assert (finding.kind, finding.flagged) == (f"follows_{cause}", True)
    assert finding.size == pytest.approx(30 * x[cause].std(), rel=0.1)


def test_two_causes_are_fitted_together_and_each_gets_its_own_gain():
    random = np.random.default_rng(0)
    days = np.sort(random.uniform(0, 900, 12))
    water, airmass = random.uniform([1, 1], [9, 2], (12, 2)).T
    rv = 3 * water + 24 * airmass + random.normal(size=12)
    found = {f.kind: f for f in trends.judge(inputs_of(days, rv, water=water, airmass=airmass))}
    assert set(found) == {"follows_water", "follows_airmass"}
    assert "after allowing for the airmass" in found["follows_water"].summary
    without_water = rv - np.polyval(np.polyfit(airmass, rv, 1), airmass)
    assert found["follows_water"].size == pytest.approx(without_water.std(ddof=2), rel=0.15)


def test_the_true_cause_is_always_among_those_that_the_data_cannot_tell_apart():
    random, both = np.random.default_rng(0), 0
    for _ in range(40):
        days, cloud = np.sort(random.uniform(0, 900, 12)), random.uniform(0, 1, 12)
        water = 2 + 8 * cloud + 0.4 * random.normal(size=12)
        rv = 80 * cloud + 5 * random.normal(size=12)
        findings = trends.judge(inputs_of(days, rv, snr=20 / (0.2 + cloud), water=water))
        assert "follows_snr" in flags(findings)
        if "follows_water" in flags(findings):
            both += 1
            assert all("cannot tell this from a trend with" in f.summary for f in findings)
    assert both > 20


def many_nights(random, nights=25, each=8):
    """Return dates, and the faintness that belongs to each night and to each exposure."""
    days = np.add.outer(9.0 * np.arange(nights), 0.5 + 0.01 * np.arange(each)).ravel()
    nightly = random.uniform(0.6, 2, nights).repeat(each)
    return days, nightly, 0.15 * random.normal(size=nights * each)


def test_a_slope_between_neighbours_does_not_flag_a_series_that_it_would_harm():
    random = np.random.default_rng(0)
    days, nightly, own = many_nights(random)
    rv = 4.4 * own + 0.2 * random.normal(size=200) + random.normal(size=25).repeat(8)
    found = inputs_of(days, rv, snr=300 / (nightly + own), rv_err=np.full(200, 0.2))
    (finding,) = trends.judge(found)
    assert (finding.kind, finding.severity, finding.flagged) == ("snr_within_nights", "note", False)
    assert finding.size == pytest.approx(4.4 * 0.15, rel=0.2)


def test_neighbours_tell_the_snr_from_the_water_that_goes_with_it():
    random = np.random.default_rng(0)
    days, nightly, own = many_nights(random)
    rv = 25 * (nightly + own) + random.normal(size=200) + 4 * random.normal(size=25).repeat(8)
    (finding,) = trends.judge(inputs_of(days, rv, snr=40 / (nightly + own), water=4 * nightly))
    assert (finding.kind, finding.flagged) == ("follows_snr", True)
    assert finding.size == pytest.approx(25 * (nightly + own).std(), rel=0.1)


def test_a_large_planet_does_not_hide_a_trend_with_the_snr():
    random = np.random.default_rng(0)
    for _ in range(10):
        days, nightly, own = many_nights(random)
        rv = 25 * (nightly + own) + random.normal(size=200) + 400 * np.sin(days / 2.3)
        (finding,) = trends.judge(inputs_of(days, rv, snr=40 / (nightly + own)))
        assert (finding.severity, "S/N" in finding.summary) == ("warning", True)


def test_conditions_that_are_constant_or_partly_missing_do_no_harm():
    random = np.random.default_rng(0)
    days, water = np.sort(random.uniform(0, 700, 20)), random.uniform(1, 9, 20)
    rv = 3 * water + random.normal(size=20)
    water[3], rv[7] = np.nan, np.nan
    found = inputs_of(days, rv, water=water, berv=0.0, airmass=1.1, snr=50)
    assert [*flags(trends.judge(found))] == ["follows_water"]
    assert not trends.judge(inputs_of(days, 5.0, water=water))


def test_the_snr_is_tested_within_a_night_and_a_transit_does_not_pass_for_it():
    random, days = np.random.default_rng(0), np.linspace(0.5, 0.8, 30)
    transit = 40 * np.sin(60 * (days - 0.65)) * (abs(days - 0.65) < np.pi / 60) - 300 * days
    for _ in range(20):
        snr = (40 + 200 * (days - 0.5)) * random.uniform(0.5, 1, 30)
        rv = transit + random.normal(size=30)
        assert not trends.judge(inputs_of(days, rv, snr=snr, airmass=3 - 2 * days))
    shifted = rv - 800 / snr
    assert [*flags(trends.judge(inputs_of(days, shifted, ccf=shifted, snr=snr)))] == ["follows_snr"]


def test_one_faint_outlier_makes_no_trend():
    days, faint = 30.0 * np.arange(12), np.arange(12) == 4
    random = np.random.default_rng(0)
    snr = np.where(faint, 8, random.uniform(60, 100, 12))
    assert not trends.judge(inputs_of(days, 60 * faint + random.normal(size=12), snr=snr))


def test_a_night_that_follows_berv_is_flagged_but_not_a_binary_or_hot_jupiter():
    days = np.linspace(0.5, 0.8, 10)
    berv, noise = 5e3 - 2e3 * days, np.random.default_rng(0).normal(size=10)
    assert [*flags(trends.judge(inputs_of(days, 0.9 * berv + noise, berv=berv)))] == [
        "observatory_frame"
    ]
    assert not flags(trends.judge(inputs_of(days, berv + noise, ccf=berv, berv=berv)))
    assert not flags(trends.judge(inputs_of(days, 0.25 * berv + noise, berv=berv)))


def test_wavelengths_without_the_barycentric_correction_are_named():
    star, berv = Star(), 25e3 * np.sin(2 * np.pi * np.arange(10) / 10)
    result = run(lambda w, i: star(w, -berv[i]))
    assert flagged(result)["observatory_frame"] == list(range(10))
    assert told(result, "without the barycentric correction")


def test_a_fault_in_a_header_is_a_warning_with_a_remedy():
    star = Star()
    result = run(lambda w, _: star(w, 0), faults=[()] * 9 + [("adc_failure",)])
    assert flagged(result) == {"adc_failure": [9]}
    assert result.verdict[0] == "Verdict: 1 of 10 exposures has a warning."
    assert "Leave out this exposure" in result.verdict[1]


def test_every_flag_has_its_row_in_troubleshooting():
    page = (Path(__file__).resolve().parents[2] / "docs/how-to/troubleshooting.md").read_text()
    assert [flag for flag in FLAGS if f"`{flag}`" not in page] == []
