"""The stored form of a `Series`, which is a NumPy archive."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..support.atomic import replacing
from ..support.columns import Columns
from ..support.errors import InputError

FORMAT_VERSION = 2
_CONTENT = "sbart-jax series"
_TEXTS = ("instrument", "flags")
_NUMBERS = ("bjd", "rv", "rv_err", "scores", "low", "step", "pieces", "mean", "width")


def write_series(arrays: Columns, path: Path, overwrite: bool) -> None:
    """Write the arrays of a series in one atomic step."""
    members: dict[str, Any] = {"content": _CONTENT, "format_version": FORMAT_VERSION} | arrays
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, **members)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error


def read_series(path: Path) -> Columns:
    """Read the arrays of a series of any format version."""
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
        return _checked(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a file from Series.save.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: damaged, or not a series ({error}). Save the series again."
        ) from error


def _checked(arrays: Columns) -> Columns:
    if str(arrays.get("content")) != _CONTENT:
        raise InputError("This is not a series written by sbart-jax. Give a file from Series.save.")
    if (version := int(arrays["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"The file has format version {version}, newer than this release reads "
            f"({FORMAT_VERSION}), so upgrade sbart-jax."
        )
    count, pieces, _ = arrays["pieces"].shape
    if version == 1:
        arrays["scores"] = np.zeros((count, 0))
    arrays = {name: arrays[name] for name in _TEXTS + _NUMBERS}
    shapes = {"pieces": (count, pieces, 4), "scores": (count, *arrays["scores"].shape[-1:])}
    for name, values in arrays.items():
        if values.shape != shapes.get(name, (count,)):
            raise ValueError(f"{name} has the shape {values.shape}")
        if name in _NUMBERS and not (values.dtype == float and np.isfinite(values).all()):
            raise ValueError(f"{name} is not finite float64")
    return arrays
