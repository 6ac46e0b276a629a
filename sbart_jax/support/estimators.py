"""The table of estimators. Each one is the module of its name in `inference`.

The table is in this low layer so that the settings and `--help` can read it without importing JAX.
"""

from typing import NamedTuple


class Estimator(NamedTuple):
    """What the rest of the package needs to know about an estimator.

    Attributes:
        columns: The columns that it adds to rvs.csv.
        settings: The settings that matter only to this estimator.
        draws: Whether it gives draws from the posterior.
    """

    columns: tuple[str, ...] = ()
    settings: tuple[str, ...] = ()
    draws: bool = False


_SAMPLING = ("seed", "surrogate", "surrogate_tolerance")
ESTIMATORS = {
    "laplace": Estimator(),
    "classical": Estimator(settings=("rv_step", "edge_steps")),
    "nuts": Estimator(
        columns=("r_hat", "ess", "divergences", "surrogate_error"),
        settings=("chains", "target_ess", "max_samples", *_SAMPLING),
        draws=True,
    ),
    "vi": Estimator(
        columns=("pareto_k", "surrogate_error"), settings=("guide", *_SAMPLING), draws=True
    ),
}
