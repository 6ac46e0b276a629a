"""Time the whole command beside the original s-BART, and rewrite docs/performance.md's tables.

Run it on an idle machine. It needs the real spectra and 15 GB of temporary space.
"""

import argparse
import json
import os
import platform
import re
import shutil
import statistics
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import psutil
from pages import SHARED, markdown_table, replace_section

BARNARD = SHARED / "data/gj699"
PEER = ["sbart==1.1.2", "astra-spectra==1.2.9"]
FEW, MANY = 20, 200
READ_BYTES = "import sys, pathlib; [pathlib.Path(name).read_bytes() for name in sys.argv[1:]]"
READ_FITS = (
    "import sys; from astropy.io import fits; "
    "[fits.getdata(name, header=True, memmap=False) for name in sys.argv[1:]]"
)


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def cost(*command, **environment):
    """Wall time, and the peak of the resident memory summed over the process and its children."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            list(map(str, command)), env=os.environ | environment, stdout=log, stderr=log
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            with suppress(psutil.TimeoutExpired):
                if status := process.wait(0.05):
                    log.seek(0)
                    sys.exit(f"{command} ended with {status}:\n{log.read()[-2000:]}")
    return Cost(time.perf_counter() - started, peak / 1e9)


def median(costs):
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def unpack(tars, folder):
    folder.mkdir()
    for path in tars:
        with tarfile.open(path) as tar:
            for member in tar:
                if member.isfile():
                    (folder / Path(member.name).name).write_bytes(tar.extractfile(member).read())
    return folder


def days_later(tar, days):
    return re.sub(
        rb"(DRS BJD *= *)(\d{7})",
        lambda card: b"%s%d" % (card[1], int(card[2]) + days),
        tar.read_bytes(),
    )


def harps_series(folder):
    """The real archive tars, repeated under later dates."""
    folder.mkdir()
    tars = sorted(BARNARD.glob("*.tar"))
    for index in range(MANY):
        days, which = divmod(index, len(tars))
        (folder / f"{index:04}.tar").write_bytes(days_later(tars[which], days))
    return sorted(folder.iterdir())


def espresso_series(folder):
    flags = ["--instrument", "ESPRESSO", "--epochs", MANY, "--out", folder]
    cost(sys.executable, "-m", "sbart_jax", "simulate", *flags)
    return sorted(folder.glob("*.fits"))


class Ours:
    def __init__(self, work, flags):
        self.work, self.flags, self.cache = work, flags, work / "cache"

    def __call__(self, *arguments, program=("-m", "sbart_jax")):
        return cost(
            sys.executable, *program, "run", *arguments, *self.flags,
            "--out", self.work / "result", "--overwrite", JAX_COMPILATION_CACHE_DIR=str(self.cache),
        )  # fmt: skip

    def cold(self, *arguments):
        shutil.rmtree(self.cache, ignore_errors=True)
        return self(*arguments)

    def scaling(self, files):
        """The costs of a short and a long series, and the seconds for each further spectrum."""
        few = files[:: MANY // FEW - 1][:FEW]
        self(*few)
        short, long = median([self(*few) for _ in range(3)]), self(*files)
        shutil.rmtree(files[0].parent)
        return short, long, (long.seconds - short.seconds) / (MANY - FEW)

    def stages(self, *arguments):
        times = self.work / "stages.json"
        whole = self(*arguments, program=(Path(__file__).with_name("stages.py"), times))
        seconds = json.loads(times.read_text())
        return seconds | {"start and exit": whole.seconds - sum(seconds.values())}


def time_peer(python, work):
    """Its cost for the ten spectra, its seconds for each further one, and its stages."""
    if python is None:
        python = work / "peer/bin/python"
        cost(sys.executable, "-m", "venv", work / "peer")
        cost(python, "-m", "pip", "install", *PEER)
    costs = {}
    for count in (5, 10):
        folder = unpack(sorted(BARNARD.glob("*.tar"))[:count], work / f"peer-in-{count}")
        costs[count] = cost(python, SHARED / "peer/run_sbart.py", folder, work / f"peer-{count}")
    stages = json.loads((work / "peer-10/stages.json").read_text())
    return costs[10], (costs[10].seconds - costs[5].seconds) / 5, stages


def measure(work, peer_python, flags):
    ours, barnard = Ours(work, flags), (BARNARD, "--parallax", 546.976)
    peer, peer_further, peer_stages = time_peer(peer_python, work)
    cold = median([ours.cold(*barnard) for _ in range(3)])
    warm = median([ours(*barnard) for _ in range(5)])
    stages = ours.stages(*barnard)
    nuts_cold, nuts = (ours(*barnard, "--method", "nuts") for _ in range(2))
    loose = [path for path in (work / "peer-in-10").iterdir() if re.search("e2ds|ccf", path.name)]
    floors = [cost(sys.executable, "-c", code, *loose).seconds for code in (READ_BYTES, READ_FITS)]
    harps_few, harps_many, harps = ours.scaling(harps_series(work / "harps"))
    few, many, espresso = ours.scaling(espresso_series(work / "espresso"))

    def against(own, other):
        return f"{own:.3g} s", f"{other:.3g} s", f"**{other / own:.0f}×**"

    def ratio(own, other):
        return f"{own:.3g} s / {other:.3g} s", f"{own / other:.1f}"

    def listed(seconds):
        return ", ".join(f"{name} {value:.1f}" for name, value in seconds.items())

    beside = [
        ("Barnard's star, second run", *against(warm.seconds, peer.seconds), "25×"),
        ("The same, empty compilation cache", *against(cold.seconds, peer.seconds), "15×"),
        ("Each further HARPS spectrum", *against(harps, peer_further), "100×"),
        ("Peak memory", f"{warm.gigabytes:.2f} GB", f"{peer.gigabytes:.2f} GB", "", ""),
    ]
    alone = [
        ("A further ESPRESSO spectrum over a HARPS one", *ratio(espresso, harps), 6),
        (f"{MANY} over {FEW} HARPS spectra", *ratio(harps_many.seconds, harps_few.seconds), 10),
        (f"{MANY} over {FEW} ESPRESSO spectra", *ratio(many.seconds, few.seconds), 10),
        ("NUTS over Laplace, Barnard's star", *ratio(nuts.seconds, warm.seconds), 5),
        ("The same, at NUTS's first run", *ratio(nuts_cold.seconds, warm.seconds), ""),
        (f"Peak memory, {FEW} ESPRESSO spectra", f"{few.gigabytes:.2f} GB", "", "2 GB"),
        (f"Peak memory, {MANY} ESPRESSO spectra", f"{many.gigabytes:.2f} GB", "", "2 GB"),
    ]
    hours = (250_000 * harps + 5000 * (harps_few.seconds - FEW * harps)) / 3600
    return "\n\n".join(
        [
            f"On {os.cpu_count()} cores, with Python {platform.python_version()}, JAX "
            f"{version('jax')} and {' '.join(flags) or 'default settings'}:",
            markdown_table(["", "sbart-jax", "s-BART 1.1.2", "Faster by", "Target"], beside),
            markdown_table(["", "Measured", "Ratio", "At most"], alone),
            f"Seconds by stage, for Barnard's star. Ours: {listed(stages)}. "
            f"s-BART's: {listed(peer_stages)}.",
            f"The floor: a process that only reads the same e2ds and ccf files takes "
            f"{floors[0]:.2f} s for their bytes, and {floors[1]:.1f} s through astropy.",
            f"At these costs, 250,000 HARPS spectra of 5,000 stars take about {hours:.0f} hours on "
            "this machine. That is an estimate, and no such survey was run.",
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to sbart-jax run.")
    parser.add_argument(
        "--peer-python", type=Path, help=f"Has {' and '.join(PEER)}. Default: install them anew."
    )
    arguments, run_flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        page = measure(Path(scratch), arguments.peer_python, run_flags)
    replace_section("performance.md", "speed", page)
