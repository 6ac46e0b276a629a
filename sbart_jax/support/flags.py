"""The flags of rvs.csv, each with the standard text of the finding that raises it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from .findings import ANY_ERROR_REMAINS, ERROR_REMAINS, TEXT_FIELDS, Finding, Subject, note, warning
from .wording import inflect, plural, these

# `flag` fills in {exposures} ("3 exposures"), {these}, {have} and {were} for the number flagged.
LEAVE_OUT = (
    "Leave out {these}: sbart-jax export RESULT_FOLDER --drop-flagged writes the RVs that have no "
    "warning to rvs_unflagged.csv."
)
_TREND_REMAINS = "This trend is still in the RVs."
_NO_RV = "No RV is given for {these}."

_FROM_HEADERS = (
    warning(
        "failed_check",
        "{exposures} failed the quality check of the instrument's pipeline.",
        action="An RV is given because --keep-failed was set.",
        advice="Compare with RVs taken close in time, and leave out {these} if the RVs disagree.",
    ),
    warning(
        "adc_failure",
        "ESPRESSO's atmospheric dispersion corrector failed during {exposures}, which can shift "
        "an RV by several m/s.",
        action=ANY_ERROR_REMAINS,
        advice=LEAVE_OUT,
    ),
    warning(
        "drift_uncorrected",
        "The instrument's pipeline did not correct {exposures} for instrumental drift, although "
        "it corrected the others.",
        action="The drift remains in the RV, and rv_err does not include it.",
        explanation="Fibre B was probably on the sky, and not on the calibration lamp.",
        advice="Add the instrument's typical nightly drift in quadrature to rv_err of {these}.",
    ),
    warning(
        "intervention",
        "{exposures} {were} taken during work on the instrument, when the RV zero point is "
        "unknown.",
        action=ANY_ERROR_REMAINS,
        advice=LEAVE_OUT,
    ),
    warning(
        "midpoint_in_doubt",
        "In {exposures}, the exposure meter's midpoint and the header's BJD give different BERVs, "
        "and the data do not show which is right.",
        action=ANY_ERROR_REMAINS,
        explanation="Clouds move the flux-weighted midpoint, and some pipelines ignore that. A "
        "failing exposure meter also moves the midpoint.",
        advice="Run again with --berv header, and keep the result that agrees better with RVs "
        "taken close in time.",
    ),
    warning(
        "wild_drift",
        "The header of {exposures} gives an implausible instrumental drift, which the RVs do not "
        "confirm.",
        action="That drift was subtracted anyway, so this error is probably in the RVs.",
        advice="In rvs.csv, add the column drift to the column rv for {these}.",
    ),
    note(
        "no_drift",
        "{exposures} {have} no measurement of the instrumental drift.",
        action="The typical drift was added in quadrature to rv_err.",
    ),
)
_FROM_THE_REDUCTION = (
    warning(
        "template_too_small",
        "Too few exposures are usable to build a template, which needs at least 3 from one "
        "instrument era.",
        action="No RV is given for {exposures}.",
        advice="Add more spectra of the star, or use the template of an earlier run with "
        "--template RESULT_FOLDER.",
    ),
    warning(
        "no_orders",
        "In {exposures}, none of the orders chosen for the series is usable, probably because the "
        "S/N is too low.",
        action=_NO_RV,
        advice="See orders.csv for the rejected orders. If you set --order-selection common, use "
        "--order-selection information.",
    ),
    warning(
        "poor_tellurics",
        "The telluric model does not fit {exposures}.",
        action="The telluric lines were masked there, and not corrected.",
        explanation="The spectra may already be corrected for tellurics, or the wavelength scale "
        "may be wrong.",
        advice="Run again with --tellurics builtin, and check that the RVs agree.",
    ),
    warning(
        "telluric_shift",
        "In {exposures}, the telluric lines are displaced, so the wavelength zero point is "
        "probably wrong.",
        action="This error is still in the RVs, and rv_err does not include it.",
        advice="Leave out {these}, or run all the spectra again with --wavelength-reference "
        "tellurics, and without --template or --append.",
    ),
    warning(
        "no_telluric_reference",
        "The telluric lines are the wavelength reference of this series, but could not be "
        "measured in {exposures}.",
        action="The wavelengths of {these} were corrected by the mean shift of the series instead. "
        "That is less precise, and rv_err allows for it. The other RVs keep their own correction.",
        advice="Check that the telluric lines are present in {these}.",
    ),
    warning(
        "weak_signal",
        "In {exposures}, the stellar lines barely stand out from the noise, so the RV may belong "
        "to a false peak, km/s from the true one.",
        action=ANY_ERROR_REMAINS,
        advice="Give an approximate RV for each exposure as ccf_rv, in m/s (in the table of "
        "exposures, or in Exposure), or leave out {these}.",
    ),
)
_FROM_THE_ESTIMATORS = (
    warning(
        "at_bound",
        "In {exposures}, the best RV lies at the edge of the search window, even after that was "
        "widened to several km/s.",
        action=_NO_RV,
        advice="Plot the spectra, and check for a second star or a wrong target.",
    ),
    warning(
        "not_converged",
        "The RV fit did not converge for {exposures}.",
        action=_NO_RV,
        advice="Plot the spectrum, and check for a failed extraction or a wrong target.",
    ),
    warning(
        "several_modes",
        "With your terms, the posterior of {exposures} has two or more separate modes of similar "
        "height.",
        action="The highest mode is reported, and the errors describe only that mode.",
        advice="Narrow the limits or priors of the terms' parameters, so that one mode remains.",
    ),
    warning(
        "divergences",
        "The NUTS sampler had divergent transitions for {exposures}, so rv and rv_err may miss "
        "part of the posterior.",
        explanation="The usual cause is a search window that cuts off the posterior.",
        advice="Run again with a wider window, such as --window 2000 (in m/s).",
    ),
    warning(
        "high_r_hat",
        "The NUTS chains disagree for {exposures} (R-hat ≥ 1.01), so rv and rv_err have not "
        "converged.",
        advice="Run again with a larger --max-samples.",
    ),
    warning(
        "low_ess",
        "NUTS did not reach the target effective sample size for {exposures}, so rv and rv_err "
        "have extra sampling noise.",
        advice="Run again with a larger --max-samples.",
    ),
    warning(
        "elbo_not_settled",
        "Variational inference stopped before the ELBO converged for {exposures}, so rv and "
        "rv_err may be inaccurate.",
        advice="Run again with --method nuts.",
    ),
    warning(
        "high_pareto_k",
        "The variational approximation fits the posterior of {exposures} poorly (high Pareto k), "
        "so rv_err may be wrong.",
        advice="Run again with --guide skewed, or with --method nuts.",
    ),
)
_FROM_THE_DIAGNOSTICS = (
    note(
        "relative",
        "The RVs are relative: their zero point is arbitrary, because the input gives no CCF RV "
        "to anchor it. RV variations are not affected.",
        advice="No action is needed, except to fit an offset when you combine data sets.",
    ),
    note(
        "ccf_mismatch",
        "In {exposures}, the CCF RV from the instrument's pipeline is far from the template RV.",
        action="The column rv does not depend on that CCF, and is not affected.",
        explanation="The pipeline probably used a wrong CCF mask or a wrong first guess.",
        advice="Do not use the ccf_ columns of {these}.",
    ),
    warning(
        "partial_orders",
        "{exposures} {were} measured with fewer orders than the rest, which can offset an RV.",
        action=ANY_ERROR_REMAINS,
        advice="Run again with --order-selection common, which uses the same orders in every "
        "exposure, or leave out {these}.",
    ),
    warning(
        "poor_fit",
        "{exposures} {have} a much higher χ² against the template than the rest, so the RV may be "
        "biased.",
        explanation="The likely cause is a flare, stray light or a bad extraction.",
        advice="Plot the spectrum, and check the column halpha for a flare, before you use "
        "{these}.",
    ),
    warning(
        "orders_disagree",
        "In {exposures}, the echelle orders give inconsistent RVs.",
        advice=LEAVE_OUT,
    ),
    warning(
        "order_group_offset",
        "In {exposures}, a group of adjacent orders gives a different RV from the other orders.",
        action=ERROR_REMAINS,
        explanation="The likely cause is a wrong wavelength solution or fringes on one detector. "
        "Only differences are measured, so the fault may instead lie in the other orders, or in "
        "the other exposures.",
        advice="As a test, run again without that group of orders: find its wavelengths in "
        "orders.csv, and give --mask-ranges START:END (in Å). Keep that run only if its RVs "
        "scatter less. If the offset changed once, at a known date, use --era-dates instead.",
    ),
    note(
        "second_light",
        "{exposures} {were} contaminated by a second spectrum, such as moonlight.",
        action="This error was removed: the contamination was fitted together with the RV, and "
        "rv_err includes the uncertainty.",
    ),
    warning(
        "second_spectrum",
        "{exposures} {were} contaminated by a second spectrum, such as moonlight or another star. "
        "The contamination was not removed, and biases the RV.",
        explanation="Only one contaminating spectrum per exposure can be fitted, and none with "
        "--no-second-light or --method classical.",
        advice="Compare with RVs taken close in time, and leave out {these} if the RVs disagree.",
    ),
    warning(
        "other_star",
        "{exposures} {have} different spectral lines from the rest, probably because two stars "
        "were observed under one name.",
        advice="Put the flagged files in a folder of their own, and run each folder separately.",
    ),
    warning(
        "double_lined",
        "The star is probably a double-lined binary (SB2), so a single template gives RVs that "
        "can be wrong by many km/s.",
        advice="Run again with --binary, which measures both stars.",
    ),
    note(
        "blended",
        "In {exposures}, the lines of the two stars overlap, so rv and rv_2 have larger and "
        "correlated errors.",
        advice="Use rv_correlation in your orbit fit.",
    ),
    warning(
        "eclipse",
        "In {exposures}, one star's lines are much weaker than usual, or were not found where the "
        "other star's RV predicts. The likely cause is an eclipse. The RVs can be wrong by km/s.",
        action=ANY_ERROR_REMAINS,
        advice=LEAVE_OUT,
    ),
    warning(
        "stars_ambiguous",
        "The two stars are too alike to be told apart in {exposures}, so rv and rv_2 may be "
        "exchanged there. The mass ratio would then be wrong too.",
        action="The assignment that fits best is given.",
        advice="Check each exposure against the orbital phase, and exchange the two RVs if needed.",
    ),
    warning(
        "era_mismatch",
        "Most spectra of this instrument era do not match the template, so the RVs are unreliable.",
        explanation="The likely cause is several stars under one name, a double-lined binary, a "
        "strongly variable star, or very low S/N.",
        advice="Plot the spectra. If they show several stars, run each star separately. If they "
        "are noisy, use the template of a better series with --template RESULT_FOLDER.",
    ),
    warning(
        "observatory_frame",
        "The RVs follow the Earth's motion (BERV), and not the star's.",
        action=ERROR_REMAINS,
        advice="Do not use these RVs. Check whether the wavelengths are barycentric, as the input "
        "declares. If they are, use --tellurics fit, or a --template from other seasons.",
    ),
    warning(
        "wrong_frame",
        "In {exposures}, the wavelengths are not in the medium or the frame that the input states.",
        action=ERROR_REMAINS,
        advice="Check medium, frame and berv for {these}.",
    ),
    warning(
        "follows_berv",
        "The RVs correlate with BERV.",
        action=_TREND_REMAINS,
        explanation="The likely cause is telluric lines, the blaze or a detector pattern in the "
        "template. An orbit of about a year has the same effect. orders.csv shows which orders "
        "have the trend.",
        advice="Use --tellurics fit, put the blaze files beside the spectra, and distrust periods "
        "near a year.",
    ),
    warning(
        "follows_water",
        "The RVs correlate with the precipitable water vapour (PWV).",
        action=_TREND_REMAINS,
        explanation="The likely cause is residuals of the telluric correction.",
        advice="Compare with a run with --tellurics builtin, or fit the column water as a linear "
        "term in a program such as juliet.",
    ),
    warning(
        "follows_airmass",
        "The RVs correlate with the airmass.",
        action=_TREND_REMAINS,
        explanation="The likely cause is the atmospheric dispersion corrector, telluric lines, or "
        "an exposure midpoint that is not flux-weighted. The first also shows in the column crx.",
        advice="Fit the column airmass as a linear term with the orbit, in a program such as "
        "juliet.",
    ),
    warning(
        "follows_snr",
        "The RVs correlate with the S/N.",
        action=_TREND_REMAINS,
        explanation="The likely cause is charge-transfer inefficiency (CTI) in the detector, or a "
        "background that matters more in faint exposures.",
        advice="Drop the faintest exposures with a limit such as --select 'snr>30', or fit 1/snr "
        "as a linear term with the orbit, in a program such as juliet.",
    ),
)
FLAGS = {
    finding.kind: finding
    for group in (_FROM_HEADERS, _FROM_THE_REDUCTION, _FROM_THE_ESTIMATORS, _FROM_THE_DIAGNOSTICS)
    for finding in group
}
# Users can give an `Exposure` flags of their own.
_USERS_FLAG = warning(
    "",
    "The input marks {exposures} with this flag.",
    action=ANY_ERROR_REMAINS,
    advice="Check why the flag was set before you use {these}.",
)


def flag(kind: str, era: str, exposures: Iterable[Subject], **fields: Any) -> Finding:
    """Return the finding that raises a flag on some exposures.

    The finding has the flag's standard texts, except for those that `fields` replace.
    """
    exposures = tuple(exposures)
    standard = FLAGS.get(kind, _USERS_FLAG)
    count = len(exposures)
    words = {
        "exposures": plural(count, "exposure"),
        "these": these(count),
        "have": inflect(count, "has", "have"),
        "were": inflect(count, "was", "were"),
    }
    texts = {name: getattr(standard, name).format(**words) for name in TEXT_FIELDS}
    return standard._replace(
        kind=kind, era=era, exposures=exposures, flagged=True, **(texts | fields)
    )


def raised(era: str, named: Iterable[tuple[Subject, Iterable[str]]]) -> list[Finding]:
    """Return one finding for each flag, given every exposure with the names of its flags."""
    by_kind = defaultdict(list)
    for exposure, kinds in named:
        for kind in kinds:
            by_kind[kind].append(exposure)
    return [flag(kind, era, exposures) for kind, exposures in by_kind.items()]
