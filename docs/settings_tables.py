"""Rewrite the tables of reference/settings.md from the settings' own declarations."""

import math
import re
from dataclasses import fields
from pathlib import Path

from sbart_jax import Settings, Simulation
from sbart_jax.planets.settings import FitSettings

PAGE = Path(__file__).parent / "reference/settings.md"


def row(spec):
    kind, within, choices = (spec.metadata[key] for key in ("kind", "within", "choices"))
    allowed = ", ".join(choices or ()) or {bool: "true, false", str: "text"}.get(kind)
    if within:
        low, high = (f"{limit:,.10g}" for limit in within)
        allowed = f"{low} or more" if math.isinf(within[1]) else f"{low} to {high}"
    default = spec.default
    if isinstance(default, tuple):
        default, allowed = " ".join(default), f"list: {allowed}"
    default = str(default).lower() if kind is bool else "" if default is None else default
    return f"| `{spec.name}` | {default} | {allowed} | {spec.metadata['meaning']} |\n"


def page():
    text = PAGE.read_text()
    for owner in (Settings, FitSettings, Simulation):
        table = "| Name | Default | Allowed | Meaning |\n| --- | --- | --- | --- |\n"
        table += "".join(map(row, fields(owner)))
        marked = rf"(?<=<!-- {owner.__name__} -->\n).*?(?=<!-- /)"
        text = re.sub(marked, f"\n{table}\n", text, count=1, flags=re.DOTALL)
    return text


if __name__ == "__main__":
    PAGE.write_text(page())
