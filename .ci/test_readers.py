"""The exports as the programs that they are meant for read them. `.ci/readers` runs this."""

import socket
from dataclasses import replace

import numpy as np
import pytest

import sbart_jax

# Each name is part of the next. Only the first era has a CCF's width, and the last has no bisector.
ERAS = ["ESPRESSO19", "ESPRESSO19_HR21", "ESPRESSO19_HR21_2020-12-18"]
OFFSETS = [0.0, 300.0, -200.0]


@pytest.fixture(scope="module", autouse=True)
def _offline():
    """arvi would ask Simbad, Gaia and DACE about the star."""

    def refuse(*arguments, **options):
        raise OSError("these tests are offline")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", refuse)
        patch.setattr(socket.socket, "connect", refuse)
        yield


@pytest.fixture(scope="module")
def result():
    exposures = []
    for index, exposure in enumerate(sbart_jax.Simulation(orders=6, epochs=12).exposures()):
        era = index % 3
        exposures.append(
            replace(
                exposure,
                instrument=ERAS[era],
                ccf_rv=exposure.ccf_rv + OFFSETS[era],
                ccf_fwhm=6000.0 + index if era == 0 else np.nan,
                ccf_fwhm_err=2.0,
                ccf_bisector=10.0 + index if era < 2 else np.nan,
                ccf_bisector_err=0.1 * (1 + index),
            )
        )
    return sbart_jax.run(exposures)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("tables")
    for nightly in (False, True):
        result.export(path, "rdb", "radvel", "juliet", nightly=nightly)
    return path


@pytest.fixture(scope="module")
def eras(result):
    return [result.table[result.table["instrument"] == era] for era in ERAS]


def rdb_files(folder, stem="rvs"):
    return [str(folder / f"{stem}_{era}.rdb") for era in ERAS]


def assert_series(time, rv, error, rows, origin=0):
    expected = [rows["bjd"] - origin, rows["rv"], rows["rv_err"]]
    np.testing.assert_allclose([time, rv, error], expected, rtol=0, atol=2e-6)


def test_arvi_reads_velocities_and_indicators(folder, eras):
    from arvi import RV

    star = RV.from_rdb(rdb_files(folder), star="Simulated")
    assert star.instruments == ERAS
    for era, rows in zip(ERAS, eras, strict=True):
        own = getattr(star, era)
        assert_series(own.time, own.vrad, own.svrad, rows, 2_400_000)
        np.testing.assert_array_equal(own.ccf_bispan, rows["ccf_bisector"])
        np.testing.assert_array_equal(own.ccf_fwhm, rows["ccf_fwhm"])
        np.testing.assert_array_equal(own.extra_fields.dlw, rows["dlw"])
    np.testing.assert_array_equal(star.ESPRESSO19.ccf_bispan_err, eras[0]["ccf_bisector_err"])


def test_arvi_keeps_eras_apart_whose_names_hold_one_another(folder):
    from arvi import RV

    star = RV.from_rdb(rdb_files(folder), star="Simulated")
    star.adjust_means(just_rv=True)
    assert np.abs(star.vrad).max() < 20
    star.remove_instrument("ESPRESSO19", strict=True)
    assert star.instruments == ERAS[1:]


def test_arvi_reads_nightly_means(folder, eras):
    from arvi import RV

    star = RV.from_rdb(rdb_files(folder, "rvs_nightly"), star="Simulated", instrument=ERAS)
    own = star.ESPRESSO19_HR21
    assert_series(own.time, own.vrad, own.svrad, eras[1], 2_400_000)


def test_kima_reads_velocities_and_indicators(folder, eras):
    import kima

    data = kima.RVData(rdb_files(folder), skip=2)
    series, era = np.array([data.t, data.y, data.sig]), np.array(data.obsi)
    for number, rows in enumerate(eras, 1):
        assert_series(*series[:, era == number], rows, 2_400_000)

    # kima takes the columns after the third by position, whatever they are called.
    headings = (folder / "rvs_ESPRESSO19.rdb").read_text().splitlines()[0].split()[3:]
    data = kima.RVData(rdb_files(folder), skip=2, indicators=headings)
    for number, rows in enumerate(eras, 1):
        for heading, name in (("dlw", "dlw"), ("fwhm", "ccf_fwhm"), ("bis_span", "ccf_bisector")):
            found = np.array(data.actind[headings.index(heading)])[np.array(data.obsi) == number]
            np.testing.assert_array_equal(found, rows[name])


def test_radvel_fits_and_labels_an_offset_for_each_era(folder, eras):
    import pandas
    import radvel
    from matplotlib.mathtext import MathTextParser

    data = pandas.read_csv(folder / "rvs_radvel.csv")
    labels = list(data["tel"].unique())
    orbit = {"per1": 17, "tc1": 2459000, "secosw1": 0, "sesinw1": 0, "k1": 0, "dvdt": 0, "curv": 0}
    held = orbit | {f"jit_{label}": 0 for label in labels}
    _, posterior = radvel.utils.initialize_posterior_from_dict(
        {
            "nplanets": 1,
            "instnames": labels,
            "fitting_basis": "per tc secosw sesinw k",
            "data": data,
            "params": {name: {"value": value, "vary": False} for name, value in held.items()}
            | {f"gamma_{label}": 15e3 for label in labels},
        }
    )
    fitted = radvel.fitting.maxlike_fitting(posterior, verbose=False).params
    for label, rows in zip(labels, eras, strict=True):
        own = data[data["tel"] == label]
        assert_series(own["time"], own["mnvel"], own["errvel"], rows)
        mean = np.average(rows["rv"], weights=np.array(rows["rv_err"]) ** -2)
        assert fitted[f"gamma_{label}"].value == pytest.approx(mean, abs=0.05)
        # As its corner plots and its report do.
        MathTextParser("path").parse(fitted.tex_labels()[f"gamma_{label}"])


def test_juliet_gives_each_era_its_own_offset(folder, eras, tmp_path):
    import juliet

    labels = list(dict.fromkeys(np.loadtxt(folder / "rvs_juliet.dat", str)[:, 3].tolist()))
    values = {"P_p1": 17.0, "t0_p1": 2459000.0, "K_p1": 0.0, "ecc_p1": 0.0, "omega_p1": 90.0}
    for label, offset in zip(labels, OFFSETS, strict=True):
        values |= {f"mu_{label}": 15e3 + offset, f"sigma_w_{label}": 0.0}
    priors = {name: {"distribution": "fixed", "hyperparameters": v} for name, v in values.items()}
    data = juliet.load(priors, rvfilename=str(folder / "rvs_juliet.dat"), out_folder=str(tmp_path))
    model, expected = juliet.model(data, "rv"), 0.0
    for label, rows, offset in zip(labels, eras, OFFSETS, strict=True):
        assert_series(data.times_rv[label], data.data_rv[label], data.errors_rv[label], rows)
        rv, error = np.array(rows["rv"]), np.array(rows["rv_err"])
        expected -= np.sum(((rv - 15e3 - offset) / error) ** 2 + np.log(2 * np.pi * error**2)) / 2
    model.generate(values)
    assert model.get_log_likelihood(values) == pytest.approx(expected, abs=1e-6)
