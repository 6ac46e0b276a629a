"""From users' inputs to a catalog, with what saved templates pass on to it."""

from collections.abc import Iterable

from ..spectra.astrometry import Astrometry
from ..spectra.catalog import Catalog, Input, Inventory, make_catalog, take_inventory
from ..support.settings import Settings
from .recipes import inherited_settings
from .saved import load_templates


def read_inputs(
    given: Input | Iterable[Input] | Inventory, settings: Settings
) -> tuple[Catalog, Settings]:
    """The settings come back with what they inherit from saved templates."""
    saved = load_templates(settings).values()
    settings = inherited_settings(settings, [template.recipe for template in saved])
    inventory = given if isinstance(given, Inventory) else take_inventory(given, settings)
    fixed = {each.instrument: Astrometry(**each.recipe.astrometry) for each in saved}
    return make_catalog(inventory, settings, fixed), settings
