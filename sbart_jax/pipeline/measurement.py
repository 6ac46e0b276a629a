"""What is known of one exposure once it has been fitted. No pixels are kept."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..atmosphere.fit import TelluricFit
from ..core.expansion import OrderFits
from ..core.placement import PixelCounts
from ..core.prediction import Parameter, Term
from ..diagnostics.residuals import Residuals
from ..inference.map_fit import Gaussian
from ..inference.quadrature import Mixture
from ..support.columns import Columns


class Lines(NamedTuple):
    """An era's stellar lines, and a function that reads one exposure's `line_velocities`."""

    columns: Columns
    read: Callable[[], np.ndarray]


class Measurement(NamedTuple):
    """The fit of one exposure, in either pass.

    Both passes set:
        gaussian: Laplace's approximation, or the posterior's moments if there is contamination.
        parameters: The elements of `gaussian` by name, with the RV first.
        terms: The terms of the model, including any that the diagnostics added.
        best_fit: The values of the terms' parameters and of `rv`. If the fit found no maximum,
            these are still finite, while `gaussian` is NaN.
        orders: The fit of each order on its own, with the terms removed.
        counts: The pixel counts of each order.
        residuals: A summary of the residuals, for the diagnostics.
        flags: The flags that the fit raised.
        air: The telluric fit, if there is one.

    The first pass also sets:
        rejection: Why the exposure cannot be used, or "".
        bad_orders: (orders,), the orders that clearly do not show this star at this RV.
        usable: (orders,), the orders that can give an RV.

    The second pass also sets:
        in_template: Whether the exposure is part of the template.
        share: The fraction of the template's weight that it holds.
        entry_rv: The RV in m/s of the spectrum in the form in which it enters a template.
        mixture: The whole posterior of `parameters`, if there is contamination.
        contamination: The fraction and the offset of the second spectrum, and then their errors.
        shapes: The products with the line-shape basis functions.
        lines: The RVs of single lines, if they were asked for.
        columns: Further values for the exposure's row of rvs.csv.
        model: The (1, pixels) fitted model of one order, if the report plots this exposure.
        kept: What the estimator keeps of the likelihood.
    """

    gaussian: Gaussian
    parameters: dict[str, Parameter]
    terms: tuple[Term, ...]
    best_fit: dict[str, Any]
    orders: OrderFits
    counts: PixelCounts
    residuals: Residuals
    flags: tuple[str, ...] = ()
    air: TelluricFit | None = None

    rejection: str = ""
    bad_orders: Any = None
    usable: Any = None

    in_template: bool = False
    share: float = 0.0
    entry_rv: float = math.nan
    mixture: Mixture | None = None
    contamination: tuple[np.ndarray, np.ndarray] | None = None
    shapes: Any = None
    lines: Lines | None = None
    columns: Mapping[str, float] = MappingProxyType({})
    model: Any = None
    kept: Any = None

    @property
    def rv(self) -> float:
        """The RV in m/s, or NaN if the fit found no maximum."""
        return float(self.gaussian.mean[0])

    @property
    def rv_err(self) -> float:
        """The error of `rv` in m/s."""
        return math.sqrt(self.gaussian.covariance[0, 0])

    def reduced_chi2(self, used: np.ndarray) -> float:
        """Return χ² per degree of freedom in the orders that the (orders,) mask `used` marks."""
        freedom = np.maximum(self.counts.used[used] - 2, 0).sum() - 1
        return float(self.orders.chi2[used].sum() / max(freedom, 1))

    def shifted(self, by: float) -> "Measurement":
        """Return the measurement with `by` m/s added to every RV in it."""
        offset = by * (np.arange(len(self.parameters)) == 0)
        window, mixture = self.parameters["rv"], self.mixture
        window = window._replace(low=window.low + by, high=window.high + by)
        if mixture is not None:
            mixture = mixture._replace(means=mixture.means + offset)
        return self._replace(
            gaussian=self.gaussian._replace(mean=self.gaussian.mean + offset),
            parameters=self.parameters | {"rv": window},
            best_fit=self.best_fit | {"rv": self.best_fit["rv"] + by},
            orders=self.orders._replace(rv=self.orders.rv + by),
            entry_rv=self.entry_rv + by,
            mixture=mixture,
        )
