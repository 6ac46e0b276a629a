"""The disentangled spectra as templates: cubic splines on the spectrograph's own orders.

A template's flux is 1 + lines / light, where `lines` is the component's part of the normalised
composite spectrum, and `light` is the fraction of the light that it is assumed to give.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.placement import Curve
from ..support.constants import SPEED_OF_LIGHT
from ..support.correlation import cross_correlation
from ..template.record import Knots
from ..template.template import Template
from .correlation import REACH
from .fit import Disentangling

_LEAST_COVERAGE = 0.15  # of the series' weight. With less, a part of a template counts as unknown.


def splines(fit: Disentangling) -> list[tuple[Knots, Curve]]:
    """Return each component's spline, with the segments of each order joined again."""
    grid, model = fit.spectra.grid, fit.model
    first = np.full(grid.orders, grid.first.max())
    np.minimum.at(first, grid.order, grid.first)
    starts = grid.first - first[grid.order]
    knots = Knots(grid.step * first, grid.step, int(starts.max()) + grid.size)
    found = []
    for component, lines in enumerate(fit.templates()):
        coverage = _coverage(fit, model.velocities[component])
        variance = 2 * model.covariance[component, component].real.sum(axis=1) / grid.size
        variance = (variance / model.filling)[:, None] / fit.spectra.window**2
        total, weight, precision = np.zeros((3, grid.orders, knots.size))
        for segment, (order, start) in enumerate(zip(grid.order, starts, strict=True)):
            where = np.s_[order, start : start + grid.size]
            total[where] += (coverage[segment] + 1e-6) * lines[segment]
            weight[where] += coverage[segment] + 1e-6
            precision[where] += coverage[segment] / variance[segment]
        flux = 1 + total / np.maximum(weight, 1e-9)
        variance = np.where(weight > _LEAST_COVERAGE, 1 / np.maximum(precision, 1e-30), np.inf)
        found.append((knots, Curve(ndimage.spline_filter1d(flux, 3, mode="mirror"), variance)))
    return found


def _coverage(fit: Disentangling, velocities: np.ndarray) -> np.ndarray:
    """Return the (segments, points) fraction of the series that has data, in a moving frame."""
    weight = fit.model.spectra.exposure_weight
    weight = weight / weight.sum(axis=1, keepdims=True)
    shifts = np.round(velocities / fit.spectra.grid.pixel).astype(int)
    coverage = np.zeros(fit.spectra.window.shape)
    for exposure, shift in enumerate(shifts):
        coverage += weight[:, exposure, None] * np.roll(fit.use[:, exposure], -shift, axis=1)
    return coverage


def light_of(template: Template) -> float:
    """Return the fraction of the light by which a template's lines have been divided."""
    return template.recipe.settings.get("light", 1.0)


def with_light(template: Template, light: float) -> Template:
    """Return a template with the line depths of a star that gives this fraction of the light."""
    factor, curve = light_of(template) / light, template.curve
    return replace(
        template,
        curve=Curve(1 + factor * (curve.coefficients - 1), factor**2 * curve.variance),
        recipe=replace(template.recipe, settings=template.recipe.settings | {"light": light}),
    )


def lines_at(template: Template, orders: np.ndarray, log_wavelength: np.ndarray) -> np.ndarray:
    """Return a component's part of the normalised flux, with NaN where it is unknown.

    `log_wavelength` has the shape (rows, points), and `orders` gives the order of each row.
    """
    knots, lines = template.knots, np.empty(log_wavelength.shape)
    for row, order in enumerate(orders):
        position = (log_wavelength[row] - knots.origin[order]) / knots.step
        flux = ndimage.map_coordinates(
            template.curve.coefficients[order], position[None], prefilter=False, mode="mirror"
        )
        nearest = np.clip(np.round(position).astype(int), 0, knots.size - 1)
        is_known = np.isfinite(template.curve.variance[order, nearest])
        lines[row] = np.where(is_known & (np.abs(position - nearest) < 1), flux - 1, np.nan)
    return light_of(template) * lines


def are_exchanged(stars: list[Template], reference: list[Template]) -> bool:
    """Return whether two stars match those of another instrument era better in reverse order."""
    knots = stars[0].knots
    grid = np.arange(knots.origin.min(), knots.log_wavelength().max(), knots.step)

    def merged(template: Template) -> np.ndarray:
        position, flux = template.knots.log_wavelength(), np.nan_to_num(template.flux, nan=1)
        lines = np.zeros(len(grid))
        for row, values in zip(position, flux, strict=True):
            lines += np.interp(grid, row, values - 1, left=0, right=0)
        return light_of(template) * lines

    own, theirs = (np.array([merged(each) for each in pair]) for pair in (stars, reference))
    reach = int(REACH / SPEED_OF_LIGHT / knots.step)
    direct, reverse = (cross_correlation(own, each, reach) for each in (theirs, theirs[::-1]))
    return bool(reverse.max(axis=1).sum() > direct.max(axis=1).sum())
