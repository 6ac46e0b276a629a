import json
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same, column, python

import sbart_jax
from sbart_jax import InputError
from sbart_jax.pipeline import store
from sbart_jax.support import compute as computing
from sbart_jax.support.compute import Compute, batch_for_memory, choose_compute, unstack

SHARDED = """
import json, math, sys
from collections import defaultdict
from dataclasses import replace
import jax, sbart_jax
from sbart_jax.support.compute import choose_compute
from sbart_jax.core import blocks
from sbart_jax.pipeline import batches, first_pass, second_pass

blocks.on_cpu = lambda: False  # the layout that accelerators get
batch = choose_compute(sbart_jax.Settings(), 1).stack([1.0])

# With too little memory, each device takes its exposures one at a time.
tight = replace(choose_compute(sbart_jax.Settings(batch_size=3), 1), memory=1)
assert list(tight.call(jax.numpy.negative, tight.stack(range(12)))) == [-k for k in range(12)]
assert set(tight.widths.values()) == {1}

passes, during = {}, []

def counting(name, function):
    def counted(tree, *rest):
        if during:
            sizes = [leaf.nbytes for leaf in jax.tree.leaves(tree)]
            passes[during[0]][name].append(sum(sizes))
        return function(tree, *rest)
    return counted

for name in ("device_put", "device_get", "block_until_ready"):
    setattr(jax, name, counting(name, getattr(jax, name)))

def watched(era, indices, work, label, group):
    passes[label] = defaultdict(list, pixels=era.compute.batch * math.prod(era.shape))
    during.append(label)
    outcomes = list(batches.stream(era, indices, work, label, group))
    during.clear()
    return outcomes

first_pass.stream = second_pass.stream = watched
rv = list(sbart_jax.run(sys.argv[1], batch_size=2).table["rv"])
print(json.dumps([len(batch.sharding.device_set), rv, passes]))
"""


@pytest.fixture(scope="module")
def sharded(clean_folder):
    """A run on four devices that take two exposures each, so that the series is one batch."""
    flags = os.environ.get("XLA_FLAGS", "")
    forced = os.environ | {"XLA_FLAGS": f"{flags} --xla_force_host_platform_device_count=4"}
    done = python("-c", SHARDED, clean_folder, env=forced | {"JAX_PLATFORMS": "cpu"})
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_an_exposure_is_uploaded_once_a_pass_and_little_comes_back(sharded):
    assert list(sharded[2]) == ["first pass", "second pass"]
    for counts in sharded[2].values():
        # Wavelength, flux, error and mask.
        exposures = counts["pixels"] * (8 + 4 + 4 + 1)
        assert counts["device_put"].count(exposures) == 1
        assert sum(counts["device_get"]) <= 0.05 * exposures
        assert len(counts["device_get"]) <= 3
        # A kernel on a batch is awaited, to catch a lack of memory.
        assert len(counts["block_until_ready"]) <= 10


@pytest.mark.slow
def test_sharding_over_devices_gives_equal_results(sharded, clean):
    devices, rv, _ = sharded
    assert devices == 4
    np.testing.assert_allclose(rv, column(clean), rtol=0, atol=1e-5)


def test_batches_and_threads_do_not_change_results(clean_folder, clean):
    assert_same(sbart_jax.run(clean_folder, batch_size=4, threads=3), clean)


def test_a_series_that_does_not_fit_in_memory_is_streamed(clean_folder, clean, monkeypatch):
    monkeypatch.setattr(store, "CACHE_BYTES", 0)
    assert_same(sbart_jax.run(clean_folder), clean)


@pytest.mark.parametrize(("count", "kept"), [(2, 2), (8, 2), (9, 0)])
def test_exposures_are_kept_while_a_quarter_of_the_era_fits(exposures, monkeypatch, count, kept):
    reads = []
    sources = [SimpleNamespace(load=lambda: reads.append(1) or exposures[0])] * count
    size = sum(array.nbytes for array in store.Store(sources).pixels(0) if array is not None)
    monkeypatch.setattr(store, "CACHE_BYTES", 2 * size)
    reads.clear()
    held = store.Store(sources)
    for index in 2 * list(range(count)):
        held.pixels(index)
    assert len(reads) == 2 * count - kept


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
    assert [batch_for_memory(gb * 2**29, 170 * 9111) for gb in (1, 8, 40)] == [1, 4, 16]
    assert batch_for_memory(0, 72 * 4096) == 1


def hungry(row):
    """Takes 800 bytes and returns as many, but needs 80 kB in between."""
    return jnp.sort(jnp.outer(row, row), axis=1)[:, -1]


def through(compute):
    rows = np.random.default_rng(0).uniform(size=(compute.batch, 100))
    with compute.scope():
        found = unstack(compute.call(hungry, compute.stack(list(rows))), len(rows))
    np.testing.assert_allclose(found, rows * rows.max(axis=1, keepdims=True))
    return list(compute.widths.values())


@pytest.mark.parametrize(("memory", "width"), [(10**7, 7), (250_000, 2), (1, 1)])
def test_the_compiler_says_how_much_of_a_batch_fits(memory, width):
    assert through(Compute(tuple(jax.devices()[:1]), 7, 1, memory)) == [width]


def test_the_compiler_is_not_asked_on_a_cpu(monkeypatch):
    monkeypatch.delattr("sbart_jax.support.programs.memory_needed")
    assert through(choose_compute(sbart_jax.Settings(device="cpu", batch_size=7), 100)) == [7]


def fail_beyond(monkeypatch, exposures, message="RESOURCE_EXHAUSTED: Out of memory"):
    """Have the device refuse to hold or to compute more than this many exposures."""

    def limited(function, first):
        def call(*arguments):
            if any(len(leaf) > exposures for leaf in jax.tree.leaves(arguments[first])):
                raise jax.errors.JaxRuntimeError(message)
            return function(*arguments)

        return call

    monkeypatch.setattr("sbart_jax.support.compute.Compute._put", limited(vars(Compute)["_put"], 1))
    program = computing.Program
    monkeypatch.setattr(program, "__call__", limited(program.__call__, 1))


def test_a_run_that_is_out_of_memory_halves_its_batch(clean_folder, clean, monkeypatch, caplog):
    fail_beyond(monkeypatch, 1)
    assert_same(sbart_jax.run(clean_folder, batch_size=4), clean)
    assert "ran out of memory: trying 2 exposures" in caplog.text


def test_no_memory_for_one_exposure_is_explained(monkeypatch):
    fail_beyond(monkeypatch, 0)
    with pytest.raises(InputError, match="too little free memory"):
        through(Compute(tuple(jax.devices()[:1]), 4, 1))


def test_other_failures_of_a_device_are_not_retried(monkeypatch):
    fail_beyond(monkeypatch, 1, "INTERNAL: something else")
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        through(Compute(tuple(jax.devices()[:1]), 4, 1))


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_device_is_an_input_error(exposures):
    with pytest.raises(InputError, match="--device gpu: JAX finds no such device"):
        sbart_jax.run(exposures, device="gpu")


def test_a_tpu_is_refused_if_asked_for_and_passed_over_if_found(monkeypatch, caplog):
    cpus, tpus = jax.devices("cpu"), [SimpleNamespace(platform="tpu")]
    monkeypatch.setattr(jax, "local_devices", lambda backend: cpus if backend == "cpu" else tpus)
    with pytest.raises(InputError, match="--device tpu: TPUs have no float64"):
        choose_compute(sbart_jax.Settings(device="tpu"), 1)
    assert choose_compute(sbart_jax.Settings(), 1).devices == tuple(cpus)
    assert "TPU has no float64" in caplog.text
