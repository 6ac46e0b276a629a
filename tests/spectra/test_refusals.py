import gzip
import io
import tarfile
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from helpers import assert_same, edit, reasons, spectra_in

import sbart_jax
from sbart_jax import Exposure, InputError, Settings
from sbart_jax.spectra.discovery.catalog import take_inventory
from sbart_jax.spectra.formats import containers


def refusals(path):
    return [reason for _, reason in take_inventory(path, Settings()).rejected]


def add(tar, name, data=b"", **attributes):
    entry = tarfile.TarInfo(name)
    entry.size = len(data)
    for key, value in attributes.items():
        setattr(entry, key, value)
    tar.addfile(entry, io.BytesIO(data))


def test_bad_files_are_listed_and_the_run_goes_on(folder, clean, tmp_path):
    good = spectra_in(folder)[0]
    data = good.read_bytes()
    (folder / "empty.fits").touch()
    (folder / "cut.fits").write_bytes(data[:-20_000])
    (folder / "header.fits").write_bytes(data[:1000])
    (folder / "cut.fits.gz").write_bytes(gzip.compress(data)[:5000])
    (folder / "page.fits").write_text("<html>Please log in</html>")
    (folder / "gone.fits").symlink_to("nowhere")
    edit(good, {"ESO DPR TECH": "ECHELLE,ABSORPTION-CELL"}, folder / "iodine.fits")
    edit(good, {"ESO DRS BERV": None}, folder / "berv.fits")
    edit(good, {"INSTRUME": "HIRES"}, folder / "hires.fits")
    later = {"ESO DRS BJD": clean.table["bjd"][0] + 1, "ESO DRS CAL TH COEFF LL5": None}
    edit(good, later, folder / "wave.fits")
    result = sbart_jax.run(folder, out=tmp_path / "out")
    assert_same(result, clean)
    expected = {
        "empty.fits": "empty file",
        "cut.fits": "truncated",
        "header.fits": "no END card",
        "cut.fits.gz": "truncated or corrupt",
        "page.fits": "neither FITS nor an archive",
        "gone.fits": "cannot be read",
        "iodine.fits": "iodine cell",
        "berv.fits": "BERV is missing",
        "hires.fits": "no built-in reader for HIRES",
        "wave.fits": "no wavelength solution",
    }
    assert reasons(result).keys() == expected.keys()
    written = (tmp_path / "out/rejected.csv").read_text()
    for name, words in expected.items():
        assert words in reasons(result)[name]
        assert name in written


def test_random_damage_to_one_file_never_ends_a_run(folder):
    path, random = spectra_in(folder)[0], np.random.default_rng(0)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for reach in [500, 4000, 8000, len(whole)] * 3:
        damaged = whole.copy()
        damaged[random.integers(reach, size=6)] = random.integers(256, size=6)
        path.write_bytes(damaged.tobytes())
        result = sbart_jax.run(folder, star="Gl699")
        assert np.isfinite(result.table["rv"]).sum() >= 5
        assert len(result.table) + len(result.rejected) + len(result.record["passed_over"]) >= 7


def test_two_stars_are_named_with_the_remedies(folder, clean):
    for index, path in enumerate(spectra_in(folder)[:2]):
        cards = {"OBJECT": "HD 10700", "RA": 26.0, "DEC": -15.9, "ESO DRS BJD": 2458000.5 + index}
        edit(path, cards, folder / f"other{index}.fits")
    with pytest.raises(InputError, match=r"Gl699 \(6\), HD 10700 \(2\).*--star.*survey"):
        sbart_jax.run(folder)
    result = sbart_jax.run(folder, star="GJ 699")
    assert_same(result, clean)
    assert reasons(result)["other0.fits"].startswith("another star (HD 10700)")


def test_a_truncated_tar_keeps_its_whole_members(folder, tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        for path in spectra_in(folder):
            tar.add(path, path.name)
    data = (tmp_path / "a.tar").read_bytes()
    (tmp_path / "a.tar").write_bytes(data[: len(data) * 7 // 12])
    inventory = take_inventory(tmp_path / "a.tar", Settings())
    assert len(inventory.spectra) == 3
    assert any("truncated" in reason for _, reason in inventory.rejected)


def test_a_tar_writes_nothing_and_its_links_are_not_followed(folder, tmp_path, monkeypatch):
    first, second, *_ = spectra_in(folder)
    monkeypatch.chdir(folder)
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        add(tar, "../up.fits", first.read_bytes())
        add(tar, "soft.fits", type=tarfile.SYMTYPE, linkname=str(second))
        add(tar, "hard.fits", type=tarfile.LNKTYPE, linkname=str(second))
    before = set(tmp_path.rglob("*"))
    inventory = take_inventory(tmp_path / "a.tar", Settings())
    assert len(inventory.spectra) == 1
    assert [reason[:6] for _, reason in inventory.rejected] == ["a link"] * 2
    assert set(tmp_path.rglob("*")) == before


def test_limits_are_refused_in_little_memory(tmp_path):
    header = fits.PrimaryHDU(np.zeros((2, 2), np.float32)).header
    header["NAXIS1"] = header["NAXIS2"] = 100_000
    header.tofile(tmp_path / "vast.fits")
    megabyte = gzip.compress(bytes(2**20))
    (tmp_path / "swells.fits.gz").write_bytes(megabyte * (containers.MAX_FILE_BYTES // 2**20 + 1))
    tracemalloc.start()
    found = refusals([tmp_path / "vast.fits", tmp_path / "swells.fits.gz"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "over the limit of 16777216 pixels" in found[0]
    assert "more than the limit of 512 MiB" in found[1]
    assert peak < 100 * 2**20

    entry = tarfile.TarInfo("a").tobuf()
    (tmp_path / "many.tar").write_bytes(entry * (containers.MAX_TAR_MEMBERS + 1) + bytes(1024))
    assert refusals(tmp_path / "many.tar") == [
        "the archive holds more than the limit of 20000 members. Unpack the archive, and give its "
        "folder."
    ]
    data = b""
    for _ in range(containers.MAX_TAR_DEPTH + 1):
        with tarfile.open(tmp_path / "deep.tar", "w") as tar:
            add(tar, "inner.tar", data)
        data = (tmp_path / "deep.tar").read_bytes()
    assert "nested deeper than the limit of 3" in refusals(tmp_path / "deep.tar")[0]


def test_arrays_are_checked():
    ones = np.ones((2, 50))
    with pytest.raises(InputError, match="float32 resolves only"):
        Exposure(bjd=2459000.0, wavelength=ones.astype(np.float32), flux=ones, error=ones)
    with pytest.raises(InputError, match="share one shape"):
        Exposure(bjd=2459000.0, wavelength=ones, flux=ones[0], error=ones)
    disordered = np.roll(np.linspace(5000, 5100, 50), 20) * ones
    with pytest.raises(InputError, match="exposure 0: the wavelengths do not rise"):
        sbart_jax.run(Exposure(bjd=2459000.0, wavelength=disordered, flux=ones, error=ones))
