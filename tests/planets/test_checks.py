"""Each warning is raised by its cause. Draws about the MAP fit stand in for the sampler's."""

import numpy as np
import pytest

from sbart_jax.planets.checks import SignalChecks, alias_table, fit_findings
from sbart_jax.planets.posterior import OrbitDraws
from sbart_jax.planets.search import search
from sbart_jax.planets.settings import FitSettings
from sbart_jax.planets.visits import read_visits

pytestmark = pytest.mark.usefixtures("x64")


def warnings_of(table, chain_offset=0.0, **options):
    settings = FitSettings(**options)
    outcome = search(read_visits([table], settings)[1], settings)
    noise = np.random.default_rng(0).normal(size=(4, 200, 1))
    noise[0] += chain_offset
    best = outcome.solution.elements | {"jitter": np.ones(2)}
    posterior = {name: values * (1 + 1e-6 * noise) for name, values in best.items()}
    draws = OrbitDraws(posterior, np.zeros(0), {"diverging": np.zeros(800)})
    findings = fit_findings(outcome, draws)
    for k in range(len(outcome.solution)):
        findings += SignalChecks(outcome, draws, alias_table(outcome), {}, k).warnings()
    return {each.kind: each for each in findings if each.severity == "warning"}


@pytest.mark.parametrize(
    ("orbits", "options", "expected"),
    [
        ([(17.1, 8, 0.3)], {}, set()),
        ([(17.1, 8)], {"chain_offset": 2}, {"not_converged"}),
        ([(183, 8)], {}, {"near_year"}),
        ([(1000, 300)], {}, {"beyond_span"}),
        ([(17.1, 15, 0.2)], {"circular": True}, {"harmonic"}),
        ([(17.1, 8)], {"period": (17.14, 17.2), "max_planets": 1}, {"period_at_limit"}),
        ([], {"period": 5.55}, {"not_significant"}),
        ([(3.3, 30)], {"max_planets": 0}, {"remaining_peak", "excess_scatter"}),
        ([(90, 3)], {"max_planets": 0}, {"remaining_peak", "correlated_noise"}),
    ],
)
def test_a_warning_follows_its_cause(observe, orbits, options, expected):
    assert set(warnings_of(observe(*orbits), **options)) == expected


def test_an_alias_is_reported_if_all_visits_are_at_one_time_of_day(observe, orbit):
    table = observe()
    table["bjd"] = np.round(table["bjd"])
    table["rv"] += orbit(table["bjd"], 3.3, 8)
    assert "1.43" in warnings_of(table)["alias"].summary


def test_the_loss_from_averaging_is_stated(observe, orbit):
    table = {name: np.repeat(values, 2) for name, values in observe().items()}
    table["bjd"] += np.tile([-0.04, 0.04], 60)
    table["rv"] += orbit(table["bjd"], 0.6, 30)
    loss = 1 - np.cos(2 * np.pi * 0.04 / 0.6)
    assert int(warnings_of(table)["smeared"].summary[-3]) == pytest.approx(100 * loss, abs=1)
