"""Writing and reading templates as FITS files."""

import io
import math
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..atmosphere.fit import STORED_FIELDS, TelluricFit
from ..core.placement import Curve
from ..spectra.formats.containers import Location
from ..support.errors import InputError
from ..support.text import ascii_escaped
from .fits_images import Cards, write_images
from .recipe import Recipe
from .record import Knots, Member, SplineFit, TemplateRecord

# Version 3 has the images of version 2, but further kinds of template and keys in the recipe.
FORMAT_VERSION = 3
_TEXTS = {"kind": "KIND", "instrument": "ERA", "variant": "VARIANT", "star": "OBJECT"}
_FIT_IMAGES = ("BAND", "STIFFNESS", "DENSITY")  # the stored names of the fields of `SplineFit`
_NOT_A_TEMPLATE = (
    "this is not a template written by sbart-jax. Give a template_ERA.fits file from the folder "
    "of a result."
)


def write_template(template: TemplateRecord, path: Path) -> None:
    """Write a template to `path`, with one FITS image for each of its arrays."""
    primary: Cards = {
        "SBARTFMT": FORMAT_VERSION,
        "CONTENT": "template",
        **{key: ascii_escaped(getattr(template, name)) for name, key in _TEXTS.items()},
        "ABSOLUTE": bool(template.absolute),  # in the rest frame of the star
        "NPIXELS": template.pixels,  # in an order of the spectra
    }
    members = template.members
    arrays = {
        # These are stored as an image, because a header card would round them.
        "SCALARS": [template.knots.step, template.rough_rv, template.epoch],
        "ORIGIN": template.knots.origin,
        "COEFFICIENTS": template.curve.coefficients,
        "VARIANCE": template.curve.variance,
        "MEMBERS": [[m.bjd, m.checksum, m.berv, m.rv, len(m.included)] for m in members],
        "CONTINUA": [member.continuum for member in members],
        "INCLUDED": np.frombuffer(b"".join(member.included for member in members), np.uint8),
        "FOLDS": np.array([member.fold for member in members], np.int32),
        "RECIPE": np.frombuffer(template.recipe.as_json().encode(), np.uint8),
    }
    if airs := [
        [*member.air.state, *member.air[1 : 1 + len(STORED_FIELDS)]]
        for member in members
        if member.air
    ]:
        arrays["AIR"] = airs
    if template.response is not None:
        arrays["RESPONSE"] = template.response
    if template.recipe.starts:
        arrays["STARTS"] = template.recipe.starts
    if template.fit:
        arrays |= dict(zip(_FIT_IMAGES, template.fit, strict=True))
    write_images(path, primary, {name: np.asarray(values) for name, values in arrays.items()})


def read_template(path: str | os.PathLike[str]) -> TemplateRecord:
    """Read a template of any format version, or raise an `InputError` that names the file."""
    from astropy.io import fits

    try:
        with Location(Path(path)).open() as stream, warnings.catch_warnings():
            # astropy only warns of a short file or a wrong checksum.
            warnings.simplefilter("error", fits.verify.VerifyWarning.__base__)
            if not (content := stream.read()).startswith(b"SIMPLE"):
                raise InputError(_NOT_A_TEMPLATE)
            with fits.open(io.BytesIO(content), checksum=True) as hdus:
                return _from_hdus(hdus)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (Warning, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: this template is damaged ({str(error).rstrip('.')}). Copy the file again, "
            "or build a new template from the spectra."
        ) from error


def _from_hdus(hdus: Any) -> TemplateRecord:
    header = hdus[0].header
    if header.get("SBARTFMT", 0) > FORMAT_VERSION:
        raise InputError(
            f"this template has format version {header['SBARTFMT']}, newer than the version "
            f"{FORMAT_VERSION} that this release reads. Upgrade sbart-jax."
        )
    if header.get("CONTENT") != "template":
        raise InputError(_NOT_A_TEMPLATE)

    def array(name: str) -> np.ndarray:
        return hdus[name].data.astype(hdus[name].data.dtype.newbyteorder("="))

    step, rough_rv, epoch = array("SCALARS").tolist()
    coefficients, variance, origin = array("COEFFICIENTS"), array("VARIANCE"), array("ORIGIN")
    if (
        coefficients.shape != variance.shape
        or len(origin) != len(variance)
        or not math.isfinite(step)
    ):
        raise ValueError("its arrays do not fit together")
    rows = array("MEMBERS")
    masks = np.split(array("INCLUDED"), np.cumsum(rows[:, 4].astype(int))[:-1])
    # Version 1 has no recipe, and leaves each member out alone.
    folds, recipe = range(len(rows)), Recipe()
    if header.get("SBARTFMT", 0) > 1:
        response = array("RESPONSE") if "RESPONSE" in hdus else None
        folds = array("FOLDS").tolist()
        recipe = Recipe.from_json(array("RECIPE").tobytes(), response)
    if "STARTS" in hdus:
        recipe = replace(recipe, starts=tuple(array("STARTS").tolist()))
    airs: list[TelluricFit | None] = [None] * len(rows)
    if recipe.air:
        errors = len(STORED_FIELDS)
        airs = [TelluricFit(row[:-errors], *row[-errors:].tolist()) for row in array("AIR")]
    members = []
    for row, continuum, mask, fold, air in zip(
        rows.tolist(), array("CONTINUA"), masks, folds, airs, strict=True
    ):
        bjd, checksum, berv, rv, _ = row
        member = Member(
            bjd=bjd,
            checksum=int(checksum),
            berv=berv,
            rv=rv,
            continuum=continuum,
            included=mask.tobytes(),
            fold=fold,
            air=air,
        )
        members.append(member)
    texts = {name: unquote(header[key]) for name, key in _TEXTS.items()}
    return TemplateRecord(
        **texts,
        absolute=header["ABSOLUTE"],
        pixels=header["NPIXELS"],
        rough_rv=rough_rv,
        epoch=epoch,
        knots=Knots(origin, step, coefficients.shape[1]),
        curve=Curve(coefficients, variance),
        members=tuple(members),
        fit=SplineFit(*map(array, _FIT_IMAGES)) if texts["kind"] == "smooth" else None,
        recipe=recipe,
    )
