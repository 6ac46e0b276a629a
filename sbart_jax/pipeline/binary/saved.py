"""Finding the templates that were saved with a primary's, for `--binary --template`."""

from pathlib import Path

from ...binary.fit import PRIMARY, SECONDARY
from ...support.errors import InputError
from ...support.findings import Finding
from ...support.text import file_safe
from ...template.template import Template
from ..era import Era
from ..prepare.saved import prepare_from_saved

_PRIMARY_PREFIX = "template"  # of the file's name. The other components' files begin with the role.


def prepare_from_saved_binary(
    era: Era, saved: dict[Path, Template], star: str
) -> tuple[Era, dict[str, Template], list[Finding]]:
    """Return the era with its saved recipe, and its templates by role."""
    primaries = {path: each for path, each in saved.items() if each.kind == PRIMARY}
    if not primaries:
        raise InputError(
            f"--template {next(iter(saved))}: This is not the primary's template of a binary. Give "
            "the file template_ERA.fits, or the folder of the result."
        )
    era, frame, findings = prepare_from_saved(era.single, primaries, star)
    primary = frame.saved
    assert primary is not None
    templates = {PRIMARY: primary}
    for role in primary.recipe.settings["components"][1:]:
        templates[role] = _component(primary, role, saved)
    return era, templates, findings


def _component(primary: Template, role: str, saved: dict[Path, Template]) -> Template:
    """Return the template of this role from the same fit: one that was given, or a neighbour."""

    def belongs(template: Template) -> bool:
        is_same_fit = template.recipe.settings.get("fit") == primary.recipe.settings["fit"]
        return template.kind == role and is_same_fit

    for path, template in saved.items():
        if belongs(template):
            return template
        neighbour = path.with_name(role + path.name.removeprefix(_PRIMARY_PREFIX))
        if neighbour.is_file() and belongs(found := Template.load(neighbour)):
            return found
    name = "secondary star" if role == SECONDARY else f"{role} component"
    raise InputError(
        f"--template: The template of the {name} of {primary.instrument} was not found. Keep the "
        f"file {role}_{file_safe(primary.instrument)}.fits from the same run beside the primary's, "
        "or give the result's folder."
    )
