"""The public face of the joint model."""

from dataclasses import dataclass

import jax
from jax.typing import ArrayLike

from .laplace import JointFit, find_maximum, laplace_fit
from .likelihood import JointLikelihood
from .posterior import JointPosterior, standardised_posterior
from .priors import Priors, checked_priors
from .template import TemplatePosterior


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class JointModel(JointLikelihood):
    """All exposures of one era, with the template and the continua integrated out.

    Get one from `sbart_jax.joint_model`. It is a pytree. Pass it to a jitted function as an
    argument, since JAX copies the arrays of a closure into the compiled program.

    Attributes:
        bjd: (exposures,), the dates, in order of time.
        names: The names of the parameters, with `rv` first.
        shared: The parameters that have one value for all exposures.
        orders: The orders that are used, as rows of the spectra counted from 0.
        relative: The parameters whose weighted mean is fixed at that of `start`.
        start: The semi-Bayesian estimate of each parameter, from all orders.
        start_err: The error that this estimate would have from the model's orders alone.
        rv_correction: (exposures,), what `run` subtracts from the shift of each spectrum to give
            its RV, m/s. This is the secular acceleration. `log_likelihood` adds it back.
        extra_err: (exposures,), the errors that `run` adds to `rv_err`, such as that of the
            drift, m/s. The joint model is that of the pixels alone, and omits them.
    """

    def laplace(self, priors: Priors | None = None) -> JointFit:
        """Find the MAP of all parameters, and their covariance.

        Args:
            priors: numpyro distributions, by parameter name, that replace the defaults. The
                default is flat for `rv`, and the term's own prior for other parameters.
        """
        with jax.enable_x64(True):
            return laplace_fit(self, find_maximum(self, checked_priors(self, priors)))

    def numpyro_model(self, priors: Priors | None = None) -> JointPosterior:
        """Return the posterior as a numpyro model, with a starting point and a mass matrix.

        These come from the MAP fit, which is made first. `priors` is as for `laplace`.
        """
        with jax.enable_x64(True):
            chosen = checked_priors(self, priors)
            return standardised_posterior(self, chosen, find_maximum(self, chosen))

    def template(self, rv: ArrayLike, **parameters: ArrayLike) -> TemplatePosterior:
        """Return the template's posterior, given values as for `log_likelihood`."""
        with jax.enable_x64(True):
            return TemplatePosterior(self, self.checked({"rv": rv, **parameters}))

    def __repr__(self) -> str:
        return (
            f"<JointModel: {len(self.bjd)} exposures, {len(self.orders)} orders, "
            f"parameters {', '.join(self.names)}>"
        )
