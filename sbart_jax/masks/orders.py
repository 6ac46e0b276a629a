"""Select the echelle orders that the RVs of a series are measured with."""

from typing import NamedTuple

import numpy as np

_NEGLIGIBLE_SHARE = 1e-3  # of the RV information. Losing it raises the error by 0.05%.


class OrderSelection(NamedTuple):
    """The orders selected for a series.

    Attributes:
        common: (orders,), whether the series uses each order.
        poor: (exposures,), whether each exposure lacks some of those orders. It uses the rest.
        gain: The factor by which the other exposures' errors are smaller than under the rule of
            Silva et al. (2022), which keeps only the orders that every exposure can use.
    """

    common: np.ndarray
    poor: np.ndarray
    gain: float


def negligible(information: np.ndarray) -> np.ndarray:
    """Return a mask of the weakest orders, which together hold almost no RV information."""
    weakest_first = np.argsort(information)
    held = np.empty_like(information)
    held[weakest_first] = np.cumsum(information[weakest_first])
    return held < _NEGLIGIBLE_SHARE * information.sum()


def select_orders(usable: np.ndarray, information: np.ndarray, rule: str) -> OrderSelection:
    """Select the orders of a series.

    Args:
        usable: (exposures, orders), whether each order can be used.
        information: (exposures, orders), 1/σ² of each order's RV.
        rule: "common" keeps the orders that all exposures can use. "information" sets poor
            exposures aside for as long as that raises the total information of the others.
    """
    information = np.where(usable, information, 0.0)
    sharing = np.ones(len(usable), bool)

    def total(exposures: np.ndarray) -> float:
        return float(information[exposures].sum(axis=0) @ usable[exposures].all(axis=0))

    while rule == "information":
        # An order is regained only by setting aside every exposure that lacks it.
        moves = [sharing & column for column in np.unique(usable, axis=1).T]
        best = max(moves, key=total)
        if total(best) <= total(sharing):
            break
        sharing = best
    common = usable[sharing].all(axis=0)
    by_papers_rule = information[sharing].sum(axis=0) @ usable.all(axis=0)
    gain = np.sqrt(total(sharing) / by_papers_rule) if by_papers_rule > 0 else np.inf
    poor = ~usable[:, common].all(axis=1)
    return OrderSelection(np.asarray(common), np.asarray(poor), float(gain))
