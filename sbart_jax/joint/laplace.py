"""The MAP fit of the joint model, and the Laplace approximation about it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.optimize import Bounds, minimize

from ..support.log import log
from .curvature import flatten, hessian, unflatten, value_and_gradient
from .likelihood import JointLikelihood
from .priors import Limits, Priors, limits, log_prior, starting_point
from .template import TemplatePosterior

_MAX_SEARCHES, _MAX_GRADIENTS = 4, 200
_SEARCH_TOLERANCE = 0.003  # The gradient, per error, at which a search ends.
# A Newton step of this many errors is taken without computing the Hessian again.
_LAST_STEP = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """The Laplace approximation to the joint posterior. Its arrays are NumPy's.

    Attributes:
        bjd: (exposures,), the dates.
        parameters: The MAP value of each parameter, with `rv` first.
        errors: The standard deviation of each, with all others and the template integrated out.
        full_covariance: The covariance of all `parameters`, flattened and joined in their order.
        converged: Whether a maximum was found. If not, the values are those of the last step.
        template: The template's posterior at the MAP values: `wavelength`, `mean`, `variance`
            and `draws(count, seed)`.
    """

    bjd: np.ndarray
    parameters: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    full_covariance: np.ndarray
    converged: bool
    template: TemplatePosterior

    @property
    def rv(self) -> np.ndarray:
        """(exposures,), m/s. Their weighted mean is fixed at that of `model.start["rv"]`."""
        return self.parameters["rv"]

    @property
    def rv_err(self) -> np.ndarray:
        """(exposures,), the error of each velocity's difference from that mean, m/s."""
        return self.errors["rv"]

    @property
    def covariance(self) -> np.ndarray:
        """(exposures, exposures), m²/s². It is singular, because the mean is fixed."""
        return self.full_covariance[: len(self.bjd), : len(self.bjd)]

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<JointFit: {len(self.bjd)} exposures, median error "
            f"{np.median(self.rv_err):.3g} m/s{state}>"
        )


class JointMaximum(NamedTuple):
    """The maximum and its covariance as flat arrays, before the relative parameters are centred."""

    point: np.ndarray
    covariance: np.ndarray
    converged: bool


def find_maximum(model: JointLikelihood, priors: Priors) -> JointMaximum:
    """Maximise the posterior within the limits, from `model.start`.

    In units of the semi-Bayesian errors the posterior is nearly round, so L-BFGS needs only a few
    gradients. A Newton step then tests the result. If that is long, the search is repeated.
    """
    box, errors = limits(model, priors), flatten(model, model.start_err)
    # A prior may be 0 on its limit. An amount of noise has no gradient at 0, and would stay there.
    margin = np.minimum(errors, box.high - box.low)
    low, high = box.low + np.where(box.even, 0.03, 1e-6) * margin, box.high - 1e-6 * margin
    point = np.clip(starting_point(model, priors), low, high)
    for _ in range(_MAX_SEARCHES):
        point = _search(model, priors, point, errors, Bounds(low, high))
        gradient, precision = _derivatives(model, priors, point, errors, box)
        covariance, _ = _positive_inverse(precision)
        if not np.isfinite(covariance).all():
            break
        errors = np.sqrt(np.diag(covariance))
        free = np.where(gradient < 0, point - low, high - point) > 1e-6 * errors
        inverse, is_maximum = _positive_inverse(precision[np.ix_(free, free)])
        step = np.zeros(len(point))
        step[free] = inverse @ gradient[free]
        if is_maximum and np.all(abs(step) < _LAST_STEP * errors):
            return JointMaximum(np.clip(point + step, low, high), covariance, converged=True)
    log.warning(
        "The MAP fit of the joint model did not converge, so its RVs and errors are unreliable. "
        "Check that `model.start` lies within the priors, and that the spectra determine every "
        "parameter."
    )
    return JointMaximum(point, covariance, converged=False)


def laplace_fit(model: JointLikelihood, maximum: JointMaximum) -> JointFit:
    """Centre the relative parameters, and carry their covariance along."""

    def centred(point: np.ndarray) -> np.ndarray:
        return flatten(model, model.centred(unflatten(model, point)))

    # Centring is linear, and leaves the start where it is.
    start = flatten(model, model.start)
    jacobian = np.transpose([centred(start + unit) - start for unit in np.eye(len(start))])
    covariance = jacobian @ maximum.covariance @ jacobian.T
    values = unflatten(model, centred(maximum.point))
    return JointFit(
        bjd=np.asarray(model.bjd),
        parameters=values,
        errors=unflatten(model, np.sqrt(np.diag(covariance))),
        full_covariance=covariance,
        converged=maximum.converged,
        template=TemplatePosterior(model, model.checked(values)),
    )


def _search(
    model: JointLikelihood, priors: Priors, start: np.ndarray, errors: np.ndarray, bounds: Bounds
) -> np.ndarray:
    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + errors * scaled
        value, gradient = value_and_gradient(model, point)
        prior, prior_gradient, _ = jax.device_get(_prior_derivatives(model, priors, point))
        return -(value + prior), -errors * (gradient + prior_gradient)

    found = minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds((bounds.lb - start) / errors, (bounds.ub - start) / errors),
        options={"gtol": _SEARCH_TOLERANCE, "ftol": 0, "maxfun": _MAX_GRADIENTS, "maxcor": 30},
    )
    return start + errors * found.x


def _derivatives(
    model: JointLikelihood, priors: Priors, point: np.ndarray, errors: np.ndarray, box: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient of the log-posterior, and minus its Hessian."""
    _, gradient = value_and_gradient(model, point)
    _, prior_gradient, prior_hessian = jax.device_get(_prior_derivatives(model, priors, point))
    inwards = np.where(point + errors < box.high, errors, -errors)
    precision = -hessian(model, point, gradient, inwards) - prior_hessian
    # A parameter that the spectra do not constrain is uniform within its limits.
    uniform = 12 / (box.high - box.low) ** 2
    np.fill_diagonal(
        precision, np.where(abs(np.diag(precision)) < uniform, uniform, np.diag(precision))
    )
    return gradient + prior_gradient, precision


@jax.jit
def _prior_derivatives(model: JointLikelihood, priors: Priors, point: Any) -> tuple[Array, ...]:
    def density(point: Array) -> Array:
        return log_prior(model, priors, unflatten(model, point))

    return *jax.value_and_grad(density)(point), jax.hessian(density)(point)


def _positive_inverse(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """Invert a matrix with its eigenvalues made positive, and say whether they all were.

    At a limit the posterior need not curve downwards, and the size of its curvature is used.
    """
    if not (np.isfinite(matrix).all() and np.diag(matrix).all()):
        return np.full_like(matrix, np.nan), False
    scale = np.abs(np.diag(matrix)) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    vectors = scale[:, None] * vectors
    return vectors / np.maximum(abs(values), 1e-12) @ vectors.T, bool(np.all(values > 0))
