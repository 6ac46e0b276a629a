"""Plots of posterior draws, and of comparisons between inference methods."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inference.draws_for_arviz import by_element
from ..support.errors import InputError
from ..tables.record import ResultRecord
from .style import GREY, canvas, literal

_MAX_MARGINALS = 6


def posterior_diagnostics(result: ResultRecord, *, figure: Figure | None = None) -> Figure:
    """Plot the draws of NUTS or VI against a Gaussian, and each exposure's diagnostics."""
    if result.samples is None:
        raise InputError("This result has no draws. Run again with --method nuts or --method vi.")
    rvs = result.tables["rvs"]
    limits = {
        "r_hat": ("R-hat", 1.01),
        "ess": ("Bulk ESS", result.record["settings"]["target_ess"]),
        "divergences": ("Divergences", 0),
        "pareto_k": ("Pareto k", 0.7),
    }
    names = [name for name in limits if name in rvs]
    figure = canvas(figure, 3)
    shape, *panels = figure.subplots(1, 1 + len(names))
    draws = result.samples["posterior"]["rv"].values
    edges = np.linspace(-4.5, 4.5, 46)
    for own in draws.reshape(-1, draws.shape[-1]).T[:50]:
        shape.hist(
            (own - own.mean()) / own.std(),
            edges,
            density=True,
            histtype="step",
            color="C0",
            alpha=0.4,
        )
    shape.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k--", linewidth=1)
    shape.set(xlabel="(draw − mean) / σ", ylabel="Density; dashed: Gaussian")
    for axes, name in zip(panels, names, strict=True):
        axes.plot(rvs[name], "o", markersize=3)
        axes.axhline(limits[name][1], color="C3", linestyle="--", linewidth=0.8)
        axes.set(xlabel="Exposure", ylabel=limits[name][0])
    return figure


def posterior_comparison(
    comparison: Any, *, exposure: int = 0, cost: bool = True, figure: Figure | None = None
) -> Figure:
    """Plot one exposure's posterior by each method, and the methods' errors for every exposure.

    Without `cost` the timings are left out, so that the figure is the same in every run.
    With terms, it shows that exposure's marginals, and each method's draws over the reference's.
    For the joint model, or any result of `compare_guides`, it shows up to six marginals likewise.
    """
    if hasattr(comparison, "marginals"):
        return _compare_draws({k: own[exposure] for k, own in comparison.draws.items()}, figure)
    if hasattr(comparison, "moments"):
        return _compare_draws(_first_elements(comparison), figure)
    figure = canvas(figure, 6 if cost else 4.5)
    rows: Any = [["density", "density", "mean", "width"], ["density", "density", "skew", "kl"]]
    if cost:
        rows.append(["cost"] * 4)
    panels = figure.subplot_mosaic(rows, height_ratios=(2, 2, 1.2)[: len(rows)])
    table = comparison.table
    exact = table[table["method"] == "quadrature"]
    x = comparison.grid[exposure] - exact["mean"][exposure]
    shade = panels["density"].fill_between(
        x, comparison.density["quadrature"][exposure], color="0.85"
    )
    panels["skew"].plot(exact["skew"], "_", color="k", markersize=12)
    for k, method in enumerate(list(comparison.density)[1:]):
        own = table[table["method"] == method]
        style: dict[str, Any] = {"color": f"C{k}", "markersize": 4}
        smooth = np.ones(1 if method == "laplace" else 3)
        density = np.convolve(comparison.density[method][exposure], smooth / len(smooth), "same")
        panels["density"].plot(x, density, linewidth=1.1, **style)
        panels["mean"].plot((own["mean"] - exact["mean"]) / exact["width"], "o", **style)
        panels["width"].plot(100 * (own["width"] / exact["width"] - 1), "o", **style)
        panels["skew"].plot(own["skew"], "o", **style)
        panels["kl"].plot(own["kl"], "o", **style)
        if cost:
            panels["cost"].barh(literal(method), own["seconds"][0], color=f"C{k}")
    panels["density"].set(xlabel="RV − posterior mean, m/s", ylabel="Density")
    names = [literal(method) for method in comparison.density]
    panels["density"].legend([shade, *panels["density"].lines], names, frameon=False)
    labels = {
        "mean": "Error in the mean, σ",
        "width": "Error in the width, %",
        "skew": "Skew",
        "kl": "KL, nats",
    }
    for name, label in labels.items():
        panels[name].set(xlabel="Exposure", ylabel=label)
        panels[name].axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panels[name].xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    if cost:
        panels["cost"].set(xlabel="Seconds an exposure, with compilation", xscale="log")
    return figure


def _first_elements(comparison: Any) -> dict[str, dict[str, np.ndarray]]:
    """Return each method's draws of the first few compared elements, such as "rv[0]"."""
    shown = list(dict.fromkeys(comparison.moments["parameter"].tolist()))[:_MAX_MARGINALS]
    draws = {}
    for method, sites in comparison.draws.items():
        elements = by_element(sites)
        draws[method] = {name: elements[name] for name in shown if name in elements}
    return draws


def _compare_draws(by_method: dict[str, dict[str, np.ndarray]], figure: Figure | None) -> Figure:
    """Plot each method's marginals and draws over those of the first, which is the reference."""
    (first, exact), *others = by_method.items()
    if not exact:
        raise InputError(
            f"The reference method, {first}, failed for this exposure. The table's flags say why."
        )
    has_pairs = bool(others) and len(exact) > 1
    figure = canvas(figure, 5.5 if has_pairs else 2.75)
    rows = figure.subfigures(2 if has_pairs else 1, squeeze=False)[:, 0]
    limits = {name: np.quantile(values, [0.001, 0.999]) for name, values in exact.items()}
    zero, labels = dict.fromkeys(exact, 0.0), {name: literal(name) for name in exact}
    for name in exact:
        if name.partition("[")[0] == "rv":
            zero[name] = exact[name].mean()
            labels[name] = f"RV{name[2:]} − mean, m/s"
    for axes, name in zip(rows[0].subplots(1, len(exact), squeeze=False)[0], exact, strict=True):
        edges = np.linspace(limits[name][0], limits[name][1], 50) - zero[name]
        drawn = [(first, exact, {"color": "0.85", "fill": True})]
        drawn += [(method, own, {"color": f"C{k}"}) for k, (method, own) in enumerate(others)]
        for method, own, style in drawn:
            if name in own:
                shares = np.histogram(own[name] - zero[name], edges)[0] / len(own[name])
                axes.stairs(shares, edges, label=literal(method), **style)
        axes.set(xlabel=labels[name], yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(4))
    rows[0].axes[0].legend(frameon=False)
    if has_pairs:
        x, y = [*exact][:-3:-1]  # The last two parameters, the very last across.
        panels = rows[1].subplots(1, len(others), sharex=True, sharey=True, squeeze=False)[0]
        for k, (axes, (method, own)) in enumerate(zip(panels, others, strict=True)):
            for draws, colour, most in ((exact, "0.8", 4000), (own, f"C{k}", 1000)):
                if x in draws:
                    some = slice(None, None, -(-len(draws[x]) // most))
                    across, up = draws[x][some] - zero[x], draws[y][some] - zero[y]
                    axes.plot(across, up, ".", color=colour, ms=1.5)
            axes.set(title=literal(method), xlabel=labels[x], xlim=limits[x] - zero[x])
        panels[0].set(ylabel=labels[y], ylim=limits[y] - zero[y])
    return figure
