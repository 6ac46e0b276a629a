"""Do the error bars hold? Simulated series with known velocities, over a grid of conditions.

python benchmarks/validation.py            # every section; rewrites docs/validation.md's tables
python benchmarks/validation.py grid       # or some of: grid planet shallow night paper real
"""

import itertools
import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from pages import SHARED, markdown_table, replace_section

import sbart_jax
from sbart_jax import Simulation
from sbart_jax.cli.process import tune_process

logging.getLogger("sbart_jax").setLevel(logging.ERROR)
ORDERS = {"HARPS": 6, "ESPRESSO": 3}
PIXEL = {"HARPS": 820.0, "ESPRESSO": 500.0}  # m/s
FREEDOM = 297  # in each cell, so that its scatter is good to 4%


def errors(simulation, **settings):
    """The result, and measured less injected velocity about its weighted mean."""
    table = sbart_jax.run(simulation.exposures(), threads=1, **settings).table
    truth = simulation.truth()
    error = np.array(table["rv"]) - np.interp(table["bjd"], truth["bjd"], truth["rv"])
    found = np.isfinite(error)
    table, error = table[found], error[found]
    return table, error - np.average(error, weights=np.array(table["rv_err"]) ** -2)


def scatter(runs):
    """Of error/σ, less one degree of freedom for each series' zero point."""
    chi2 = sum(np.sum((error / table["rv_err"]) ** 2) for table, error in runs)
    return float(np.sqrt(chi2 / sum(len(error) - 1 for _, error in runs)))


def significance(runs, regressor):
    """Of a trend that all the series share, in standard deviations."""
    score = information = 0.0
    for table, error in runs:
        weight = np.array(table["rv_err"]) ** -2
        x = regressor(np.array(table["berv"]))
        x = x - np.average(x, weights=weight)
        score, information = score + weight @ (x * error), information + weight @ x**2
    return float(score / np.sqrt(information))


def grid_cell(cell):
    instrument, vsini, snr, span, epochs = cell
    first_seed = 1000 * (snr + epochs) + int(span) + vsini
    runs = [
        errors(
            Simulation(
                instrument=instrument, orders=ORDERS[instrument], snr=snr, span=span, epochs=epochs,
                vsini=1e3 * vsini, amplitude=5, seed=first_seed + seed, star=f"Star {seed % 2}",
            )
        )
        for seed in range(-(-FREEDOM // (epochs - 1)))
    ]  # fmt: skip
    turn = 2 * np.pi / PIXEL[instrument]
    phase = [
        significance(runs, lambda berv, wave=wave: wave(turn * (berv - berv.mean())))
        for wave in (np.sin, np.cos)
    ]
    excess = np.median([np.median(t["rv_err"] / t["photon_limit"]) for t, _ in runs])
    lost = len(runs) * epochs - sum(len(error) for _, error in runs)
    figures = scatter(runs), significance(runs, lambda berv: berv), *phase, excess, lost
    print(cell, np.round(figures, 3), file=sys.stderr, flush=True)
    return figures


def grid(pool):
    conditions = list(itertools.product(ORDERS, (2, 15), (10, 50, 200), (0.2, 365.0)))
    cells = [(*condition, epochs) for condition in conditions for epochs in (5, 20, 100)]
    found = np.array(list(pool.map(grid_cell, cells)))
    rows = [
        [instrument, vsini, snr, "night" if span < 1 else "year"]
        + [f"{value:.2f}" for value in (*three[:, 0], *three[:, 4])]
        for (instrument, vsini, snr, span), three in zip(
            conditions, found.reshape(len(conditions), 3, -1), strict=True
        )
    ]
    heads = ["Instrument", "v sin i, km/s", "S/N", "Span", "error/σ, 5 epochs", "20", "100"]
    table = markdown_table([*heads, "σ/limit, 5 epochs", "20", "100"], rows)
    berv, phase = found[:, 1], found[:, 2:4]
    return (
        f"{table}\n\nThe scatter of error/σ runs from {found[:, 0].min():.2f} to "
        f"{found[:, 0].max():.2f}. The cells' trends with BERV have an rms of "
        f"{np.sqrt(np.mean(berv**2)):.2f}σ (largest {np.abs(berv).max():.1f}σ), and those with "
        f"sub-pixel phase {np.sqrt(np.mean(phase**2)):.2f}σ (largest {np.abs(phase).max():.1f}σ); "
        f"pure noise gives 1. {found[:, 5].sum():.0f} exposures got no velocity."
    )


def planet_case(case):
    snr, amplitude, seeds, has_ccf = case
    score = information = 0.0
    for seed in range(seeds):
        simulation = Simulation(orders=24, snr=snr, epochs=40, amplitude=amplitude, seed=seed)
        exposures = simulation.exposures()
        if not has_ccf:
            exposures = [sbart_jax.Exposure(**vars(e) | {"ccf_rv": np.nan}) for e in exposures]
        table = sbart_jax.run(exposures, threads=1).table
        weight = np.array(table["rv_err"]) ** -2
        orbit = np.array(simulation.truth()["rv"])
        orbit -= np.average(orbit, weights=weight)
        score += weight @ (orbit * np.array(table["rv"]))
        information += weight @ orbit**2
    ratio = f"{score / information:.4f} ± {information**-0.5:.4f}"
    return [snr, amplitude, "yes" if has_ccf else "no", ratio]


def planet(pool):
    cases = [(200, 5, 10, True), (50, 20, 10, True), (10, 200, 10, True), (10, 200, 10, False)]
    heads = ["S/N", "Amplitude, m/s", "CCF given", "Recovered / injected"]
    return markdown_table(heads, pool.map(planet_case, cases))


TEMPLATES = {
    "mean": {"template": "mean"},
    "smooth, exposure left in": {"leave_one_out": False},
    "smooth": {},
}


def hourly_trend(bjd, values):
    return np.polyfit(24 * (bjd - bjd[0]), values, 1)[0]


def night_case(case):
    label, effects = case
    row = [label]
    for settings in TEMPLATES.values():
        runs = [
            errors(Simulation(snr=80, epochs=24, span=0.2, seed=seed, **effects), **settings)
            for seed in range(2)
        ]
        row.append(f"{np.mean([hourly_trend(np.array(t['bjd']), e) for t, e in runs]):+.2f}")
    return row


def night(pool):
    cases = [
        ("None", {}),
        ("Detector pattern, 0.3%", {"pattern": 0.003}),
        ("Micro-tellurics, 0.3%", {"micro_tellurics": 0.003}),
    ]
    return markdown_table(["Added to the spectra", *TEMPLATES], pool.map(night_case, cases))


def shallow_case(vsini):
    row = [vsini]
    for tellurics, threshold in ((False, 0.01), (True, 0.01), (True, 0.002)):
        series = Simulation(epochs=30, vsini=1e3 * vsini, tellurics=tellurics, noise=False)
        table, error = errors(series, telluric_threshold=threshold)
        row.append(f"{error.std():.3f} ({np.median(table['rv_err']):.2f})")
    return row


def shallow(pool):
    heads = ["v sin i, km/s", "No tellurics", "Tellurics", "With `--telluric-threshold 0.002`"]
    return markdown_table(heads, pool.map(shallow_case, (2, 15)))


def paper_case(case):
    label, options, seeds = case
    series = [Simulation(seed=seed, **options) for seed in range(seeds)]
    return [label] + [
        f"{scatter([errors(each, **settings) for each in series]):.2f}"
        for settings in TEMPLATES.values()
    ]


def paper(pool):
    cases = [
        ("ESPRESSO, 12 epochs in a year, S/N 50", {"instrument": "ESPRESSO", "snr": 50}, 6),
        ("HARPS, 24 epochs in a night, S/N 14", {"epochs": 24, "span": 0.2, "snr": 14}, 4),
        ("HARPS, 5 epochs in a year, S/N 10", {"epochs": 5, "snr": 10}, 20),
    ]
    return markdown_table(["Scatter of error/σ", *TEMPLATES], pool.map(paper_case, cases))


def real_case(settings):
    peers = np.genfromtxt(SHARED / "reference/gj699.csv", delimiter=",", names=True)
    barnard = sbart_jax.run(SHARED / "data/gj699", parallax=546.976, **settings).table
    transit = sbart_jax.run(SHARED / "data/hd189733", **settings).table
    consensus = (peers["sbart_laplace"] + peers["serval"] + peers["terra"]) / 3
    figures = [
        np.std(barnard["rv"] - consensus, ddof=1),
        np.median(barnard["rv_err"]),
        np.corrcoef(barnard["dlw"], peers["serval_dlw"])[0, 1],
        np.corrcoef(barnard["crx"], peers["serval_crx"])[0, 1],
        hourly_trend(np.array(transit["bjd"]), transit["rv"] - transit["ccf_rv"]),
    ]
    return [f"{figure:.2f}" for figure in figures]


def real(pool):
    labels = [
        "Barnard's star: scatter about the peers' mean, m/s",
        "Barnard's star: median error, m/s",
        "Barnard's star: correlation of `dlw` with SERVAL's",
        "Barnard's star: correlation of `crx` with SERVAL's",
        "HD 189733: trend against the CCF, m/s/h",
    ]
    columns = pool.map(real_case, TEMPLATES.values())
    return markdown_table(["", *TEMPLATES], zip(labels, *columns, strict=True))


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (real, paper, night, shallow, planet, grid)
    }
    tune_process()
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=spawn, initializer=tune_process) as workers:
        for name in sys.argv[1:] or sections:
            replace_section("validation.md", name, sections[name](workers))
