"""Samplers take exposures to the devices a batch at a time, and in few calls."""

import jax
import numpy as np
from helpers import column

import sbart_jax
from sbart_jax.inference import lockstep, target
from sbart_jax.inference.estimate import Estimate, from_draws
from sbart_jax.inference.map_fit import Posterior
from sbart_jax.support.compute import Compute
from sbart_jax.support.settings import Settings


def scaled_sum(scale, point):
    return scale * point.sum()


def test_searches_of_unequal_lengths_share_their_calls(x64, monkeypatch):
    def search(counts):
        replies = []
        for count in counts:
            replies += list((yield np.arange(2.0 * count).reshape(count, 2)))
        return replies

    calls, call = [], Compute.call
    monkeypatch.setattr(Compute, "call", lambda *a, **k: calls.append(a) or call(*a, **k))
    compute = Compute(tuple(jax.devices()[:1]), 4, 1)
    batch = compute.stack([np.float64(scale) for scale in (1, 2, 3)])
    found = lockstep.run_searches(compute, scaled_sum, batch, [search([70, 2]), None, search([3])])
    assert found == [[*range(1, 280, 4), 1, 5], None, [3, 15, 27]]
    assert len(calls) == 3


def test_an_interpolant_takes_a_few_calls_and_not_one_for_each_node(exposures, monkeypatch):
    kernels, call = [], Compute.call

    def noting(compute, kernel, *batches, **options):
        kernels.append(kernel.__name__)
        return call(compute, kernel, *batches, **options)

    monkeypatch.setattr(Compute, "call", noting)
    result = sbart_jax.run(exposures, method="nuts", max_samples=200)
    assert column(result, "surrogate_error").max() < 0.01
    assert 0 < kernels.count("_at_points") <= 3 * len(exposures)


def first_flux(own):
    return own.density.likelihood.orders.flux[0, 0]


def test_exact_targets_are_uploaded_one_batch_at_a_time(likelihoods, x64, monkeypatch):
    one, key = np.ones(1), np.zeros(2, np.uint32)
    targets = [
        target.Target(Posterior(each), np.zeros(1, bool), -one, one, one, one, key)
        for each in likelihoods
    ]
    shape, held, call = likelihoods[0].orders.flux.shape, [], Compute.call

    def exposures_on_devices():
        return sum(
            len(a) for a in jax.live_arrays() if a.shape[1:] == shape and a.dtype.kind == "i"
        )

    def noting(compute, kernel, *batches):
        on_device = jax.device_put(batches)
        held.append(exposures_on_devices() - before)
        return call(compute, kernel, *on_device)

    before = exposures_on_devices()
    monkeypatch.setattr(Compute, "call", noting)
    found = target.map_targets(first_flux, targets, Settings(batch_size=2))
    assert found == [each.orders.flux[0, 0] for each in likelihoods]
    assert held == [2, 2, 2]


def test_sampler_statistics_are_missing_where_the_sampler_did_not_run():
    one = np.ones(1)
    own = target.Target(np.ones(3), np.zeros(1, bool), -one, one, one, one, np.zeros(2, np.uint32))
    tasks = [
        target.SamplingTask(Estimate(one, one), draw=lambda count: np.ones((count, 1))),
        target.SamplingTask(Estimate(one, one), own),
    ]

    def sampler(targets, settings):
        statistics = {"diverging": np.zeros((2, 5), bool), "n_steps": np.ones((2, 5), int)}
        return [from_draws(np.ones((2, 5, 1)), statistics=statistics)]

    integrated, sampled = target.complete_tasks(sampler, tasks, Settings())
    assert integrated.draws.shape == sampled.draws.shape
    assert integrated.statistics.keys() == sampled.statistics.keys()
    assert np.isnan(list(integrated.statistics.values())).all()
    (alone,) = target.complete_tasks(sampler, tasks[:1], Settings(target_ess=500))
    assert alone.draws.shape == (1, 500, 1)
