"""An exposure's telluric transmission and corrected spectrum, from the fit in a result."""

import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..atmosphere.correction import divided, model_error, transmittance_at
from ..atmosphere.fit import STORED_FIELDS, TelluricFit
from ..atmosphere.transmittance import TelluricParameters
from ..core.placement import Spectrum
from ..spectra.discovery.catalog import Input, Inventory, take_inventory
from ..spectra.discovery.identify import as_source
from ..spectra.exposure import Exposure, Metadata
from ..spectra.formats.products import doppler_ratio
from ..spectra.layout import arranged
from ..support.errors import InputError
from ..tables.record import ResultRecord, settings_of

_SAME_TIME = 3e-6  # days. Dates are stored to 1e-6.
_PLAUSIBLE = (3e3, 6e4)  # Å
_GIVE_SOURCE = (
    "If the run used a table of exposures, give --source TABLE.csv. If the files have moved, give "
    "--source FOLDER. In Python, pass that path or the Exposure as `source`."
)


def has_telluric_fit(result: ResultRecord, row: int) -> bool:
    """Return whether the atmosphere was fitted to the exposure in this row of `rvs`."""
    count = len(result.tables["rvs"]["bjd"])
    if not -count <= operator.index(row) < count:
        raise InputError(f"There is no row {row}. The table has the rows 0 to {count - 1}.")
    return "air" in result.tables and bool(np.isfinite(result.tables["air"]["water"][row]))


def telluric_fit(result: ResultRecord, row: int) -> TelluricFit:
    """Return the stored atmospheric parameters of one exposure."""
    if not has_telluric_fit(result, row):
        raise InputError(
            f"{result.tables['rvs']['file'][row]}: No atmosphere was fitted to this exposure. Run "
            "with --tellurics fit. If that run fell back on the mask, its notes say why."
        )
    air = result.tables["air"]
    state = np.array([air[name][row] for name in TelluricParameters._fields])
    return TelluricFit(state, *(float(air[name][row]) for name in STORED_FIELDS))


def transmittance(result: ResultRecord, row: int, wavelength: Any) -> np.ndarray:
    """Return the transmission that `Result.transmittance` documents."""
    fit = telluric_fit(result, row)
    if wavelength is None:
        wavelength = spectrum_of(result, row, None).wavelength
    if hasattr(wavelength, "to") and getattr(wavelength, "unit", None) is not None:
        wavelength = wavelength.to("Angstrom")
    wavelength = np.asarray(wavelength, float)
    low, high = _PLAUSIBLE
    if wavelength.size and not ((wavelength > low) & (wavelength < high)).any():
        raise InputError(f"No wavelength lies between {low:g} and {high:g}. Give them in Å.")
    observed = wavelength * doppler_ratio(0.0, result.tables["rvs"]["berv"][row])
    return transmittance_at(fit.state, np.ravel(observed)).reshape(wavelength.shape)


def corrected(result: ResultRecord, row: int, source: Input | None) -> Exposure:
    """Return the exposure that `Result.corrected` documents."""
    telluric_fit(result, row)  # Without a fit, there is no point in looking for the spectrum.
    exposure = spectrum_of(result, row, source)
    return divided_by(result, row, exposure, transmittance(result, row, exposure.wavelength))


def divided_by(
    result: ResultRecord, row: int, exposure: Exposure, transmission: np.ndarray
) -> Exposure:
    """Return a row's exposure divided by a transmission, with the errors that the run gave it."""
    uncertainty = model_error(telluric_fit(result, row)) if has_telluric_fit(result, row) else 0.0
    scale = result.templates[result.tables["rvs"]["instrument"][row]].recipe.noise_scale
    given = Spectrum(exposure.wavelength, exposure.flux, scale * exposure.error, exposure.error > 0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        _, flux, error, use = divided(given, transmission, uncertainty)
    return replace(exposure, flux=np.where(use, flux, np.nan), error=np.where(use, error, np.nan))


def inventory_of(result: ResultRecord, place: Input) -> Inventory:
    """Read the headers of the spectra in a place, with the settings of the result's run."""
    return take_inventory(place, settings_of(result))


def spectrum_of(result: ResultRecord, row: int, source: Input | Inventory | None) -> Exposure:
    """Return a row's exposure as read, with the wavelengths that the run gave it."""
    exposure = _barycentric_spectrum(result, row, source)
    recipe = result.templates[result.tables["rvs"]["instrument"][row]].recipe
    for (bjd, _), correction in (recipe.wavelength_corrections or {}).items():
        if abs(bjd - exposure.bjd) < _SAME_TIME:
            factor = np.exp(-correction.log_factor(exposure.flux.shape[1]))
            return replace(exposure, wavelength=exposure.wavelength * factor)
    return exposure


def _barycentric_spectrum(
    result: ResultRecord, row: int, source: Input | Inventory | None
) -> Exposure:
    rvs = result.tables["rvs"]
    file, bjd, berv = str(rvs["file"][row]), float(rvs["bjd"][row]), float(rvs["berv"][row])
    if source is None and (load := result.loaders.get((file, bjd))):
        try:
            return load()
        except InputError as error:
            raise InputError(f"{file}: {str(error).rstrip('.')}. {_GIVE_SOURCE}") from error
    correction: dict[str, Any] = {"bjd": bjd, "berv": berv, "frame": "barycentric"}
    layout = result.templates[rvs["instrument"][row]].layout
    if isinstance(source, Exposure):
        if not _is_of_row(result, row, source):
            raise InputError(f"`source` is not the exposure of row {row}, {file} at BJD {bjd:.5f}.")
        moved = source.wavelength * doppler_ratio(berv, source.berv)
        return arranged(replace(source, wavelength=moved, **correction), layout)
    place = _on_disk(result, file) if source is None else source
    inventory = place if isinstance(place, Inventory) else inventory_of(result, place)
    for spectrum in inventory.spectra:
        fits = spectrum.any_shape or spectrum.shape == layout.shape
        if fits and _is_of_row(result, row, spectrum.meta):
            found = as_source(spectrum._replace(meta=replace(spectrum.meta, **correction)))
            return arranged(found.load(), layout)
    searched = "The source" if isinstance(place, Inventory) else place
    raise InputError(
        f"{searched}: No spectrum there has the time of row {row} (BJD {bjd:.5f}). " + _GIVE_SOURCE
    )


def _is_of_row(result: ResultRecord, row: int, meta: Metadata) -> bool:
    rvs = result.tables["rvs"]
    same_time = abs(meta.bjd - rvs["bjd"][row]) < _SAME_TIME
    if has_telluric_fit(result, row):
        same_time |= abs(meta.jd_utc - result.tables["air"]["jd_utc"][row]) < _SAME_TIME
    elif meta.frame == "observatory":
        # Only air.csv has the time at the observatory, which is within 0.01 d of the BJD.
        same_name = Path(meta.file).name == Path(rvs["file"][row]).name
        same_time = same_name and abs(meta.jd_utc - rvs["bjd"][row]) < 0.01
    return bool(same_time) and meta.variant == result.templates[rvs["instrument"][row]].variant


def _on_disk(result: ResultRecord, file: str) -> Path:
    """Return the path of the file, or of the archive that holds it."""
    runs = [result.record, *result.record.get("appended", [])]
    for base in (*(run.get("directory", "") for run in runs), ""):
        path = Path(base, file)
        if found := next((each for each in (path, *path.parents) if each.is_file()), None):
            return found
    raise InputError(f"The spectrum {file} is not on disk. {_GIVE_SOURCE}")
