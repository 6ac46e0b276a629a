"""Do the velocities and their error bars hold? Writes docs/validation.md's tables and plots.

python benchmarks/validation.py                   # every section
python benchmarks/validation.py sky broad         # or some
python benchmarks/validation.py grid --effort 3   # three times the simulated series
"""

import argparse
import logging
import multiprocessing
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import joint_errors
import line_shapes
import real_series
import second_light
import simulated_series
from pages import ROOT, replace_section, save_plot

from sbart_jax.cli.process import tune_process

SECTIONS = (
    real_series.SECTIONS
    | line_shapes.SECTIONS
    | second_light.SECTIONS
    | simulated_series.SECTIONS
    | joint_errors.SECTIONS
)


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of: {' '.join(SECTIONS)}")
    parser.add_argument("--effort", type=float, default=1.0, help="scales the number of series")
    parser.add_argument("--workers", type=int, help="default: one a core")
    parser.add_argument("--trial", type=Path, help="leave the manual alone, and put the plots here")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    return options


def work(name, case, effort):
    logging.getLogger("sbart_jax").setLevel(logging.ERROR)
    start = time.process_time()
    return SECTIONS[name].measure(case, effort), time.process_time() - start


def publish(name, jobs, trial):
    section, found = SECTIONS[name], {case: job.result()[0] for case, job in jobs.items()}
    seconds = sum(job.result()[1] for job in jobs.values())
    print(f"\n{name}: {seconds:.0f} s of one core", file=sys.stderr, flush=True)
    if trial:
        print(f"\n{section.report(found)}", flush=True)
    else:
        replace_section("validation.md", name, section.report(found))
    if section.draw:
        save_plot(section.draw, found, (trial or ROOT / "docs/images") / f"validation_{name}.png")


def main():
    options, failed = arguments(), []
    tune_process()
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, spawn, initializer=tune_process) as pool:
        # All at once, so that no worker waits for a section's last case.
        jobs = {
            name: {
                case: pool.submit(work, name, case, options.effort) for case in SECTIONS[name].cases
            }
            for name in options.sections or SECTIONS
        }
        for name, own in jobs.items():
            try:
                publish(name, own, options.trial)
            except Exception:  # noqa: BLE001 (the other sections are still worth having)
                traceback.print_exc()
                failed.append(name)
    return f"failed: {' '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
