"""Time the whole command beside an earlier release, and rewrite docs/performance.md's tables.

python benchmarks/speed.py                # on an idle machine, with 15 GB of temporary space
python benchmarks/speed.py --peer         # and beside the original s-BART
python benchmarks/speed.py --device gpu   # in a section of its own
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

from pages import ROOT, SHARED, markdown_table, replace_section
from timing import (
    BARNARD,
    FEW,
    MANY,
    Command,
    cost,
    espresso_series,
    harps_series,
    in_turn,
    scaling,
)

BASELINE = "acf2eff"
PEER = ["sbart==1.1.2", "astra-spectra==1.2.9"]
READ_BYTES = "import sys, pathlib; [pathlib.Path(name).read_bytes() for name in sys.argv[1:]]"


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


def beside_peer(python, work, cold, warm, further):
    peer, peer_further, stages = time_peer(python, work)
    rows = [
        (label, f"{other:.3g} s", f"**{other / own:.0f}×**")
        for label, own, other in (
            ("Barnard's star, second run", warm.seconds, peer.seconds),
            ("The same, empty compilation cache", cold.seconds, peer.seconds),
            ("A further HARPS spectrum", further, peer_further),
        )
    ]
    return (
        f"{markdown_table(['', 's-BART 1.1.2', 'sbart-jax is faster by'], rows)}\n\n"
        f"s-BART takes {peer.gigabytes:.2f} GB for Barnard's star, and sbart-jax "
        f"{warm.gigabytes:.2f} GB. Its seconds by stage: "
        f"{', '.join(f'{name} {value:.0f}' for name, value in stages.items())}."
    )


def measure(work, peer_python, flags):
    """The page's sections, by name."""
    ours = Command(ROOT, work / "ours", flags)
    both = ours, Command(baseline_source(work / "source"), work / "baseline", flags)
    barnard, hpf = (BARNARD, "--parallax", 546.976), SHARED / "data/lhs3154"
    cold = in_turn([command.cold for command in both], barnard, 3)
    warm = in_turn(both, barnard, 5)
    stages = {"Barnard's star": ours.stages(*barnard)}
    nuts = [ours(*barnard, "--method", "nuts") for _ in range(2)][-1]
    infrared = [ours(hpf) for _ in range(2)][-1]
    stages["46 HPF spectra"] = ours.stages(hpf)
    files = harps_series(work / "harps")
    reading = cost(sys.executable, "-c", READ_BYTES, *files).seconds / MANY
    harps = scaling(both, files, 3)
    espresso = scaling(both, espresso_series(work / "espresso"), 1)

    def ratio(label, own, other, limit):
        return label, f"{own:.3g} s", f"{other:.3g} s", f"**{own / other:.2f}**", limit

    beside = [
        ratio("A further HARPS spectrum", *(each.further for each in harps), 0.5),
        ratio("A further ESPRESSO spectrum", *(each.further for each in espresso), 0.5),
        ratio("Barnard's star, second run", *(each.seconds for each in warm), 0.8),
        ratio("The same, empty compilation cache", *(each.seconds for each in cold), 1),
    ]
    (few, many), (harps_few, harps_many) = espresso[0], harps[0]
    alone = [
        (f"{MANY} ESPRESSO spectra", many, f"{many.seconds / few.seconds:.1f} times {FEW}"),
        (
            f"{MANY} HARPS spectra",
            harps_many,
            f"{harps_many.seconds / harps_few.seconds:.1f} times {FEW}",
        ),
        ("46 HPF spectra", infrared, ""),
        ("Barnard's star by NUTS", nuts, f"{nuts.seconds / warm[0].seconds:.1f} times Laplace"),
    ]
    alone = [
        (label, f"{c.seconds:.3g} s", f"{c.gigabytes:.2f} GB", note) for label, c, note in alone
    ]
    names = list(stages["Barnard's star"])
    profile = [[label, *(f"{each[name]:.1f}" for name in names)] for label, each in stages.items()]
    parts = [
        f"On {os.cpu_count()} cores, with Python {platform.python_version()}, JAX "
        f"{version('jax')} and `{' '.join(flags)}`:",
        markdown_table(["", "Today", f"Commit {BASELINE}", "Ratio", "Target"], beside),
        markdown_table(["", "Time", "Peak memory", "That is"], alone),
        markdown_table(["Seconds in", *names], profile),
        f"A further HARPS spectrum costs {harps[0].further / reading:.0f} times the reading of its "
        "archive's bytes.",
    ]
    sections = {"speed": "\n\n".join(parts)}
    if peer_python:
        sections["peer"] = beside_peer(peer_python, work, cold[0], warm[0], harps[0].further)
    return sections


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
    arguments, run_flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = measure(Path(scratch), arguments.peer, ["--device", arguments.device, *run_flags])
    for name, text in found.items():
        replace_section("performance.md", name + "-gpu" * (arguments.device == "gpu"), text)
