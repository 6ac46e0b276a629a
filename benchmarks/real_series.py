"""The section of the validation page on real spectra."""

import tarfile
import tempfile
import warnings
from pathlib import Path

import erfa
import numpy as np
from astropy.io import fits
from pages import SHARED, Section, markdown_table
from scipy import ndimage

import sbart_jax

STARS = {
    "gj699": "Barnard's star",
    "hd189733": "HD 189733",
    "lhs3154": "LHS 3154",
    "hd149026": "HD 149026",
}
OPTIONS = {"gj699": {"parallax": 546.976}}
REDUCTIONS = {
    "mean template": {"template": "mean"},
    "tellurics masked": {"tellurics": "builtin"},
    "default": {},
}
PERIOD = 3.71778  # days, of LHS 3154 b (Stefánsson et al. 2023)


def reduced(star, folder=None, **settings):
    folder = folder or SHARED / "data" / star
    return sbart_jax.run(folder, threads=1, **OPTIONS.get(star, {}), **settings)


def reference(star):
    return np.genfromtxt(SHARED / f"reference/{star}.csv", delimiter=",", names=True)


def columns(table):
    return {name: np.array(table[name]) for name in table.colnames}


def fit(rv, error, *regressors):
    """By weighted least squares with an offset: the regressors' coefficients, their covariance,
    the residuals, and the scatter of residual/σ."""
    design = np.column_stack([*regressors, np.ones(len(rv))])
    covariance = np.linalg.inv(design.T / error**2 @ design)
    coefficients = covariance @ design.T @ (rv / error**2)
    residual = rv - design @ coefficients
    scatter = np.sqrt(np.sum((residual / error) ** 2) / (len(rv) - len(coefficients)))
    return coefficients[:-1], covariance[:-1, :-1], residual, scatter


def hours(rows):
    return 24 * (rows["bjd"] - rows["bjd"][0])


def circular_orbit(rows):
    """The orbit's semi-amplitude, its error, its phase at each row, and what `fit` leaves."""
    angle = 2 * np.pi * (rows["bjd"] - 2_459_000) / PERIOD
    terms, covariance, *left = fit(rows["rv"], rows["rv_err"], np.sin(angle), np.cos(angle))
    amplitude = np.hypot(*terms)
    phase = (angle + np.arctan2(terms[1], terms[0])) / (2 * np.pi) % 1
    return amplitude, np.sqrt(terms @ covariance @ terms) / amplitude, phase, *left


def weighted_rms(residual, error):
    return np.sqrt(np.average(residual**2, weights=error**-2))


def split_half(result):
    """The velocity of the odd orders less that of the even ones: its rms in m/s and over its error.

    Whatever the star does, both halves share.
    """
    orders = columns(result.orders[result.orders["status"] == "used"])
    used = np.isfinite(orders["rv"]) & (orders["rv_err"] > 0)
    rv, weight = orders["rv"][used], orders["rv_err"][used] ** -2
    exposure = np.unique(orders["bjd"][used], return_inverse=True)[1]
    halves = [weight * (orders["order"][used] % 2 == parity) for parity in (0, 1)]
    total = np.array([np.bincount(exposure, half) for half in halves])
    even, odd = np.array([np.bincount(exposure, half * rv) for half in halves]) / total
    error = np.sqrt((1 / total).sum(axis=0))
    *_, residual, scatter = fit(odd - even, error)
    return weighted_rms(residual, error), scatter


def telluric_remains(result):
    """For each telluric line 5% to 30% deep, the share of its depth that the corrected spectra keep
    against the template, in its three central pixels and in the mean over the exposures."""
    (template,) = result.templates.values()
    knots, star = template.wavelength, template.flux
    sums = 0.0
    for row, velocity in enumerate(np.array(result.table["rv"] + result.table["secular"])):
        exposure = result.corrected(row)
        depth = 1 - result.transmittance(row, exposure.wavelength)
        residual, weight = np.zeros((2, *depth.shape))
        for order in np.flatnonzero(depth.max(axis=1) > 0.03):
            at_rest = exposure.wavelength[order] / (1 + velocity / erfa.CMPS)
            ratio = exposure.flux[order] / np.interp(
                at_rest, knots[order], star[order], np.nan, np.nan
            )
            known = np.isfinite(ratio)
            residual[order, known] = ratio[known] / ndimage.median_filter(ratio[known], 151) - 1
            weight[order, known] = exposure.snr**2
        sums += weight * np.array([np.ones_like(depth), depth, residual])
    depth, residual = sums[1:] / np.maximum(sums[0], 1e-30)
    lines = (depth == ndimage.maximum_filter1d(depth, 9)) & (depth > 0.05) & (depth < 0.3)
    depth, residual = (ndimage.uniform_filter1d(each, 3)[lines] for each in (depth, residual))
    return np.abs(residual) / depth


def retype(path, index):
    """Spoil the headers of three exposures' corrections, and those of two as if NIRPS observed."""
    # astropy warns of each comment that it shortens.
    with warnings.catch_warnings(action="ignore"), fits.open(path, "update") as hdus:
        header, slip = hdus[0].header, 0.0  # km/s
        if index in (1, 5):
            ra, dec = np.radians([header["RA"], header["DEC"]])
            earth = erfa.epv00(header["ESO DRS BJD"], 0.0)[1]["v"] * erfa.DAU / erfa.DAYSEC / 1e3
            slip = earth @ (erfa.s2c(ra, dec + np.radians(2 / 60)) - erfa.s2c(ra, dec))
            header["ESO TEL TARG DELTA"] += 200  # as ddmmss
        elif index == 3:
            slip = -header["ESO DRS BERV"]
        elif index > 7:
            header["ESO INS MODE"] = "HARPS+NIRPS"
        factor = 1 + 1e3 * slip / erfa.CMPS / (1 + 1e3 * header["ESO DRS BERV"] / erfa.CMPS)
        header["ESO DRS BERV"] += slip
        for key in ("ESO DRS CCF RV", "ESO DRS CCF RVC"):
            if key in header:
                header[key] = factor * header[key] + (factor - 1) * erfa.CMPS / 1e3


def with_spoiled_headers():
    with tempfile.TemporaryDirectory() as folder:
        for path in SHARED.glob("data/gj699/*.tar"):
            with tarfile.open(path) as archive:
                wanted = [m for m in archive if "e2ds_A" in m.name or "_ccf_" in m.name]
                archive.extractall(folder, wanted, filter="data")
        for index, path in enumerate(sorted(Path(folder).rglob("*e2ds_A.fits"))):
            for own in path.parent.glob(path.name.replace("e2ds", "*")):
                retype(own, index)
        return reduced("gj699", folder)


def measure(case, effort):
    star, reduction = case
    if reduction == "spoiled headers":
        return {"rows": columns(with_spoiled_headers().table)}
    result = reduced(star, **REDUCTIONS[reduction])
    return {
        "rows": columns(result.table[np.isfinite(result.table["rv"])]),
        "visits": columns(result.nightly()),
        "split": split_half(result),
        "remains": telluric_remains(result) if case == ("gj699", "default") else None,
    }


def peers_mean():
    peers = reference("gj699")
    return (peers["sbart_laplace"] + peers["serval"] + peers["terra"]) / 3


def on_barnard(run):
    rows, peers = run["rows"], reference("gj699")
    figures = {
        "median error, m/s": f"{np.median(rows['rv_err']):.3f}",
        "scatter, m/s": f"{np.std(rows['rv'], ddof=1):.2f}",
        "scatter about the peers' mean, m/s": f"{np.std(rows['rv'] - peers_mean(), ddof=1):.2f}",
    }
    figures["scatter about LBL, m/s"] = f"{np.std(rows['rv'] - peers['lbl'], ddof=1):.2f}"
    for name in ("dlw", "crx"):
        correlation = np.corrcoef(rows[name], peers[f"serval_{name}"])[0, 1]
        figures[f"correlation of `{name}` with SERVAL's"] = f"{correlation:.2f}"
    if (remains := run["remains"]) is not None:
        label = f"depth left of {len(remains)} telluric lines 5% to 30% deep, median"
        figures[label] = f"{np.median(remains):.1%}"
        figures["share of those lines that leave under a tenth"] = f"{np.mean(remains < 0.1):.0%}"
    return figures


def on_transit(run):
    rows = run["rows"]
    slope = np.polyfit(hours(rows), rows["rv"] - rows["ccf_rv"], 1)[0]
    figures = {"trend against the CCF, m/s/h": f"{slope:+.2f}"}
    if np.isfinite(water := rows["water"]).all():
        figures["median water, mm"] = f"{np.median(water):.2f}"
        figures["rms step in water between neighbours, mm"] = f"{np.std(np.diff(water)):.3f}"
        expected = np.sqrt(2) * np.median(rows["water_err"])
        figures["the step that `water_err` predicts, mm"] = f"{expected:.3f}"
    return figures


def on_planet(run):
    amplitude, error, _, residual, scatter = circular_orbit(run["visits"])
    left = weighted_rms(residual, run["visits"]["rv_err"])
    return {
        "weighted rms of the visits about a circular orbit, m/s": f"{left:.2f}",
        "K, m/s": f"{amplitude:.1f} ± {error:.1f}",
        "error/σ of the visits": f"{scatter:.2f}",
    }


def on_humid_night(run):
    rows = run["rows"]
    (slope,), ((variance,),), _, scatter = fit(rows["rv"], rows["rv_err"], hours(rows))
    return {
        "slope, m/s/h": f"{slope:+.1f} ± {variance**0.5:.1f}",
        "error/σ about it": f"{scatter:.2f}",
    }


FIGURES = dict(zip(STARS, (on_barnard, on_transit, on_planet, on_humid_night), strict=True))


def report(found):
    rows, halves = [], []
    for star, name in STARS.items():
        cells = [FIGURES[star](found[star, r]) if (star, r) in found else {} for r in REDUCTIONS]
        rows += [[f"{name}: {key}", *(cell.get(key, "") for cell in cells)] for key in cells[-1]]
        run = found[star, "default"]
        count, (difference, scatter) = len(run["rows"]["rv"]), run["split"]
        noise = scatter / np.sqrt(2 * (count - 1))
        halves.append([name, count, f"{difference:.2f}", f"{scatter:.2f} ± {noise:.2f}"])
    spoiled, sound = (found["gj699", kind]["rows"]["rv"] for kind in ("spoiled headers", "default"))
    change = spoiled - sound
    heads = ["Odd less even orders", "Exposures", "Weighted rms, m/s", "Over its error"]
    return (
        f"{markdown_table(['', *REDUCTIONS], rows)}\n\n{markdown_table(heads, halves)}\n\n"
        "With a declination 2 arcminutes off in two headers of Barnard's star, a BERV of 0 in a "
        "third, and the mode `HARPS+NIRPS` in two more, no velocity changes by more than "
        f"{np.abs(change - change.mean()).max():.3f} m/s against the others. Their common zero "
        f"point, which the corrected CCFs help to set, moves by {abs(change.mean()):.2f} m/s."
    )


def draw(figure, found):
    left, middle, right = figure.subplots(1, 3)
    style = {"fmt": "o", "markersize": 3, "elinewidth": 0.8}

    rows = found["gj699", "default"]["rows"]
    left.errorbar(peers_mean(), rows["rv"] - rows["rv"].mean(), rows["rv_err"], **style)
    left.axline((0, 0), slope=1, color="k", linewidth=0.5)
    left.set(xlabel="Mean of three programs, m/s", ylabel="sbart-jax, m/s", title=STARS["gj699"])

    for reduction, colour in (("mean template", "C7"), ("default", "C0")):
        rows = found["hd189733", reduction]["rows"]
        change = rows["rv"] - rows["ccf_rv"]
        middle.plot(hours(rows), change - change.mean(), ".", color=colour, label=reduction)
    middle.set(xlabel="Hours", ylabel="Less the CCF, m/s", title=STARS["hd189733"])

    ours = found["lhs3154", "default"]["visits"]
    for label, rows, colour in (("published", reference("lhs3154"), "C7"), ("default", ours, "C0")):
        _, _, phase, residual, _ = circular_orbit(rows)
        right.errorbar(phase, residual, rows["rv_err"], color=colour, label=label, **style)
    right.set(xlabel="Orbital phase", ylabel="Less the orbit, m/s", title=STARS["lhs3154"])
    for axes in (middle, right):
        axes.axhline(0, color="k", linewidth=0.5)
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.15 * (high - low))
        axes.legend(
            frameon=False, fontsize="small", loc="upper center", ncols=2, handletextpad=0,
            columnspacing=0,
        )  # fmt: skip


CASES = [
    *((star, "default") for star in STARS),
    *((star, "tellurics masked") for star in ("gj699", "hd189733")),
    *((star, "mean template") for star in ("gj699", "hd189733")),
    ("gj699", "spoiled headers"),
]
SECTIONS = {"real": Section(CASES, measure, report, draw)}
