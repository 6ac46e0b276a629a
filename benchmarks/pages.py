"""Putting measured figures into the manual."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("SBART_JAX_TEST_DATA", ROOT.parent / "shared")).resolve()


class Section(NamedTuple):
    """`measure(case, effort)` runs in a worker for each of `cases`. `report` takes a dict from each
    case to its outcome, and gives the section's text. `draw` takes a figure and the same dict."""

    cases: list
    measure: Callable
    report: Callable
    draw: Callable | None = None


def save_plot(draw, found, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.9), layout="constrained")
    draw(figure, found)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize("medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def markdown_table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_section(page, name, text):
    """Print `text`, and put it between the page's `<!-- name -->` and `<!-- /name -->`, which are
    added at its end if it lacks them."""
    print(f"\n{text}", flush=True)
    path = ROOT / "docs" / page
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
    if not marked.search(path.read_text()):
        path.write_text(f"{path.read_text()}\n<!-- {name} -->\n<!-- /{name} -->\n")
    path.write_text(marked.sub(lambda _: f"\n{text}\n\n", path.read_text()))
