"""A saved template carries its reduction: each part is inherited, or its change is named."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same, column, errors, simulation, told

import sbart_jax

MOVING = {"pm_ra": -802.8, "pm_dec": 10_362.5}


@pytest.mark.parametrize(
    "settings",
    [
        {"parallax": 546.976, **MOVING},
        {"mask_ranges": "4200:4230", "mask_activity_lines": False},
        {"tellurics": "builtin", "telluric_threshold": 0.002},
        {"tellurics": "none"},
        {"outlier_sigma": 3.0, "max_masked_fraction": 0.1},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_settings_need_no_repeating(exposures, tmp_path, settings):
    first = sbart_jax.run(exposures, out=tmp_path, **settings)
    for repeated in ({}, settings):
        again = sbart_jax.run(exposures[3:5], template=tmp_path, **repeated)
        np.testing.assert_allclose(column(again), column(first)[3:5], rtol=0, atol=0.01)
        assert not told(again, "zero point")


@pytest.fixture(scope="module")
def saved(exposures, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    series = [replace(e, pipeline="3.3.1", variant="S2D_A", drift=2.0) for e in exposures]
    sbart_jax.run(series, out=folder, parallax=100.0, **MOVING)
    return series, folder


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parallax": 50.0}, "--parallax"),
        ({"mask_ranges": "4200:4230"}, "--mask-ranges"),
        ({"tellurics": "builtin"}, "--tellurics"),
        ({"outlier_sigma": 4.0}, "--outlier-sigma"),
    ],
)
def test_a_changed_setting_is_named(saved, settings, words):
    series, folder = saved
    assert told(sbart_jax.run(series[:1], template=folder, **settings), words)


def test_another_pipeline_is_named_and_another_product_refused(saved):
    series, folder = saved
    older = sbart_jax.run(replace(series[0], pipeline="2.2.1"), template=folder)
    assert told(older, "pipeline version 2.2.1")
    with pytest.raises(sbart_jax.InputError, match="S2D_BLAZE_A"):
        sbart_jax.run(replace(series[0], variant="S2D_BLAZE_A"), template=folder)


def test_an_exposure_without_drift_is_treated_as_among_the_templates_own(saved):
    series, folder = saved
    lacking = replace(series[0], drift=np.nan, drift_err=np.nan)
    alone, among = sbart_jax.run(lacking, template=folder), sbart_jax.run([lacking, *series[1:]])
    assert alone.table["flags"][0] == among.table["flags"][0] == "no_drift"
    assert column(alone, "drift_err")[0] == pytest.approx(column(among, "drift_err")[0], rel=0.05)


def test_the_set_of_orders_is_kept(exposures, tmp_path):
    error = exposures[3].error * (np.arange(6) > 1)[:, None].astype("f4")
    series = [*exposures[:3], replace(exposures[3], error=error), *exposures[4:]]
    first = sbart_jax.run(series, order_selection="common", out=tmp_path)
    again = sbart_jax.run(series[:2], template=tmp_path)
    assert list(again.table["n_orders"]) == [4, 4]
    np.testing.assert_allclose(column(again), column(first)[:2], rtol=0, atol=0.01)


def test_folds_stay_close_to_leaving_each_out_and_are_found_again(tmp_path):
    simulated = simulation(epochs=30, snr=20)
    series = simulated.exposures()
    folded, exact = sbart_jax.run(series, out=tmp_path), sbart_jax.run(series, folds=1000)
    members = folded.templates["HARPS"].members
    assert [member.fold for member in members] == [k % 10 for k in range(len(members))]
    sigma = column(exact, "rv_err")
    assert 0 < np.std((errors(folded, simulated) - errors(exact, simulated)) / sigma) < 0.15
    np.testing.assert_allclose(column(folded, "rv_err"), sigma, rtol=0.01)
    assert_same(sbart_jax.run(series, template=tmp_path), folded, within=0.01 * sigma.min())
