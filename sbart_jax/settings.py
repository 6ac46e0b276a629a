"""Every setting of a run: its type, default, range and meaning, in one place."""

import math
import os
import tomllib
from dataclasses import dataclass, field, fields
from datetime import date
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .errors import InputError

EXPORT_FORMATS = ("ecsv", "fits", "rdb", "radvel", "juliet", "exostriker")


def _setting(
    default: Any,
    kind: type,
    meaning: str,
    *,
    within: tuple[float, float] | None = None,
    choices: tuple[str, ...] | None = None,
) -> Any:
    """Declare a setting. A tuple as the default makes it a list of `kind`."""
    return field(
        default=default,
        metadata={"kind": kind, "meaning": meaning, "within": within, "choices": choices},
    )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run, checked on creation. The manual's settings page lists them."""

    method: str = _setting(
        "laplace",
        str,
        "How the velocity and its error are found.",
        choices=("laplace", "classical", "nuts", "vi"),
    )
    template: tuple[str, ...] = _setting(
        ("smooth",),
        str,
        "smooth, mean (the paper's), or a saved template: a file for each era, or a result folder.",
    )
    parallax: float | None = _setting(
        None,
        float,
        "Parallax in mas, for the secular acceleration. Default: the header's.",
        within=(1e-3, 1e3),
    )
    pm_ra: float | None = _setting(
        None,
        float,
        "Proper motion in RA times cos(dec), mas/yr. Default: the header's.",
        within=(-2e4, 2e4),
    )
    pm_dec: float | None = _setting(
        None,
        float,
        "Proper motion in declination, mas/yr. Default: the header's.",
        within=(-2e4, 2e4),
    )
    systemic_rv: float | None = _setting(
        None,
        float,
        "The star's rough velocity in m/s. It places stellar lines when there is no CCF. "
        "Default: the header's catalogue value.",
        within=(-1e6, 1e6),
    )

    star: str | None = _setting(
        None, str, "Use only this star's exposures. `all` takes every exposure as one star's."
    )
    select: tuple[str, ...] = _setting(
        (), str, "Conditions that an exposure must meet to get a velocity, such as `snr>20`."
    )
    template_select: tuple[str, ...] = _setting(
        (), str, "Conditions that an exposure must meet to enter the template."
    )
    ccf_mask: str | None = _setting(
        None, str, "CCF mask to read. Default: the one that most exposures have."
    )
    variant: str | None = _setting(
        None, str, "Product to read, such as S2D_BLAZE_A. Default: the one most exposures have."
    )
    corrected_flux: bool = _setting(
        False, bool, "Read the SCIDATA_CORR that a telluric corrector added to S2D files."
    )
    era_dates: tuple[str, ...] = _setting(
        (), str, "Dates (YYYY-MM-DD) on which a further instrument era begins."
    )

    saturation: float = _setting(
        300_000.0, float, "Counts above which an e2ds pixel is saturated.", within=(1, math.inf)
    )
    mask_activity_lines: bool = _setting(True, bool, "Mask the lines of the paper's Table 1.")
    mask_ranges: tuple[str, ...] = _setting(
        (),
        str,
        "Ranges to mask, in Å in air in the star's frame: `5000:5010`, or a file of two columns.",
    )
    tellurics: str = _setting(
        "builtin", str, "Source of the telluric mask: builtin, none, or a TAPAS file."
    )
    telluric_threshold: float = _setting(
        0.01,
        float,
        "Depth below the continuum from which a telluric line is masked.",
        within=(1e-5, 0.99),
    )
    telluric_window: int = _setting(
        1000,
        int,
        "Points in the rolling median that finds the telluric continuum.",
        within=(3, 1e6),
    )
    telluric_edge_window: int = _setting(
        50, int, "The same near the ends of the telluric spectrum.", within=(3, 1e6)
    )
    max_masked_fraction: float = _setting(
        0.75, float, "An order with more than this fraction masked is not used.", within=(0, 1)
    )
    outlier_sigma: float = _setting(
        6.0, float, "Standard deviations from which a pixel is an outlier.", within=(3, 1e3)
    )
    order_selection: str = _setting(
        "information",
        str,
        "information: the common orders that serve the series best. common: the paper's rule, "
        "only orders that every exposure can use.",
        choices=("information", "common"),
    )

    template_max_airmass: float = _setting(
        1.5, float, "Exposures above this airmass stay out of the template.", within=(1, 100)
    )
    template_min_exposures: int = _setting(
        5,
        int,
        "Below this many exposures the airmass limit is raised, or a warning given.",
        within=(1, 1e6),
    )
    template_iterations: int = _setting(
        0, int, "How often the template is rebuilt on the new velocities.", within=(0, 10)
    )
    leave_one_out: bool = _setting(
        True, bool, "Measure each exposure against a smooth template of the others alone."
    )

    window: float = _setting(
        200.0,
        float,
        "Full width of the search window and of the uniform prior, m/s.",
        within=(1e-3, 2e4),
    )
    window_sigmas: float = _setting(
        10.0, float, "The window grows to at least this many errors on each side.", within=(0, 100)
    )
    retry_window: float = _setting(
        30.0,
        float,
        "Classical: full width of the second window, at the first one's edge, m/s.",
        within=(1e-3, 2e4),
    )
    rv_step: float | None = _setting(
        None,
        float,
        "Classical: spacing of the parabola's points, m/s. Default: 0.1 for ESPRESSO, else 0.5.",
        within=(1e-3, 100),
    )
    edge_steps: float = _setting(
        5.0,
        float,
        "Classical: a minimum within this many steps of an edge is not accepted.",
        within=(0, 100),
    )
    jitter: bool = _setting(False, bool, "Also fit extra noise, as a fraction of the flux.")
    chromatic: bool = _setting(False, bool, "Also fit a slope of the velocity in ln λ.")

    seed: int = _setting(0, int, "Seed of NUTS and VI.", within=(0, 2**31 - 1))
    chains: int = _setting(4, int, "NUTS: chains for each exposure.", within=(2, 64))
    target_ess: int = _setting(
        4000, int, "NUTS: bulk effective sample size to reach.", within=(10, 1e7)
    )
    max_samples: int = _setting(
        20_000, int, "NUTS: most draws that a chain may take.", within=(10, 1e7)
    )
    surrogate: bool = _setting(
        True, bool, "NUTS and VI: use a verified Chebyshev interpolant of the log-likelihood."
    )
    surrogate_tolerance: float = _setting(
        0.01, float, "Largest error allowed in that interpolant, nats.", within=(1e-12, 1)
    )
    guide: str = _setting(
        "gaussian", str, "VI: the family that is fitted.", choices=("gaussian", "skewed")
    )

    device: str = _setting(
        "auto",
        str,
        "Where JAX computes. All devices of the kind are used.",
        choices=("auto", "cpu", "gpu", "tpu"),
    )
    precision: str = _setting(
        "float64", str, "Precision of the sums over pixels.", choices=("float64", "float32")
    )
    batch_size: int | None = _setting(
        None,
        int,
        "Exposures computed at once on each device. Default: from its memory.",
        within=(1, 4096),
    )
    threads: int | None = _setting(
        None,
        int,
        "Batches read and computed side by side. Default: one a core, up to 8.",
        within=(1, 256),
    )

    export: tuple[str, ...] = _setting(
        (), str, "Further tables to write beside rvs.csv.", choices=EXPORT_FORMATS
    )
    bin_nightly: bool = _setting(False, bool, "Also write each table with one row a night.")

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if isinstance(spec.default, tuple):
                items = value if isinstance(value, list | tuple) else [value]
                value = tuple(_checked(spec.name, item, spec.metadata) for item in items)
            elif value is not None or spec.default is not None:
                value = _checked(spec.name, value, spec.metadata)
            object.__setattr__(self, spec.name, value)
        if self.method == "classical" and (self.jitter or self.chromatic):
            raise InputError("jitter and chromatic need method laplace, nuts or vi, not classical")
        if not self.template or (len(self.template) > 1 and {"smooth", "mean"} & {*self.template}):
            raise InputError(f"template must be smooth, mean or saved files, got {self.template}")


def _checked(name: str, value: Any, rule: Any) -> Any:
    kind, within, choices = rule["kind"], rule["within"], rule["choices"]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, date) and name == "era_dates":
        value = value.isoformat()
    elif isinstance(value, list | tuple) and name == "mask_ranges":
        value = ":".join(map(str, value))
    accepted = {float: Real, int: Integral}.get(kind, kind)
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"setting {name} must be of type {kind.__name__}, got {value!r}")
    value = kind(value)
    if within and not (math.isfinite(value) and within[0] <= value <= within[1]):
        raise InputError(f"setting {name} must lie in {within[0]:g} to {within[1]:g}, got {value}")
    if choices and value not in choices:
        raise InputError(
            f"setting {name} must be one of {', '.join(choices)}, got {value!r}"
            + suggestion(value, choices)
        )
    return value


def suggestion(word: str, known: Any) -> str:
    """A clause that names the nearest known word, or nothing."""
    nearest = get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]}?" if nearest else ""


def resolve_settings(
    base: Settings | str | os.PathLike[str] | None, overrides: dict[str, Any]
) -> Settings:
    """Combine defaults, a `Settings` or a TOML file, and keywords. Later ones win."""
    if base is None:
        values = {}
    elif isinstance(base, Settings):
        values = vars(base)
    else:
        values = _read_toml(base)
    return _from_mapping(values | overrides)


def _from_mapping(values: dict[str, Any]) -> Settings:
    known = [spec.name for spec in fields(Settings)]
    for name in values.keys() - known:
        raise InputError(f"unknown setting {name!r}" + suggestion(name, known))
    return Settings(**values)


def _read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    from .text import read_text

    text = read_text(path)
    try:
        values = {name.replace("-", "_"): value for name, value in tomllib.loads(text).items()}
        _from_mapping(values)
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error
    return values
