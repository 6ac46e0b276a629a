"""What does the joint model cost? Writes its table in docs/performance.md.

python benchmarks/joint_costs.py [--device gpu] [--trial]
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from pages import markdown_table, replace_section
from timing import cost, harps_series

# What is timed, the number of HARPS spectra, and the orders, where None is all 72.
ROWS = [
    ("gradient", 10, None),
    ("gradient", 25, None),
    ("gradient", 50, None),
    ("gradient", 100, None),
    ("gradient", 10, [50, 51]),
    ("laplace", 10, None),
    ("laplace", 100, None),
    ("nuts", 10, [50, 51]),
]
LABELS = {"gradient": "A gradient", "laplace": "`laplace()`", "nuts": "NUTS"}


def timed(function):
    started = time.perf_counter()
    outcome = function()
    return time.perf_counter() - started, outcome


def measure(row, folder, device):
    """Time one row. Each has a process of its own, so that its peak memory can be measured."""
    import jax

    import sbart_jax

    task, count, orders = ROWS[row]
    model = sbart_jax.joint_model(harps_series(folder, count), orders=orders, device=device)
    remark = ""
    if task == "gradient":
        with jax.enable_x64(True):
            gradient = jax.jit(jax.value_and_grad(lambda rv, model: model.log_likelihood(rv)))
            compiled = gradient.lower(model.start["rv"], model).compile()
            seconds = min(
                timed(lambda: jax.block_until_ready(compiled(model.start["rv"], model)))[0]
                for _ in range(2)
            )
        remark = (
            f"{1e3 * seconds / len(model.bjd) / len(model.orders):.1f} ms per order and spectrum"
        )
    elif task == "laplace":
        seconds, fit = timed(model.laplace)
        remark = "" if fit.converged else "Not converged"
    else:
        seconds, result = timed(lambda: model.numpyro_model().sample())
        remark = f"{result.gradients} gradients, ESS {result.ess:.0f}, R-hat {result.r_hat:.3f}"
    return [LABELS[task], len(model.bjd), len(model.orders), f"{seconds:.3g} s", remark]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--trial", action="store_true", help="leave the manual alone")
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(ROWS)), help="from 0")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        found = measure(options.rows[0], options.worker / "spectra", options.device)
        (options.worker / "row.json").write_text(json.dumps(found))
        return
    rows = []
    with tempfile.TemporaryDirectory() as work:
        for row in options.rows:
            flags = "--worker", work, "--rows", row, "--device", options.device
            peak = cost(sys.executable, __file__, *flags).gigabytes
            *figures, remark = json.loads(Path(work, "row.json").read_text())
            rows.append([*figures, f"{peak:.1f} GB", remark])
    table = markdown_table(["", "HARPS spectra", "Orders", "Time", "Peak memory", ""], rows)
    text = f"With `--device {options.device}`:\n\n{table}"
    if options.trial:
        print(text)
    else:
        replace_section("performance.md", "joint", text)


if __name__ == "__main__":
    main()
