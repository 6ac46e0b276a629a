"""The sites, modes and eras of the spectrographs that have a reader of their own."""

import math
import re
from typing import Any, NamedTuple

from ..formats.fits import Header


class Site(NamedTuple):
    """An observatory's position, in degrees east, degrees north and metres."""

    longitude: float
    latitude: float
    elevation: float


class Instrument(NamedTuple):
    """What is known about a spectrograph.

    Attributes:
        eras: The name and the first BJD of each era.
        modes: The label and the resolving power of each mode. The first is the usual one.
        coverage: The wavelength range in Å, with a margin.
        interventions: The ranges of BJD in which the instrument was being worked on.
        breaks: The date and the name of other work, at which papers often fit an offset.
    """

    site: Site
    eras: tuple[tuple[str, float], ...]
    modes: dict[str, tuple[str, float]]
    coverage: tuple[float, float]
    interventions: tuple[tuple[float, float], ...] = ()
    breaks: tuple[tuple[str, str], ...] = ()

    @property
    def longitude(self) -> float:
        """The longitude of the site, in degrees east."""
        return self.site.longitude


_SITES = {
    "lasilla": Site(-70.7345, -29.2584, 2400.0),
    "paranal": Site(-70.4045, -24.6272, 2648.0),
    "lapalma": Site(-17.8892, 28.7540, 2387.2),
    "mcdonald": Site(-104.0147, 30.6814, 2025.0),
    "calaralto": Site(-2.54625, 37.2236, 2168.0),
}
SITES = {name: site.longitude for name, site in _SITES.items()}
INSTRUMENTS = {
    "HARPS": Instrument(
        _SITES["lasilla"],
        (("HARPS03", -math.inf), ("HARPS15", 2457170.0)),
        {"HARPS": ("", 115_000), "EGGS": ("EGGS", 80_000)},
        (3780, 6920),
        ((2457162.0, 2457177.0),),  # Fibre change, 2015-05-19 to 06-03.
        (("2020-03-23", "the warm-up of March 2020"),),
    ),
    "HARPN": Instrument(
        _SITES["lapalma"], (("HARPN", -math.inf),), {"HARPN": ("", 115_000)}, (3870, 6920)
    ),
    "ESPRESSO": Instrument(
        _SITES["paranal"],
        (("ESPRESSO18", -math.inf), ("ESPRESSO19", 2458654.0)),
        {"SINGLEHR": ("HR", 140_000), "SINGLEUHR": ("UHR", 190_000), "MULTIMR": ("MR", 70_000)},
        (3770, 7910),
        ((2458649.0, 2458659.0),),  # Fibre link, 2019-06-14 to 06-24.
        (("2020-12-18", "the intervention of December 2020"),),
    ),
    "NIRPS": Instrument(
        _SITES["lasilla"],
        (("NIRPS", -math.inf),),
        {"HA": ("HA", 88_000), "HE": ("HE", 75_000)},
        (9650, 19250),
    ),
    "HPF": Instrument(
        _SITES["mcdonald"],
        # It was off the sky for weeks from late May 2022, to be warmed up. This is 2022-06-01.
        (("HPF", -math.inf), ("HPF22", 2459731.5)),
        {"HR": ("", 55_000)},
        (8070, 12800),
    ),
}
_NO_NAME = {"", "none", "unknown", "undefined", "n/a", "null", "nan", "object", "noname", "no name"}


def instrument_name(header: Header) -> str:
    """Return the INSTRUME keyword, spelt as in `INSTRUMENTS`."""
    name = re.sub(r"[^A-Z0-9]", "", header.text("INSTRUME").upper())
    return "HARPN" if name == "HARPSN" else name


def known_text(header: Header, *keys: str) -> str:
    """Return the first value of these keywords that is more than a placeholder, or ""."""
    return next((name for key in keys if (name := header.text(key)).lower() not in _NO_NAME), "")


def instrument_metadata(
    name: str, bjd: float, mode: str = "", binning: str = "", family: str = ""
) -> dict[str, Any]:
    """Return the `Metadata` fields that follow from the spectrograph and the date.

    The mode, the binning and the pipeline's `family` extend the era's name.
    """
    instrument = INSTRUMENTS[name]
    usual = next(iter(instrument.modes))
    label, resolution = instrument.modes.get(mode or usual, (mode, instrument.modes[usual][1]))
    era = [era for era, start in instrument.eras if bjd >= start][-1]
    worked_on = any(start <= bjd < end for start, end in instrument.interventions)
    return {
        "bjd": bjd,
        "instrument": "_".join(filter(None, [era, re.sub(r"\W", "", label + binning), family])),
        "resolution": resolution,
        **instrument.site._asdict(),
        "faults": ("intervention",) if worked_on else (),
    }
