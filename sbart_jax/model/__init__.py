"""The probabilistic model of one exposure, for use with any sampler or optimiser.

Get the data with `sbart_jax.likelihoods`. All of it needs JAX in 64-bit mode.
"""

from ..core.likelihood import Likelihood, Orders, log_likelihood
from .posterior import log_posterior, numpyro_model

__all__ = ["Likelihood", "Orders", "log_likelihood", "log_posterior", "numpyro_model"]
