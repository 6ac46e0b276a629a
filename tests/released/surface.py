"""The public surface of sbart-jax as data: its names, flags and columns.

`python tests/released/surface.py COMMIT` pins a release. It unpacks that commit with `git archive`,
asks the release's own code for its surface, and writes surfaces/COMMIT.json. Never edit those.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import os
import pkgutil
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import sbart_jax
from sbart_jax.cli import main

PINNED = Path(__file__).with_name("surfaces")
TREE = Path(sbart_jax.__file__).parents[1]


def arguments(function):
    """Return each argument's name, after * if it is keyword-only, before = if it is optional."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return []
    found = []
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            found.append("**=")
        elif not name.startswith("_"):
            prefix = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
            suffix = "" if parameter.default is parameter.empty else "="
            found.append(prefix + name + suffix)
    return found


def members(cls):
    """Return the arguments of each public method, and an empty list for each attribute."""
    found = {field.name: [] for field in dataclasses.fields(cls)} if is_record(cls) else {}
    for name, value in inspect.getmembers(cls):
        found[name] = arguments(value) if callable(value) else []
    return {name: value for name, value in found.items() if not name.startswith("_")}


def is_record(cls):
    """Return whether a class's fields are public. Those of results are their documented ones."""
    return dataclasses.is_dataclass(cls) and cls not in (sbart_jax.Template, sbart_jax.Result)


def documented_attributes(cls):
    section = (inspect.getdoc(cls) or "").partition("Attributes:")[2]
    return re.findall(r"(?m)^    (\w+): ", section)


def names():
    """Return the arguments of all that docs/api.md lists, and of its classes' members."""
    listed = re.findall(r"(?m)^::: (\S+)", (TREE / "docs/api.md").read_text())
    listed += [f"sbart_jax.plots.{name}" for name in sbart_jax.plots.__all__]
    found = {}
    for name in listed:
        value = pkgutil.resolve_name(name)
        if callable(value):
            # Users get these from a function or a file, and never construct them.
            is_returned = name in ("sbart_jax.Template", "sbart_jax.Series")
            found[name] = [] if is_returned else arguments(value)
        if inspect.isclass(value):
            own = {attribute: [] for attribute in documented_attributes(value)} | members(value)
            found |= {f"{name}.{member}": own[member] for member in own}
    return found


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    """Return the flags of each command."""
    return {
        command: sorted(set(re.findall(r"(?m)(?:^  |, )(--[a-z-]+)", help_of(command))))
        for command in re.findall(r"(?m)^    ([a-z]+)\s", help_of())
    }


def columns():
    """Return the first line of every table that a run writes."""
    series = sbart_jax.Simulation(orders=6, epochs=6).exposures()
    with tempfile.TemporaryDirectory() as folder:
        sbart_jax.run(series, out=folder, export=["rdb", "radvel"], bin_nightly=True)
        return {
            path.name: re.split("[,\t]", path.read_text().partition("\n")[0])
            for path in sorted(Path(folder).iterdir())
            if path.suffix in (".csv", ".rdb")
        }


def as_json():
    """Return the surface of the imported code, with one line for each entry."""
    sections = []
    for part, entries in {"names": names(), "flags": flags(), "columns": columns()}.items():
        lines = [f' "{name}": {json.dumps(value)}' for name, value in entries.items()]
        sections.append(f'"{part}": {{\n' + ",\n".join(lines) + "}")
    return "{" + ",\n".join(sections) + "}"


def pin(commit):
    archive = subprocess.check_output(["git", "archive", commit], cwd=PINNED.parents[2])
    with tempfile.TemporaryDirectory() as tree, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(tree, filter="data")
        command = [sys.executable, __file__, "--describe", tree]
        text = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree}, text=True)
    (PINNED / f"{commit}.json").write_text(text)


if __name__ == "__main__":
    if sys.argv[1] == "--describe":
        assert TREE.samefile(sys.argv[2]), f"{TREE} was imported in place of the release"
        print(as_json())
    else:
        pin(sys.argv[1])
