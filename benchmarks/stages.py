"""Run the command with clocks: python stages.py stages|kernels TIMES.json run PATH... --out DIR"""

import json
import sys
import time
from collections import Counter
from pathlib import Path

from sbart_jax.cli import main
from sbart_jax.cli.process import tune_process

seconds = Counter()


def clock(owner, name, stage, wait=lambda outcome: outcome):
    function = getattr(owner, name)

    def timed(*arguments, **options):
        started = time.perf_counter()
        outcome = wait(function(*arguments, **options))
        seconds[stage] += time.perf_counter() - started
        return outcome

    setattr(owner, name, timed)


def clock_stages():
    started = time.perf_counter()
    from sbart_jax.pipeline import destination, reduce, run

    seconds["imports"] = time.perf_counter() - started
    clock(destination, "read_inputs", "headers")
    clock(reduce, "prepare", "initial template")
    clock(reduce, "plan_with_new_template", "first pass")
    clock(reduce, "screened_second_pass", "second pass")
    clock(reduce, "fit_contamination", "contamination")
    clock(run, "conclude", "tables")
    clock(run.Result, "save", "writing")


def clock_kernels():
    """For a run on one thread, in which nothing else goes on while a kernel is waited for."""
    import jax

    from sbart_jax.support.programs import Program

    clock(Program, "__call__", "kernels", jax.block_until_ready)


if __name__ == "__main__":
    tune_process()
    {"stages": clock_stages, "kernels": clock_kernels}[sys.argv[1]]()
    status = main(sys.argv[3:])
    Path(sys.argv[2]).write_text(json.dumps(seconds))
    sys.exit(status)
