"""What an indicator is computed from."""

from typing import NamedTuple

import numpy as np


class OrderValues(NamedTuple):
    """(orders,) fits of one exposure, with no information where an order is not used.

    Attributes:
        log_wavelength: Of each order's middle.
        rv: m/s.
        information: Its 1/σ².
        width: Change of line width, σΔσ in m²/s².
        width_information: Its 1/σ².
    """

    log_wavelength: np.ndarray
    rv: np.ndarray
    information: np.ndarray
    width: np.ndarray
    width_information: np.ndarray
