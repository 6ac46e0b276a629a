from dataclasses import replace

import numpy as np
import pytest
from helpers import column, simulation
from matplotlib.figure import Figure

import sbart_jax
from sbart_jax import plots
from sbart_jax.support.findings import Subject
from sbart_jax.support.flags import flag
from sbart_jax.tables.findings import finding_columns


def test_the_plots_show_the_planet():
    result = sbart_jax.run(simulation(epochs=30, period=23.0).exposures())
    period, power = plots.periodogram(result, figure=Figure()).axes[0].lines[0].get_data()
    assert period[power.argmax()] == pytest.approx(23, rel=0.01)
    shown = plots.velocities(result, figure=Figure()).axes[0].containers[1][0].get_ydata()
    assert np.ptp(shown - column(result)) < 1e-9


@pytest.mark.parametrize(
    "plot", [plots.velocities, plots.correlations, plots.line_shapes, plots.order_map]
)
def test_an_exposure_with_a_warning_is_marked_and_one_with_a_note_is_not(clean, plot):
    rvs = clean.tables["rvs"]

    def marks(kind):
        finding = flag(kind, rvs["instrument"][2], [Subject(rvs["file"][2], rvs["bjd"][2])])
        result = replace(clean, tables=clean.tables | {"findings": finding_columns([finding])})
        figure = plot(result, figure=Figure())
        labels = [text.get_text() for legend in figure.legends for text in legend.get_texts()]
        red = [line for line in figure.axes[0].lines if line.get_color() in ("r", "red")]
        return "Has a warning" in labels, [x for line in red for x in line.get_xdata()]

    assert marks("no_drift") == (False, [])
    x = {plots.correlations: rvs["berv"][2] / 1e3, plots.order_map: 2}
    days = rvs["bjd"][2] - np.floor(rvs["bjd"][0])
    assert marks("poor_fit") == (True, [pytest.approx(x.get(plot, days))])


def test_there_is_no_panel_for_a_quantity_that_does_not_vary(clean):
    def labels(**columns):
        result = replace(clean, tables=clean.tables | {"rvs": clean.tables["rvs"] | columns})
        return {axes.get_xlabel() for axes in plots.correlations(result, figure=Figure()).axes}

    constant = labels(berv=np.linspace(0, 1e-3, 6), airmass=np.full(6, 1.2))
    assert labels() - constant == {"BERV, km/s", "Airmass"}


def test_there_is_no_panel_for_a_ccf_that_is_missing(clean):
    rvs = clean.tables["rvs"]
    without = replace(clean, tables=clean.tables | {"rvs": rvs | {"ccf_rv": np.nan * rvs["rv"]}})
    assert len(plots.velocities(clean, figure=Figure()).axes) == 2
    (axes,) = plots.velocities(without, figure=Figure()).axes
    assert axes.get_xlabel().startswith("BJD")
