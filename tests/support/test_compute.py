import json
import os

import jax
import numpy as np
import pytest
from helpers import assert_same, column, python

import sbart_jax
from sbart_jax import InputError
from sbart_jax.pipeline import store
from sbart_jax.support.compute import batch_for_memory

SHARDED = """
import json, sys
import jax, sbart_jax
from sbart_jax.support.compute import choose_compute
from sbart_jax.core import blocks

blocks._on_cpu = lambda: False  # the layout that accelerators get
batch = choose_compute(sbart_jax.Settings(), 1).stack([1.0])
print(json.dumps([len(batch.sharding.device_set), list(sbart_jax.run(sys.argv[1]).table["rv"])]))
"""


def test_sharding_over_devices_gives_equal_results(clean_folder, clean):
    forced = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    done = python("-c", SHARDED, clean_folder, env=forced | {"JAX_PLATFORMS": "cpu"})
    assert done.returncode == 0, done.stderr
    devices, rv = json.loads(done.stdout)
    assert devices == 4
    np.testing.assert_allclose(rv, column(clean), rtol=0, atol=1e-5)


def test_batches_and_threads_do_not_change_results(clean_folder, clean):
    assert_same(sbart_jax.run(clean_folder, batch_size=4, threads=3), clean)


def test_a_series_that_does_not_fit_in_memory_is_streamed(clean_folder, clean, monkeypatch):
    monkeypatch.setattr(store, "CACHE_BYTES", 0)
    assert_same(sbart_jax.run(clean_folder), clean)


def test_one_compilation_serves_any_number_of_exposures(exposures, caplog):
    sbart_jax.run(exposures[:5])
    caplog.clear()
    jax.config.update("jax_log_compiles", True)
    try:
        sbart_jax.run(exposures)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_the_batch_size_follows_the_devices_memory():
    sizes = [batch_for_memory({"bytes_limit": gb * 2**30}, 170 * 9111) for gb in (1, 8, 40)]
    assert sizes == [1, 4, 16]
    assert batch_for_memory(None, 72 * 4096) == 1


def test_a_missing_device_is_an_input_error(exposures):
    with pytest.raises(InputError, match="--device tpu"):
        sbart_jax.run(exposures, device="tpu")
