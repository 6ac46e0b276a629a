"""Recording an era's reduction in its template, and taking it up again from a saved one."""

from dataclasses import replace

import numpy as np

from ..atmosphere.transmittance import Air
from ..atmosphere.windows import Windows
from ..masks.pixel_mask import make_masks
from ..template.recipe import Recipe
from ..template.record import TemplateRecord
from .era import Era
from .remarks import Remarks
from .tellurics import largest_berv, masked, with_saved_air
from .treatment import Treatment


def recipe_of(era: Era, orders: np.ndarray, located: bool) -> Recipe:
    """`orders` is (orders,), True for those of the series."""
    treatment, tellurics = era.treatment, era.settings.tellurics
    atmosphere, typical = treatment.atmosphere, treatment.typical_air
    if tellurics in ("auto", "fit"):
        tellurics = "fit" if atmosphere else "builtin"
    return Recipe(
        settings={"tellurics": tellurics},
        air=typical and list(typical),
        span=[float(end) for end in era.span],
        windows=[each.tolist() for each in atmosphere.windows] if atmosphere else None,
        telluric_mask=era.masks.telluric.tolist(),
        largest_berv=largest_berv(era),
        stellar_mask=era.masks.stellar.tolist(),
        orders=np.flatnonzero(orders).tolist(),
        noise_scale=treatment.noise_scale,
        line_width=era.line_width,
        own_blazes=treatment.own_blazes,
        located=located,
    )


def reduced_alike(era: Era, template: TemplateRecord) -> tuple[Era, Remarks]:
    """The era with the masks and the treatment of a saved template."""
    recipe = template.recipe
    if recipe.telluric_mask is None or recipe.stellar_mask is None:
        return masked(era, infrared=False)
    telluric, stellar = (
        np.reshape(m, (-1, 2)) for m in (recipe.telluric_mask, recipe.stellar_mask)
    )
    era = replace(
        era,
        masks=make_masks(telluric, max(recipe.largest_berv, largest_berv(era)), stellar),
        treatment=Treatment(template.response, recipe.own_blazes, recipe.noise_scale),
        line_width=recipe.line_width,
    )
    if recipe.air and recipe.windows and recipe.span:
        low, high = recipe.span
        era = with_saved_air(era, Windows(*np.array(recipe.windows)), Air(*recipe.air), (low, high))
    return era, Remarks()
