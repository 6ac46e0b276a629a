"""The commands and their options. The flags of settings are made from their dataclasses."""

import argparse
import re
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any

from ..planets.settings import FitSettings
from ..simulate.options import Scenario
from ..support.options import suggestion
from ..support.settings import EXPORT_FORMATS, Settings
from ..support.version import __version__
from ..support.wording import cli_flag

# The sections of `run --help`. A setting that is not named here is listed under "other options".
_COMMON = "star select parallax systemic_rv template method tellurics export"
_TOPICS = {
    "input files": "instrument variant ccf_mask corrected_flux keep_failed era_dates",
    "further outputs": "bin_nightly drop_flagged export_corrected lines",
    "astrometry and barycentric correction": "ra dec epoch pm_ra pm_dec berv",
    "masks and orders": "mask_ranges mask_activity_lines order_selection max_masked_fraction "
    "outlier_sigma saturation",
    "tellurics": "wavelength_reference telluric_threshold telluric_window telluric_edge_window",
    "the template": "template_select template_max_airmass template_min_exposures "
    "template_iterations leave_one_out folds",
    "the RV fit": "window window_sigmas continuum_degree second_light jitter chromatic",
    "double-lined binaries": "binary light_ratio",
    "--method classical": "retry_window rv_step edge_steps",
    "--method nuts and --method vi": "seed chains target_ess max_samples guide surrogate "
    "surrogate_tolerance",
    "speed and memory": "threads device batch_size precision",
}
_PLACEHOLDERS = {
    "star": "NAME",
    "select": "CONDITION",
    "template_select": "CONDITION",
    "template": "smooth|mean|PATH",
    "tellurics": "auto|fit|builtin|none|FILE",
    "instrument": "FILE",
    "era_dates": "DATE",
    "mask_ranges": "FROM:TO",
    "parallax": "MAS",
    "pm_ra": "MAS/YR",
    "pm_dec": "MAS/YR",
    "epoch": "YEAR",
    "systemic_rv": "M/S",
    "window": "M/S",
}


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    """Keeps the examples on lines of their own, and never breaks a flag at its hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


def _add_setting(group: Any, spec: Field) -> None:
    """Add the flag of one dataclass field to a parser, or to a group of its options."""
    kind, choices = spec.metadata["kind"], spec.metadata["choices"]
    is_list = isinstance(spec.default, tuple)
    default: Any = spec.default
    if is_list:
        default = " ".join(default)
    elif kind is bool:
        default = "on" if default else "off"
    elif kind is float and default is not None:
        default = f"{default:.10g}"

    text = re.sub(r"`(ra|dec)`", r"--\1", spec.metadata["meaning"]).replace("`", "")
    if is_list:
        text += " May be repeated."
    if default not in (None, ""):
        text += f" Default: {default}."

    details: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
    if kind is not bool:
        placeholder = _PLACEHOLDERS.get(spec.name) or {float: "X", int: "N"}.get(kind, "TEXT")
        details = {
            "type": kind,
            "metavar": "|".join(choices) if choices else placeholder,
            "action": "append" if is_list else "store",
        }
    group.add_argument(cli_flag(spec.name), help=text.replace("%", "%%"), **details)


def _add_run_options(parser: argparse.ArgumentParser, common: Any) -> None:
    """Add the input paths and every setting of a run, with the common ones in `common`."""
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="PATH",
        help="The spectra: files, folders, globs, a text file of paths, or a CSV table of "
        "exposures.",
    )
    common.add_argument(
        "--report", action="store_true", help="Also write report.html, with plots of the result."
    )
    common.add_argument(
        "--settings",
        metavar="FILE",
        help="Read settings from a TOML file, with lines such as parallax = 547. Flags override "
        "the file.",
    )
    remaining = {spec.name: spec for spec in fields(Settings)}
    sections = [(common, _COMMON)]
    sections += [(parser.add_argument_group(topic), names) for topic, names in _TOPICS.items()]
    for group, names in sections:
        for name in names.split():
            if name in remaining:
                _add_setting(group, remaining.pop(name))
    others = parser.add_argument_group("other options")
    for spec in remaining.values():
        _add_setting(others, spec)


def _command(
    commands: Any,
    usage: str,
    purpose: str,
    *,
    details: str,
    example: str,
    out: str,
    needs_out: bool = True,
) -> tuple[argparse.ArgumentParser, Any]:
    """Add the command that `usage` starts with. Return its parser and its common options."""
    parser = commands.add_parser(
        usage.split()[0],
        help=purpose,
        usage=f"sbart-jax {usage} [options]",
        description=textwrap.fill(f"{purpose} {details}", 78, break_on_hyphens=False)
        + f"\n\nexample:\n  sbart-jax {example}",
        formatter_class=_HelpFormatter,
        add_help=False,
        allow_abbrev=False,  # An abbreviation would have to keep working in every later release.
        argument_default=argparse.SUPPRESS,
    )
    common = parser.add_argument_group("common options")
    common.add_argument("-h", "--help", action="help", help="Show this help and exit.")
    common.add_argument("--out", required=needs_out, metavar="PATH", help=out)
    common.add_argument(
        "--overwrite", action="store_true", help="Replace earlier output in the same place."
    )
    return parser, common


def _add_run(commands: Any) -> None:
    parser, common = _command(
        commands,
        "run PATH... --out DIR",
        "Measure the RVs of one star.",
        details="The RVs are written to DIR/rvs.csv in m/s, and a verdict says whether they can "
        "be trusted. Most runs need no option except --out.",
        example="run spectra/ --out results/ --report",
        out="The folder to write the result to.",
    )
    common.add_argument(
        "--append",
        action="store_true",
        help="Add the new exposures to the result in --out, using its template and settings. "
        "The earlier RVs do not change.",
    )
    _add_run_options(parser, common)


def _add_export(commands: Any) -> None:
    parser, common = _command(
        commands,
        "export DIR",
        "Write a result's RVs or spectra for other programs.",
        details="No RV is measured again.",
        example="export results/ --format rdb,radvel --drop-flagged",
        out="The folder to write to. Default: DIR.",
        needs_out=False,
    )
    parser.add_argument("folder", metavar="DIR", help="A folder written by sbart-jax run.")
    common.add_argument(
        "--format",
        "--export",
        dest="formats",
        action="append",
        metavar="NAME",
        help=f"Any of csv, {', '.join(EXPORT_FORMATS)} and spectra, separated by commas. "
        "Default: csv.",
    )
    common.add_argument(
        "--drop-flagged",
        action="store_true",
        help="Leave out the exposures that have a warning. The tables are named rvs_unflagged.",
    )
    common.add_argument(
        "--bin-nightly", dest="nightly", action="store_true", help="Write one row for each night."
    )
    common.add_argument(
        "--export-corrected",
        dest="corrected",
        action="store_true",
        help="In the files for orbit-fitting programs, write rv_corrected in place of rv.",
    )
    common.add_argument(
        "--source",
        metavar="PATH",
        help="For --format spectra: the folder or table of the spectra, if they have moved.",
    )


def _add_survey(commands: Any) -> None:
    parser, common = _command(
        commands,
        "survey PATH... --out DIR",
        "Measure the RVs of every star in an archive.",
        details="Each star gets its own folder in DIR, and DIR/survey.csv lists them. A second "
        "call skips the stars whose spectra and settings have not changed.",
        example="survey archive/ --out survey/ --workers 4",
        out="The folder to write the survey to.",
    )
    common.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="Run the stars in parallel, on this many Dask workers on this machine.",
    )
    common.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="Run the stars on the Dask cluster at this address. Its workers must see the same "
        "files.",
    )
    common.add_argument(
        "--worker-timeout",
        type=float,
        metavar="SECONDS",
        help="Stop if the cluster has no worker for this long. Default: 60.",
    )
    common.add_argument(
        "--star-settings",
        metavar="FILE",
        help="A TOML file with a table of settings, such as [Gl699], for each star that needs "
        "its own.",
    )
    _add_run_options(parser, common)


def _add_demo(commands: Any) -> None:
    _command(
        commands,
        "demo",
        "Simulate a star with a planet, and fit the planet's orbit.",
        details="This needs no data, and checks that the installation works.",
        example="demo",
        out="The folder to write to. Default: a new folder named sbart-jax-demo.",
        needs_out=False,
    )


def _add_simulate(commands: Any) -> None:
    parser, _ = _command(
        commands,
        "simulate --out DIR",
        "Write simulated spectra with known RVs.",
        details="The true RVs are written to DIR/truth.csv.",
        example="simulate --out simulated/ --epochs 20 --amplitude 3 --period 41",
        out="The folder to write the spectra to.",
    )
    group = parser.add_argument_group("the simulation")
    for spec in fields(Scenario):
        _add_setting(group, spec)


def _add_report(commands: Any) -> None:
    parser, _ = _command(
        commands,
        "report DIR",
        "Write an HTML page with the plots and warnings of a result.",
        details="The page is one self-contained file.",
        example="report results/",
        out="The file to write. Default: DIR/report.html.",
        needs_out=False,
    )
    parser.add_argument("folder", metavar="DIR", help="A folder written by sbart-jax run.")


def _add_fit(commands: Any) -> None:
    parser, common = _command(
        commands,
        "fit INPUT... --out DIR",
        "Search one star's RVs for planets, and fit their orbits.",
        details="The orbits are written to DIR/planets.csv, and the plots to DIR/planets.html. "
        "No spectrum is read.",
        example="fit results/ --out results/ --stellar-mass 0.86",
        out="The folder to write the fit to. It may be the folder of the result.",
    )
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="INPUT",
        help="Result folders, saved series (.npz), or text tables of time, RV and error.",
    )
    for spec in fields(FitSettings):
        _add_setting(common, spec)


def _add_nzp(commands: Any) -> None:
    parser, common = _command(
        commands,
        "nzp TABLE... --site SITE --out DIR",
        "Find an instrument's nightly zero points from the RVs of many stars.",
        details="The zero points are written to DIR/nzp.csv.",
        example="nzp survey/ --site lasilla --out zero-points/ --corrected",
        out="The folder to write the zero points to.",
    )
    parser.add_argument(
        "tables",
        nargs="+",
        metavar="TABLE",
        help="Result folders, survey folders, or RV tables with one star in each.",
    )
    common.add_argument(
        "--site",
        required=True,
        help="The observatory, which defines the nights: lasilla, paranal, lapalma, or a "
        "longitude in degrees east.",
    )
    common.add_argument(
        "--corrected",
        action="store_true",
        help="Also write each star's RVs with the zero points subtracted.",
    )
    common.add_argument(
        "--min-stars",
        type=int,
        metavar="N",
        help="A night needs at least this many stars to get a zero point. Default: 3.",
    )
    common.add_argument(
        "--max-scatter",
        type=float,
        metavar="M/S",
        help="Do not use stars whose RVs scatter by more than this.",
    )
    common.add_argument(
        "--era-dates",
        action="append",
        metavar="DATE",
        help="Start a new instrument era on this date (YYYY-MM-DD). May be repeated.",
    )
    common.add_argument(
        "--rv-unit",
        choices=("m/s", "km/s"),
        help="The unit of the RVs in text tables. Default: from the heading or the errors' size.",
    )


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    main = argparse.ArgumentParser(
        "sbart-jax",
        description="Measure precise radial velocities (RVs) from echelle spectra by template "
        "matching.",
        epilog="Start with: sbart-jax run FOLDER_OF_SPECTRA --out results. For a command's "
        "options, type sbart-jax COMMAND --help.",
    )
    main.add_argument("--version", action="version", version=f"sbart-jax {__version__}")
    commands = main.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    for add in (
        _add_run,
        _add_report,
        _add_fit,
        _add_export,
        _add_survey,
        _add_nzp,
        _add_demo,
        _add_simulate,
    ):
        add(commands)
    return main, commands.choices


def _with_negatives_joined(words: Sequence[str]) -> list[str]:
    """Join `--dec -12:30:00` into one word, or argparse would take the value for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the parsed command line, or exit with a message if it is wrong."""
    main, commands = _parsers()
    arguments, unknown = main.parse_known_args(
        _with_negatives_joined(sys.argv[1:] if argv is None else argv)
    )
    parser = commands[arguments.command]
    for word in unknown:
        if word.startswith("-") or not hasattr(arguments, "paths"):
            hint = suggestion(word.partition("=")[0], re.findall(r"--[\w-]+", parser.format_help()))
            hint = hint or f". sbart-jax {arguments.command} --help lists the options."
            parser.error(f"{word} is not an option of this command{hint}")
        arguments.paths.append(word)
    for option in ("export", "formats"):
        if given := getattr(arguments, option, None):
            setattr(arguments, option, [name for names in given for name in names.split(",")])
    return arguments
