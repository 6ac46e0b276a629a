import numpy as np
import pytest
from astropy.table import QTable
from scipy import stats

from sbart_jax import InputError, fit
from sbart_jax.planets.injections import detection_limits
from sbart_jax.planets.search import search
from sbart_jax.planets.settings import FitSettings
from sbart_jax.planets.visits import open_inputs, read_visits

pytestmark = pytest.mark.usefixtures("x64")


def searched(inputs, **options):
    settings = FitSettings(**options)
    return search(read_visits(open_inputs(inputs), settings)[1], settings)


def periods(inputs, **options):
    return searched(inputs, **options).solution.elements["period"]


@pytest.mark.parametrize(
    "orbits",
    [
        [(3.3, 4), (17.1, 8, 0.2), (88, 20, 0.1)],
        [(43, 30, 0.75)],
        [(0.77, 8)],
        [(520, 40, 0.3)],  # The two offsets absorb much of this orbit.
        [(11.3, 3e4, 0.4), (47, 5)],
    ],
    ids=["three", "eccentric", "below a day", "long", "beside a star"],
)
def test_the_injected_orbits_are_found_and_no_others(observe, orbits):
    found = searched(observe(*orbits, jitter=1)).solution.elements
    np.testing.assert_allclose(found["period"], [each[0] for each in orbits], rtol=0.02)
    np.testing.assert_allclose(found["amplitude"], [each[1] for each in orbits], rtol=0.1, atol=0.8)


def test_a_second_planet_is_found_with_few_rvs(observe):
    table = observe((5.1, 60), (23.7, 9), visits=22)
    np.testing.assert_allclose(periods(table), [5.1, 23.7], rtol=0.01)


def test_a_hot_jupiter_is_found_with_ten_rvs(observe):
    assert periods(observe((3.52, 200), visits=10)) == pytest.approx([3.52], rel=0.001)


def test_rvs_without_noise_give_no_second_signal(observe, orbit):
    table = observe()
    assert periods(table | {"rv": orbit(table["bjd"], 17, 5, 0.2)}) == pytest.approx([17], 0.001)


def test_noise_passes_the_threshold_at_about_the_stated_rate(observe):
    faps = []
    for seed in range(150):
        found = searched(observe(seed=seed, jitter=1), max_planets=0, min_period=2, clip=0)
        faps.append(found.residual_periodogram.fap(found.residual_periodogram.power.max()))
    low, high = stats.binom.interval(0.99, 150, 0.1)
    assert low <= np.sum(np.array(faps) < 0.1) <= high


def test_an_outlier_is_left_out(observe):
    table = observe((17.1, 4), visits=61)
    table["rv"][7] += 300
    found = searched(table)
    assert found.outliers.bjd == pytest.approx([table["bjd"][7]], abs=1e-6)
    assert found.solution.elements["period"] == pytest.approx([17.1], rel=0.01)
    assert not len(searched(table, clip=0, max_planets=0).outliers.bjd)


def test_successive_visits_that_agree_are_not_outliers(observe):
    table = observe()
    table["rv"][:2] += 15
    assert not len(searched(table, max_planets=0).outliers.bjd)


def test_a_known_period_is_refined_or_else_kept(observe):
    found = searched(observe((17.1, 8)), period=[17, 5.55])
    assert found.solution.elements["period"] == pytest.approx([5.55, 17.1], rel=0.004)
    assert found.faps()[0] > 0.1
    assert found.faps()[1] < 1e-10


def test_planets_at_the_detection_limit_are_found_as_often_as_stated(observe, orbit):
    table, options = observe(jitter=1), {"max_planets": 0, "min_period": 2, "clip": 0}
    limits = detection_limits(searched(table, **options))
    random, detected = np.random.default_rng(0), []
    for period in np.geomspace(3, 100, 60):
        amplitude = np.interp(period, limits["period"], limits["amplitude_50"])
        planet = orbit(table["bjd"], period, amplitude, 0, random.uniform(0, 2 * np.pi))
        found = searched(table | {"rv": table["rv"] + planet}, **options).residual_periodogram
        detected.append(found.fap(found.power.max()) < 0.001)
    assert 0.33 < np.mean(detected) < 0.67


def test_exposures_of_one_visit_are_averaged(observe):
    table = observe()
    twice = {name: np.repeat(values, 2) for name, values in table.items()}
    twice["bjd"] += np.tile([-0.01, 0.01], 60)
    twice["rv"] += np.tile([-1, 1], 60)
    visits = read_visits([twice], FitSettings())[1]
    np.testing.assert_allclose(visits.rv, table["rv"])
    np.testing.assert_allclose(visits.rv_err, table["rv_err"] / np.sqrt(2))
    np.testing.assert_allclose(visits.bjd_variance, 1e-4, rtol=1e-5)
    assert len(read_visits([twice], FitSettings(bin_hours=0))[1].rv) == 120


def test_only_exposures_with_an_uncorrected_fault_are_dropped(observe):
    table = observe() | {"flags": np.array(["poor_fit", "berv_mended", "second_light", *[""] * 57])}
    _, visits, (finding,) = read_visits([table], FitSettings())
    assert (len(visits.bjd), finding.severity) == (60, "warning")
    assert "1 flagged exposure (poor_fit)" in finding.summary
    visits = read_visits([table], FitSettings(drop_flagged=True))[1]
    np.testing.assert_allclose(visits.bjd, table["bjd"][1:], rtol=0, atol=1e-6)


def test_a_table_is_read_in_its_own_unit(observe):
    table = QTable(observe(), units={"rv": "km/s", "rv_err": "cm/s"})
    visits = read_visits([table], FitSettings())[1]
    np.testing.assert_allclose(visits.rv, 1000 * table["rv"].value)
    np.testing.assert_allclose(visits.rv_err, table["rv_err"].value / 100)


def test_bad_inputs_are_refused_with_their_cause(observe, tmp_path):
    table = observe()
    (tmp_path / "bad.dat").write_text("2455000.7 1 1\n2455001.7 x 1\n")
    for inputs, options, words in [
        (tmp_path / "bad.dat", {}, "bad.dat: line 2"),
        (tmp_path / "absent.dat", {}, "absent.dat"),
        ([], {}, "No RVs"),
        ([table, table], {}, "the same RVs"),
        ({name: values[:4] for name, values in table.items()}, {}, "has 4 visits"),
        (table, {"period": "soon"}, "--period must be in days"),
        (table, {"min_period": 5000}, "shorter --min-period"),
        (table, {"stelar_mass": 1}, "did you mean stellar_mass"),
    ]:
        with pytest.raises(InputError, match=words):
            fit(inputs, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("star", "published"),
    [("HD069830", [8.67, 31.6, 197]), ("HD040307", [4.31, 9.62, 20.4, 51.7])],
)
def test_the_planets_of_real_stars_are_found(shared, star, published):
    found = periods(shared / f"data/nzp/terra/{star}_HARPS_TERRA.dat")
    # Both stars also have a slow drift, which is fitted as an orbit of over 1000 d.
    np.testing.assert_allclose(found[found < 1000], published, rtol=0.02)
