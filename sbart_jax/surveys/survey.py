"""Surveys: from an archive of many stars to one result folder for each."""

import os
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm import tqdm

from ..spectra.astrometry.stars import Star, canonical_name, group_by_star
from ..spectra.discovery.catalog import Inventory, findings_in, take_inventory
from ..spectra.discovery.identify import Identified
from ..support.columns import as_table, rejection_columns
from ..support.errors import InputError
from ..support.findings import brief
from ..support.log import log
from ..support.settings import Settings, checked_values, read_toml, resolve_settings
from ..support.text import file_safe
from ..support.wording import cli_flag, plural
from ..tables.survey_index import check_survey_folder, write_index, write_rejections
from .cluster import Cluster, connect
from .task import StarTask, run_star, with_absolute_paths

if TYPE_CHECKING:
    from astropy.table import Table

PathLike = str | os.PathLike[str]
_OF_ONE_STAR = ("ra", "dec", "parallax", "pm_ra", "pm_dec", "systemic_rv")
_NEAR = 1e-3  # days. A CCF further than this from every spectrum of a star is not one of its own.


class _StarInputs(NamedTuple):
    name: str
    folder_name: str
    inventory: Inventory
    settings: Settings


def survey(
    paths: PathLike | Iterable[PathLike],
    *,
    out: PathLike,
    settings: Settings | PathLike | None = None,
    star_settings: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    worker_timeout: float = 60.0,
    report: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> "Table":
    """Run every star of an archive, each into its own folder under `out`.

    A star whose inputs and settings have not changed since it finished is not done again.

    Args:
        paths: As for `run`.
        out: The survey's folder.
        settings: As for `run`.
        star_settings: A TOML file with a table of further settings for each star that needs them.
        workers: Start this many Dask workers on this machine.
        scheduler: Use the Dask scheduler at this address. Its workers must see the same files.
        worker_timeout: The seconds for which to wait while the cluster has no worker.
        report: Whether to write each star's report.html.
        overwrite: Whether to do every star again.
        progress: Whether to show a progress bar on a terminal.
        **options: As for `run`.

    Returns:
        The content of survey.csv: each star's `status` is `done`, `unchanged` or `failed`.
    """
    chosen = with_absolute_paths(resolve_settings(settings, options))
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("Give either --workers, which must be at least 1, or --scheduler.")
    if not worker_timeout > 0:
        raise InputError(f"--worker-timeout must be more than 0 seconds, not {worker_timeout}.")
    by_star = {
        canonical_name(name): checked_values(values, f"{star_settings}, [{name}]")
        for name, values in (read_toml(star_settings) if star_settings else {}).items()
    }
    folder = Path(out).absolute()
    check_survey_folder(folder)
    with ExitStack() as stack:
        cluster = None
        if workers or scheduler:
            cluster = Cluster(stack.enter_context(connect(workers, scheduler)), worker_timeout)
        inventory = _inventory(paths, chosen, cluster.scan if cluster else findings_in)
        write_rejections(folder, rejection_columns(inventory.rejected))
        if inventory.rejected:
            files = plural(len(inventory.rejected), "file")
            log.warning("%s could not be used. See %s.", files, folder / "rejected.csv")
        for finding in inventory.findings:
            log.warning("%s", brief(finding))
        tasks = [
            StarTask(
                star=star.name,
                folder=folder / star.folder_name,
                inventory=star.inventory,
                settings=with_absolute_paths(star.settings),
                overwrite=overwrite,
                report=report,
            )
            for star in _split_by_star(inventory, chosen, by_star)
        ]
        outcomes = {task.folder.name: task.outcome("pending") for task in tasks}
        finished = cluster.run_stars(tasks) if cluster else map(run_star, tasks)
        hide_bar = None if progress else True
        for outcome in tqdm(finished, total=len(tasks), unit=" stars", disable=hide_bar):
            outcomes[outcome.folder] = outcome
            if outcome.status == "failed":
                log.warning("%s failed. %s", outcome.star, outcome.message)
            if outcome.status != "unchanged":
                write_index(folder, list(outcomes.values()))
    return as_table(write_index(folder, list(outcomes.values())))


def _inventory(
    paths: PathLike | Iterable[PathLike],
    settings: Settings,
    scan: Callable[[Sequence[Path], Settings], list[Identified]],
) -> Inventory:
    """Read the headers. Every path is made absolute, including those in lists and tables."""

    def scan_absolute(files: Sequence[Path], settings: Settings) -> list[Identified]:
        return scan([path.absolute() for path in files], settings)

    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    roots = [Path(path).expanduser().absolute() for path in given]
    inventory = take_inventory(roots, settings, scan_absolute)
    inventory.spectra = [
        each._replace(location=replace(each.location, path=each.location.path.absolute()))
        for each in inventory.spectra
    ]
    return inventory


def _split_by_star(
    inventory: Inventory, settings: Settings, by_star: dict[str, dict[str, Any]]
) -> list[_StarInputs]:
    """Return each star's files and settings. `by_star` is the content of --star-settings."""
    stars = group_by_star([spectrum.meta for spectrum in inventory.spectra])
    for name in sorted(by_star.keys() - {alias for star in stars for alias in star.aliases}):
        log.warning("--star-settings has a table for %s, but the archive has no such star.", name)
    if settings.star:
        stars = [star for star in stars if canonical_name(settings.star) in star.aliases]
    if not stars:
        raise InputError(f"No usable spectrum of {settings.star or 'any star'} was found.")
    for name in _OF_ONE_STAR:
        if len(stars) > 1 and getattr(settings, name) is not None:
            raise InputError(
                f"{cli_flag(name)} describes one star, but the archive has {len(stars)}. "
                "Give it in a --star-settings file."
            )
    ccfs = sorted((ccf for ccf in inventory.ccfs if ccf.bjd > 0), key=lambda ccf: ccf.bjd)
    dates = [ccf.bjd for ccf in ccfs]
    namesakes = Counter(_folder_name(star) for star in stars)
    parts = []
    for star in stars:
        spectra = [inventory.spectra[index] for index in star.members]
        near: set[int] = set()
        for bjd in (spectrum.meta.bjd for spectrum in spectra):
            near.update(range(bisect_left(dates, bjd - _NEAR), bisect_right(dates, bjd + _NEAR)))
        folder_name, first = _folder_name(star), spectra[0].meta
        if namesakes[folder_name] > 1:
            folder_name = file_safe(f"{folder_name} {first.ra:.2f} {first.dec:.2f}")
        values: dict[str, Any] = {}
        for alias in sorted(star.aliases):
            values |= by_star.get(alias, {})
        own_files = Inventory(spectra, [ccfs[index] for index in sorted(near)])
        own_settings = resolve_settings(settings, values | {"star": "all"})
        parts.append(_StarInputs(star.name, folder_name, own_files, own_settings))
    return parts


def _folder_name(star: Star) -> str:
    return file_safe(canonical_name(star.name))
