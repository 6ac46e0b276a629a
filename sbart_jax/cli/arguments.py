"""The command line's grammar. Flags for settings come from their dataclasses."""

import argparse
import re
import sys
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ..simulate.options import Scenario
from ..support.options import suggestion
from ..support.settings import Settings
from ..support.version import __version__


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_options(parser: argparse.ArgumentParser, owner: type) -> None:
    group = parser.add_argument_group("settings")
    for spec in fields(owner):
        kind, choices, meaning = (spec.metadata[key] for key in ("kind", "choices", "meaning"))
        is_list = isinstance(spec.default, tuple)
        default = " ".join(spec.default) if isinstance(spec.default, tuple) else spec.default
        meaning += " May be repeated." * is_list + f" [{default}]" * (default not in (None, ""))
        details: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if kind is not bool:
            metavar = "|".join(choices) if choices else {float: "X", int: "N"}.get(kind, "TEXT")
            details = {"type": kind, "metavar": metavar, "action": "append" if is_list else "store"}
        group.add_argument(flag(spec.name), help=meaning.replace("%", "%%"), **details)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    main = argparse.ArgumentParser(
        "sbart-jax", description="Precise radial velocities from echelle spectra."
    )
    main.add_argument("--version", action="version", version=f"sbart-jax {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, usage: str, purpose: str, out: str, required: bool = True
    ) -> argparse.ArgumentParser:
        # No abbreviations: each would have to work for ever.
        parser = commands.add_parser(
            name, help=purpose, description=purpose, usage=f"sbart-jax {name} {usage} [options]",
            allow_abbrev=False, argument_default=argparse.SUPPRESS,
        )  # fmt: skip
        parser.add_argument("--out", required=required, metavar="PATH", help=out)
        parser.add_argument("--overwrite", action="store_true", help="Replace what is there.")
        return parser

    run = command(
        "run", "PATH... --out DIR", "Measure one star's velocities.", "The result's folder."
    )
    survey = command(
        "survey", "ROOT... --out DIR", "Run every star of an archive.", "The survey's folder."
    )
    survey.add_argument("--workers", type=int, metavar="N", help="Start this many Dask workers.")
    survey.add_argument("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler.")
    survey.add_argument("--star-settings", metavar="FILE", help="TOML with a table for each star.")
    for parser in (run, survey):
        parser.add_argument(
            "paths", nargs="+", metavar="PATH", help="Files, folders, globs or lists of paths."
        )
        parser.add_argument(
            "--settings", metavar="FILE", help="A TOML file of settings; flags win."
        )
        parser.add_argument("--report", action="store_true", help="Also write report.html.")
        _add_options(parser, Settings)

    command(
        "demo", "", "Simulate a star with a planet, and recover it.",
        "Default: a new folder named sbart-jax-demo.", required=False,
    )  # fmt: skip
    simulate = command(
        "simulate", "--out DIR", "Write spectra with known velocities.", "Their folder."
    )
    _add_options(simulate, Scenario)

    report = command(
        "report",
        "DIR",
        "Write an HTML page about a result.",
        "Default: DIR/report.html.",
        required=False,
    )
    report.add_argument("folder", metavar="DIR", help="A result's folder.")

    nzp = command(
        "nzp", "TABLE... --site SITE --out DIR", "Find nightly zero points.", "Their folder."
    )
    nzp.add_argument(
        "tables", nargs="+", metavar="TABLE", help="Results, surveys or tables, one star each."
    )
    nzp.add_argument("--site", required=True, help="lasilla, paranal, lapalma, or degrees east.")
    nzp.add_argument("--min-stars", type=int, metavar="N", help="Fewest stars in a night. [3]")
    nzp.add_argument(
        "--max-scatter", type=float, metavar="X", help="Leave out stars that vary more, m/s."
    )
    nzp.add_argument("--era-dates", action="append", metavar="DATE", help="A further era begins.")
    nzp.add_argument(
        "--rv-unit", choices=("m/s", "km/s"), help="Of text tables. Default: detected."
    )
    nzp.add_argument("--corrected", action="store_true", help="Also write each corrected series.")
    return main, commands.choices


def _with_negatives_joined(words: Sequence[str]) -> list[str]:
    """argparse would take the value in `--dec -12:30:00` or `--pm-ra -8e2` for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    main, commands = _parsers()
    arguments, unknown = main.parse_known_args(
        _with_negatives_joined(sys.argv[1:] if argv is None else argv)
    )
    parser = commands[arguments.command]
    for word in unknown:
        if word.startswith("-") or not hasattr(arguments, "paths"):
            hint = suggestion(word.partition("=")[0], re.findall(r"--[\w-]+", parser.format_help()))
            parser.error(f"unknown argument {word}{hint}")
        arguments.paths.append(word)
    if hasattr(arguments, "export"):
        arguments.export = [name for names in arguments.export for name in names.split(",")]
    return arguments
