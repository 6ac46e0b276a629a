"""The `classical` estimator: template matching with a χ² minimum for each order."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import ByOrder
from ..core.blocks import map_orders
from ..core.elimination import least_squares
from ..core.forward import gram_matrix, predict
from ..core.likelihood import Likelihood, Orders
from ..core.newton import Status, maximise, two_derivatives
from ..support.compute import unstack
from ..support.constants import SPEED_OF_LIGHT
from ..support.settings import Settings
from .estimate import Batch, Estimate
from .laplace import conclude as conclude
from .map_fit import TOLERANCE_IN_KNOTS


def order_velocities(
    likelihood: Likelihood, *, rv_step: float, edge_steps: float, retry_window: float
) -> tuple[ByOrder, ByOrder]:
    """Return each order's velocity and error in m/s, or NaN if the paper's rules reject it.

    A minimum within `edge_steps` of `rv_step` from an edge of the window is sought again in a
    window of `retry_window` about that edge. A parabola through three points gives the result.
    """
    tolerance = TOLERANCE_IN_KNOTS * likelihood.step * SPEED_OF_LIGHT

    def one_order(order: Orders) -> tuple[Array, Array]:
        def chi2(velocity: Array) -> Array:
            return least_squares(
                gram_matrix(predict(likelihood, order, None, {"rv": velocity}, ()))
            )[1]

        def search(centre: Array, half: Array) -> tuple[Array, Array]:
            best = maximise(
                lambda velocity: (*two_derivatives(lambda v: -chi2(v), velocity), None),
                start=centre,
                low=centre - half,
                high=centre + half,
                tolerance=tolerance,
            )
            inside = jnp.abs(best.x - centre) < half - edge_steps * rv_step
            return best.x, inside & (best.status == Status.CONVERGED)

        start, half = jnp.asarray(likelihood.start), jnp.asarray(likelihood.half_window)
        first, accepted = search(start, half)
        edge = start + jnp.sign(first - start) * half
        second, retried = search(jnp.where(accepted, first, edge), jnp.asarray(retry_window / 2))
        minimum = jnp.where(accepted, first, second)
        below, middle, above = (chi2(minimum + k * rv_step) for k in (-1, 0, 1))
        curvature = below - 2 * middle + above
        if order.phase.dtype != jnp.float64:
            # float32 cannot resolve χ² between points so close, but it can its derivatives.
            slope, second_derivative = two_derivatives(chi2, minimum)
            above, below = slope * rv_step, -slope * rv_step
            curvature = second_derivative * rv_step**2
        valid = jnp.where((accepted | retried) & (curvature > 0), 1.0, jnp.nan)
        return (
            valid * (minimum - rv_step / 2 * (above - below) / curvature),
            valid * rv_step * jnp.sqrt(2 / curvature),
        )

    return map_orders(one_order, likelihood.orders)


def keep(batch: Batch, settings: Settings) -> list[Estimate]:
    """Measure each order of each exposure. The pipeline combines the orders later."""
    usual_step = 0.1 if batch.metas[0].instrument.startswith("ESPRESSO") else 0.5
    found = batch.compute.call(
        order_velocities,
        batch.posterior.likelihood,
        rv_step=settings.rv_step or usual_step,
        edge_steps=settings.edge_steps,
        retry_window=settings.retry_window,
    )
    unknown = np.full(1, np.nan)
    return [
        Estimate(unknown, unknown, orders=np.array(f)) for f in unstack(found, len(batch.metas))
    ]
