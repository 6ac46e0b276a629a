"""Draw docs/images/lhs3154.png: our orbit of LHS 3154 beside the published velocities.

    python benchmarks/readme_figure.py FOLDER

The folder holds the HPF spectra in data/lhs3154, and the velocities of the same visits by
Stefánsson et al. 2023 (Science 382, 1031) in reference/lhs3154.csv.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS
from pages import ROOT

import sbart_jax
from sbart_jax.model import keplerian, keplerian_model

PERIODS = (3.71, 3.725)  # days: the periodogram's peak
PUBLISHED_PERIOD = 3.71778  # days. Both sets are folded on it, so that neither is favoured.
ORBIT = ("period", "amplitude", "eccentricity", "omega", "periastron")


def lhs3154(folder):
    return sbart_jax.series(folder / "data/lhs3154", parallax=63.4232, progress=True)


def by_visit(series, rv, visits):
    """The weighted mean of `rv`, and its error, over the exposures of each visit."""
    weights = (np.abs(series.bjd - visits[:, None]) < 0.1) / series.rv_err**2
    return weights @ rv / weights.sum(axis=1), weights.sum(axis=1) ** -0.5


def circle(phase):
    return np.column_stack([phase**0, np.cos(2 * np.pi * phase), np.sin(2 * np.pi * phase)])


def draw_visits(top, bottom, name, colour, phase, rv, rv_err):
    """Both sets are judged alike: by their weighted scatter about their own best circular orbit."""
    terms = np.linalg.lstsq(circle(phase) / rv_err[:, None], rv / rv_err)[0]
    residual, fine = rv - circle(phase) @ terms, np.linspace(0, 1, 200)
    scatter = np.sqrt(np.average(residual**2, weights=rv_err**-2))
    style = {"fmt": "o", "color": colour, "markersize": 4, "elinewidth": 0.9}
    top.errorbar(phase, rv, rv_err, **style)
    top.plot(fine, circle(fine) @ terms, "k", linewidth=0.9, label="Best circular orbit")
    top.set_title(f"{name}: {scatter:.1f} m/s rms", size=11)
    bottom.errorbar(phase, residual, rv_err, **style)
    bottom.axhline(0, color="k", linewidth=0.9)
    bottom.set(xlabel="Orbital phase", xlim=(0, 1))
    print(f"{name}: {scatter:.2f} m/s rms about a circular orbit of {np.hypot(*terms[1:]):.2f} m/s")


def draw(series, published):
    sampler = MCMC(
        NUTS(keplerian_model, dense_mass=True, target_accept_prob=0.95),
        num_warmup=1000, num_samples=4000, progress_bar=False,
    )  # fmt: skip
    sampler.run(jax.random.key(0), series, PERIODS)
    draws = jax.device_get(sampler.get_samples())
    period, amplitude = draws["period"], draws["amplitude"]
    print(f"P = {period.mean():.5f} ± {period.std():.5f} d")
    visits, epoch = published["bjd"], series.bjd.mean()
    phase, fine = (visits - epoch) / PUBLISHED_PERIOD % 1, np.linspace(0, 1, 200)
    era = np.unique(series.instrument, return_inverse=True)[1]
    ours = by_visit(series, series.rv - draws["offset"].mean(axis=0)[era], visits)

    figure = Figure((10, 4.4), layout="constrained")
    top, bottom = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(5, 2))
    theirs = published["rv"], published["rv_err"]
    draw_visits(top[0], bottom[0], "Published (HPF-SERVAL)", "0.45", phase, *theirs)
    draw_visits(top[1], bottom[1], "sbart-jax", "C0", phase, *ours)
    curves = keplerian(epoch + fine[:, None] * PUBLISHED_PERIOD, *(draws[name] for name in ORBIT))
    label = f"Keplerian of K = {amplitude.mean():.1f} ± {amplitude.std():.1f} m/s (90% band)"
    top[1].fill_between(fine, *np.percentile(curves, (5, 95), axis=1), alpha=0.25, label=label)
    print(label)
    top[1].legend(frameon=False, fontsize=9)
    top[0].set_ylabel("Velocity, m/s")
    bottom[0].set_ylabel("Residual, m/s")
    figure.suptitle(f"The 3.7-day planet of LHS 3154, from the same {len(visits)} visits of HPF")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    published = np.genfromtxt(folder / "reference/lhs3154.csv", delimiter=",", names=True)
    draw(lhs3154(folder), published).savefig(ROOT / "docs/images/lhs3154.png", dpi=110)
