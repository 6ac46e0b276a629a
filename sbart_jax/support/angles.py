"""Angles as people and headers write them."""

import math
import re

_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d+)\s*[\s:hd°]\s*(\d+(?:\.\d*)?)(?:\s*[\s:m'\u2032]\s*(\d+(?:\.\d*)?))?\s*[ms'\"\u2032\u2033]?"
)


def degrees(text: str, *, hours: bool = False) -> float:
    """A plain number is in degrees, and sexagesimal text in hours if `hours`. NaN if neither."""
    text = text.strip().replace("\u2212", "-")
    if parts := _SEXAGESIMAL.fullmatch(text):
        whole, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
        if minutes >= 60 or seconds > 60:
            return math.nan
        unit = 15 if "h" in text or (hours and not re.search("[d°]", text)) else 1
        return (-unit if parts[1] == "-" else unit) * (whole + minutes / 60 + seconds / 3600)
    try:
        angle = float(text)
    except ValueError:
        return math.nan
    return angle if abs(angle) <= 360 else math.nan
