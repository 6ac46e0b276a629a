"""Timing whole processes, and the long series to time them on."""

import json
import os
import re
import shutil
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from pages import SHARED

BARNARD = SHARED / "data/gj699"
FEW, MANY = 20, 200


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def cost(*command, cwd=None, **environment):
    """Wall time, and the peak of the resident memory summed over the process and its children."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            list(map(str, command)), cwd=cwd, env=os.environ | environment, stdout=log, stderr=log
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


class Command:
    """`sbart-jax run` from the package in the folder `source`, with a cache of its own."""

    def __init__(self, source, work, flags):
        self.source, self.work, self.flags, self.cache = source, work, flags, work / "cache"
        work.mkdir()

    def __call__(self, *arguments, program=("-m", "sbart_jax")):
        return cost(
            sys.executable, *program, "run", *arguments, *self.flags,
            "--out", self.work / "result", "--overwrite", cwd=self.source,
            PYTHONPATH=str(self.source), JAX_COMPILATION_CACHE_DIR=str(self.cache),
        )  # fmt: skip

    def cold(self, *arguments):
        shutil.rmtree(self.cache, ignore_errors=True)
        return self(*arguments)

    def stages(self, *arguments):
        """Seconds in each stage."""
        times = self.work / "stages.json"
        whole = self(*arguments, program=(Path(__file__).with_name("stages.py"), times))
        seconds = json.loads(times.read_text())
        return seconds | {"the rest": whole.seconds - sum(seconds.values())}


def in_turn(commands, arguments, repeats):
    """The median cost of each. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[command(*arguments) for command in commands] for _ in range(repeats)]
    return [median(costs) for costs in zip(*rounds, strict=True)]


class Scaling(NamedTuple):
    few: Cost
    many: Cost

    @property
    def further(self):
        """Seconds for each further spectrum."""
        return (self.many.seconds - self.few.seconds) / (MANY - FEW)


def scaling(commands, files, repeats):
    """A `Scaling` for each command. The files are deleted afterwards."""
    few = files[:: MANY // FEW - 1][:FEW]
    in_turn(commands, few[:5], 1)
    costs = in_turn(commands, few, repeats), in_turn(commands, files, repeats)
    shutil.rmtree(files[0].parent)
    return list(map(Scaling, *costs))
