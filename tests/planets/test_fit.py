import json
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from astropy import constants, units
from astropy.table import Table
from scipy import optimize, stats

import sbart_jax
from sbart_jax.cli import main
from sbart_jax.indicators.shape_correction import corrected
from sbart_jax.inference.profile import gaussian_samples
from sbart_jax.model.profiles import make_profiles
from sbart_jax.planets.injections import surviving_shares
from sbart_jax.planets.masses import planet_masses
from sbart_jax.results.series import from_columns
from sbart_jax.support.columns import SHAPES

ROTATION, PLANET = (12.3, 5.0), (41.0, 12.0, 0.4, 1.0, 2459100.0)


@pytest.fixture(scope="module")
def fitted(observe, orbit, tmp_path_factory):
    """The folder of a fit by the command, to a planet and a rotation that Hα shares."""
    folder = tmp_path_factory.mktemp("fit")
    table = Table(observe(ROTATION, PLANET, jitter=1))
    table["halpha"] = orbit(table["bjd"], 12.3, 1) + np.random.default_rng(1).normal(0, 0.5, 60)
    table.write(folder / "a_<b>.csv")
    flags = ["--out", str(folder), "--stellar-mass", "0.8", "--stellar-mass-err", "0.08"]
    assert main(["fit", str(folder / "a_<b>.csv"), *flags]) == 0
    return folder


def assert_recovered(row, **truth):
    for name, value in truth.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_err"], name


def test_the_orbits_offsets_and_jitters_are_recovered(fitted):
    rotation, planet = Table.read(fitted / "planets.csv")
    assert_recovered(rotation, period=12.3, amplitude=5)
    assert_recovered(planet, period=41, amplitude=12, eccentricity=0.4, omega=np.degrees(1))
    assert planet["fap"] < 1e-10
    for era, offset in zip(Table.read(fitted / "planets_eras.csv"), (100, -50), strict=True):
        assert_recovered(era, offset=offset, jitter=1)


def test_the_errors_are_those_of_least_squares(fitted, orbit):
    data = Table.read(fitted / "planets_residuals.csv")

    def model(bjd, period, amplitude, *rest):
        offset = np.where(data["instrument"] == "A", *rest[-2:])
        rotation = orbit(bjd, period, amplitude, 0, rest[0], 2459100)
        return rotation + orbit(bjd, *rest[1:5], 2459100 + rest[5]) + offset

    start = [*ROTATION, 1, *PLANET[:4], 0.1, 100, -50]
    bjd, rv, sigma = (np.array(data[name]) for name in ("bjd", "rv", "sigma"))
    covariance = optimize.curve_fit(model, bjd, rv, start, sigma, absolute_sigma=True)[1]
    planet = Table.read(fitted / "planets.csv")[1]
    found = [planet[f"{name}_err"] for name in ("period", "amplitude", "eccentricity")]
    np.testing.assert_allclose(found, np.sqrt(covariance.diagonal()[3:6]), rtol=0.2)


def test_at_conjunction_the_planet_is_in_front(fitted, orbit):
    """The true anomaly is then 90° − ω, so the RV is K e cos ω, and falling."""
    planet = Table.read(fitted / "planets.csv")[1]
    dates = planet["conjunction"] + np.array([-3, 3]) * planet["conjunction_err"]
    before, after = orbit(dates, *PLANET)
    assert before > 12 * 0.4 * np.cos(1) > after
    assert planet["conjunction_err"] < 0.5


def test_only_the_signal_that_an_indicator_shares_is_flagged(fitted):
    assert Table.read(fitted / "planets.csv")["flags"].filled("").tolist() == ["activity", ""]
    (finding,) = [
        each["text"]
        for each in json.loads((fitted / "planets.json").read_text())["findings"]
        if each["severity"] == "warning"
    ]
    assert "halpha varies with the same period" in finding


def test_the_daily_alias_is_named(fitted):
    aliases = Table.read(fitted / "planets_aliases.csv")
    assert np.isclose(aliases["period"][aliases["planet"] == 2], 1 / (1 + 1 / 41), 0.003).any()
    assert np.all(aliases["delta_log_likelihood"] < 0)


def test_the_pointwise_likelihoods_belong_to_the_draws(fitted, orbit):
    data = Table.read(fitted / "planets_residuals.csv")
    tree = xarray.load_datatree(fitted / "planets.nc", engine="h5netcdf")
    draw = tree["posterior"].to_dataset().isel(chain=1, draw=7)
    era = draw.sel(era=list(data["instrument"]))
    rv = era["offset"].values
    for planet in (draw.sel(planet=1), draw.sel(planet=2)):
        elements = [planet[name].item() for name in ("period", "amplitude", "eccentricity")]
        angles = np.radians(planet["omega"].item()), planet["periastron"].item()
        rv = rv + orbit(np.array(data["bjd"]), *elements, *angles)
    expected = stats.norm.logpdf(data["rv"], rv, np.hypot(data["rv_err"], era["jitter"].values))
    np.testing.assert_allclose(tree["log_likelihood"]["rv"][1, 7], expected, atol=1e-4)


def test_the_mass_includes_the_error_of_the_stellar_mass(fitted):
    planet = Table.read(fitted / "planets.csv")[1]
    expected = np.hypot(2 / 3 * 0.1, planet["amplitude_err"] / planet["amplitude"])
    assert planet["msini_err"] / planet["msini"] == pytest.approx(expected, rel=0.15)


def test_the_masses_of_jupiter_and_of_a_twin_star():
    # Two suns 1 au apart orbit in 1/√2 years, each at 1/√2 of the Earth's speed.
    orbits = {
        "period": np.array([4332.59, 365.2564 / np.sqrt(2)]),
        "amplitude": np.array([12.47, 29784.7 / np.sqrt(2)]),
        "eccentricity": np.array([0.0489, 0]),
    }
    found = planet_masses(orbits, np.array(1.0))
    sun = constants.M_sun.to_value(units.earthMass)
    np.testing.assert_allclose(found["msini"], [317.8, sun], rtol=2e-3)
    np.testing.assert_allclose(found["semi_major_axis"], [5.203, 1], rtol=1e-3)


def test_the_page_and_the_latex_table_escape_the_name(fitted):
    page, latex = ((fitted / f"planets.{suffix}").read_text() for suffix in ("html", "tex"))
    assert "<h1>a_&lt;b&gt;</h1>" in page
    assert page.count("<img") == 4
    assert r"a\_\textless{}b\textgreater{}" in latex
    assert latex.count("{") == latex.count("}")


def test_an_earlier_fit_is_not_replaced_unasked(fitted, capsys):
    assert main(["fit", str(fitted / "a_<b>.csv"), "--out", str(fitted)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_result_without_a_signal_is_fitted_into_its_own_folder(clean, tmp_path):
    clean.save(tmp_path)
    found = sbart_jax.fit(tmp_path, out=tmp_path, stellar_mass=1, draws=100)
    assert "no signal in 6 visits" in repr(found)
    assert (tmp_path / "planets.csv").read_text().count("\n") == 1
    assert len(sbart_jax.load(tmp_path).table) == 6


def test_the_surviving_share_is_that_of_a_real_injection(observe):
    rvs, random = observe(), np.random.default_rng(2)
    rvs |= {"instrument": np.full(60, "A"), "night": np.floor(rvs["bjd"])}
    waves = np.exp(2j * np.pi * (rvs["bjd"] - rvs["bjd"][0]) / 12.3)
    shapes = {name: random.normal(size=60) for name in SHAPES}
    shapes |= {f"{name}_err": np.ones(60) for name in SHAPES}
    shapes[SHAPES[0]] += 30 * (waves.real + random.normal(0, 0.3, 60))
    rvs["rv"] = 0.2 * shapes[SHAPES[0]] + random.normal(size=60)
    rvs |= corrected("A", rvs, shapes)[0]
    result = SimpleNamespace(tables={"rvs": rvs, "shapes": shapes})
    found = Table(surviving_shares([result], np.array([12.3, 41])))
    (at_rotation,), (elsewhere,) = (found[found["period"] == period] for period in (12.3, 41))
    kept = []
    for wave in (waves.real, waves.imag):
        planet = at_rotation["amplitude"] * (wave - wave.mean())
        again = corrected("A", rvs | {"rv": rvs["rv"] + planet}, shapes)[0]["rv_corrected"]
        kept.append((again - rvs["rv_corrected"]) @ planet / (planet @ planet))
    assert at_rotation["share"] == pytest.approx(np.mean(kept), abs=0.1)
    assert at_rotation["share"] < 0.9 < elsewhere["share"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*(ArviZ|Pareto)")
def test_a_planet_is_found_beneath_activity_that_the_scores_follow(observe):
    import arviz

    table = observe((17.1, 3.0)) | {"flags": np.full(60, "")}
    table["scores"] = np.random.default_rng(3).normal(size=(60, 17)) * (np.arange(17) < 3)
    table["rv"] += table["scores"][:, :3] @ [6, -4, 2]
    samples = list(map(gaussian_samples, table["rv"], table["rv_err"]))
    found = sbart_jax.fit(from_columns(table, make_profiles(samples)), circular=True, draws=250)
    (planet,) = found.planets
    assert_recovered(planet, period=17.1, amplitude=3)
    assert planet["amplitude_err"] < 0.4
    assert planet["eccentricity"] == 0
    assert any("fitted together with the orbits" in notice for notice in found.notices)
    # There are 3 parameters of the orbit, 2 offsets and 6 weights.
    assert 7 < arviz.loo(found.to_arviz()).p_loo < 15


@pytest.mark.slow
def test_both_stars_of_a_binary_are_fitted(observe, orbit, tmp_path):
    table, random = observe((9.7, 40e3, 0.3)), np.random.default_rng(4)
    noise = random.multivariate_normal([0, 0], [[1, 1.8], [1.8, 4]], 60) * 100
    table["rv"] += noise[:, 0]
    table["rv_2"] = 500 - orbit(table["bjd"], 9.7, 60e3, 0.3) + noise[:, 1]
    table["rv_2"][::7] = np.nan
    for name, value in {"rv_err": 100.0, "rv_2_err": 200.0, "rv_correlation": 0.9}.items():
        table[name] = np.full(60, value)
    (row,) = sbart_jax.fit(table, out=tmp_path, draws=250).planets
    # M₁ sin³ i = 1.0361e-7 (1 − e²)^1.5 (K₁ + K₂)² K₂ P, with km/s and days.
    factor = 1.0361e-7 * 0.91**1.5 * 100**2 * 9.7
    assert_recovered(row, period=9.7, amplitude=40e3, amplitude_2=60e3, eccentricity=0.3)
    assert_recovered(row, m1_sin3i=factor * 60, m2_sin3i=factor * 40)
    assert row["amplitude_2_err"] < 100
