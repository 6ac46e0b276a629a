"""How a template was made, so that later spectra can be reduced alike."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Plain values that JSON can hold. The defaults describe a template of format version 1,
    which recorded none of them.

    Attributes:
        settings: Those that decide which pixels count and what they hold. `tellurics` is never
            `auto`; where it is `fit` and `air` is None, the fit fell back on the mask.
        air: The era's typical `Air`, if the atmosphere was fitted.
        span: The lowest and highest ln λ of the spectra, in the observatory's frame.
        windows: The orders, and the blocks of the tables for that span, on which it was fitted.
        telluric_mask: Ranges of ln λ in the observatory's frame.
        largest_berv: m/s by which those were widened.
        stellar_mask: Ranges of ln λ in the star's frame.
        orders: Those that the series used.
        noise_scale: The factor on the files' errors.
        line_width: Of the star's lines in m/s if they are broad, or else 0.
        own_blazes: Whether an exposure is divided by its own blaze where it has one.
        trend: The fields of the `Trend` that a learnt response leaves uncertain.
        located: Whether the star's absolute velocity is known well enough to place its lines.
        pipelines: The versions of the reduction pipeline.
        drift: The error in m/s of an exposure that lacks a drift, or None if no drift was measured.
        astrometry: The fields of the `Astrometry` behind the barycentric correction and the
            secular acceleration.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    air: list[float] | None = None
    span: list[float] | None = None
    windows: list[list[int]] | None = None
    telluric_mask: list[list[float]] | None = None
    largest_berv: float = 0.0
    stellar_mask: list[list[float]] | None = None
    orders: list[int] | None = None
    noise_scale: float = 1.0
    line_width: float = 0.0
    own_blazes: bool = False
    trend: list[float] = field(default_factory=list)
    located: bool = False
    pipelines: list[str] = field(default_factory=list)
    drift: float | None = None
    astrometry: dict[str, Any] = field(default_factory=dict)
