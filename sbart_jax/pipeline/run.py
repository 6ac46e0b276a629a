"""The story of a run: each era is settled, built and measured, and then all are concluded."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ..core.forward import as_terms
from ..core.prediction import Term
from ..inference import estimator
from ..inference.estimate import Batch
from ..results.result import Result
from ..spectra.discovery.catalog import Input
from ..support.errors import InputError
from ..support.findings import Finding, brief, left_out, rejections
from ..support.log import log
from ..support.settings import Settings, resolve_settings
from ..tables.findings import in_verdict
from ..tables.record import findings_of
from .build import build, rebuilt
from .build.plan import Plan
from .destination import Destination, reduce_into
from .era import Era, NoUsableExposure, make_era
from .frame_check import check_frames
from .inputs import Group, Inputs
from .measure import Keep, measure
from .measure.comb import past_comb
from .measure.excerpts import excerpts
from .prepare.recipe import prepare
from .prepare.saved import prepare_from_saved
from .store import Store
from .tabulate.diagnose import diagnose, diagnose_spectra
from .tabulate.light import with_light
from .tabulate.result import Reduced, conclude, nothing_usable
from .tabulate.secular import secular_rate

PathLike = str | os.PathLike[str]


def run(
    paths: Input | Iterable[Input],
    *,
    out: PathLike | None = None,
    settings: Settings | PathLike | None = None,
    overwrite: bool = False,
    append: bool = False,
    report: bool = False,
    progress: bool = False,
    terms: Term | Sequence[Term] = (),
    **options: Any,
) -> Result:
    """Measure the radial velocities of one star.

    Args:
        paths: Files, folders, globs, text lists of paths, or `Exposure` objects.
        out: A folder to write the result to.
        settings: A `Settings`, or a TOML file of them.
        overwrite: Whether a result that is already in `out` may be replaced.
        append: Whether to add the exposures to the result in `out`, using its templates and
            settings. The whole result is returned.
        report: Whether to write report.html too.
        progress: Whether to show progress bars on a terminal.
        terms: Your own `sbart_jax.model.Term`s. Their parameters are fitted to each exposure with
            the velocity, and become columns.
        **options: Any setting, such as `method="nuts"` or `parallax=546.976`.

    Raises:
        InputError: If a setting is wrong, the inputs are ambiguous, or no spectrum is usable.
    """
    chosen = resolve_settings(settings, options)
    return run_and_save(
        paths, chosen, as_terms(terms), out, overwrite, progress, append=append, report=report
    )


def run_and_save(
    paths: Input | Iterable[Input],
    settings: Settings,
    terms: tuple[Term, ...],
    out: PathLike | None,
    overwrite: bool,
    progress: bool,
    watch: Callable[[Batch], None] | None = None,
    *,
    append: bool = False,
    report: bool = False,
) -> Result:
    """`run` with its settings resolved. See `run_inputs` for `watch`."""
    if terms and (settings.method == "classical" or settings.precision != "float64"):
        raise InputError("terms need precision float64, and a method other than classical")
    folder = None if out is None else Path(out)
    destination = Destination(folder=folder, overwrite=overwrite, append=append, report=report)
    result = reduce_into(
        destination,
        paths,
        settings,
        terms,
        lambda inputs: run_inputs(inputs, terms, progress, out, watch),
    )
    for finding in findings_of(result):
        # Nearly every run has the note that it left `rv_corrected` alone.
        is_routine = finding.kind == "line_shapes" and math.isnan(finding.size)
        tell = log.info if is_routine else log.warning
        tell(brief(finding), extra={"in_verdict": in_verdict(finding)})
    return result


def run_inputs(
    inputs: Inputs,
    terms: tuple[Term, ...] = (),
    progress: bool = False,
    out: PathLike | None = None,
    watch: Callable[[Batch], None] | None = None,
) -> Result:
    """`watch` sees each batch of likelihoods too, from any thread."""

    def keep(plan: Plan, batch: Batch) -> list[Any]:
        if watch:
            watch(batch)
        return estimator(inputs.settings.method).keep(batch, inputs.settings)

    eras, rate, findings = reduce_eras(inputs, keep, terms, progress, out)
    return conclude(inputs.catalog, inputs.settings, eras, rate, findings)


def reduce_eras(
    inputs: Inputs,
    keep: Keep,
    terms: tuple[Term, ...] = (),
    progress: bool = False,
    out: PathLike | None = None,
) -> tuple[list[Reduced], float, list[Finding]]:
    """The eras, the secular acceleration in m/s a year, and the findings so far.

    One era's exposures are held at a time. If none is usable, the reasons are written to `out`
    before the error is raised.
    """
    catalog, settings, _ = inputs
    groups, on_selection = inputs.groups()
    findings = catalog.findings + left_out(catalog.rejected) + on_selection
    if not groups:
        raise nothing_usable(catalog, findings, out)
    rate, on_secular = secular_rate([g.sources[i].meta for g in groups for i in g.wanted], settings)
    eras = []
    for group in groups:
        store = Store(group.sources)
        try:
            era = make_era(tuple(s.meta for s in group.sources), store, settings, progress)
            findings += check_frames(era) if era.name in catalog.layouts else []
            with era.compute.scope():
                plan, further = _planned(era, group, inputs)
                plan, for_comb, on_comb = past_comb(plan)
                eras.append(_measured(plan, terms + for_comb, keep, rate))
                further += on_comb
        except NoUsableExposure as failure:
            further = failure.findings + _unexplained(group, store, failure.findings)
        findings += further + diagnose_spectra(group, store) + left_out(store.unreadable())
        store.release()
    if not eras:
        raise nothing_usable(catalog, findings, out)
    return eras, rate, findings + on_secular


def _planned(era: Era, group: Group, inputs: Inputs) -> tuple[Plan, list[Finding]]:
    catalog = inputs.catalog
    if inputs.saved:
        era, frame, findings = prepare_from_saved(era, inputs.saved, catalog.star)
    else:
        if layout := catalog.layouts.get(era.name):
            era = era.with_recipe(starts=layout.starts)
        era, frame, findings = prepare(era, group.eligible, catalog.astrometry[era.name])
    try:
        plan, further = build(era, frame, group.wanted, group.eligible, catalog.star, inputs.epoch)
    except NoUsableExposure as failure:
        raise NoUsableExposure(findings + failure.findings) from failure
    for _ in range(0 if frame.saved else era.settings.template_iterations):
        measured = {i: m.rv for i, m in measure(plan).measurements.items() if math.isfinite(m.rv)}
        plan = rebuilt(plan, {i: measured.get(i, rv) for i, rv in plan.members().items()})
    return plan, findings + further


def _measured(plan: Plan, terms: tuple[Term, ...], keep: Keep, rate: float) -> Reduced:
    """If a spectrum in a new template proves to be in doubt, all are measured again without it."""
    measured = measure(plan, terms, keep)
    if not measured.measurements:
        raise NoUsableExposure
    diagnosis = diagnose(measured, rate)
    if diagnosis.excluded_exposures and not plan.frame.saved:
        sound = {i: rv for i, rv in plan.members().items() if i not in diagnosis.excluded_exposures}
        without = measure(rebuilt(plan, sound), terms, keep)
        second = diagnose(without, rate)
        if {*diagnosis.excluded_exposures} & {*second.unreliable}:
            measured, diagnosis = without, second
        else:  # The sound ones do not bear the doubt out, so the whole template stands.
            diagnosis = second._replace(evidence=diagnosis.evidence)
    measured, diagnosis = with_light(measured, diagnosis, terms, keep, rate)
    return Reduced(measured, diagnosis, excerpts(measured.plan))


def _unexplained(group: Group, store: Store, findings: list[Finding]) -> list[Finding]:
    """The wanted exposures of an era without a template that have no reason of their own yet."""
    explained = {file for file, _ in (*rejections(findings), *store.unreadable())}
    return left_out(
        (meta.file, f"no template could be built for {meta.instrument}")
        for meta in (group.sources[index].meta for index in group.wanted)
        if meta.file not in explained
    )
