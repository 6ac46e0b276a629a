"""A whole run, which reduces each instrument era in turn and then assembles the result."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ..core.forward import as_terms
from ..core.prediction import Term
from ..diagnostics.two_stars import could_be_binary
from ..inference.estimate import Batch, estimator
from ..results.result import Result
from ..spectra.discovery.catalog import Input
from ..support.errors import InputError
from ..support.findings import Finding, brief, left_out, rejections
from ..support.log import log
from ..support.programs import retrace_user_code
from ..support.settings import Settings, resolve_settings
from ..tables.findings import in_verdict
from ..tables.record import findings_of
from .destination import Destination, reduce_into
from .era import NoUsableExposure, make_era
from .frame_check import check_frames
from .inputs import Group, Inputs
from .plan import Plan
from .reduce import reduce_era
from .second_pass import Keep
from .secular import secular_rate
from .store import Store
from .tabulate.result import Reduced, conclude, nothing_usable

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
    destination = Destination(
        folder=None if out is None else Path(out),
        overwrite=overwrite,
        append=append,
        report=report,
        named=tuple(options),
    )
    return run_and_save(paths, chosen, as_terms(terms), destination, progress)


def run_and_save(
    paths: Input | Iterable[Input],
    settings: Settings,
    terms: tuple[Term, ...],
    destination: Destination,
    progress: bool,
    watch: Callable[[Batch], None] | None = None,
) -> Result:
    """`run` with its settings resolved. See `run_inputs` for `watch`."""
    if terms and (settings.method == "classical" or settings.precision != "float64"):
        raise InputError(
            "terms: model terms need precision='float64', and a method other than 'classical'. "
            "Leave both settings at their defaults, or omit terms."
        )
    result = reduce_into(
        destination,
        paths,
        settings,
        terms,
        lambda inputs: run_inputs(inputs, terms, progress, destination.folder, watch),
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
    if inputs.settings.binary:
        from .binary.run import run_binary  # It imports much of SciPy.

        if terms or watch:
            raise InputError("--binary works only in `run`, and without `terms`.")
        return run_binary(
            inputs, lambda single: run_inputs(single, (), progress, out), progress, out
        )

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
    retrace_user_code()
    catalog, settings, _ = inputs
    if settings.binary:
        raise InputError("--binary, and a binary's templates, work only in `run` and `survey`.")
    groups, on_selection = inputs.groups()
    findings = catalog.findings + left_out(catalog.rejected) + on_selection
    if not groups:
        raise nothing_usable(catalog, findings, out)
    rate, on_secular = secular_rate([g.sources[i].meta for g in groups for i in g.wanted], settings)
    eras = []
    for group in groups:
        store, era = Store(group.sources), None
        rvs: list[float] = []
        try:
            era = make_era(tuple(s.meta for s in group.sources), store, settings, progress)
            findings += check_frames(era) if era.name in catalog.layouts else []
            with era.compute.scope():
                reduced, further = reduce_era(era, group, inputs, terms, keep, rate)
            eras.append(reduced)
            era = reduced.measured.plan.era
            rvs = [each.rv for each in reduced.measured.measurements.values()]
        except NoUsableExposure as failure:
            further = failure.findings + _unexplained(group, store, failure.findings)
        if era and could_be_binary(rvs, len(group.wanted)):
            from .binary.check import check_for_binary  # It imports much of SciPy.

            further += check_for_binary(era, group.wanted)
        findings += further + left_out(store.unreadable())
        store.release()
    if not eras:
        raise nothing_usable(catalog, findings, out)
    return eras, rate, findings + on_secular


def _unexplained(group: Group, store: Store, findings: list[Finding]) -> list[Finding]:
    """The wanted exposures of an era without a template that have no reason of their own yet."""
    explained = {file for file, _ in (*rejections(findings), *store.unreadable())}
    return left_out(
        (meta.file, f"no template could be built for {meta.instrument}")
        for meta in (group.sources[index].meta for index in group.wanted)
        if meta.file not in explained
    )
