"""Compiled kernels that are kept on disk give the same numbers, and never get in the way."""

import os

from helpers import python

PROGRAM = """
import jax, numpy as np
from sbart_jax import Settings
from sbart_jax.core.elimination import least_squares
from sbart_jax.support.compute import choose_compute

traced = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: traced.append(name))
compute = choose_compute(Settings(), 1)
with compute.scope():
    coefficients, *_ = compute.once(least_squares, np.array([[2.0, 6.0], [6.0, 19.0]]))
print(coefficients[0], any("trace" in name for name in traced))
"""


def test_a_later_process_needs_no_tracing_and_survives_a_damaged_file(tmp_path):
    def said():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "new")}
        return python("-c", PROGRAM, env=environment, check=True).stdout.strip()

    assert (said(), said()) == ("3.0 True", "3.0 False")
    (kept,) = (tmp_path / "new").glob("sbart-jax-least_squares-*")
    kept.write_bytes(kept.read_bytes()[:-9])
    # The second of these would fail if the first saved what JAX's own cache gave it.
    assert (said(), said()) == ("3.0 True", "3.0 True")
