"""The precision tests of Silva et al. (2022): by method, and by the template's size and S/N."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from ..pipeline.inputs import Inputs
from ..pipeline.run import run_inputs
from ..results.result import Result
from ..spectra.discovery.catalog import Input, make_catalog, take_inventory
from ..spectra.discovery.selection import failed_conditions
from ..spectra.pixels import to_pixels
from ..support.columns import as_table, from_rows
from ..support.constants import log_factor
from ..support.errors import InputError
from ..support.settings import resolve_settings


def _table(names: Sequence[str], rows: list[tuple]) -> Table:
    return as_table(from_rows(names, rows))


def _scatter_and_error(rv: Any, rv_err: Any) -> tuple[float, float]:
    """Return the standard deviation of the velocities, and their median error."""
    found = np.isfinite(rv)
    if found.sum() < 2:
        return np.nan, np.nan
    return float(np.std(rv[found], ddof=1)), float(np.median(rv_err[found]))


def compare_scatter(results: Iterable[Result]) -> Table:
    """Tabulate the scatter and median error of the CCF and of each method (section 5.2.3).

    Args:
        results: For each star, a result by each method that is to be compared.

    Returns:
        A row for each `star` and `instrument`, over the `n` exposures that all its results have:
        `ccf_scatter` and `ccf_error`, and the same for `classical`, `laplace` and so on, in m/s.
    """
    series: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    for result in results:
        method, table = result.record["settings"]["method"], result.table
        for era in result.templates:
            if method in series[result.star, era]:
                raise InputError(
                    f"results: two {method} results are given for {result.star} in {era}. Give one "
                    "result for each star and method."
                )
            series[result.star, era][method] = table[
                (table["instrument"] == era) & np.isfinite(table["rv"])
            ]
    methods = list(dict.fromkeys(method for tables in series.values() for method in tables))
    rows = []
    for (star, era), tables in series.items():
        shared = list(set.intersection(*(set(table["bjd"]) for table in tables.values())))
        tables = {method: table[np.isin(table["bjd"], shared)] for method, table in tables.items()}
        first = next(iter(tables.values()))
        figures = [_scatter_and_error(first["ccf_rv"], first["ccf_rv_err"])]
        figures += [
            _scatter_and_error(tables[m]["rv"], tables[m]["rv_err"])
            if m in tables
            else (np.nan, np.nan)
            for m in methods
        ]
        rows.append((star, era, len(shared), *np.ravel(figures)))
    names = [
        f"{method}_{figure}" for method in ("ccf", *methods) for figure in ("scatter", "error")
    ]
    comparison = _table(["star", "instrument", "n", *names], rows)
    for name in names:
        comparison[name].unit = "m / s"
    return comparison


def template_size_scan(
    paths: Input | Iterable[Input], sizes: Sequence[int] = (2, 3, 5), **options: Any
) -> Table:
    """Tabulate the precision against the number of exposures in the template (section 5.2.2).

    In each era the first `max(sizes)` exposures are kept for templates, and enter in order of
    falling BERV, at any airmass. The others are measured against each template.

    Args:
        paths: As for `sbart_jax.run`.
        sizes: The numbers of exposures to try.
        **options: As for `sbart_jax.run`.

    Returns:
        A row for each `instrument` and size `n_template`. It has the number `n_measured` of the
        other exposures, and their `scatter` and `median_error` in m/s.
    """
    settings = resolve_settings(options.pop("settings", None), options)
    catalog = make_catalog(take_inventory(paths, settings), settings)
    by_era = defaultdict(list)
    for source, failure in zip(
        catalog.sources, failed_conditions(catalog.sources, settings.select), strict=True
    ):
        if not failure:
            by_era[source.meta.instrument].append(source)
    rows = []
    for era, sources in by_era.items():
        reserved, measured = sources[: max(sizes)], sources[max(sizes) :]
        if len(measured) < 2:
            continue
        boundary = repr(float(measured[0].meta.bjd))
        split = replace(
            settings,
            select=(f"bjd>={boundary}",),
            template_select=(f"bjd<{boundary}",),
            template_max_airmass=100,
        )
        for size in sizes:
            chosen = sorted(reserved, key=lambda source: -source.meta.berv)[:size] + measured
            chosen.sort(key=lambda source: source.meta.bjd)
            result = run_inputs(Inputs(replace(catalog, sources=chosen, rejected=[]), split, {}))
            rv, rv_err = result.table["rv"], result.table["rv_err"]
            counts = result.templates[era].n_exposures, np.isfinite(rv).sum()
            rows.append((era, *counts, *_scatter_and_error(rv, rv_err)))
    if not rows:
        raise InputError(
            f"sizes: no era has the {max(sizes) + 2} exposures that this scan needs. Give smaller "
            "sizes, or more spectra."
        )
    return _table(["instrument", "n_template", "n_measured", "scatter", "median_error"], rows)


def template_snr_ratio(paths: Input | Iterable[Input], result: Result) -> Table:
    """Divide the template's S/N by each exposure's, pixel by pixel (section 2.3.2).

    Args:
        paths: The spectra that `result` was made from.
        result: Their result.

    Returns:
        For each exposure its `bjd`, `instrument`, `snr` and `in_template`, the ratio's median
        `ratio` and standard deviation `spread`, and `sqrt_n` of the template's exposures.
    """
    settings = resolve_settings(None, result.record["settings"])
    catalog = make_catalog(take_inventory(paths, settings), settings)
    by_date = {source.meta.bjd: source for source in catalog.sources}
    rows = []
    for row in result.table[np.isfinite(result.table["rv"])]:
        if row["bjd"] not in by_date:
            raise InputError(
                f"{row['file']}: this spectrum is in the result but not among the inputs. Give all "
                "the spectra from which the result was made."
            )
        pixels = to_pixels(by_date[row["bjd"]].load())
        template = result.templates[row["instrument"]]
        at_rest = pixels.log_wavelength - log_factor(row["rv"] + row["secular"])
        curves = zip(
            at_rest, np.log(template.wavelength), template.flux / template.error, strict=True
        )
        template_snr = np.array([np.interp(*curve, np.nan, np.nan) for curve in curves])
        clear = pixels.good & (pixels.flux > 3 * pixels.error) & np.isfinite(template_snr)
        ratio = template_snr[clear] * pixels.error[clear] / pixels.flux[clear]
        own = row["bjd"], row["instrument"], row["snr"], row["in_template"]
        rows.append((*own, np.median(ratio), ratio.std(), template.n_exposures**0.5))
    return _table(["bjd", "instrument", "snr", "in_template", "ratio", "spread", "sqrt_n"], rows)
