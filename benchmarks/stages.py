"""Run the command with a clock on each stage: python stages.py TIMES.json run PATH... --out DIR"""

import json
import sys
import time
from collections import Counter
from pathlib import Path

from sbart_jax.cli import main
from sbart_jax.cli.process import tune_process

seconds = Counter()


def clock(owner, name, stage):
    function = getattr(owner, name)

    def timed(*arguments, **options):
        started = time.perf_counter()
        outcome = function(*arguments, **options)
        seconds[stage] += time.perf_counter() - started
        return outcome

    setattr(owner, name, timed)


if __name__ == "__main__":
    tune_process()
    started = time.perf_counter()
    from sbart_jax.pipeline import eras, prepare, run

    seconds["imports"] = time.perf_counter() - started
    clock(run, "take_inventory", "headers")
    clock(eras, "make_era", "masks")
    clock(prepare, "make_seed", "seed")
    clock(prepare, "align", "alignment")
    clock(prepare, "build_template", "template")
    clock(run, "measure", "measuring")
    clock(run.Result, "save", "writing")
    status = main(sys.argv[2:])
    Path(sys.argv[1]).write_text(json.dumps(seconds))
    sys.exit(status)
