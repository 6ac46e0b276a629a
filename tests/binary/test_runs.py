"""`--binary` as users run it, on simulated and real double-lined binaries."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import C, column, simulation, told

import sbart_jax
from sbart_jax.binary.disentangle import Obstacle, find_binary
from sbart_jax.binary.segments import make_grid, resample, stack
from sbart_jax.cli import main
from sbart_jax.pipeline.inputs import read_inputs
from sbart_jax.simulate.observe import observe
from sbart_jax.spectra.pixels import Pixels, to_pixels

PAIR = simulation(epochs=10, amplitude=25e3, companion=0.3, mass_ratio=0.7)
QUICK = replace(PAIR, orders=2, tellurics=False)


def run(simulated, **options):
    return sbart_jax.run(simulated.exposures(), binary=True, tellurics="none", **options)


def kinds(result):
    return set(result.findings["kind"])


def pulls(result, simulated):
    """Return the (2, exposures) deviations from the truth in errors, with one zero point."""
    truth = simulated.truth()
    rows = np.searchsorted(truth["bjd"], column(result, "bjd") - 1e-6)
    error = np.array([column(result, "rv_err"), column(result, "rv_2_err")])
    difference = np.array(
        [
            C * np.log((C + column(result, name)) / (C + truth[name][rows]))
            for name in ("rv", "rv_2")
        ]
    )
    return (difference - np.average(difference, axis=1, weights=error**-2)[:, None]) / error


def figures(result):
    (only,) = result.record["binary"].values()
    return only


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A run of the command on eight exposures, and a folder with two more."""
    folder = tmp_path_factory.mktemp("binary")
    PAIR.write(folder / "spectra")
    (folder / "later").mkdir()
    for path in sorted((folder / "spectra").glob("*.fits"))[-4:]:
        path.rename(folder / "later" / path.name)
    arguments = ["run", folder / "spectra", "--binary", "--berv", "header", "--report"]
    assert main([*map(str, arguments), "--out", str(folder / "result")]) == 0
    return folder


def test_both_stars_are_measured_through_fitted_tellurics(stored):
    result = sbart_jax.load(stored / "result")
    assert np.abs(pulls(result, PAIR)).max() < 3.5
    limits = np.array([each.photon_limits for each in observe(PAIR)])[:8]
    errors = np.column_stack([column(result, "rv_err"), column(result, "rv_2_err")])
    assert np.all(np.median(errors / limits, axis=0) < 1.5)
    assert np.isfinite(column(result, "water")).all()
    assert figures(result)["mass_ratio"] == pytest.approx(0.7, abs=0.001)
    assert figures(result)["systemic_rv"] == pytest.approx(PAIR.systemic_rv, abs=30)
    assert f"Mass ratio M2/M1: {figures(result)['mass_ratio']:.5f}" in repr(result)
    assert "warning" not in result.findings["severity"]
    assert "Disentangled spectra" in (stored / "result/report.html").read_text()


def test_saved_templates_measure_new_exposures_on_the_same_zero_point(stored, tmp_path):
    result = sbart_jax.load(stored / "result")
    result.save(tmp_path)
    longer = sbart_jax.run(stored / "later", out=tmp_path, append=True)
    assert list(longer.table["in_template"]) == [1] * 8 + [0] * 2
    assert np.abs(pulls(longer, PAIR)).max() < 3.5
    assert figures(longer)["mass_ratio_err"] != figures(result)["mass_ratio_err"]

    primary = next(tmp_path.glob("template_*.fits"))
    alone = sbart_jax.run(stored / "later", binary=True, template=primary, light_ratio=0.3)
    np.testing.assert_allclose(column(alone, "rv_2"), column(longer, "rv_2")[8:], atol=1e-3)
    depths = [
        np.nanstd(each.flux)
        for each in (*alone.templates.values(), *alone.extra_templates["secondary"].values())
    ]
    assert depths[1] / depths[0] == pytest.approx(1, abs=0.15)

    next(tmp_path.glob("secondary_*.fits")).unlink()
    with pytest.raises(sbart_jax.InputError, match="template of the secondary star"):
        sbart_jax.run(stored / "later", template=primary)


@pytest.mark.parametrize(
    "changes",
    [
        {"companion": 0.03, "mass_ratio": 0.4},
        {"companion": 0.9, "mass_ratio": 0.98},
        pytest.param({"companion_difference": 2.0}, marks=pytest.mark.slow),
        {"amplitude": 4e3},
        {"epochs": 4},
    ],
    ids=str,
)
def test_pairs_of_many_kinds(changes):
    simulated = replace(QUICK, **changes)
    result = run(simulated)
    assert len(result.table) == simulated.epochs
    assert np.abs(pulls(result, simulated)).max() < 4
    assert "third_light" not in kinds(result)


def test_a_missing_drift_and_an_unknown_zero_point_are_flagged():
    exposures = [replace(each, ccf_rv=np.nan) for each in QUICK.exposures()]
    exposures[3] = replace(exposures[3], drift=np.nan, drift_err=np.nan)
    result = sbart_jax.run(exposures, binary=True, tellurics="none")
    assert ["no_drift" in flags for flags in result.table["flags"]] == [k == 3 for k in range(10)]
    assert all("relative" in flags for flags in result.table["flags"])


def test_third_light_is_found_and_does_not_bias_the_stars():
    simulated = replace(QUICK, third_light=0.5)
    result = run(simulated)
    assert np.abs(pulls(result, simulated)).max() < 4
    assert "third_light" in kinds(result)
    assert "third" in result.extra_templates


@pytest.mark.slow
def test_identical_twins_are_told_apart_by_their_orbit_or_flagged():
    twins = replace(QUICK, companion=1, mass_ratio=1, companion_difference=0, companion_vsini=2e3)
    result = run(twins)
    assert told(result, "a period of 17.0")
    motion, error = twins.truth()["rv"] - twins.systemic_rv, column(result, "rv_err")
    deviation = column(result) - np.sign(np.cov(column(result), motion)[0, 1]) * motion
    assert np.all(np.abs(deviation - np.median(deviation)) < 4 * error)
    erratic = tuple(np.random.default_rng(0).uniform(-30e3, 30e3, twins.epochs))
    result = run(replace(twins, amplitude=0, velocities=erratic))
    assert all("stars_ambiguous" in flags or "blended" in flags for flags in result.table["flags"])


def test_a_conjunction_an_eclipse_and_a_stranger():
    velocities = (0.0, *(25e3 * np.sin(1 + np.arange(9))))
    simulated = replace(QUICK, amplitude=0, velocities=velocities)
    exposures = simulated.exposures()
    exposures[1] = replace(simulated, companion=0.0).exposures()[1]
    exposures[2] = replace(
        replace(simulated, star="Other").exposures()[2],
        star=QUICK.star,
        ra=exposures[0].ra,
        dec=exposures[0].dec,
    )
    exposures = [replace(each, file=f"{k}.fits") for k, each in enumerate(exposures)]
    result = sbart_jax.run(exposures, binary=True, tellurics="none")
    assert list(result.rejected["file"]) == ["2.fits"]
    assert result.table["flags"][0] == "blended"
    assert ["eclipse" in flags for flags in result.table["flags"]] == [False, True] + [False] * 7
    assert column(result, "rv_correlation")[0] < -0.8
    assert column(result, "rv_2_err")[0] > 2 * np.median(column(result, "rv_2_err"))


@pytest.mark.slow
def test_the_same_star_is_the_primary_in_every_era():
    first = replace(QUICK, companion=0.95, epochs=6)
    # Without the comparison of eras, the stronger lines would make the other star the primary.
    later = replace(first, start=first.start + 400, companion=1, vsini=6e3, seed=1)
    result = sbart_jax.run(
        first.exposures() + later.exposures(),
        binary=True,
        tellurics="none",
        era_dates=["2021-06-20"],
    )
    assert len(result.record["binary"]) == 2
    for own in result.record["binary"].values():
        assert own["mass_ratio"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.slow
def test_a_long_series_is_measured_against_the_templates_of_a_part(monkeypatch):
    monkeypatch.setattr("sbart_jax.pipeline.binary.era._MOST_MEMBERS", 10)
    simulated = replace(QUICK, epochs=24)
    result = run(simulated)
    assert column(result, "in_template").sum() == 10
    assert 0.7 < np.sqrt(np.mean(pulls(result, simulated) ** 2)) < 1.3


@pytest.mark.slow
def test_masked_ranges_apply_to_both_stars():
    centre = float(QUICK.exposures()[0].wavelength[0].mean())
    result = run(QUICK, mask_ranges=[f"{centre - 6}:{centre + 4}"])
    for templates in (result.templates, result.extra_templates["secondary"]):
        (template,) = templates.values()
        assert np.isnan(template.flux[0, np.abs(template.wavelength[0] - centre) < 3]).all()


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"companion": 0.0, "amplitude": 20}, "no_companion"),
        ({"amplitude": 1e3}, "binary_unresolved"),
        ({"epochs": 3, "amplitude": 20}, "binary_too_few"),
    ],
    ids=str,
)
def test_no_second_velocity_is_invented(changes, kind):
    result = run(replace(PAIR, **{"epochs": 6, "tellurics": False} | changes))
    assert kind in kinds(result)
    assert np.isnan(column(result, "rv_2")).all()
    assert np.isfinite(column(result)).all()
    assert not any("--binary" in advice for advice in result.findings["advice"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"binary": True, "method": "nuts"}, "--method"),
        ({"binary": True, "lines": True}, "--lines"),
        ({"light_ratio": 0.5}, "--light-ratio"),
    ],
)
def test_settings_that_cannot_apply_are_refused(options, words):
    with pytest.raises(sbart_jax.InputError, match=words):
        sbart_jax.run(QUICK.exposures(), **options)


def reference(shared, name, label, result):
    table = np.genfromtxt(shared / f"reference/{name}.csv", delimiter=",", names=True)
    apart = np.abs(table["bjd"][:, None] - column(result, "bjd"))
    return np.where(apart.min(axis=0) < 0.02, table[label][apart.argmin(axis=0)], np.nan)


def test_ru_cancri_has_its_published_orbit(shared):
    result = sbart_jax.run(shared / "data/ru_cnc/exposures.csv", binary=True)
    phase = 2 * np.pi * column(result, "bjd") / 10.1729311
    design = np.column_stack([np.sin(phase), np.cos(phase), np.ones(8)])
    rv = np.column_stack([column(result), column(result, "rv_2")]) / 1e3
    orbit = np.linalg.lstsq(design, rv)[0]
    np.testing.assert_allclose(np.hypot(*orbit[:2]), [70.61, 67.3], atol=0.5)
    assert np.all((rv - design @ orbit).std(axis=0) < [0.2, 1.0])
    assert abs(orbit[2, 0] - orbit[2, 1]) < 1
    assert "centre_of_mass_moves" in kinds(result)


@pytest.mark.parametrize("name", [pytest.param("kic6778289", marks=pytest.mark.slow), "kic4285087"])
def test_apogee_binaries_agree_with_broadening_functions(shared, name):
    result = sbart_jax.run(shared / f"data/{name}/exposures.csv", binary=True)
    assert not len(result.rejected)
    theirs = np.array([reference(shared, name, label, result) for label in ("rv_1", "rv_2")])
    known = np.isfinite(theirs[0])
    ours = np.array([column(result), column(result, "rv_2")])[:, known]
    if name == "kic4285087" and np.corrcoef(ours[0], theirs[0])[0, 1] < 0:
        ours = ours[::-1]  # Their lines are equally strong.
    for rv, published in zip(ours, theirs[:, known], strict=True):
        assert np.polyfit(published, rv, 1)[0] == pytest.approx(1, abs=0.025)
        assert np.std(rv - published) < 1e3


@pytest.mark.slow
def test_the_faint_companion_of_a_giant(shared):
    result = sbart_jax.run(shared / "data/kic8430105", binary=True)
    assert figures(result)["mass_ratio"] == pytest.approx(0.652, abs=0.01)
    assert np.nanstd(column(result) - reference(shared, "kic8430105", "rv", result)) < 50
    secondary = reference(shared, "kic8430105_secondary", "rv", result)
    assert np.nanstd(column(result, "rv_2") - secondary) < 900


@pytest.mark.slow
def test_a_real_single_star_on_a_wide_orbit_gets_no_companion(shared):
    """Real spectra hold patterns that a constant component fits, which is no sign of a star."""
    sources = read_inputs(shared / "data/gj699", sbart_jax.Settings()).catalog.sources
    orbit, orders, shifted = 20e3 * np.sin(1 + 2.3 * np.arange(10)), np.s_[20:70:3], []
    for source, velocity in zip(sources, orbit, strict=True):
        position, *others = (values[orders] for values in to_pixels(source.load())[:4])
        shifted.append(Pixels(position + velocity / C, *others))
    grid, berv = make_grid(shifted, 115e3), orbit + [source.meta.berv for source in sources]
    outcome = find_binary(stack(grid, [resample(grid, each, 5) for each in shifted], berv), 6)
    assert outcome.obstacle is Obstacle.NO_COMPANION
    assert outcome.upper_limit < 0.01
