"""Simulation-based calibration: whether posteriors hold the truth as often as they claim to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy import stats

from ..inference.draws_for_arviz import by_element
from ..support.errors import InputError

_FEWEST_TRIALS = 10
_MAX_BINS, _TRIALS_PER_BIN = 10, 5  # The χ² test needs about five counts in each bin.
_FALSE_ALARM = 0.01  # The chance that calibrated posteriors raise any flag.


class Calibration(NamedTuple):
    """The result of `check_calibration`.

    Attributes:
        table: A row for each `parameter`. `coverage_68` and `coverage_90` are the fractions of
            trials whose central 68.3% and 90% intervals hold the truth. `mean_z` and `rms_z`
            describe (posterior mean − truth) / posterior width, and should be 0 and 1. `p_value`
            is that of a χ² test of uniform ranks. `flags` is `not_calibrated` if that value is
            below 0.01 over the number of rows.
        ranks: For each parameter, the (trials,) fraction of the posterior below the truth.
    """

    table: Table
    ranks: dict[str, np.ndarray]


def check_calibration(
    truth: Mapping[str, ArrayLike], draws: Mapping[str, ArrayLike], *, seed: int = 0
) -> Calibration:
    """Check posteriors against the true values of many simulations (Talts et al. 2018).

    In each trial, draw the truth from the prior, simulate data, and sample the posterior. If the
    method is right, the rank of the truth among the draws is uniform.

    Args:
        truth: The (trials, ...) true values of each parameter that is to be checked.
        draws: The (trials, draws, ...) posterior draws of those parameters. Each trial should
            have an effective sample size of 100 or more.
        seed: The seed with which ranks are spread within their steps.
    """
    if not truth:
        raise InputError("truth: give the true values of at least one parameter.")
    true_values: dict[str, np.ndarray] = {}
    posteriors: dict[str, np.ndarray] = {}
    for name in truth:
        true, drawn = _checked(name, truth, draws)
        true_values |= by_element({name: true})
        posteriors |= by_element({name: drawn.reshape(-1, *true.shape[1:])})
    random, rows, ranks = np.random.default_rng(seed), [], {}
    for name, true in true_values.items():
        drawn = posteriors[name].reshape(len(true), -1)
        below, equal = (drawn < true[:, None]).sum(axis=1), (drawn == true[:, None]).sum(axis=1)
        # A random place within the rank's step makes it exactly uniform, for any number of draws.
        rank = (below + random.uniform(size=len(true)) * (equal + 1)) / (drawn.shape[1] + 1)
        bins = min(len(true) // _TRIALS_PER_BIN, _MAX_BINS)
        p_value = stats.chisquare(np.histogram(rank, bins, (0, 1))[0]).pvalue
        with np.errstate(all="ignore"):
            z = (drawn.mean(axis=1) - true) / drawn.std(axis=1, ddof=1)
            mean_z, rms_z = z.mean(), np.sqrt(np.mean(z**2))
        ranks[name] = rank
        rows.append(
            {
                "parameter": name,
                "coverage_68": np.mean(np.abs(rank - 0.5) < 0.683 / 2),
                "coverage_90": np.mean(np.abs(rank - 0.5) < 0.9 / 2),
                "mean_z": mean_z,
                "rms_z": rms_z,
                "p_value": p_value,
                "flags": "not_calibrated" if p_value < _FALSE_ALARM / len(true_values) else "",
            }
        )
    return Calibration(Table(rows), ranks)


def _checked(
    name: str, truth: Mapping[str, ArrayLike], draws: Mapping[str, ArrayLike]
) -> tuple[np.ndarray, np.ndarray]:
    if name not in draws:
        raise InputError(f"draws: there are none of {name!r}. Add them, or remove it from truth.")
    true, drawn = np.atleast_1d(np.asarray(truth[name], float)), np.asarray(draws[name], float)
    if drawn.ndim < 2 or drawn.shape[:1] + drawn.shape[2:] != true.shape or drawn.shape[1] < 2:
        expected = ", ".join(str(size) for size in (len(true), "draws", *true.shape[1:]))
        raise InputError(
            f"draws: those of {name!r} have the shape {drawn.shape}. Give them the shape "
            f"({expected}), with the trials first and at least 2 draws."
        )
    if len(true) < _FEWEST_TRIALS:
        raise InputError(
            f"truth: {name!r} has too few trials ({len(true)}). Give at least {_FEWEST_TRIALS}, "
            "and 100 or more for a sensitive test."
        )
    if not (np.isfinite(true).all() and np.isfinite(drawn).all()):
        raise InputError(
            f"The truth or the draws of {name!r} are not all finite. Remove the trials that "
            "failed, and report their number with the result."
        )
    return true, drawn
