"""What each order says on its own, from the expansion that the solver leaves behind."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..support.constants import SPEED_OF_LIGHT
from .mode import Mode


class OrderFits(NamedTuple):
    """(orders,) results of linear fits that are each made together with the continuum.

    Attributes:
        rv: m/s.
        information: 1/σ² of `rv`; 0 for an empty order.
        width: Change of line width, σΔσ in m²/s²: the coefficient of the second derivative.
        width_information: 1/σ² of `width`.
        chi2: With the continuum fitted.
        contrast: Depth of the lines as a fraction of the template's: 1 for the same star.
        contrast_information: 1/σ² of `contrast`.
        detection: The flux, in standard deviations.
    """

    rv: Float[np.ndarray, " orders"]
    information: Float[np.ndarray, " orders"]
    width: Float[np.ndarray, " orders"]
    width_information: Float[np.ndarray, " orders"]
    chi2: Float[np.ndarray, " orders"]
    contrast: Float[np.ndarray, " orders"]
    contrast_information: Float[np.ndarray, " orders"]
    detection: Float[np.ndarray, " orders"]


def fit_orders(mode: Mode, step: float) -> OrderFits:
    """`mode` holds NumPy arrays of one exposure; `step` is the knots' spacing in ln λ."""
    orders, terms = mode.continuum.shape
    rows = np.zeros((orders, terms + 3, 3 * terms + 1))
    rows[:, :terms, :terms], rows[:, -1, -1] = np.eye(terms), 1
    per_knot = step * (SPEED_OF_LIGHT + float(mode.expanded_at))
    rows[:, -3, terms : 2 * terms] = -mode.continuum / per_knot
    rows[:, -2, 2 * terms : -1] = mode.continuum / per_knot**2
    products = rows @ np.nan_to_num(mode.products) @ rows.mT
    continuum, mixed = products[:, :terms, :terms], products[:, :terms, terms:]
    rest = (
        products[:, terms:, terms:] - mixed.mT @ np.linalg.pinv(continuum, hermitian=True) @ mixed
    )
    information, width_information = np.maximum(rest[:, 0, 0], 0), np.maximum(rest[:, 1, 1], 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return OrderFits(
            mode.expanded_at + rest[:, 0, 2] / information,
            information,
            rest[:, 1, 2] / width_information,
            width_information,
            rest[:, 2, 2],
            # The curvature of χ² over what the template's slopes alone would give.
            1 - rest[:, 1, 2] / information,
            np.nan_to_num(information**2 / width_information),
            mode.continuum[:, 0] * np.sqrt(continuum[:, 0, 0]),
        )
