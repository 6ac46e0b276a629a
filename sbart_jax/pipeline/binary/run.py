"""A run with `--binary`, from the inputs to the `Result`."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...atmosphere.priors import zenith_water
from ...binary import findings as on
from ...binary.disentangle import NotSeparated, twin_orbit
from ...binary.fit import PRIMARY, SECONDARY
from ...binary.templates import with_light
from ...binary.velocities import BinaryVelocities
from ...diagnostics.drift import drift_errors, missing_drifts
from ...results.result import Result
from ...spectra.nights import nights
from ...support.columns import Columns, joined, rejection_columns, rounded, where
from ...support.constants import SPEED_OF_LIGHT, velocity_of
from ...support.findings import LEFT_OUT, Finding, left_out, rejections, subjects
from ...support.flags import flag, raised
from ...tables.binary import SECOND_STAR, describe_binary, mass_ratio_of
from ...tables.findings import finding_columns, flags_column, texts_of
from ...tables.record import findings_of
from ...template.kinds import KINDS
from ...template.template import Template
from ..era import Era, NoUsableExposure, make_era
from ..frame_check import check_frames
from ..inputs import Group, Inputs
from ..secular import secular_rate, secular_shift
from ..store import Store
from ..tabulate.result import nothing_usable, run_record
from ..tabulate.rows import air_values
from .era import Measurements, disentangle_era, measure_with
from .saved import prepare_from_saved_binary
from .spectra import prepare_era

_MISMATCH = "does not match the templates of the two stars"
_FROM_HEADERS = ("ccf_rv_err", "berv", "airmass", "snr")


class _SeparatedEra(NamedTuple):
    """What is kept of an era with two stars: templates by role, and rows of the tables."""

    templates: dict[str, Template]
    tables: dict[str, Columns]


def run_binary(
    inputs: Inputs,
    as_single_star: Callable[[Inputs], Result],
    progress: bool,
    out: str | os.PathLike[str] | None,
) -> Result:
    """Measure both stars in each era. If no era shows two, `as_single_star` makes the result."""
    catalog, settings, saved = inputs
    as_single = inputs._replace(settings=replace(settings, binary=False, light_ratio=None))
    if saved and all(template.kind in KINDS for template in saved.values()):
        return _without_second_star(as_single_star(as_single), inputs, [on.ON_SINGLE_TEMPLATE])
    groups, on_selection = inputs.groups()
    findings = catalog.findings + left_out(catalog.rejected) + on_selection
    metas = [group.sources[index].meta for group in groups for index in group.wanted]
    rate, on_secular = secular_rate(metas, settings) if metas else (0.0, [])
    separated: dict[str, _SeparatedEra] = {}
    others: list[tuple[Group, NotSeparated]] = []
    for group in groups:
        store = Store(group.sources)
        try:
            era = make_era(tuple(s.meta for s in group.sources), store, settings, progress)
            findings += check_frames(era) if era.name in catalog.layouts else []
            reference = next((each.templates for each in separated.values()), {})
            with era.compute.scope():
                outcome, further = _reduce_era(era, group, inputs, rate, reference)
            findings += further
            if isinstance(outcome, NotSeparated):
                others.append((group, outcome))
            elif outcome:
                separated[era.name] = outcome
        except NoUsableExposure as failure:
            findings += failure.findings
        findings += left_out(store.unreadable())
        store.release()
    if not separated and (saved or not others):
        raise nothing_usable(catalog, findings, out)

    reasons = []
    for group, outcome in others:
        own = [group.sources[index].meta for index in group.wanted]
        reasons.append(on.on_not_separated(own[0].instrument, outcome, not separated))
        findings += left_out(
            (meta.file, "two stars could not be separated in its era") for meta in own
        )
    if separated:
        return _assemble(inputs, separated, rate, findings + reasons + on_secular)
    return _without_second_star(as_single_star(as_single), inputs, reasons)


def _reduce_era(
    era: Era, group: Group, inputs: Inputs, rate: float, reference: dict[str, Template]
) -> tuple[_SeparatedEra | NotSeparated | None, list[Finding]]:
    """Return an era's outcome, which is None if no exposure has an RV, and its findings."""
    catalog = inputs.catalog
    readable = {index for index in range(len(era.metas)) if era.store.pixels(index)}
    wanted = [index for index in group.wanted if index in readable]
    parts = []
    if inputs.saved:
        era, templates, findings = prepare_from_saved_binary(era, inputs.saved, catalog.star)
    else:
        eligible = [index for index in group.eligible if index in readable]
        if layout := catalog.layouts.get(era.name):
            era = era.with_recipe(starts=layout.starts)
        era, findings = prepare_era(era, eligible or wanted, catalog.astrometry[era.name])
        found = disentangle_era(era, eligible, catalog.star, inputs.epoch, reference)
        if isinstance(found, NotSeparated):
            return found, []
        era, templates, parts = found.era, found.templates, [found.members]
        findings += found.findings
    members = parts[0].indices if parts else []
    parts += measure_with(era, templates, [index for index in wanted if index not in members])
    if not parts:
        return None, findings

    indices = np.concatenate([part.indices for part in parts])
    fields = zip(*(part.velocities for part in parts), strict=True)
    measured = BinaryVelocities(*(np.concatenate(values) for values in fields))
    is_wanted = np.isin(indices, wanted)
    findings += left_out(
        (era.metas[i].file, _MISMATCH) for i in indices[is_wanted & ~measured.matches]
    )
    kept = np.flatnonzero(is_wanted & measured.matches)
    if not len(kept):
        return None, findings
    indices, measured = indices[kept].tolist(), measured.take(kept)
    metas = [era.metas[index] for index in indices]
    # An orbit cannot say which of two saved twins is which, only that some exposures differ.
    orbit = None if inputs.saved else twin_orbit(measured, np.array([meta.bjd for meta in metas]))
    if orbit:
        measured = measured.exchanged(orbit.exchanged)
    findings += on.on_exposures(
        era.name, subjects(metas), measured, orbit.period if orbit else math.nan
    )
    findings += raised(era.name, zip(subjects(metas), (meta.faults for meta in metas), strict=True))
    findings += missing_drifts(era.name, metas)
    if not templates[PRIMARY].recipe.located:
        findings.append(flag("relative", era.name, subjects(metas)))
    tellurics = {index: fit for part in parts for index, fit in part.tellurics.items()}
    tables = _tables(era, Measurements(indices, measured, tellurics), templates[PRIMARY], rate)
    findings += on.on_scatter(era.name, mass_ratio_of(tables["rvs"]))
    return _SeparatedEra(templates, tables), findings


def _tables(
    era: Era, measurements: Measurements, template: Template, rate: float
) -> dict[str, Columns]:
    """Return an era's rows of the tables rvs, orders and air."""
    indices, measured, tellurics = measurements
    metas, members = [era.metas[index] for index in indices], template.by_identity()

    def of_headers(name: str) -> np.ndarray:
        return np.array([getattr(meta, name) for meta in metas])

    secular = np.array([secular_shift(meta, template.epoch, rate) for meta in metas])
    drift_err = drift_errors(metas)[0]
    rv = velocity_of(measured.rv / SPEED_OF_LIGHT) - secular[:, None]
    # The instrument's drift moves both stars alike.
    measured = measured._replace(covariance=measured.covariance + drift_err[:, None, None] ** 2)
    errors, is_used = measured.errors, np.isfinite(measured.order_err[:, 0])
    water = np.full((len(indices), 2), np.nan)
    for row, index in enumerate(indices):
        if index in tellurics:
            water[row] = zenith_water(tellurics[index], era.metas[index])
    rvs = {
        "bjd": of_headers("bjd"),
        "rv": rv[:, 0],
        "rv_err": errors[:, 0],
        "instrument": of_headers("instrument"),
        "rv_2": rv[:, 1],
        "rv_2_err": errors[:, 1],
        "rv_correlation": measured.covariance[:, 0, 1] / errors.prod(axis=1),
        "drift": np.nan_to_num(of_headers("drift")),
        "drift_err": drift_err,
        "secular": secular,
        "ccf_rv": of_headers("ccf_rv") - secular,
        **{name: of_headers(name) for name in _FROM_HEADERS},
        "water": water[:, 0],
        "water_err": water[:, 1],
        "reduced_chi2": measured.noise_ratio,
        "n_orders": is_used.sum(axis=1),
        "n_outliers": measured.outliers,
        "in_template": np.array([era.identity(index) in members for index in indices], int),
        "bjd_tdb": of_headers("bjd_tdb"),
        "exposure_time": of_headers("exposure_time"),
        "night": nights(metas).astype(int),
        "flags": np.full(len(metas), ""),
        "file": of_headers("file"),
    }
    order_rv = velocity_of(measured.order_rv / SPEED_OF_LIGHT) - secular[:, None, None]
    is_known = np.isfinite(template.flux)
    centres = (is_known * template.wavelength).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    orders = {
        "bjd": np.repeat(rvs["bjd"], len(centres)),
        "instrument": np.repeat(rvs["instrument"], len(centres)),
        "order": np.tile(np.arange(len(centres)), len(metas)),
        "wavelength": np.tile(np.where(centres > 0, centres, np.nan), len(metas)),
        "rv": order_rv[:, 0].ravel(),
        "rv_err": measured.order_err[:, 0].ravel(),
        "rv_2": order_rv[:, 1].ravel(),
        "rv_2_err": measured.order_err[:, 1].ravel(),
        "status": np.where(is_used, "used", "unused").ravel(),
    }
    rows = [air_values(era.metas[index], tellurics.get(index)) for index in indices]
    air = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {"rvs": rvs, "orders": orders, "air": air}


def _assemble(
    inputs: Inputs, eras: dict[str, _SeparatedEra], rate: float, findings: list[Finding]
) -> Result:
    catalog, settings, _ = inputs
    tables = {}
    for name in ("rvs", "orders", "air"):
        table = joined([era.tables[name] for era in eras.values()])
        tables[name] = rounded(where(table, np.argsort(table["bjd"], kind="stable")))
    if np.isnan(tables["air"]["water"]).all():
        del tables["air"]
    by_role: dict[str, dict[str, Template]] = {}
    for name, era in eras.items():
        for role, template in _scaled(era.templates, settings.light_ratio).items():
            by_role.setdefault(role, {})[name] = template
    if not inputs.saved or settings.light_ratio is not None:
        findings = [*findings, on.on_light_ratio(settings.light_ratio)]
    rejected = list(dict(rejections(findings)[::-1]).items())[::-1]  # A file's first reason holds.
    findings = [*dict.fromkeys(f for f in findings if f.kind != LEFT_OUT), *left_out(rejected)]
    tables["rejected"] = rejection_columns(rejected)
    templates = by_role.pop(PRIMARY)
    result = Result(
        tables=tables,
        templates=templates,
        record=run_record(catalog, settings, templates, rate),
        samples=None,
        loaders={(each.meta.file, each.meta.bjd): each.load for each in catalog.sources},
        extra_templates=by_role,
    )
    result.record["binary"] = describe_binary(tables["rvs"], templates)
    return _with_findings(result, findings)


def _scaled(templates: dict[str, Template], light_ratio: float | None) -> dict[str, Template]:
    """Give each star's lines their own depth, if the ratio L2 / L1 is known."""
    if light_ratio is None:
        return templates
    return templates | {
        PRIMARY: with_light(templates[PRIMARY], 1 / (1 + light_ratio)),
        SECONDARY: with_light(templates[SECONDARY], light_ratio / (1 + light_ratio)),
    }


def _without_second_star(result: Result, inputs: Inputs, reasons: list[Finding]) -> Result:
    """Add the empty columns of the second star to an ordinary result, and the reasons for them."""
    rvs: dict[str, Any] = {}
    for name, values in result.tables["rvs"].items():
        rvs[name] = values
        if name == "instrument":
            rvs |= {column: np.full(len(values), np.nan) for column in SECOND_STAR}
    result.tables["rvs"] = rvs
    result.record["settings"] |= {"binary": True, "light_ratio": inputs.settings.light_ratio}
    advice = "Two stars could not be separated in these spectra, so treat each RV as a blend."
    if inputs.saved:
        advice = "Run all the spectra with --binary, and without --template."
    findings = [
        finding._replace(advice=advice) if "--binary" in finding.advice else finding
        for finding in findings_of(result)
    ]
    return _with_findings(result, reasons + findings)


def _with_findings(result: Result, findings: list[Finding]) -> Result:
    result.tables["rvs"]["flags"] = flags_column(findings, result.tables["rvs"])
    result.tables["findings"] = finding_columns(findings)
    result.record |= texts_of(findings)
    return result
