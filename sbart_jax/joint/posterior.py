"""The joint posterior as a numpyro model, in coordinates that samplers need no tuning for."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Normal

from ..inference.any_model import NutsResult, run_nuts
from ..support.errors import InputError
from .curvature import flat_log_likelihood, unflatten
from .laplace import JointMaximum
from .likelihood import JointLikelihood
from .priors import Priors, limits, log_prior

SITE = "standardised"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class JointPosterior:
    """A numpyro model of the joint posterior. It is a pytree too, so it can be passed to `jit`.

    Its one latent site, `standardised`, is a real vector. Each element is a parameter's distance
    from the MAP in units of its error, after a logit if it has limits. The deterministic sites
    `rv` and those named after the terms' parameters have the values in their own units.

    Attributes:
        inverse_mass_matrix: The covariance of `standardised` in the Laplace approximation.
        centre: The MAP of each element, after any logit.
        scale: The error of each element, after any logit.
        bounded: Whether an element has limits. They are then `low` and `low + width`.
    """

    model: JointLikelihood
    priors: Priors
    inverse_mass_matrix: Any
    centre: Any
    scale: Any
    bounded: Any
    low: Any
    width: Any

    @property
    def start(self) -> dict[str, np.ndarray]:
        """The value of the latent site from which to start. It is 0, which is the MAP."""
        return {SITE: np.zeros(len(self.centre))}

    def __call__(self) -> None:
        # The normal only tells initialisers and guides the scale. Its density is masked out.
        guess = Normal(jnp.zeros(len(self.centre)), 1.0).to_event(1).mask(False)
        standardised = numpyro.sample(SITE, guess)
        for name, value in self.unpack(standardised).items():
            numpyro.deterministic(name, value)
        numpyro.factor("spectra", self.log_density(standardised))

    def sample(self, **options: Any) -> NutsResult:
        """Draw from the posterior with NUTS. The options are those of `run_nuts`.

        The mass matrix is already known, so the default warm-up has only 100 steps. The default
        is 2 chains of 500 draws.
        """
        defaults: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 500, "target_accept": 0.8}
        return run_nuts(
            JointPosterior.__call__,
            self,
            start=self.start,
            inverse_mass_matrix=self.inverse_mass_matrix,
            **(defaults | options),
        )

    def log_density(self, standardised: ArrayLike) -> Array:
        """Return the log-posterior of the latent vector, up to a constant."""
        point, log_jacobian = self._natural(standardised)
        prior = log_prior(self.model, self.priors, unflatten(self.model, point))
        return flat_log_likelihood(self.model, point) + prior + log_jacobian

    def unpack(self, standardised: ArrayLike) -> dict[str, Array]:
        """Return each parameter in its own unit, from one latent vector."""
        return self.model.centred(unflatten(self.model, self._natural(standardised)[0]))

    def _natural(self, standardised: ArrayLike) -> tuple[Array, Array]:
        free = self.centre + self.scale * jnp.asarray(standardised)
        point = jnp.where(self.bounded, self.low + self.width * jax.nn.sigmoid(free), free)
        log_slope = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return point, jnp.where(self.bounded, log_slope, 0).sum()


def standardised_posterior(
    model: JointLikelihood, priors: Priors, maximum: JointMaximum
) -> JointPosterior:
    """Choose the coordinates in which the Laplace approximation has unit variances."""
    if not np.isfinite(maximum.covariance).all():
        raise InputError(
            "The joint posterior is not finite at `model.start`. Check the priors and the terms."
        )
    box, errors = limits(model, priors), np.sqrt(np.diag(maximum.covariance))
    bounded = np.isfinite(box.low) & np.isfinite(box.high)
    low, width = np.where(bounded, box.low, 0), np.where(bounded, box.high - box.low, 1)
    # A posterior that peaks at a limit has its bulk about one error inside.
    margin = np.minimum(errors / width, 0.5)
    fraction = np.clip((maximum.point - low) / width, margin, 1 - margin)
    return JointPosterior(
        model=model,
        priors=priors,
        inverse_mass_matrix=maximum.covariance / np.outer(errors, errors),
        centre=np.where(bounded, np.log(fraction / (1 - fraction)), maximum.point),
        scale=np.where(bounded, errors / (width * fraction * (1 - fraction)), errors),
        bounded=bounded,
        low=low,
        width=width,
    )
