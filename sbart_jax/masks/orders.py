"""Which orders the series uses."""

from typing import NamedTuple

import numpy as np

_NEGLIGIBLE_SHARE = 1e-3


class OrderSelection(NamedTuple):
    """
    Attributes:
        common: (orders,), the orders that the series uses.
        poor: (exposures,), those that lack some of them and use the rest.
        gain: By what factor the other exposures' errors are smaller than under the paper's rule.
    """

    common: np.ndarray
    poor: np.ndarray
    gain: float


def negligible(information: np.ndarray) -> np.ndarray:
    """Which of the (orders,) are the weakest, and together hold next to none of it."""
    weakest_first = np.argsort(information)
    held = np.empty_like(information)
    held[weakest_first] = np.cumsum(information[weakest_first])
    return held < _NEGLIGIBLE_SHARE * information.sum()


def select_orders(usable: np.ndarray, information: np.ndarray, rule: str) -> OrderSelection:
    """Choose from (exposures, orders) arrays; `information` is 1/σ² of the velocity.

    The rule "common" keeps the orders that all exposures can use. The rule "information" sets
    poor exposures aside while that raises the total information of those that share the set.
    """
    information = np.where(usable, information, 0.0)
    sharing = np.ones(len(usable), bool)

    def total(exposures: np.ndarray) -> float:
        return float(information[exposures].sum(axis=0) @ usable[exposures].all(axis=0))

    while rule == "information":
        # An order comes back only when all that lack it step aside, so those are the moves.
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
