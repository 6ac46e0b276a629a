"""Studies of `series` and the Keplerian model. `guides` and `ranks` update docs/validation.md.

python benchmarks/orbits.py guides      LHS 3154 by NUTS, Laplace and three guides
python benchmarks/orbits.py ranks       simulation-based calibration, bright and faint
python benchmarks/orbits.py gradient    the time of one gradient; run it on an idle machine
"""

import argparse
import timeit
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure
from numpyro.infer.util import constrain_fn, potential_energy
from pages import ROOT, SHARED, markdown_table, replace_section
from readme_figure import PERIODS, lhs3154
from scipy import stats

import sbart_jax
from sbart_jax.analysis import compare_guides
from sbart_jax.inference.chains import NutsOptions, run_chain
from sbart_jax.model import keplerian, keplerian_model

SITES = ("period", "amplitude", "eccentricity", "offset", "jitter")
SIMULATED_PERIODS = (16.0, 18.0)
OBSERVED, FITTED = 24, 20  # exposures an orbit; the spare ones stand in for any that fail
WARMUP, RANKS, THINNING, BINS = 400, 100, 8, 10
ASTRAY = 20e3  # m/s; at the lowest S/N the first search can settle on noise
TEMPLATE = sbart_jax.Simulation(epochs=6, orders=1, line_density=0.02, snr=1000, star="Few lines")


def guides(_):
    shown = {"period": ".5f", "amplitude": ".2f", "eccentricity": ".3f", "jitter": ".2f"}
    found = compare_guides(partial(keplerian_model, lhs3154(SHARED), PERIODS), sites=list(shown))
    found.table.pprint_all()
    rows = []
    for row in found.table:
        draws = found.draws[row["method"]]
        moments = [f"{draws[s].mean():{f}} ± {draws[s].std():{f}}" for s, f in shown.items()]
        skew = stats.skew(draws["jitter"].ravel())
        judged = [
            "" if np.isnan(row[name]) else f"{row[name]:.2f}" for name in ("pareto_k", "elbo")
        ]
        cost = f"{row['gradients']:,}"
        rows.append([row["method"], *moments, f"{skew:.1f}", *judged, cost, row["flags"]])
    heads = ["Method", "P, d", "K, m/s", "e", "Jitter, m/s", "Its skew", "Pareto k", "ELBO"]
    heads += ["Gradients", "Flags"]
    replace_section("validation.md", "guides", markdown_table(heads, rows))


def observe(snr, scale, orbits):
    """Orbits drawn from the prior, the zero point, all exposures, and each orbit's rows."""
    random = np.random.default_rng(snr)
    truth = {
        "period": stats.loguniform(*SIMULATED_PERIODS).rvs(orbits, random),
        "amplitude": random.rayleigh(scale, orbits),
        "eccentricity": random.beta(1, 3, orbits),
        "offset": random.normal(0, scale, orbits),
        "jitter": np.abs(random.normal(0, scale / 2, orbits)),
    }
    omega, phase = random.uniform(size=(2, orbits))
    # One long series holds them all, taking turns, so that one template serves.
    simulation = replace(
        TEMPLATE, snr=snr, epochs=OBSERVED * orbits, start=2459400, span=60, seed=1
    )
    bjd = np.array(simulation.truth()["bjd"]).reshape(OBSERVED, orbits)
    shape = [truth[name] for name in SITES[:3]]
    rv = keplerian(bjd, *shape, 2 * np.pi * omega, 2459400 + phase * truth["period"])
    rv = np.ravel(rv + truth["offset"] + truth["jitter"] * random.normal(size=bjd.shape))
    spectra = TEMPLATE.exposures() + replace(simulation, velocities=tuple(rv.tolist())).exposures()
    whole = sbart_jax.series(spectra, template_select="snr>500")
    zero, whole = whole.rv[: TEMPLATE.epochs].mean(), whole[TEMPLATE.epochs :]
    whole = whole[np.abs(whole.rv - zero) < ASTRAY]
    truth["offset"] += zero
    index = np.searchsorted(bjd.ravel(), whole.bjd - 1e-8)
    rows = [np.flatnonzero(index % orbits == k) for k in range(orbits)]
    rows = [np.sort(random.permutation(own)[:FITTED]) for own in rows]
    print(f"S/N {snr}: {len(whole)} of {rv.size} exposures have a velocity", flush=True)
    return truth, zero, whole, rows


def sample(whole, rows, scale, zero):
    """For each site its (orbits, draws) thinned draws, and how many chains diverged."""
    blank = {"period": 0.0, "level": np.zeros(1), "jitter": np.zeros(1)}
    start, unravel = ravel_pytree(
        blank | {"phase_vector": np.zeros(2), "shape_vector": np.zeros(2)}
    )

    @partial(jax.jit, static_argnums=0)
    def chain(structure, leaves, key):
        series = jax.tree.unflatten(structure, leaves)
        model = partial(keplerian_model, series, SIMULATED_PERIODS, scale=scale, centre=zero)
        start_key, key = jax.random.split(key)
        record = run_chain(
            lambda z: -potential_energy(model, (), {}, unravel(z)),
            jax.random.normal(start_key, start.shape),
            key,
            NutsOptions(WARMUP, target_accept=0.95),
            draws=(RANKS - 1) * THINNING,
        )
        z, diverged = record["z"], record["diverging"].sum()
        sites = jax.vmap(lambda z: constrain_fn(model, (), {}, unravel(z), True))(z[::THINNING])
        return [sites[name].ravel() for name in SITES], diverged > 0

    # Flags are part of a pytree's structure, and the model ignores them: one program serves all.
    found = [
        chain(jax.tree.structure(whole[: len(own)]), jax.tree.leaves(whole[own]), jax.random.key(k))
        for k, own in enumerate(rows)
    ]
    draws, diverged = map(np.array, zip(*found, strict=True))
    return dict(zip(SITES, draws.swapaxes(0, 1), strict=True)), diverged.sum()


def rms_ratio(errors, others):
    """With its error from a bootstrap over the pairs."""
    picks = np.random.default_rng(0).integers(len(errors), size=(2000, len(errors)))
    ratios = np.sqrt((errors[picks] ** 2).mean(axis=1) / (others[picks] ** 2).mean(axis=1))
    return f"{np.linalg.norm(errors) / np.linalg.norm(others):.2f} ± {ratios.std():.2f}"


def ranks(arguments):
    orbits, fits, notes = arguments.orbits, {}, []
    for snr, scale, with_table in ((60, 100.0, False), (5, 1000.0, True)):
        truth, zero, whole, rows = observe(snr, scale, orbits)
        fits[f"S/N {snr}, series"] = truth, *sample(whole, rows, scale, zero)
        if with_table:
            fits[f"S/N {snr}, table"] = truth, *sample(whole.as_gaussian(), rows, scale, zero)
        notes.append(
            f"At S/N {snr} the median error is {np.median(whole.rv_err):.0f} m/s, `scale` is "
            f"{scale:.0f} m/s, and {len(whole)} of {OBSERVED * orbits} exposures get a velocity "
            f"within {ASTRAY / 1e3:.0f} km/s of the star's."
        )
    figure = Figure((10, 4.5), layout="constrained")
    grid, lines = figure.subplots(len(fits), len(SITES), sharex=True, sharey=True), []
    for panels, (name, (truth, draws, diverged)) in zip(grid, fits.items(), strict=True):
        cells = []
        for axes, site in zip(panels, SITES, strict=True):
            rank = (draws[site] < truth[site][:, None]).sum(axis=1)
            counts, edges = np.histogram(rank, BINS, (0, RANKS))
            covered = np.mean((rank >= 0.05 * RANKS) & (rank < 0.95 * RANKS))
            cells.append(f"{covered:.0%}, p = {stats.chisquare(counts).pvalue:.2f}")
            axes.axhspan(*stats.binom.interval(0.99, orbits, 1 / BINS), color="0.9")
            axes.stairs(counts, edges, linewidth=1.5)
            axes.set(xlabel=f"Rank of the {site}", ylabel=name)
            axes.label_outer()
        lines.append([name, *cells, diverged])
    figure.suptitle("Orbits in each tenth of the ranks; grey holds 99% of uniform counts", size=10)
    figure.savefig(ROOT / "docs/images/ranks.png", dpi=80)
    (truth, ours, _), (_, table, _) = list(fits.values())[-2:]
    ratios = [rms_ratio(*(d[s].mean(axis=1) - truth[s] for d in (ours, table))) for s in SITES]
    lines.append(["Rms error, series over table", *ratios, ""])
    text = (
        f"Each row has {orbits} orbits, each with {FITTED} exposures of one order of a star with "
        f"few lines. {' '.join(notes)} A cell has how often the 90% interval holds the truth "
        f"(± {np.sqrt(0.09 / orbits):.0%} by chance), and the χ² test of uniform ranks.\n\n"
        + markdown_table(["Fit", *map(str.capitalize, SITES), "Chains with a divergence"], lines)
    )
    replace_section("validation.md", "ranks", text)


def gradient(_):
    series = sbart_jax.series(replace(TEMPLATE, epochs=100, snr=100).exposures())
    for name, jitter in (("without", None), ("with", 1.0)):
        call = partial(jax.jit(jax.grad(series.log_likelihood)), series.rv, jitter)
        best = min(timeit.repeat(lambda call=call: call().block_until_ready(), number=200))
        print(f"{len(series)} exposures, {name} jitter: {best / 200 * 1e6:.0f} µs a gradient")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (guides, ranks, gradient)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--orbits", type=int, default=100, help="for each row of the ranks")
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[chosen.study](chosen)
