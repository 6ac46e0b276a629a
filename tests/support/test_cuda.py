"""Every kernel must lower for CUDA, in the layout that a GPU gets. That needs no GPU."""

import importlib
import pkgutil
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import ClassVar
from unittest.mock import patch

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from diagnostics import made_up

import sbart_jax
from sbart_jax import analysis
from sbart_jax.core.blocks import on_cpu
from sbart_jax.model import Parameter, Term
from sbart_jax.planets import orbit_model
from sbart_jax.support import programs
from sbart_jax.support.compute import Compute

PACKAGE = Path(sbart_jax.__file__).parent
STAR = made_up.Star()


class PeriodicVeil(Term):
    """Its posterior has several peaks, so the fit scans for them."""

    parameters: ClassVar = {"angle": Parameter(0.0, 20.0)}
    frees_envelope = False

    def __call__(self, prediction, order, parameters):
        return prediction.plus(0.01 * jax.numpy.sin(parameters["angle"]))


def use_every_kernel(exposures):
    """A kernel that only some setting reaches needs a line here."""
    for options in (
        {"lines": True},
        {"wavelength_reference": "tellurics"},
        {"method": "classical", "template": "mean"},
        {"method": "nuts", "max_samples": 200},
        {"method": "vi"},
        {"jitter": True, "chromatic": True},
    ):
        sbart_jax.run(exposures, **options)
    sbart_jax.run(exposures, terms=PeriodicVeil())
    lit = made_up.series(lambda at, index: STAR(at, 0) + 0.01 * (index == 4) * STAR(at, 4e3))
    sbart_jax.run(lit, tellurics="none", leave_one_out=False)
    series = sbart_jax.series(exposures)
    with jax.enable_x64(True):
        series.log_likelihood(series.rv), series.log_likelihood(series.rv, 1.0)
        priors = orbit_model.OrbitPriors(*np.ones(len(orbit_model.OrbitPriors._fields)))
        orbit_model.orbit_with_jacobian(np.ones(5), np.array([1.0, 2.0]), priors, series.bjd)
    analysis.self_consistency(exposures, draws=2)
    likelihood, *_ = sbart_jax.likelihoods(exposures).values()
    prior = dist.Normal(likelihood.start, 5.0)
    analysis.compare_posteriors([likelihood], ["laplace"], priors={"rv": prior})


def jitted_functions():
    """Each module of the package, with a name in it that stands for one of our jitted functions."""
    for found in pkgutil.walk_packages([str(PACKAGE)], "sbart_jax."):
        # The joint model's own tests lower it for CUDA as a whole.
        if not found.name.startswith(("sbart_jax.__main__", "sbart_jax.joint")):
            module = importlib.import_module(found.name)
            for name, value in vars(module).items():
                if isinstance(value, jax.stages.Wrapped) and "sbart_jax" in value.__module__:
                    yield module, name


def trace_for_two_gpus(kernel, batches, options):
    """Trace the wrapper that `Compute` would run, with two exposures on each of two devices."""
    mesh = jax.sharding.AbstractMesh((2,), (programs.AXIS,))
    program = programs.Program(kernel, tuple(jax.devices("cpu")[:1] * 2), tuple(options.items()))
    with patch.object(programs, "mesh_of", return_value=mesh):
        return program._traced(batches, 4)  # noqa: SLF001


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda(exposures):
    calls, batched = {}, Compute.call

    def note_batched(compute, kernel, *batches, **options):
        trace = partial(trace_for_two_gpus, kernel, batches, options)
        calls.setdefault((kernel.__name__, repr(options)), trace)
        return batched(compute, kernel, *batches, **options)

    def note_jitted(program, name, *arguments, **options):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            inlined.add(name)
        else:
            calls.setdefault((name, program), partial(program.trace, *arguments, **options))
        return program(*arguments, **options)

    expected, inlined = set(), set()
    with ExitStack() as stack:
        stack.enter_context(patch.object(Compute, "call", note_batched))
        for module, name in list(jitted_functions()):
            expected.add(name)
            noting = partial(note_jitted, getattr(module, name), name)
            stack.enter_context(patch.object(module, name, noting))
        use_every_kernel(exposures)

    for (name, _), trace in calls.items():
        with jax.enable_x64(True):
            with jax.default_device("gpu"):
                assert not on_cpu()
                traced = trace()
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not re.search("lapack|callback", text), f"{name} leaves the device"
        # On a CPU these crash the YNNPACK library of JAX 0.10.2.
        assert not re.search(r"tensor<(\d+x){7,}f32", text), f"{name} has too many axes"

    for path in PACKAGE.rglob("*.py"):
        expected |= {*re.findall(r"\.(?:call|once)\(\s*(\w+),", path.read_text())} - {"kernel"}
    unused = expected - inlined - {name for name, _ in calls}
    assert not unused, "extend use_every_kernel"
