"""From an archive to one result folder a star."""

import os
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from ..spectra.astrometry.stars import Star, canonical_name, group_by_star
from ..spectra.discovery.catalog import Inventory, findings_in, take_inventory
from ..support.atomic import replacing
from ..support.columns import as_table, rejection_columns, write_csv
from ..support.errors import InputError
from ..support.log import log
from ..support.settings import Settings, checked_values, read_toml, resolve_settings
from ..support.text import file_safe
from ..tables.storage import check_destination
from ..tables.survey_index import write_index
from . import cluster
from .task import Task, run_star

if TYPE_CHECKING:
    from astropy.table import Table

PathLike = str | os.PathLike[str]
_OF_ONE_STAR = ("ra", "dec", "parallax", "pm_ra", "pm_dec", "systemic_rv")


def survey(
    paths: PathLike | Iterable[PathLike],
    *,
    out: PathLike,
    settings: Settings | PathLike | None = None,
    star_settings: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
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
        report: Whether to write each star's report.html.
        overwrite: Whether to do every star again.
        progress: Whether to show a progress bar on a terminal.
        **options: As for `run`.

    Returns:
        The content of survey.csv: each star's `status` is `done`, `unchanged` or `failed`.
    """
    chosen, folder = resolve_settings(settings, options), Path(out).absolute()
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("give either --workers, which is 1 or more, or --scheduler")
    if workers and not chosen.threads:
        chosen = replace(chosen, threads=max((os.cpu_count() or 1) // workers, 1))
    own = {
        canonical_name(name): checked_values(values, f"{star_settings}, [{name}]")
        for name, values in (read_toml(star_settings) if star_settings else {}).items()
    }
    check_destination(folder, overwrite=True)
    roots = [
        Path(p).expanduser().absolute()
        for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)
    ]
    with ExitStack() as stack:
        client = (
            stack.enter_context(cluster.connect(workers, scheduler))
            if workers or scheduler
            else None
        )
        inventory = take_inventory(
            roots, chosen, partial(cluster.scan, client) if client else findings_in
        )
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "rejected.csv", overwrite=True) as temporary:
            write_csv(rejection_columns(inventory.rejected), temporary)
        if inventory.rejected:
            log.warning("%d files could not be used: see rejected.csv", len(inventory.rejected))
        tasks = [
            Task(name, folder / place, part, each, overwrite, report)
            for name, place, part, each in _by_star(inventory, chosen, own)
        ]
        outcomes = {task.folder.name: task.outcome("pending") for task in tasks}
        finished = cluster.run_stars(client, tasks) if client else map(run_star, tasks)
        for outcome in tqdm(
            finished, total=len(tasks), unit=" stars", disable=None if progress else True
        ):
            outcomes[outcome.folder] = outcome
            if outcome.status == "failed":
                log.warning("%s failed: %s", outcome.star, outcome.message)
            if outcome.status != "unchanged":
                write_index(list(outcomes.values()), folder)
    return as_table(write_index(list(outcomes.values()), folder))


def _by_star(
    inventory: Inventory, settings: Settings, own: dict[str, dict[str, Any]]
) -> list[tuple[str, str, Inventory, Settings]]:
    """Each star's name, folder, files and settings."""
    stars = group_by_star([spectrum.meta for spectrum in inventory.spectra])
    for name in own.keys() - {alias for star in stars for alias in star.aliases}:
        log.warning("The star settings name %s, which is not in the archive.", name)
    if settings.star:
        stars = [star for star in stars if canonical_name(settings.star) in star.aliases]
    if not stars:
        raise InputError(f"no usable spectrum of {settings.star or 'any star'} was found")
    for name in _OF_ONE_STAR:
        if len(stars) > 1 and getattr(settings, name) is not None:
            raise InputError(f"{name} belongs to one star: give it in a --star-settings file")
    ccfs = sorted((ccf for ccf in inventory.ccfs if ccf.bjd > 0), key=lambda ccf: ccf.bjd)
    dates, namesakes = [ccf.bjd for ccf in ccfs], Counter(map(_folder_name, stars))
    parts = []
    for star in stars:
        spectra = [inventory.spectra[index] for index in star.members]
        near = {
            index
            for bjd in (spectrum.meta.bjd for spectrum in spectra)
            for index in range(bisect_left(dates, bjd - 1e-3), bisect_right(dates, bjd + 1e-3))
        }
        place, first = _folder_name(star), spectra[0].meta
        if namesakes[place] > 1:
            place = file_safe(f"{place} {first.ra:.2f} {first.dec:.2f}")
        values = {k: v for alias in sorted(star.aliases) for k, v in own.get(alias, {}).items()}
        part = Inventory(spectra, [ccfs[index] for index in sorted(near)])
        parts.append((star.name, place, part, resolve_settings(settings, values | {"star": "all"})))
    return parts


def _folder_name(star: Star) -> str:
    return file_safe(canonical_name(star.name))
