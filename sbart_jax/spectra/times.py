"""Conversions between ISO 8601 dates and Julian dates."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from ..support.errors import InputError

_J2000 = datetime(2000, 1, 1, 12), 2451545.0


def julian_date(text: str) -> float:
    """The Julian date of an ISO date or time in UTC."""
    try:
        moment = datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError as error:
        raise InputError(f"{text!r} is not a date: write YYYY-MM-DD") from error
    return _J2000[1] + (moment - _J2000[0]) / timedelta(days=1)


def era_starts(dates: Iterable[str]) -> list[tuple[float, str]]:
    """The Julian date of each user's era, and the label that its name gets."""
    return sorted((julian_date(date), re.sub(r"\D", "", date)[:8]) for date in dates)


def iso_date(bjd: float) -> str:
    return (_J2000[0] + timedelta(days=bjd - _J2000[1])).isoformat(timespec="milliseconds")
