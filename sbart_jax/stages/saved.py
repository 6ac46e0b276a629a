"""Finding the saved template that fits an era."""

from pathlib import Path

from ..atomic import current
from ..errors import InputError
from ..options import suggestion
from ..results.storage import template_files
from ..settings import Settings
from ..spectra.stars import are_distinct, canonical_name
from ..template.template import Template
from .era import Era

_BUILDERS = ("smooth", "mean")


def load_templates(settings: Settings) -> dict[Path, Template]:
    """The templates that the settings name; none if they name a builder."""
    if settings.template[0] in _BUILDERS:
        return {}
    paths = []
    for path in map(Path, settings.template):
        if path.is_dir():
            paths += [current(path, name) for name in template_files(path)]
        elif path.exists():
            paths.append(path)
        else:
            raise InputError(
                f"--template {path}: neither smooth, mean nor an existing file"
                + suggestion(str(path), _BUILDERS)
            )
    return {path: Template.load(path) for path in paths}


def template_for(era: Era, saved: dict[Path, Template], star: str) -> Template:
    orders, pixels = era.sources[0].shape
    wanted = f"{era.name} ({era.metas[0].variant}, {orders}×{pixels})"
    offered = {
        path: f"{t.instrument} ({t.variant}, {len(t._variance)}×{t._pixels})"
        for path, t in saved.items()
    }
    for path, template in saved.items():
        if offered[path] == wanted:
            names = canonical_name(template.star), canonical_name(star)
            if all(names) and are_distinct(*names):
                era.notices.append(f"{path} is a template of {template.star}, not of {star}.")
            return template
    raise InputError(
        f"the spectra are of {wanted}, but "
        + ", and ".join(f"{path} is for {what}" for path, what in offered.items())
        + ". Give a --template for each era, --select fewer spectra, or use --template smooth"
    )
