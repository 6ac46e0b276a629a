"""Checks of `fit`, which update docs/validation.md.

python benchmarks/planets.py stars    three HARPS stars with published planets (2 minutes)
python benchmarks/planets.py noise    how often white noise passes a threshold (1 minute)
"""

import argparse
import time

import jax
import numpy as np
from pages import SHARED, markdown_table, replace_section

import sbart_jax
from sbart_jax.planets.paper_table import with_error
from sbart_jax.planets.search import search
from sbart_jax.planets.settings import FitSettings
from sbart_jax.planets.visits import read_visits

STARS = {"HD 69830": "HD069830", "HD 40307": "HD040307", "HD 31527": "HD031527"}
THRESHOLDS = 0.1, 0.01, 0.001
TRIALS = 600


def stars():
    rows = []
    for star, stem in STARS.items():
        start = time.process_time()
        found = sbart_jax.fit(SHARED / f"data/nzp/terra/{stem}_HARPS_TERRA.dat")
        print(f"{star}: {time.process_time() - start:.0f} CPU seconds")
        for planet in found.planets:
            elements = [with_error(planet, name) for name in ("period", "amplitude")]
            rows.append([star, *elements, f"{planet['fap']:.0e}", planet["flags"]])
    heads = ["Star", "P, d", "K, m/s", "False-alarm probability", "Flags"]
    replace_section("validation.md", "planets", markdown_table(heads, rows))


def lowest_fap(random, visits):
    """Return the false-alarm probability that decides on a first signal, for one noise series."""
    bjd = 2459000.7 + np.sort(random.choice(600, visits, replace=False))
    bjd += random.uniform(-0.15, 0.15, visits)
    rv_err, era = random.uniform(0.5, 2, visits), np.arange(visits) * 2 // visits
    rv = random.normal(30 * era, np.hypot(rv_err, 1 + era))
    table = {"bjd": bjd, "rv": rv, "rv_err": rv_err, "instrument": era.astype(str)}
    settings = FitSettings(max_planets=0)
    found = search(read_visits([table], settings)[1], settings).residual_periodogram
    return found.fap(found.power.max())


def noise():
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    rows = [["Expected", *(f"{TRIALS * fap:g}" for fap in THRESHOLDS)]]
    for visits in (20, 100):
        faps = np.array([lowest_fap(random, visits) for _ in range(TRIALS)])
        rows.append([f"{visits} visits", *(np.sum(faps < fap) for fap in THRESHOLDS)])
    heads = [f"Detections in {TRIALS} series", *(f"`--fap {fap:g}`" for fap in THRESHOLDS)]
    replace_section("validation.md", "false-alarms", markdown_table(heads, rows))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (stars, noise)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
