"""Time the whole command in turns with the last release, and put today's figures in the manual.

python benchmarks/speed.py                    # on an idle machine, with 15 GB of temporary space
python benchmarks/speed.py --rows warm,nuts   # only these
python benchmarks/speed.py --peer             # and beside the original s-BART
python benchmarks/speed.py --device gpu       # in sections of their own
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from pages import ROOT, SHARED, markdown_table, replace_section
from timing import (
    BARNARD,
    Command,
    cost,
    further,
    harps_series,
    in_turn,
    simulated,
    spread,
    with_faults,
)

BASELINE = "cb1466f"
PEER = ["sbart==1.1.2", "astra-spectra==1.2.9"]
ROWS = (
    "cold",
    "warm",
    "real",
    "faults",
    "series",
    "nuts",
    "stages",
    "shortcuts",
    "harps",
    "host",
    "long",
    "espresso",
    "memory",
    "survey",
)
STAR = BARNARD, "--parallax", 546.976
ARCHIVE = 250_000  # spectra
# The ways in which a run saves time at its start: a module, its function, and a stand-in for that.
SHORTCUTS = {
    "Stored traces": ("support.traces", "stored", "lambda function, *_: function"),
    "Precompiling": ("pipeline.prepare.recipe", "precompile", "lambda *_: None"),
    "Cache checks": ("support.programs", "check_kernel", "lambda *_: None"),
}


class Row(NamedTuple):
    """Today's figure and the baseline's, in seconds unless there is a `unit`."""

    label: str
    today: float
    baseline: float | None = None
    gigabytes: float | None = None
    unit: str = " s"

    def for_the_manual(self):
        memory = f"{self.gigabytes:.2f} GB" if self.gigabytes else ""
        return f"| {self.label} | {self.today:.3g}{self.unit} | {memory} |"

    def beside_baseline(self):
        if self.baseline is None:
            return self.for_the_manual()
        ratio = self.today / self.baseline
        return (
            f"{self.for_the_manual()} {BASELINE}: {self.baseline:.3g}{self.unit}, ratio {ratio:.2f}"
        )


def pair(label, costs):
    today, baseline = costs
    print(f"({label}: {today.gigabytes / baseline.gigabytes:.2f} of {BASELINE}'s memory)")
    return Row(label, today.seconds, baseline.seconds, today.gigabytes)


def without_and_with(shortcut):
    """Return the options of `Command` that run it without one of `SHORTCUTS`, and with it."""
    module, name, stand_in = SHORTCUTS[shortcut]
    tuned = "from sbart_jax.cli.process import tune_process; tune_process()"
    removed = f"import sbart_jax.{module} as module; module.{name} = {stand_in}"
    main = "import sys; from sbart_jax.cli import main; sys.exit(main(sys.argv[1:]))"
    return [{"program": ("-c", f"{tuned}; {code}; {main}")} for code in (removed, "pass")]


class Bench:
    """A method for each of `ROWS`. It gives rows of the table, or the text of a section."""

    def __init__(self, work, flags, repeats, quick):
        self.work, self.repeats = work, repeats
        self.few, self.many = (4, 8) if quick else (20, 200)
        self.ours = Command(ROOT, work / "ours", flags)
        self.both = self.ours, Command(baseline_source(work / "source"), work / "baseline", flags)

    def cold(self):
        costs = in_turn([command.cold for command in self.both], STAR, self.repeats + 1)
        return [pair(f"Barnard's star, empty cache, JAX {version('jax')}", costs)]

    def warm(self):
        in_turn(self.both, STAR, 1)
        return [pair("Barnard's star, second run", in_turn(self.both, STAR, 2 * self.repeats + 1))]

    def real(self):
        series = {
            "38 HARPS spectra of α Cen B": "alf_cen_b",
            "46 HPF spectra of LHS 3154": "lhs3154",
        }
        return [self._second_run(label, [SHARED / "data" / name]) for label, name in series.items()]

    def faults(self):
        files = with_faults(self.work / "faults", max(self.many // 2, 20))
        return [self._second_run(f"{len(files)} HARPS spectra, of which four are faulty", files)]

    def series(self):
        calls = [
            partial(self.ours.python, f"import sbart_jax; sbart_jax.{name}({str(BARNARD)!r})")
            for name in ("series", "run")
        ]
        in_turn(calls, (), 1)
        series, run = in_turn(calls, (), self.repeats + 1)
        return [
            Row("`series` over `run`, on Barnard's star", series.seconds / run.seconds, unit="×")
        ]

    def shortcuts(self):
        rows = []
        for label in SHORTCUTS:
            variants, ratios = without_and_with(label), []
            for run in (self.ours.cold, self.ours):
                commands = [partial(run, **variant) for variant in variants]
                if run is self.ours:
                    in_turn(commands, STAR, 1)
                off, on = in_turn(commands, STAR, self.repeats)
                ratios.append(f"{off.seconds / on.seconds:.2f}×")
            rows.append([label, *ratios])
        table = markdown_table(["Barnard's star takes, without", "Empty cache", "Second run"], rows)
        return (
            f"{table}\n\nOnce the largest file in the cache is damaged, every later run takes "
            f"{self._after_damage():.2f}× as long without the checks."
        )

    def _after_damage(self):
        """JAX never replaces a damaged file, so only the checks end the recompiling."""
        unchecked, checked = without_and_with("Cache checks")
        off = on = 0.0
        for _ in range(self.repeats):
            largest = max(self.ours.cache.rglob("*-cache"), key=lambda path: path.stat().st_size)
            largest.write_bytes(largest.read_bytes()[:100])
            off += self.ours(*STAR, **unchecked).seconds
            self.ours(*STAR, **checked)
            on += self.ours(*STAR, **checked).seconds
        return off / on

    def nuts(self):
        samplers = [partial(command, "--method", "nuts") for command in self.both]
        in_turn(samplers, STAR, 1)
        *costs, ours, theirs = in_turn([*samplers, *self.both], STAR, self.repeats)
        times = costs[0].seconds / ours.seconds, costs[1].seconds / theirs.seconds
        return [pair("Barnard's star by NUTS", costs), Row("NUTS over Laplace", *times, unit="×")]

    def stages(self):
        inputs = {"Barnard's star": STAR, "46 HPF spectra": [SHARED / "data/lhs3154"]}
        rows = []
        for label, arguments in inputs.items():
            self.ours(*arguments)
            seconds = self.ours.clocked("stages", *arguments)
            rows.append(
                [label, *(f"{value:.1f}" for value in [*seconds.values(), sum(seconds.values())])]
            )
        return markdown_table(["Seconds in", *seconds, "all"], rows)

    def harps(self):
        seconds, costs = further(self.both, self._tars(self.many), self.few, self.repeats)
        return [
            Row("A further HARPS spectrum", *seconds),
            pair(f"{self.many} HARPS spectra", costs),
        ]

    def host(self):
        files, shares = self._tars(self.many // 2 + self.few), []
        for command in self.both:
            command(*files[:4])
            few, many = (
                command.clocked("kernels", *part, "--threads", 1)
                for part in (spread(files, self.few), files)
            )
            outside, inside = (many[name] - few[name] for name in ("the rest", "kernels"))
            shares.append(100 * outside / (outside + inside))
        return [
            Row("Outside kernels, of a further HARPS spectrum on one thread", *shares, unit="%")
        ]

    def long(self):
        self.ours(*self._tars(4))
        folder = self._tars(10 * self.many)[0].parent
        seconds, gigabytes = self.ours(folder)
        shutil.rmtree(folder)
        return [Row(f"{10 * self.many:,} HARPS spectra", seconds, None, gigabytes)]

    def espresso(self):
        files = spread(self._frames(), self.few + self.many // 4)
        return [
            Row(
                "A further ESPRESSO spectrum", *further(self.both, files, self.few, self.repeats)[0]
            )
        ]

    def memory(self):
        self.ours(*self._frames()[:4])
        seconds, gigabytes = self.ours(*self._frames())
        return [Row(f"{self.many} ESPRESSO spectra", seconds, None, gigabytes)]

    def survey(self):
        epochs, rows = 2 * self.few, []
        stars = [
            simulated(self.work / f"star{k}", "HARPS", epochs, "--star", f"HD {k}", "--seed", k)
            for k in range(1, 7)
        ]
        self.ours(stars[0])
        for workers in (1, 2):
            few, many = (
                self.ours(*part, "--workers", workers, verb="survey") for part in (stars[:2], stars)
            )
            each = (many.seconds - few.seconds) / (len(stars) - 2)
            hours = each / epochs * ARCHIVE / 3600
            rows.append([workers, f"{each:.1f} s", f"{many.gigabytes:.1f} GB", f"{hours:.1f} h"])
        heads = [
            "Workers",
            f"Time per star of {epochs} spectra",
            "Peak memory",
            f"{ARCHIVE:,} spectra",
        ]
        return f"{self.machine()}\n\n{markdown_table(heads, rows)}"

    def machine(self):
        return (
            f"On {os.cpu_count()} cores, with Python {platform.python_version()}, JAX "
            f"{version('jax')} and `{' '.join(self.ours.flags)}`:"
        )

    def _second_run(self, label, arguments):
        in_turn(self.both, arguments, 1)
        return pair(label, in_turn(self.both, arguments, self.repeats))

    def _tars(self, count):
        return harps_series(self.work / "harps", count)

    def _frames(self):
        return sorted(simulated(self.work / "espresso", "ESPRESSO", self.many).glob("*.fits"))


def baseline_source(folder):
    archive = folder.with_suffix(".tar")
    subprocess.run(["git", "archive", "-o", archive, BASELINE, "sbart_jax"], cwd=ROOT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder


def unpack(tars, folder):
    folder.mkdir()
    for path in tars:
        with tarfile.open(path) as tar:
            for member in tar:
                if member.isfile():
                    (folder / Path(member.name).name).write_bytes(tar.extractfile(member).read())
    return folder


def time_peer(python, work):
    """Its cost for the ten spectra, its seconds for each further one, and its stages."""
    if python is True:
        python = work / "peer/bin/python"
        cost(sys.executable, "-m", "venv", work / "peer")
        cost(python, "-m", "pip", "install", *PEER)
    costs = {}
    for count in (5, 10):
        folder = unpack(sorted(BARNARD.glob("*.tar"))[:count], work / f"peer-in-{count}")
        costs[count] = cost(python, SHARED / "peer/run_sbart.py", folder, work / f"peer-{count}")
    stages = json.loads((work / "peer-10/stages.json").read_text())
    return costs[10], (costs[10].seconds - costs[5].seconds) / 5, stages


def beside_peer(python, work, found):
    peer, peer_further, stages = time_peer(python, work)
    (warm,), (cold,), (harps, _) = (found[name] for name in ("warm", "cold", "harps"))
    rows = [
        (own.label, f"{other:.3g} s", f"**{other / own.today:.0f}×**")
        for own, other in ((warm, peer.seconds), (cold, peer.seconds), (harps, peer_further))
    ]
    return (
        f"{markdown_table(['', 's-BART 1.1.2', 'sbart-jax is faster by'], rows)}\n\n"
        f"s-BART takes {peer.gigabytes:.2f} GB for Barnard's star, and sbart-jax "
        f"{warm.gigabytes:.2f} GB. Its seconds by stage: "
        f"{', '.join(f'{name} {value:.0f}' for name, value in stages.items())}."
    )


def table_with(rows, section):
    """The manual's table, with these rows in place of those that have their labels."""
    page = (ROOT / "docs/performance.md").read_text()
    before = re.search(rf"(?s)<!-- {section} -->.*<!-- /{section} -->", page)
    lines = re.findall(r"(?m)^\| \w.*", before[0] if before else "")
    by_label = {line.split(" | ")[0]: line for line in [*lines, *map(Row.for_the_manual, rows)]}
    return "\n".join([markdown_table(["", "Time", "Peak memory"], []), *by_label.values()])


def measure(bench, names, peer, suffix):
    """Yields each page, section and text as soon as it is known."""
    found = {}
    for name in names:
        started = time.perf_counter()
        found[name] = getattr(bench, name)()
        if isinstance(found[name], str):
            yield (
                "how-to/surveys.md" if name == "survey" else "performance.md",
                name + suffix,
                found[name],
            )
        else:
            print(*map(Row.beside_baseline, found[name]), sep="\n")
            table = table_with(found[name], f"speed{suffix}")
            yield "performance.md", f"speed{suffix}", f"{bench.machine()}\n\n{table}"
        print(f"({name} took {time.perf_counter() - started:.0f} s)", flush=True)
    if peer:
        yield "performance.md", f"peer{suffix}", beside_peer(peer, bench.work, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="Other flags go to sbart-jax run.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--peer", "--peer-python", nargs="?", const=True, type=Path, metavar="PYTHON",
        help=f"a Python that has {' and '.join(PEER)}; without one, they are installed",
    )  # fmt: skip
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--rows", default=",".join(ROWS), help="any of %(default)s")
    parser.add_argument("--repeats", type=int, default=2, help="rounds; short rows take more")
    parser.add_argument(
        "--quick", action="store_true", help="short series; the manual is not changed"
    )
    given, run_flags = parser.parse_known_args()
    chosen = {*given.rows.split(","), *(("warm", "cold", "harps") if given.peer else ())}
    if unknown := chosen - {*ROWS}:
        parser.error(f"no such rows: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(
            Path(scratch), ["--device", given.device, *run_flags], given.repeats, given.quick
        )
        names, suffix = [name for name in ROWS if name in chosen], "-gpu" * (given.device == "gpu")
        for page, section, text in measure(bench, names, given.peer, suffix):
            if not section.startswith("speed"):
                print(text)
            if not given.quick:
                with redirect_stdout(None):
                    replace_section(page, section, text)
