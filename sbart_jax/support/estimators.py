"""The estimators. Each is the module of its name in `inference`, and one entry here.

The entries lie this low so that settings and `--help` know them without importing JAX.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Estimator(NamedTuple):
    """
    Attributes:
        columns: What it adds to rvs.csv.
        flags: What it may raise, and what each means.
        settings: Those that matter only to it.
        variants: The names under which `compare_posteriors` offers it, with their settings.
        draws: Whether it gives draws from the posterior.
    """

    columns: tuple[str, ...] = ()
    flags: Mapping[str, str] = {}
    settings: tuple[str, ...] = ()
    variants: Mapping[str, Mapping[str, str]] = {}
    draws: bool = False


_SAMPLING = ("seed", "surrogate", "surrogate_tolerance")
ESTIMATORS = {
    "laplace": Estimator(
        flags={
            "at_bound": "the best velocity lies at the edge of the window, so none is given "
            "(--window).",
            "not_converged": "the solver found no maximum, so no velocity is given.",
        },
        variants={"laplace": {}},
    ),
    "classical": Estimator(settings=("rv_step", "edge_steps")),
    "nuts": Estimator(
        columns=("r_hat", "ess", "divergences", "surrogate_error"),
        flags={
            "divergences": "NUTS diverged, so the draws may miss part of the posterior.",
            "high_r_hat": "the chains do not agree (R-hat of 1.01 or more; --max-samples).",
            "low_ess": "the effective sample size is below the target (--max-samples).",
        },
        settings=("chains", "target_ess", "max_samples", *_SAMPLING),
        variants={"nuts": {}},
        draws=True,
    ),
    "vi": Estimator(
        columns=("pareto_k", "surrogate_error"),
        flags={
            "elbo_not_settled": "the ELBO was still changing when VI stopped.",
            "high_pareto_k": "the guide fits the posterior poorly (--guide skewed, or --method "
            "nuts).",
        },
        settings=("guide", *_SAMPLING),
        variants={"vi": {"guide": "gaussian"}, "vi-skewed": {"guide": "skewed"}},
        draws=True,
    ),
}
