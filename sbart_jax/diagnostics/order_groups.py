"""Find a group of adjacent orders whose RV differs from that of the other orders.

A detector with a wrong wavelength solution, or with fringes, shifts all of its orders together. The
group can stand out in one exposure (`largest_step`), or vary across the series (`varying_group`).
"""

from typing import NamedTuple

import numpy as np

SIGNIFICANT = 6.0  # in σ. Noise reaches about 4 among the thousands of possible groups.
# Activity and the atmosphere change the RV smoothly with wavelength. A slope explains up to about
# 80% of a true step, so a step must explain this much more than the smooth curve does.
_SHARPER = 1.1
_DECISIVE = 9.0  # the least margin in χ² (3σ) between the two


class OrderStep(NamedTuple):
    """The group of adjacent orders that differs most from the rest in one exposure.

    Attributes:
        first: The group's first order.
        last: The group's last order.
        size: The group's RV minus that of the other orders, in m/s.
        significance: `size` in units of its error.
        bias: The shift of the exposure's RV that the step causes, in units of the RV's error.
    """

    first: int
    last: int
    size: float
    significance: float
    bias: float


def largest_step(rv: np.ndarray, weight: np.ndarray, information: np.ndarray) -> OrderStep:
    """Return the most significant step in one exposure.

    Args:
        rv: (orders,), the RV of each order in m/s.
        weight: (orders,), the inverse variance with which each order is tested.
        information: (orders,), each order's weight in the exposure's RV.
    """
    orders = np.flatnonzero(weight)
    start, stop = _groups(len(orders))
    score, precision = _step_fits(rv[orders], weight[orders], start, stop, degree=0)
    best = np.argmax(score**2 / precision)
    moved, size = orders[start[best] : stop[best]], score[best] / precision[best]
    share = information[moved].sum() / information.sum()
    if start[best] == 0 and len(moved) > 0.75 * len(orders):
        moved, size = orders[stop[best] :], -size
    return OrderStep(
        first=moved[0],
        last=moved[-1],
        size=size,
        significance=abs(size) * np.sqrt(precision[best]),
        bias=abs(size) * min(share, 1 - share) * np.sqrt(information.sum()),
    )


def varying_group(rv: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Find the group of orders whose offset from the rest varies most between exposures.

    The offset must vary significantly, and must explain the orders' RVs better than a chromatic
    slope does. In case the star has a varying slope as well, the search is repeated with a slope
    fitted in every exposure, against a parabola.

    Args:
        rv: (exposures, orders), the RV of each order in m/s, and 0 where it is unknown.
        weight: (exposures, orders), the inverse variance of `rv`, and 0 where it is unknown.

    Returns:
        An (orders,) mask of the group, and the degree of the polynomial that was fitted with it.
        None if there is no such group.
    """
    start, stop = _groups(rv.shape[1])
    freedom = len(rv) - 1
    for degree in (0, 1):
        # Summing over the exposures one at a time keeps the memory small for a long series.
        steps, curves = np.zeros((3, len(start))), np.zeros(3)
        for own_rv, own_weight in zip(rv, weight, strict=True):
            steps += _chi2_terms(*_step_fits(own_rv, own_weight, start, stop, degree))
            curves += _chi2_terms(*_curve_fit(own_rv, own_weight, degree))
        # Each χ² is that of the fitted amplitudes about their mean over the series.
        step_chi2 = steps[0] - steps[1] ** 2 / steps[2]
        curve_chi2 = curves[0] - curves[1] ** 2 / curves[2]
        best = int(step_chi2.argmax())
        is_significant = chi2_significance(step_chi2[best] / freedom, freedom) > SIGNIFICANT
        if is_significant and _is_clearly_better(step_chi2[best], curve_chi2):
            # Weak orders at an end hardly tell which side they belong to, so prefer one boundary.
            from_end = int(np.where(start == 0, step_chi2, 0).argmax())
            if not _is_clearly_better(step_chi2[best], step_chi2[from_end]):
                best = from_end
            orders = np.arange(rv.shape[1])
            return (orders >= start[best]) & (orders < stop[best]), degree
    return None


def group_offsets(
    rv: np.ndarray, weight: np.ndarray, group: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each exposure's offset of a group from the other orders, and its error, in m/s.

    The arguments are the arguments and results of `varying_group`.
    """
    fits = [_pattern_fit(*each, group, degree) for each in zip(rv, weight, strict=True)]
    score, precision = np.transpose(fits)
    return score / precision, precision**-0.5


def chi2_significance(reduced_chi2: np.ndarray | float, freedom: np.ndarray | int) -> np.ndarray:
    """Return the excess of a reduced χ² over 1 in σ, by Wilson and Hilferty's cube root."""
    return (np.cbrt(reduced_chi2) - 1) * np.sqrt(4.5 * freedom)


def _chi2_terms(score: np.ndarray | float, precision: np.ndarray | float) -> np.ndarray:
    """Return w a², w a and w for a fitted amplitude a with precision w."""
    return np.array([score**2 / precision, score, precision])


def _groups(orders: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the exclusive end of every group of adjacent orders.

    No group holds the last order, because such a step is also that of the orders before it.
    """
    start, stop = np.triu_indices(orders, 1)
    return start, stop


def _is_clearly_better(chi2: float, simpler_chi2: float) -> bool:
    """Return whether a model explains clearly more χ² than a simpler model does."""
    return bool(chi2 > max(_SHARPER * simpler_chi2, simpler_chi2 + _DECISIVE))


def _polynomials(weight: np.ndarray, degree: int) -> np.ndarray:
    """Return (degree + 1, orders) polynomials of the order number, orthonormal under `weight`."""
    powers = np.vander(np.linspace(-1, 1, len(weight)), degree + 1, increasing=True)
    triangle = np.linalg.qr(np.sqrt(weight)[:, None] * powers).R
    return np.linalg.solve(triangle.T, powers.T)


def _step_fits(
    rv: np.ndarray, weight: np.ndarray, start: np.ndarray, stop: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Do `_pattern_fit` for the step of every group at once, by cumulative sums."""
    polynomials = _polynomials(weight, degree)
    residual = rv - (polynomials @ (weight * rv)) @ polynomials
    terms = weight * np.vstack([np.ones(len(rv)), residual, polynomials])
    sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    inside, score, *overlaps = sums[:, stop] - sums[:, start]
    return score, np.maximum(inside - np.sum(np.square(overlaps), axis=0), _least(weight))


def _curve_fit(rv: np.ndarray, weight: np.ndarray, degree: int) -> tuple[float, float]:
    """Do `_pattern_fit` for the next power of the order number after `degree`."""
    return _pattern_fit(rv, weight, np.linspace(-1, 1, len(rv)) ** (degree + 1), degree)


def _pattern_fit(
    rv: np.ndarray, weight: np.ndarray, pattern: np.ndarray, degree: int
) -> tuple[float, float]:
    """Fit an (orders,) pattern to the orders' RVs, together with a polynomial.

    Returns:
        The score and the precision 1/σ² of the pattern's amplitude, which is their ratio.
    """
    polynomials = _polynomials(weight, degree)
    pattern = pattern - (polynomials @ (weight * pattern)) @ polynomials
    return float(weight @ (pattern * rv)), max(float(weight @ pattern**2), _least(weight))


def _least(weight: np.ndarray) -> float:
    """Return a precision above rounding errors, for a pattern that the data do not constrain."""
    return 1e-12 * float(weight.sum())
