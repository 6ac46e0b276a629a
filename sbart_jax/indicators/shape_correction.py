"""Correct the RVs for the part that the line-shape scores explain."""

import numpy as np
from threadpoolctl import threadpool_limits

from ..support.columns import SHAPES, Columns
from ..support.findings import Finding, note
from ..support.wording import plural
from .denoising import denoised
from .regression import Points, RegressionFit, fit

# With fewer, too little data remains when nights are held out for cross-validation.
_FEWEST_NIGHTS, _FEWEST_EXPOSURES = 5, 12
_STRONG_EVIDENCE = 3.0  # ln of a Bayes factor of 20: "strong" for Kass & Raftery (1995)
_FOLDS = 10
# A score is an outlier beyond this many times the 90th percentile of the deviations, which is 10σ.
_OUTLIER = 6
_KIND, _UNCHANGED = "line_shapes", "The column rv_corrected equals rv."


def standardised(bjd: np.ndarray, scores: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Denoise the scores of one era, and scale them to unit variance.

    Returns:
        The (exposures, scores) posterior mean and variance, and whether each exposure's scores are
        usable. An exposure with missing or outlying scores keeps the prior's 0 and 1.
    """
    values, errors = (np.column_stack([scores[n + end] for n in SHAPES]) for end in ("", "_err"))
    usable = np.isfinite(values + errors).all(axis=1) & (errors > 0).all(axis=1)
    mean, variance = np.zeros(values.shape), np.ones(values.shape)
    if usable.any():
        distance = np.abs(values - np.median(values[usable], axis=0))
        usual = np.percentile(distance[usable], 90, axis=0, method="lower")
        usable &= (distance < _OUTLIER * np.hypot(usual, errors)).all(axis=1)
    if usable.any():
        # On a busy machine, threads make these small eigenproblems a hundred times slower.
        with threadpool_limits(1, "blas"):
            mean[usable], variance[usable] = denoised(bjd[usable], values[usable], errors[usable])
    return mean, variance, usable


def corrected(era: str, rvs: Columns, scores: Columns) -> tuple[Columns, Finding]:
    """Return the columns `rv_corrected` and `rv_corrected_err`, and a note on what was done.

    `rvs` holds the `bjd`, `night`, `rv` and `rv_err` of one era, in order of time. `scores` holds
    the line-shape scores of the same exposures.
    """
    columns = {"rv_corrected": rvs["rv"].copy(), "rv_corrected_err": rvs["rv_err"].copy()}
    used = np.isfinite(rvs["rv"]) & (rvs["rv_err"] > 0)
    if used.sum() >= _FEWEST_EXPOSURES:
        regressors, regressor_variance, usable = standardised(rvs["bjd"], scores)
        used &= usable
    count, nights = used.sum(), len(np.unique(rvs["night"][used]))
    if count < _FEWEST_EXPOSURES or nights < _FEWEST_NIGHTS:
        summary = (
            "No line-shape correction was applied, because the series is too short: the "
            f"correction needs {_FEWEST_EXPOSURES} RVs on {_FEWEST_NIGHTS} nights."
        )
        return columns, note(_KIND, summary, era=era, action=_UNCHANGED)
    bjd, night, rv, rv_err = (rvs[name][used] for name in ("bjd", "night", "rv", "rv_err"))
    points = Points(bjd, night, rv, rv_err, regressors[used])
    without = fit(points._replace(regressors=regressors[used, :0]))
    found = fit(points, without)
    log_bayes_factor = found.log_evidence - without.log_evidence
    test = f"ln Bayes factor {log_bayes_factor:.1f}, threshold {_STRONG_EVIDENCE:.0f}"
    if log_bayes_factor < _STRONG_EVIDENCE:
        summary = (
            "No line-shape correction was applied, because the RVs do not clearly correlate with "
            f"the line shape ({test})."
        )
        return columns, note(_KIND, summary, era=era, action=_UNCHANGED)
    correction = regressors @ found.mean
    variance = ((regressors @ found.covariance) * regressors).sum(axis=1)
    variance += regressor_variance @ found.mean**2
    columns["rv_corrected"] -= correction
    columns["rv_corrected_err"] = np.sqrt(rvs["rv_err"] ** 2 + variance)
    explanation = (
        f"The correlation is significant ({test}). A planet at the star's rotation period would "
        "lose part of its amplitude in rv_corrected."
    )
    if skipped := int(np.sum(np.isfinite(rvs["rv"]) & ~used)):
        explanation += (
            f" {plural(skipped, 'exposure was', 'exposures were')} not corrected, because the "
            "line shape could not be measured or is an outlier."
        )
    return columns, note(
        _KIND,
        "The RVs correlate with the line shape, probably because of stellar activity or a "
        f"changing line-spread function. {_cross_validation(points, found)}",
        era=era,
        size=float(correction[used].std()),
        action="This effect was removed from the column rv_corrected, but is still in rv.",
        advice="For orbits, use sbart-jax fit RESULT_FOLDER, which fits the planets and the "
        "line-shape changes together.",
        explanation=explanation,
    )


def _cross_validation(points: Points, found: RegressionFit) -> str:
    """Describe what the correction gains when each night is corrected by a fit to other nights."""
    night = np.unique(points.night, return_inverse=True)[1]
    left = points.rv.copy()
    for fold in np.unique(night % _FOLDS):
        out = night % _FOLDS == fold
        left[out] -= points.regressors[out] @ fit(points.where(~out), found, afresh=False).mean
    before, after = (scatters(points.bjd, night, rv) for rv in (points.rv, left))
    text = (
        "On nights left out of the fit, correcting for this changes the detrended RV scatter "
        f"from {before[0]:.2f} to {after[0]:.2f} m/s"
    )
    if np.isnan(before[1]):
        return f"{text}."
    return f"{text}, and within nights from {before[1]:.2f} to {after[1]:.2f} m/s."


def scatters(bjd: np.ndarray, night: np.ndarray, rv: np.ndarray) -> tuple[float, float]:
    """Return the RV scatter about a parabola in time, and about the mean of each night.

    The second is NaN if too few nights have several exposures.
    """
    slow = rv - np.polynomial.Polynomial.fit(bjd, rv, 2)(bjd)
    night = np.unique(night, return_inverse=True)[1]
    fast = rv - (np.bincount(night, rv) / np.bincount(night))[night]
    freedom = len(rv) - night.max() - 1
    return slow.std(ddof=3), np.sqrt(fast @ fast / freedom) if freedom >= 3 else np.nan
