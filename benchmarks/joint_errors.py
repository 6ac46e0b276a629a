"""The section of the validation page that compares the joint model with the default errors."""

import math

import numpy as np
from pages import Section, markdown_table
from scipy.stats import kstest, norm

import sbart_jax
from sbart_jax import Simulation

ORDERS = 2
PRIOR_WIDTH = 100.0  # m/s
DEGREES_OF_FREEDOM = 160  # of each case, at an effort of 1
CASES = [(3, 10), (4, 10), (5, 10), (20, 10), (3, 100), (5, 100), (20, 100)]  # exposures, S/N


def whitened(errors, covariance):
    """Return independent standard scores of the differences between exposures."""
    contrasts = np.diff(np.eye(len(errors)), axis=0)
    root = np.linalg.cholesky(contrasts @ covariance @ contrasts.T)
    return np.linalg.solve(root, contrasts @ errors)


def one_series(exposures, snr, seed):
    """Draw RVs from the prior, simulate their spectra, and measure them in both ways."""
    from numpyro.distributions import Normal

    truth = np.random.default_rng(seed).normal(0, PRIOR_WIDTH, exposures)
    simulation = Simulation(
        epochs=exposures,
        snr=snr,
        orders=ORDERS,
        velocities=tuple(truth),
        span=365.0 if seed % 4 < 2 else 0.2,
        star=f"Star {seed % 2}",
        seed=seed,
    )
    model = sbart_jax.joint_model(simulation.exposures(), threads=1)
    truth = np.interp(model.bjd, simulation.truth()["bjd"], truth)
    posterior, flat = model.laplace({"rv": Normal(0, PRIOR_WIDTH)}), model.laplace()
    default, default_err = model.start["rv"], model.start_err["rv"]
    # The variance of the difference between each exposure and the next.
    contrasts = np.diff(np.eye(len(truth)), axis=0)
    joint_variance = np.diag(contrasts @ flat.covariance @ contrasts.T)
    return {
        "joint": whitened(posterior.rv - truth, posterior.covariance),
        "default": whitened(default - truth, np.diag(default_err**2)),
        "ratio": np.sqrt(abs(contrasts) @ default_err**2 / joint_variance),
        "own ratio": default_err / flat.rv_err,
        "apart": (default - flat.rv) / flat.rv_err,
        "error": flat.rv_err,
        "failed": [not (posterior.converged and flat.converged)],
        "lost": [exposures - len(truth)],
    }


def measure(case, effort):
    exposures, snr = case
    count = math.ceil(effort * DEGREES_OF_FREEDOM / (exposures - 1))
    first_seed = 10_000 * (100 * exposures + snr)
    found = [one_series(exposures, snr, first_seed + k) for k in range(count)]
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def report(found):
    calibration, departure = [], []
    for (exposures, snr), own in found.items():
        ranks = norm.cdf(own["joint"])
        calibration.append(
            [
                exposures,
                snr,
                len(own["failed"]),
                f"{np.median(own['error']):.1f}",
                f"{rms(own['joint']):.2f}",
                f"{np.mean(abs(ranks - 0.5) < 0.45):.0%}",
                f"{kstest(ranks, 'uniform').pvalue:.2f}",
            ]
        )
        departure.append(
            [
                exposures,
                snr,
                f"{np.median(own['own ratio']):.2f}",
                f"{np.median(own['ratio']):.2f}",
                f"{rms(own['default']):.2f}",
                f"{rms(own['apart']):.2f}",
            ]
        )
    scores = np.concatenate([own["joint"] for own in found.values()])
    failed, lost = (sum(own[name].sum() for own in found.values()) for name in ("failed", "lost"))
    first = ["Series", "Median error, m/s", "Joint error/σ", "In the 90% interval", "p of ranks"]
    second = [
        "`rv_err` / joint error",
        "The same for a difference of two RVs",
        "Default error/σ",
        "Rms of default − joint RV, σ",
    ]
    return "\n\n".join(
        [
            markdown_table(["Exposures", "S/N", *first], calibration),
            f"Each error/σ is good to {(2 * len(scores) / len(found)) ** -0.5:.0%}. Over all rows "
            f"the joint model's is {rms(scores):.2f} ± {(2 * len(scores)) ** -0.5:.2f}. Series "
            f"whose fit did not converge: {failed}. Exposures left out: {lost}.",
            markdown_table(["Exposures", "S/N", *second], departure),
        ]
    )


SECTIONS = {"joint": Section(CASES, measure, report)}
