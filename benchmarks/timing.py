"""Timing whole processes, and the long series to time them on."""

import io
import json
import os
import re
import shutil
import statistics
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from pages import SHARED

BARNARD = SHARED / "data/gj699"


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


def harps_series(folder, count):
    """The real archive tars, repeated under later dates."""
    folder.mkdir(exist_ok=True)
    tars, paths = sorted(BARNARD.glob("*.tar")), [folder / f"{k:04}.tar" for k in range(count)]
    for index, path in enumerate(paths):
        if not path.exists():
            days, which = divmod(index, len(tars))
            path.write_bytes(days_later(tars[which], days))
    return paths


def with_faults(folder, count):
    """The repeated tars, of which three are bad and one is contaminated, as by moonlight."""
    from astropy.io import fits

    random = np.random.default_rng(0)

    def one_chip_moved(flux):
        flux[:45] += 0.05 * np.gradient(flux[:45], axis=1)  # 40 m/s
        return flux

    def noisy(flux):
        return flux + 6 * np.sqrt(abs(flux)) * random.normal(size=flux.shape)

    def moonlit(flux):
        return flux + 0.01 * np.roll(flux, 10, axis=1)

    paths = harps_series(folder, count)
    for place, fault in enumerate([one_chip_moved, noisy, one_chip_moved, moonlit]):
        path = paths[(place + 1) * count // 5 + place]
        content = bytearray(path.read_bytes())
        with tarfile.open(path) as tar:
            member = next(each for each in tar if "e2ds_A" in each.name)
            with fits.open(io.BytesIO(tar.extractfile(member).read())) as hdus:
                start = member.offset_data + hdus.fileinfo(0)["datLoc"]
                changed = fault(hdus[0].data.astype(float)).astype(">f4").tobytes()
        content[start : start + len(changed)] = changed
        path.write_bytes(content)
    return paths


def simulated(folder, instrument, count, *flags):
    if not folder.exists():
        flags = ["--instrument", instrument, "--epochs", count, *flags, "--out", folder]
        cost(sys.executable, "-m", "sbart_jax", "simulate", *flags)
    return folder


def spread(files, count):
    """Not at an even step, which could pick one repeated tar every time."""
    step = len(files) // count
    return [files[k * len(files) // count + k % step] for k in range(count)]


class Command:
    """`sbart-jax` from the package in the folder `source`, with a cache of its own."""

    def __init__(self, source, work, flags):
        self.source, self.work, self.flags, self.cache = source, work, flags, work / "cache"
        self.environment = {
            "PYTHONPATH": str(source),
            "JAX_COMPILATION_CACHE_DIR": str(self.cache),
            "PYTHONDONTWRITEBYTECODE": "",  # An installed package has its bytecode.
        }
        work.mkdir()

    def __call__(self, *arguments, program=("-m", "sbart_jax"), verb="run"):
        return cost(
            sys.executable, *program, verb, *arguments, *self.flags,
            "--out", self.work / verb, "--overwrite", cwd=self.source, **self.environment,
        )  # fmt: skip

    def cold(self, *arguments, **options):
        shutil.rmtree(self.cache, ignore_errors=True)
        return self(*arguments, **options)

    def python(self, code):
        """Run Python code with this package and cache, as the command would be run."""
        return cost(
            sys.executable,
            "-c",
            f"from sbart_jax.cli.process import tune_process; tune_process(); {code}",
            cwd=self.source,
            **self.environment,
        )

    def clocked(self, kind, *arguments):
        """Seconds in the "stages", or in the "kernels", and in the rest."""
        times = self.work / "times.json"
        whole = self(*arguments, program=(Path(__file__).with_name("stages.py"), kind, times))
        seconds = json.loads(times.read_text())
        return seconds | {"the rest": whole.seconds - sum(seconds.values())}


def in_turn(commands, arguments, repeats):
    """The median cost of each. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[command(*arguments) for command in commands] for _ in range(repeats)]
    return [median(costs) for costs in zip(*rounds, strict=True)]


def further(commands, files, few, repeats):
    """For each command, the seconds of a further spectrum, and the cost of all the files."""
    in_turn(commands, spread(files, few), 1)
    rounds = [
        [[command(*part) for command in commands] for part in (spread(files, few), files)]
        for _ in range(repeats)
    ]
    short, long = (
        [median(each) for each in zip(*own, strict=True)] for own in zip(*rounds, strict=True)
    )
    steps = len(files) - few
    return [(b.seconds - a.seconds) / steps for a, b in zip(short, long, strict=True)], long
