import html
import re

import numpy as np
import pytest
from helpers import column, simulation
from matplotlib.figure import Figure

import sbart_jax
from sbart_jax import plots


def page_of(result, tmp_path):
    result.write_report(tmp_path / "report.html")
    return (tmp_path / "report.html").read_text()


def test_the_page_is_self_contained_and_holds_every_warning(exposures, tmp_path):
    result = sbart_jax.run(exposures, method="nuts", max_samples=200)
    page = page_of(result, tmp_path)
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 6
    assert "http:" not in page
    assert len(result.notices) > 1
    assert all(html.escape(notice) in page for notice in result.notices)


def test_a_result_without_velocities_still_has_a_page(exposures, tmp_path):
    page = page_of(sbart_jax.run(exposures[:2]), tmp_path)
    assert "template_too_small" in page
    assert "Not shown: a periodogram needs five velocities" in page


def test_the_plots_show_the_planet():
    result = sbart_jax.run(simulation(epochs=30, period=23.0).exposures())
    period, power = plots.periodogram(result, figure=Figure()).axes[0].lines[0].get_data()
    assert period[power.argmax()] == pytest.approx(23, rel=0.01)
    shown = plots.velocities(result, figure=Figure()).axes[0].containers[1][0].get_ydata()
    assert np.ptp(shown - column(result)) < 1e-9
