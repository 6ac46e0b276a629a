"""An exposure's transmittance and corrected spectrum, from the fit that a result has stored."""

import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..atmosphere.correction import divided, model_error, transmittance_at
from ..atmosphere.fit import TelluricFit
from ..atmosphere.transmittance import TelluricParameters
from ..core.placement import Spectrum
from ..spectra.discovery.catalog import Input, take_inventory
from ..spectra.discovery.identify import as_source
from ..spectra.exposure import Exposure, Metadata
from ..spectra.formats.products import doppler_ratio
from ..spectra.layout import arranged
from ..support.errors import InputError
from ..support.settings import resolve_settings
from ..tables.record import ResultRecord

_SAME_TIME = 3e-6  # days; dates are stored to 1e-6
_PLAUSIBLE = (3e3, 6e4)  # Å


def fitted_air(result: ResultRecord, row: int) -> TelluricFit:
    rvs = result.tables["rvs"]
    if not -len(rvs["bjd"]) <= operator.index(row) < len(rvs["bjd"]):
        raise InputError(f"there is no row {row}: the table has {len(rvs['bjd'])}, counted from 0")
    air = result.tables.get("air")
    if air is None or np.isnan(air["water"][row]):
        raise InputError(
            f"no atmosphere was fitted to {rvs['file'][row]}. That takes --tellurics fit, and the "
            "result's notices say why if it fell back on the mask"
        )
    state = np.array([air[name][row] for name in TelluricParameters._fields])
    return TelluricFit(state, *(float(air[name][row]) for name in TelluricFit._fields[1:]))


def transmittance(result: ResultRecord, row: int, wavelength: Any) -> np.ndarray:
    fit = fitted_air(result, row)
    if wavelength is None:
        wavelength = spectrum_of(result, row, None).wavelength
    if hasattr(wavelength, "to") and getattr(wavelength, "unit", None) is not None:
        wavelength = wavelength.to("Angstrom")
    wavelength = np.asarray(wavelength, float)
    if wavelength.size and not ((wavelength > _PLAUSIBLE[0]) & (wavelength < _PLAUSIBLE[1])).any():
        raise InputError("no wavelength lies between {:g} and {:g}: give Å".format(*_PLAUSIBLE))
    observed = wavelength * doppler_ratio(0.0, result.tables["rvs"]["berv"][row])
    return transmittance_at(fit.state, np.ravel(observed)).reshape(wavelength.shape)


def corrected(result: ResultRecord, row: int, source: Input | None) -> Exposure:
    uncertainty = model_error(fitted_air(result, row))
    exposure = spectrum_of(result, row, source)
    passed = transmittance(result, row, exposure.wavelength)
    scale = result.templates[result.tables["rvs"]["instrument"][row]].recipe.noise_scale
    given = Spectrum(exposure.wavelength, exposure.flux, scale * exposure.error, exposure.error > 0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        _, flux, error, use = divided(given, passed, uncertainty)
    flux, error = (np.where(use, values, np.nan) for values in (flux, error))
    return replace(exposure, flux=flux, error=error)


def spectrum_of(result: ResultRecord, row: int, source: Input | None) -> Exposure:
    """A row's exposure as it was read, with the barycentric correction that the run gave it."""
    rvs = result.tables["rvs"]
    file, bjd, berv = str(rvs["file"][row]), float(rvs["bjd"][row]), float(rvs["berv"][row])
    if source is None and (load := result.loaders.get((file, bjd))):
        try:
            return load()
        except InputError as error:
            raise InputError(f"{file}: {error}. Give its place as `source`") from error
    settled: dict[str, Any] = {"bjd": bjd, "berv": berv, "frame": "barycentric"}
    layout = result.templates[rvs["instrument"][row]].layout
    if isinstance(source, Exposure):
        if not _is_of_row(result, row, source):
            raise InputError(f"`source` is not the exposure of row {row}, {file} at BJD {bjd:.5f}")
        moved = source.wavelength * doppler_ratio(berv, source.berv)
        return arranged(replace(source, wavelength=moved, **settled), layout)
    place = _on_disk(result, file) if source is None else source
    settings = resolve_settings(None, result.record["settings"])
    for spectrum in take_inventory(place, settings).spectra:
        fits = spectrum.any_shape or spectrum.shape == layout.shape
        if fits and _is_of_row(result, row, spectrum.meta):
            found = as_source(spectrum._replace(meta=replace(spectrum.meta, **settled)))
            return arranged(found.load(), layout)
    raise InputError(
        f"{place} does not hold the exposure of row {row}, {file} at BJD {bjd:.5f}"
        + ". If a table lists it, give that as `source`" * (source is None)
    )


def _is_of_row(result: ResultRecord, row: int, meta: Metadata) -> bool:
    air = result.tables["air"]
    apart = np.abs([meta.jd_utc - air["jd_utc"][row], meta.bjd - air["bjd"][row]])
    return bool((apart < _SAME_TIME).any()) and meta.variant == air["variant"][row]


def _on_disk(result: ResultRecord, file: str) -> Path:
    """The file, or the tar that it lies in."""
    for base in (result.record.get("directory", ""), ""):
        path = Path(base, file)
        if found := next((p for p in (path, *path.parents) if p.is_file()), None):
            return found
    raise InputError(
        f"the spectrum {file} is not on disk. Give `corrected` its file, folder or Exposure as "
        "`source`, and `transmittance` its wavelengths"
    )
