"""Parse angles as people and headers write them."""

import math
import re

_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d+)\s*[\s:hd°]\s*(\d+(?:\.\d*)?)(?:\s*[\s:m'\u2032]\s*(\d+(?:\.\d*)?))?\s*[ms'\"\u2032\u2033]?"
)


def degrees(text: str, *, hours: bool = False) -> float:
    """Return an angle in degrees, or NaN if the text is not an angle.

    A plain number is in degrees. Sexagesimal text is in hours if `hours` is set. A capital N, S, E
    or W before or after the angle gives its sign.
    """
    text = text.strip().replace("\u2212", "-")
    if compass := re.fullmatch(r"([NSEW])\s*(\d.*)|(\d.*?)\s*([NSEW])", text):
        angle = degrees((compass[2] or compass[3]).removesuffix("°"), hours=hours)
        return -angle if (compass[1] or compass[4]) in "SW" else angle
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


def unpacked(packed: float) -> float:
    """Return the degrees or hours of an angle that is written as one number, ±ddmmss.s."""
    size = abs(packed)
    return math.copysign(size // 1e4 + size // 100 % 100 / 60 + size % 100 / 3600, packed)
