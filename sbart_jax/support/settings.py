"""The settings of a run, each with its type, default, range and meaning."""

import math
import os
import tomllib
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from .angles import degrees
from .errors import InputError
from .estimators import ESTIMATORS
from .options import check_options, option, suggestion
from .text import read_text

EXPORT_FORMATS = ("ecsv", "fits", "rdb", "radvel", "juliet", "exostriker")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run, which are checked on creation. `sbart-jax run --help` lists them."""

    method: str = option(
        "laplace",
        str,
        "How each RV and its error are estimated. laplace: a Gaussian approximation at the "
        "posterior's peak. classical: a parabola through the χ² minimum. nuts: MCMC sampling. vi: "
        "variational inference.",
        choices=tuple(ESTIMATORS),
    )
    template: tuple[str, ...] = option(
        ("smooth",),
        str,
        "The stellar template. smooth: a spline fitted to all spectra. mean: their average, as in "
        "the S-BART paper. Or reuse a saved template: give an earlier result's folder, or one "
        "file for each instrument era.",
    )
    ra: str | None = option(
        None,
        str,
        "The star's right ascension (ICRS), in degrees or as hh:mm:ss. Default: from the headers.",
    )
    dec: str | None = option(
        None,
        str,
        "The star's declination (ICRS), in degrees or as dd:mm:ss. Default: from the headers.",
    )
    epoch: float = option(
        2000.0,
        float,
        "The epoch of `ra` and `dec` as a Julian year, such as 2016 for Gaia DR3.",
        within=(1900, 2100),
    )
    berv: str = option(
        "auto",
        str,
        "Which barycentric correction (BERV) to use: the header's, or one computed from the time, "
        "site and position. auto uses the computed one if you gave a position, or if it "
        "reproduces most of the headers' values.",
        choices=("auto", "header", "computed"),
    )
    parallax: float | None = option(
        None,
        float,
        "The star's parallax in mas, for the secular acceleration and the BERV. Default: from the "
        "headers.",
        within=(1e-3, 1e3),
    )
    pm_ra: float | None = option(
        None,
        float,
        "The proper motion in RA, times cos(dec), in mas/yr. Default: from the headers.",
        within=(-2e4, 2e4),
    )
    pm_dec: float | None = option(
        None,
        float,
        "The proper motion in declination, in mas/yr. Default: from the headers.",
        within=(-2e4, 2e4),
    )
    systemic_rv: float | None = option(
        None,
        float,
        "The star's approximate RV in m/s (not km/s). It locates the stellar lines when there is "
        "no CCF, and overrides a CCF that missed the star. Default: the catalogue value in the "
        "headers.",
        within=(-1e6, 1e6),
    )

    star: str | None = option(
        None,
        str,
        "Use only the exposures of the star with this name. `all` treats every exposure as the "
        "same star, whatever its name.",
    )
    select: tuple[str, ...] = option(
        (),
        str,
        "Measure only the exposures that meet this condition, such as `'snr>20'` or "
        "`'date<2015-06-01'`.",
    )
    template_select: tuple[str, ...] = option(
        (),
        str,
        "Build the template only from the exposures that meet this condition, such as `'snr>50'`.",
    )
    instrument: tuple[str, ...] = option(
        (), str, "A TOML file that describes a spectrograph that is not built in."
    )
    ccf_mask: str | None = option(
        None,
        str,
        "Read the pipeline's CCF files made with this mask, such as K5. Default: the mask that "
        "most exposures have.",
    )
    variant: str | None = option(
        None,
        str,
        "The data product to read, such as S2D_BLAZE_A or s1d. Default: the product that most "
        "exposures have.",
    )
    corrected_flux: bool = option(
        False,
        bool,
        "Read the telluric-corrected flux (the extension SCIDATA_CORR) that another program added "
        "to S2D files.",
    )
    keep_failed: bool = option(
        False,
        bool,
        "Measure and flag the exposures that failed the quality check of the instrument's "
        "pipeline, instead of leaving them out.",
    )
    era_dates: tuple[str, ...] = option(
        (),
        str,
        "Start a new instrument era on this date (YYYY-MM-DD), for example after an upgrade. Each "
        "era has its own template and RV zero point.",
    )

    saturation: float = option(
        300_000.0,
        float,
        "Pixels of e2ds files with more counts than this are masked as saturated.",
        within=(1, math.inf),
    )
    mask_activity_lines: bool = option(
        True,
        bool,
        "Mask the activity-sensitive lines, such as Hα, Na D and Ca II H&K (Table 1 of the S-BART "
        "paper).",
    )
    mask_ranges: tuple[str, ...] = option(
        (),
        str,
        "Exclude this wavelength range, in Å in air in the star's rest frame, such as "
        "`5000:5010`. A file with two columns gives many ranges.",
    )
    tellurics: str = option(
        "auto",
        str,
        "How to treat telluric lines. fit: model and correct them in each exposure. builtin: mask "
        "them, using the built-in line list. The path of a TAPAS file: mask the lines in that "
        "file. none: ignore them. auto: fit for the smooth template, builtin for the mean "
        "template, and a saved template's own choice.",
    )
    wavelength_reference: str = option(
        "auto",
        str,
        "What sets each exposure's wavelength zero point. instrument: the wavelengths in the "
        "files. tellurics: the telluric lines, for a spectrograph that is not stabilised. auto: "
        "the telluric lines if they move far more than their errors and the wind allow.",
        choices=("auto", "instrument", "tellurics"),
    )
    telluric_threshold: float = option(
        0.01,
        float,
        "Telluric lines deeper than this fraction of the continuum are masked.",
        within=(1e-5, 0.99),
    )
    telluric_window: int = option(
        1000,
        int,
        "The width, in points, of the rolling median that finds the continuum of the telluric "
        "spectrum.",
        within=(3, 1e6),
    )
    telluric_edge_window: int = option(
        50,
        int,
        "The width, in points, of the rolling median near the two ends of the telluric spectrum.",
        within=(3, 1e6),
    )
    max_masked_fraction: float = option(
        0.75,
        float,
        "An order is not used if more than this fraction of its pixels is masked.",
        within=(0, 1),
    )
    outlier_sigma: float = option(
        6.0,
        float,
        "A pixel is rejected if it lies more than this many standard deviations from the model.",
        within=(3, 1e3),
    )
    order_selection: str = option(
        "information",
        str,
        "How the orders of a series are chosen. information: the set that gives the series the "
        "best precision, even if a few exposures lack some orders. common: only the orders that "
        "are usable in every exposure, as in the S-BART paper.",
        choices=("information", "common"),
    )

    template_max_airmass: float = option(
        1.5,
        float,
        "Exposures above this airmass are measured, but not used to build the template.",
        within=(1, 100),
    )
    template_min_exposures: int = option(
        5,
        int,
        "The template should have at least this many exposures. The airmass limit is raised to "
        "reach the number, and a note says if there are still too few.",
        within=(1, 1e6),
    )
    template_iterations: int = option(
        0,
        int,
        "The number of times that the template is rebuilt with the newly measured RVs.",
        within=(0, 10),
    )
    leave_one_out: bool = option(
        True,
        bool,
        "Measure each exposure against a template built without that exposure, so that its noise "
        "cannot match itself. Applies to the smooth template.",
    )
    folds: int = option(
        10,
        int,
        "For leave-one-out, a series with more exposures than this is left out in this many "
        "groups, instead of one by one.",
        within=(2, 1e6),
    )

    continuum_degree: int = option(
        5,
        int,
        "The degree of the continuum polynomial in each order. The S-BART paper uses 1, which is "
        "too low to follow the blaze as BERV changes.",
        within=(1, 9),
    )
    window: float = option(
        200.0,
        float,
        "The full width in m/s of the RV search window around each exposure's first guess. The RV "
        "has a uniform prior over this window, which is moved if the best RV lies at its edge.",
        within=(1e-3, 2e4),
    )
    window_sigmas: float = option(
        10.0,
        float,
        "The search window is widened to at least this many RV errors on each side.",
        within=(0, 100),
    )
    retry_window: float = option(
        30.0,
        float,
        "Classical method: the full width in m/s of a second search, made when the minimum lies "
        "at the window's edge.",
        within=(1e-3, 2e4),
    )
    rv_step: float | None = option(
        None,
        float,
        "Classical method: the spacing in m/s of the points that define the parabola. Default: "
        "0.1 for ESPRESSO, and 0.5 otherwise.",
        within=(1e-3, 100),
    )
    edge_steps: float = option(
        5.0,
        float,
        "Classical method: a minimum within this many steps of the window's edge is rejected.",
        within=(0, 100),
    )
    jitter: bool = option(
        False,
        bool,
        "Also fit extra noise in each spectrum, as a fraction of the flux. This is not an RV "
        "jitter.",
    )
    chromatic: bool = option(
        False, bool, "Also fit a slope of the RV against ln λ in each exposure."
    )
    second_light: bool = option(
        True,
        bool,
        "Fit contamination (moonlight or a faint second star) where it is detected, and enlarge "
        "rv_err where moonlight could be present undetected.",
    )

    binary: bool = option(
        False,
        bool,
        "The star is a double-lined binary (SB2): measure the RVs of both stars, and separate "
        "their spectra.",
    )
    light_ratio: float | None = option(
        None,
        float,
        "Binaries: the light of the secondary over that of the primary, from photometry. It only "
        "scales the line depths of the two templates.",
        within=(1e-4, 1e4),
    )

    seed: int = option(0, int, "The random seed of NUTS and VI.", within=(0, 2**31 - 1))
    chains: int = option(4, int, "NUTS: the number of chains for each exposure.", within=(2, 64))
    target_ess: int = option(
        4000,
        int,
        "NUTS: sample until the bulk effective sample size reaches this number.",
        within=(10, 1e7),
    )
    max_samples: int = option(
        20_000, int, "NUTS: the largest number of draws in each chain.", within=(10, 1e7)
    )
    surrogate: bool = option(
        True,
        bool,
        "NUTS and VI: save time with a Chebyshev interpolant of the log-likelihood, whose "
        "accuracy is checked.",
    )
    surrogate_tolerance: float = option(
        0.01,
        float,
        "NUTS and VI: the largest error allowed in the interpolated ln L.",
        within=(1e-12, 1),
    )
    guide: str = option(
        "gaussian",
        str,
        "VI: the family of distributions that approximates the posterior.",
        choices=("gaussian", "skewed"),
    )

    device: str = option(
        "auto",
        str,
        "The kind of device to compute on. All devices of that kind are used. A TPU is refused, "
        "because it lacks float64.",
        choices=("auto", "cpu", "gpu", "tpu"),
    )
    precision: str = option(
        "float64",
        str,
        "The floating-point precision of the sums over pixels.",
        choices=("float64", "float32"),
    )
    batch_size: int | None = option(
        None,
        int,
        "The number of exposures computed at once on each device. Lower it if a GPU runs out of "
        "memory. Default: chosen from the device's memory.",
        within=(1, 4096),
    )
    threads: int | None = option(
        None,
        int,
        "The number of batches read and computed in parallel. Lower it to save memory. Default: "
        "the number of cores, from 2 to 8.",
        within=(1, 256),
    )

    export: tuple[str, ...] = option(
        (),
        str,
        "Also write the RVs in this format, beside rvs.csv. spectra writes each telluric-corrected "
        "exposure and the merged template.",
        choices=(*EXPORT_FORMATS, "spectra"),
    )
    drop_flagged: bool = option(
        False,
        bool,
        "Leave the exposures that have a warning out of the exports, and write rvs_unflagged.csv. "
        "rvs.csv keeps every exposure.",
    )
    export_corrected: bool = option(
        False,
        bool,
        "In the files for orbit-fitting programs, write rv_corrected (corrected for line-shape "
        "changes) in place of rv.",
    )
    lines: bool = option(False, bool, "Also write an RV for each spectral line (lines.csv).")
    bin_nightly: bool = option(False, bool, "Also write each RV table binned to one row per night.")

    def __post_init__(self) -> None:
        for name in ("ra", "dec"):
            if isinstance(value := getattr(self, name), Real) and not isinstance(value, bool):
                object.__setattr__(self, name, repr(float(value)))
        check_options(self)
        _check_position(self.ra, self.dec, self.epoch)
        _check_combination(self)
        _check_binary(self)


def _check_combination(settings: Settings) -> None:
    has_nuisance = settings.jitter or settings.chromatic
    if settings.method == "classical" and has_nuisance:
        raise InputError(
            "--jitter and --chromatic do not work with --method classical. Use --method laplace, "
            "nuts or vi."
        )
    kinds = {"smooth", "mean"} & set(settings.template)
    if not settings.template or (kinds and len(settings.template) > 1):
        raise InputError(
            "--template must be either smooth, or mean, or saved templates, but it is "
            f"{list(settings.template)}. Give only one of the three."
        )
    if settings.precision == "float32" and (ESTIMATORS[settings.method].draws or has_nuisance):
        raise InputError(
            "--precision float32 does not work with --method nuts, --method vi, --jitter or "
            "--chromatic. Use --precision float64."
        )


def _check_binary(settings: Settings) -> None:
    if settings.light_ratio is not None and not settings.binary:
        raise InputError("--light-ratio applies only to a binary. Add --binary.")
    unavailable = {
        f"--method {settings.method}": settings.method != "laplace",
        "--template mean": "mean" in settings.template,
        "--jitter": settings.jitter,
        "--chromatic": settings.chromatic,
        "--lines": settings.lines,
        "--wavelength-reference tellurics": settings.wavelength_reference == "tellurics",
        "--export-corrected": settings.export_corrected,
    }
    for flag, is_set in unavailable.items():
        if is_set and settings.binary:
            raise InputError(f"{flag} does not work with --binary. Leave out one of them.")


def _check_position(ra: str | None, dec: str | None, epoch: float) -> None:
    if ra is not None and not 0 <= degrees(ra, hours=True) <= 360:
        raise InputError(f"--ra must be in degrees from 0 to 360, or hh:mm:ss, not {ra!r}.")
    if dec is not None and not abs(degrees(dec)) <= 90:
        raise InputError(f"--dec must be in degrees from -90 to 90, or dd:mm:ss, not {dec!r}.")
    if (ra is None) != (dec is None):
        raise InputError("--ra and --dec must be given together. Add the missing one.")
    if ra is None and epoch != 2000:
        raise InputError(
            "--epoch is the date of a position, but no position was given. Add --ra and --dec."
        )


def parameters(settings: Settings) -> tuple[str, ...]:
    """Return the names of the parameters that are fitted to each exposure."""
    names = ["rv"]
    if settings.jitter:
        names.append("jitter")
    if settings.chromatic:
        names.append("slope")
    return tuple(names)


def resolve_settings(
    base: Settings | str | os.PathLike[str] | None, overrides: dict[str, Any]
) -> Settings:
    """Combine defaults, a `Settings` or a TOML file, and keywords. Later ones win."""
    if base is None:
        values = {}
    elif isinstance(base, Settings):
        values = vars(base)
    else:
        values = checked_values(read_toml(base), base)
    return _from_mapping(values | overrides)


def _from_mapping(values: dict[str, Any]) -> Settings:
    known = [spec.name for spec in fields(Settings)]
    for name in values.keys() - known:
        raise InputError(
            f"There is no setting named {name!r}"
            + (suggestion(name, known) or ". sbart-jax run --help lists the settings.")
        )
    return Settings(**values)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the contents of a TOML file."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{os.fspath(path)}: The file is not valid TOML: {error}. Write each setting on its "
            'own line, with text in quotes, such as method = "nuts".'
        ) from error


def checked_values(values: Any, where: str | os.PathLike[str]) -> dict[str, Any]:
    """Check settings read from the file `where`, and return them spelt as Python keywords."""
    try:
        if not isinstance(values, dict):
            raise InputError(f"A TOML table of settings was expected, not {values!r}.")
        values = {name.replace("-", "_"): value for name, value in values.items()}
        _from_mapping(values)
    except InputError as error:
        raise InputError(f"{os.fspath(where)}: {error}") from error
    return values
