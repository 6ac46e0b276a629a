"""A survey's own files: survey.csv, which says what became of each star, and rejected.csv."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.atomic import current, staging_in
from ..support.columns import Columns, from_rows, read_csv, rounded, write_csv
from ..support.errors import InputError
from ..support.output_folder import OutputFolder
from .storage import REJECTED

INDEX = "survey.csv"
_RECORD = "survey.json"
_FORMAT_VERSION = 1


class Outcome(NamedTuple):
    """One star's row of survey.csv. Its `status` is done, unchanged, failed or pending."""

    star: str
    folder: str
    status: str
    n_spectra: int
    n_velocities: int = 0
    median_error: float = np.nan
    message: str = ""


def check_survey_folder(folder: Path) -> None:
    """Raise an `InputError` if a survey would have to replace a file that no survey wrote."""
    _output(folder).check([INDEX, REJECTED], overwrite=True)


def write_index(folder: Path, outcomes: list[Outcome]) -> Columns:
    """Write survey.csv, and return its columns."""
    columns = rounded(from_rows(Outcome._fields, outcomes))
    columns["format_version"] = np.full(len(outcomes), _FORMAT_VERSION)
    _write(folder, INDEX, columns)
    return columns


def write_rejections(folder: Path, rejected: Columns) -> None:
    """Write the survey's rejected.csv."""
    _write(folder, REJECTED, rejected)


def _write(folder: Path, name: str, columns: Columns) -> None:
    with staging_in(folder) as staging:
        write_csv(columns, staging / name)
        _output(folder).add(staging, {"format_version": _FORMAT_VERSION})


def _output(folder: Path) -> OutputFolder:
    """Return the survey's folder. Releases before 0.3 wrote no record, but a known heading."""
    heading = ",".join([*Outcome._fields, "format_version"]).encode()
    output = OutputFolder(folder, _RECORD)
    if not output.record() and holds_survey(folder):
        with current(folder, INDEX).open("rb") as file:
            if file.readline().rstrip() == heading:
                return OutputFolder(folder, _RECORD, (INDEX, REJECTED))
    return output


def holds_survey(folder: Path) -> bool:
    """Return whether the folder has a survey.csv."""
    return current(folder, INDEX).is_file()


def finished_folders(folder: Path) -> list[Path]:
    """Return the result folders of the stars that a survey finished."""
    try:
        index = read_csv(current(folder, INDEX), {"folder": "U", "status": "U"})
    except (KeyError, ValueError, AttributeError, csv.Error) as error:
        raise InputError(
            f"{INDEX} is damaged ({error!r}). Run the survey again to write it anew."
        ) from error
    finished = np.isin(index["status"], ["done", "unchanged"])
    return [folder / Path(name).name for name in index["folder"][finished]]
