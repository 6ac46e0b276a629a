"""survey.csv: what became of each star."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.atomic import replacing
from ..support.columns import Columns, from_rows, read_csv, rounded, write_csv
from ..support.errors import InputError

INDEX = "survey.csv"
_FORMAT_VERSION = 1


class Outcome(NamedTuple):
    """`status` is done, unchanged, failed or pending."""

    star: str
    folder: str
    status: str
    n_spectra: int
    n_velocities: int = 0
    median_error: float = np.nan
    message: str = ""


def write_index(outcomes: list[Outcome], folder: Path) -> Columns:
    columns = from_rows(Outcome._fields, outcomes)
    columns = rounded(columns) | {"format_version": np.full(len(outcomes), _FORMAT_VERSION)}
    with replacing(folder / INDEX, overwrite=True) as temporary:
        write_csv(columns, temporary)
    return columns


def holds_survey(folder: Path) -> bool:
    return (folder / INDEX).is_file()


def finished_folders(folder: Path) -> list[Path]:
    try:
        index = read_csv(folder / INDEX, {"folder": "U", "status": "U"})
    except (KeyError, ValueError, AttributeError, csv.Error) as error:
        raise InputError(f"{INDEX} is damaged: {error!r}") from error
    finished = np.isin(index["status"], ["done", "unchanged"])
    return [folder / Path(name).name for name in index["folder"][finished]]
