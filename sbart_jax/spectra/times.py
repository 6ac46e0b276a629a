"""Convert between ISO 8601 dates and Julian dates."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from ..support.errors import InputError

_J2000, _JD_OF_J2000 = datetime(2000, 1, 1, 12), 2451545.0


def julian_date(text: str) -> float:
    """Return the Julian date in UTC of an ISO date or time. A time without an offset is in UTC."""
    try:
        moment = datetime.fromisoformat(re.sub(r"\s*UTC?$", "", text.strip()))
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{text!r} is not a date. Write it like 2020-05-31 or 2020-05-31T03:25:10."
        ) from error
    return _JD_OF_J2000 + (moment - _J2000) / timedelta(days=1)


def exposure_date(text: str) -> float:
    """Return the Julian date in UTC of an exposure's ISO time, which needs hours and minutes."""
    date = julian_date(text)
    if not re.search(r"[T\s]\d\d:?\d\d", text.strip(), re.IGNORECASE):
        raise InputError(
            f"{text!r} has no time of day, which can make the BERV wrong by hundreds of m/s. "
            "Write the time like 2020-05-31T03:25:10."
        )
    return date


def era_starts(dates: Iterable[str]) -> list[tuple[float, str]]:
    """Return the Julian date and the label of each era that --era-dates begins, in sequence."""
    return sorted((julian_date(date), re.sub(r"\D", "", date)[:8]) for date in dates)


def iso_date(bjd: float) -> str:
    """Return a Julian date as an ISO time, on the same time scale."""
    return (_J2000 + timedelta(days=bjd - _JD_OF_J2000)).isoformat(timespec="milliseconds")
