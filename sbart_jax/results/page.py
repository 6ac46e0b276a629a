"""The parts of a self-contained HTML report: the page, its figures and its tables."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2rem 0 0; font-size: 1.25rem } p { margin: .3rem 0 } img { width: 100% }
.verdict { background: #eef3f8; border-left: 4px solid #35618f; padding: .6rem 1rem;
           margin-bottom: 1rem } .verdict ul { margin: 0 }
.warnings td:last-child, .notes td:last-child { white-space: normal } li { margin-bottom: .5rem }
.warnings { background: #fff6dd; border-left: 4px solid #d9a400; padding: .6rem 1rem .6rem 2rem }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem .7rem; border-bottom: 1px solid #ddd;
         white-space: nowrap }
details { margin: .6rem 0; overflow-x: auto } summary { cursor: pointer; font-weight: 600 }
"""


def page(title: str, parts: Iterable[str]) -> str:
    """Return a page that runs no script and loads nothing. `title` is text, and `parts` is HTML."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def image(plot: Callable[..., Figure], subject: Any, title: str) -> str:
    """Return `plot(subject, figure=...)` as an embedded PNG."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(subject, figure=Figure()).savefig(
            buffer, format="png", dpi=130, metadata={"Software": None}
        )
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{encoded}">'


def details(
    title: str, heads: Iterable[str], rows: Iterable[Iterable[Any]], shown: bool = False
) -> str:
    """Return a table that can be folded away, or nothing if it has no rows."""
    lines = ["".join(f"<th>{escape(head)}</th>" for head in heads)]
    lines += ["".join(f"<td>{escape(str(value))}</td>" for value in row) for row in rows]
    if not lines[1:]:
        return ""
    table = "".join(f"<tr>{line}</tr>\n" for line in lines)
    opening = "<details open>" if shown else "<details>"
    return f"{opening}<summary>{title}</summary><table>{table}</table></details>"


def cell(value: Any, style: str) -> str:
    """Format a value for a table. NaN is left empty."""
    return "" if isinstance(value, float) and math.isnan(value) else format(value, style)
