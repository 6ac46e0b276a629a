"""Putting measured figures into the manual."""

import os
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("SBART_JAX_TEST_DATA", ROOT.parent / "shared")).resolve()


def markdown_table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def replace_section(page, name, text):
    """Print `text`, and put it between the page's `<!-- name -->` and `<!-- /name -->`."""
    print(f"\n{text}", flush=True)
    path = ROOT / "docs" / page
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
    path.write_text(marked.sub(lambda _: f"\n{text}\n\n", path.read_text()))
