"""The probabilistic models of one exposure and of an orbit, for any sampler or optimiser.

Get their data with `sbart_jax.likelihoods` and `sbart_jax.series`. JAX must be in 64-bit mode.
"""

from ..core.contamination import CalibrationComb, Contamination, SecondLight
from ..core.forward import log_likelihood
from ..core.likelihood import Likelihood, Orders
from ..core.prediction import Parameter, Prediction, Term
from .orbit import keplerian, keplerian_model
from .posterior import log_posterior, numpyro_model

__all__ = [
    "CalibrationComb",
    "Contamination",
    "Likelihood",
    "Orders",
    "Parameter",
    "Prediction",
    "SecondLight",
    "Term",
    "keplerian",
    "keplerian_model",
    "log_likelihood",
    "log_posterior",
    "numpyro_model",
]
