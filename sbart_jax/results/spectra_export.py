"""The files of `--export spectra`: each telluric-corrected exposure, and each merged template."""

import math
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..spectra.discovery.catalog import Inventory
from ..spectra.exposure import Exposure
from ..support.columns import Columns, where
from ..support.errors import InputError
from ..support.log import log
from ..support.output_folder import checksum_of
from ..support.text import ascii_escaped, file_safe
from ..support.wording import plural
from ..tables.provenance import used_by
from ..tables.record import ResultRecord
from ..tables.storage import SPECTRA
from ..template.merging import merged_spectrum
from . import tellurics

_FORMAT_VERSION = 1
# specutils does not find a flux column without a unit, so arbitrary units are labelled as counts.
_UNITS = {"wavelength": "Angstrom", "flux": "count", "uncertainty": "count"}

Cards = dict[str, tuple[Any, str]]


def write_spectra(
    result: ResultRecord, folder: Path, flagged: Collection[int], source: Inventory | None = None
) -> None:
    """Write the folder `spectra` inside `folder`.

    Args:
        result: The result. Files that it exported earlier are copied, and not made again.
        folder: Where to write.
        flagged: Rows of the table `rvs` to leave out.
        source: The spectra, if they are no longer where the run found them.
    """
    (folder / SPECTRA).mkdir(exist_ok=True)
    for era in result.templates:
        _write_template(result, era, folder / SPECTRA / f"template_{file_safe(era)}.fits")
    failures, uncorrected = [], 0
    for row, name in enumerate(_file_names(result.tables["rvs"])):
        if row in flagged or _copy_earlier(result, name, folder):
            continue
        try:
            exposure = tellurics.spectrum_of(result, row, source)
        except InputError as error:
            failures.append(error)
        else:
            _write_exposure(result, row, exposure, folder / name)
            uncorrected += not (
                tellurics.has_telluric_fit(result, row) or exposure.tellurics_removed
            )
    if failures:
        log.warning(
            "%s not exported. The first cause: %s",
            plural(len(failures), "spectrum was", "spectra were"),
            failures[0],
        )
    if uncorrected:
        log.warning(
            "%s exported with the telluric lines still in, because the run fitted no telluric "
            "model. To remove the lines, run again with --tellurics fit, and then export again.",
            plural(uncorrected, "spectrum was", "spectra were"),
        )


def _file_names(rvs: Columns) -> list[str]:
    """Name each exposure by its era and BJD, which do not change when others are appended."""
    names: dict[str, None] = {}
    for era, bjd in zip(rvs["instrument"].tolist(), rvs["bjd"].tolist(), strict=True):
        stem = f"{SPECTRA}/{file_safe(era)}_{bjd:.6f}"
        while f"{stem}.fits" in names:
            stem += "_2"
        names[f"{stem}.fits"] = None
    return list(names)


def _copy_earlier(result: ResultRecord, name: str, folder: Path) -> bool:
    """Copy a file that was exported before, and return whether it was still intact."""
    earlier = result.exported_spectra.get(name)
    if not earlier or not earlier.path.is_file() or checksum_of(earlier.path) != earlier.checksum:
        return False
    shutil.copyfile(earlier.path, folder / name)
    return True


def _write_template(result: ResultRecord, era: str, path: Path) -> None:
    template, source = result.templates[era], used_by(result)[era]["absolute_rv_source"]
    wavelength, flux, error = merged_spectrum(template, template.rough_rv)
    cards: Cards = {
        "CONTENT": ("merged template", "normalised to its continuum"),
        "ERA": (era, "instrument era"),
        "SPECSYS": ("SOURCE" if source else "BARYCENT", "SOURCE is the star's rest frame"),
        "RVSOURCE": (source or "unknown", "what located the rest frame"),
        "NCOMBINE": (template.n_exposures, "number of exposures"),
    }
    columns = {"wavelength": wavelength, "flux": flux, "uncertainty": error}
    _write_tables(path, result.record["star"], cards, {"SPECTRUM": columns})


def _write_exposure(result: ResultRecord, row: int, exposure: Exposure, path: Path) -> None:
    rvs, is_fitted = result.tables["rvs"], tellurics.has_telluric_fit(result, row)
    transmission = np.ones(exposure.flux.shape)
    if is_fitted:
        transmission = tellurics.transmittance(result, row, exposure.wavelength)
    exposure = tellurics.divided_by(result, row, exposure, transmission)
    usable = np.isfinite(exposure.wavelength + exposure.flux + exposure.error)
    usable &= (exposure.wavelength > 0) & (exposure.error > 0)
    pixels = {
        "wavelength": exposure.wavelength[usable],
        "flux": exposure.flux[usable],
        "uncertainty": exposure.error[usable],
        "transmission": transmission[usable].astype(np.float32),
        "order": np.nonzero(usable)[0].astype(np.int16),
    }
    if exposure.blaze is not None:
        pixels["blaze"] = exposure.blaze[usable].astype(np.float32)
    pixels = where(pixels, np.argsort(pixels["wavelength"], kind="stable"))
    central = _in_nearest_order(pixels["wavelength"], pixels["order"])
    cards: Cards = {
        "CONTENT": ("exposure", "not normalised, and not resampled"),
        "ERA": (str(rvs["instrument"][row]), "instrument era"),
        "SOURCE": (Path(rvs["file"][row]).name, ""),
        "SPECSYS": ("BARYCENT", "the barycentric correction is applied"),
        "TELLCORR": (is_fitted or exposure.tellurics_removed, "telluric lines are divided out"),
        "FLAGS": (str(rvs["flags"][row]), ""),
    }
    units = {"bjd": "d", "bjd_tdb": "d", "berv": "m/s", "rv": "m/s", "rv_err": "m/s"}
    for name, unit in units.items():
        if name in rvs and math.isfinite(rvs[name][row]):
            cards[name.upper()] = (float(rvs[name][row]), f"[{unit}] as in rvs.csv")
    tables = {"SPECTRUM": where(pixels, central), "OVERLAPS": where(pixels, ~central)}
    _write_tables(path, result.record["star"], cards, tables)


def _in_nearest_order(wavelength: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return which pixels remain if neighbouring orders are cut in the middle of their overlap.

    The pixels are sorted by wavelength.
    """
    numbers, first = np.unique(order, return_index=True)
    last = len(order) - 1 - np.unique(order[::-1], return_index=True)[1]
    rising = np.argsort(first)
    numbers, low, high = numbers[rising], wavelength[first[rising]], wavelength[last[rising]]
    cuts = np.maximum.accumulate((low[1:] + high[:-1]) / 2)
    return order == numbers[np.searchsorted(cuts, wavelength)]


def _write_tables(path: Path, star: str, cards: Cards, tables: dict[str, Columns]) -> None:
    from astropy.io import fits
    from astropy.table import Table

    hdus = fits.HDUList([fits.PrimaryHDU()])
    hdus[0].header["SBARTFMT"] = _FORMAT_VERSION
    for key, (value, comment) in {"OBJECT": (star, ""), **cards}.items():
        if isinstance(value, str):
            value = ascii_escaped(value)
            comment = comment if len(value) <= 18 else ""  # Both must fit in 80 characters.
        hdus[0].header[key] = (value, comment)
    hdus[0].header.add_comment("Wavelengths are in vacuum. The flux unit 'count' is nominal.")
    for name, columns in tables.items():
        hdus.append(fits.table_to_hdu(Table(columns, units=_UNITS, meta={"EXTNAME": name})))
    with path.open("wb") as file:
        hdus.writeto(file)
