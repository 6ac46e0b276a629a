"""The fitted orbits as text: rows for the terminal and the report, and a LaTeX table."""

import math
import re
from typing import Any, NamedTuple

import numpy as np


class Quantity(NamedTuple):
    """A column of planets.csv, with its labels as plain text and in LaTeX."""

    unit: str
    label: str
    latex: str


QUANTITIES = {
    "period": Quantity("d", "P (d)", "$P$ (d)"),
    "amplitude": Quantity("m / s", "K (m/s)", r"$K$ (m\,s$^{-1}$)"),
    "amplitude_2": Quantity("m / s", "K₂ (m/s)", r"$K_2$ (m\,s$^{-1}$)"),
    "eccentricity": Quantity("", "e", "$e$"),
    "omega": Quantity("deg", "ω (deg)", r"$\omega_\star$ (deg)"),
    "conjunction": Quantity("d", "Conjunction (BJD)", r"$T_\mathrm{c}$ (BJD)"),
    "msini": Quantity("earthMass", "m sin i (Earths)", r"$m \sin i$ ($M_\oplus$)"),
    "semi_major_axis": Quantity("AU", "a (au)", "$a$ (au)"),
    "mass_ratio": Quantity("", "M₂/M₁", "$M_2/M_1$"),
    "m1_sin3i": Quantity("solMass", "M₁ sin³ i (Suns)", r"$M_1 \sin^3 i$ ($M_\odot$)"),
    "m2_sin3i": Quantity("solMass", "M₂ sin³ i (Suns)", r"$M_2 \sin^3 i$ ($M_\odot$)"),
    "a_sini": Quantity("AU", "a sin i (au)", r"$a \sin i$ (au)"),
}
_PRIMARY = Quantity("m / s", "K₁ (m/s)", r"$K_1$ (m\,s$^{-1}$)")
_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


def summarise(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the median, half the 68% interval, and that interval, of (chains, draws, n) draws."""
    quantiles = [np.percentile(own, [15.865, 50, 84.135]) for own in np.moveaxis(draws, -1, 0)]
    low, median, high = np.reshape(quantiles, (-1, 3)).T
    return {name: median, f"{name}_err": (high - low) / 2, f"{name}_low": low, f"{name}_high": high}


def with_error(row: Any, name: str) -> str:
    """Return a value and its error, rounded to two digits of the error."""
    value, error = row[name], row[f"{name}_err"]
    return f"{value:.{_decimals(error)}f} ± {error:.{_decimals(error)}f}" if error else f"{value:g}"


def text_rows(planets: Any) -> list[list[str]]:
    """Return one row for each quantity: its label, and then its value for each signal."""
    rows = [
        [quantity.label, *(with_error(row, name) for row in planets)]
        for name, quantity in _quantities(planets).items()
    ]
    rows.append(["False-alarm prob.", *(f"{fap:.1e}" for fap in planets["fap"])])
    return [*rows, ["Flags", *(flags or "none" for flags in planets["flags"])]]


def latex_table(star: str, planets: Any, eras: Any) -> str:
    """Return a table environment that needs no package."""
    columns = max(len(planets), 1)
    rows = [["Parameter", *([f"Signal {number}" for number in planets["planet"]] or ["Value"])]]
    if len(planets):
        for name, quantity in _quantities(planets).items():
            rows.append([quantity.latex, *(_with_interval(row, name) for row in planets)])
        rows.append(["FAP", *map(_power_of_ten, planets["fap"])])
    lines = [" & ".join(row) + r" \\" for row in rows]
    lines.insert(1, r"\hline")
    lines.append(r"\hline")
    for era in eras:
        for name in ("offset", "jitter"):
            label = rf"{name.title()}, {_escaped(era['instrument'])} (m\,s$^{{-1}}$)"
            lines.append(
                rf"{label} & \multicolumn{{{columns}}}{{c}}{{{_with_interval(era, name)}}} \\"
            )
    caption = rf"Orbital fit of {_escaped(star)}: posterior medians and 68\% intervals."
    opening = [r"\begin{table*}", rf"\caption{{{caption}}}", r"\centering"]
    opening += [r"\renewcommand{\arraystretch}{1.3}", rf"\begin{{tabular}}{{l{'c' * columns}}}"]
    closing = [r"\hline", r"\end{tabular}", r"\end{table*}", ""]
    return "\n".join([*opening, r"\hline\hline", *lines, *closing])


def _quantities(planets: Any) -> dict[str, Quantity]:
    shown = {name: each for name, each in QUANTITIES.items() if name in planets.colnames}
    if not np.any(planets["eccentricity"]):
        del shown["omega"]
    if "amplitude_2" in shown:
        shown["amplitude"] = _PRIMARY
    return shown


def _decimals(error: float) -> int:
    return max(1 - math.floor(math.log10(error)), 0) if error > 0 else 0


def _with_interval(row: Any, name: str) -> str:
    value, digits = row[name], _decimals(row[f"{name}_err"])
    if not row[f"{name}_err"]:
        return f"{value:g} (fixed)"
    above, below = row[f"{name}_high"] - value, value - row[f"{name}_low"]
    return f"${value:.{digits}f}^{{+{above:.{digits}f}}}_{{-{below:.{digits}f}}}$"


def _power_of_ten(value: float) -> str:
    if value == 0:
        return "$<10^{-300}$"
    mantissa, exponent = f"{value:.0e}".split("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if value < 0.01 else f"{value:.2f}"


def _escaped(text: str) -> str:
    text = " ".join(text.split())
    return re.sub(r"[\\^~<>&%$#_{}]", lambda m: _LATEX_ESCAPES.get(m[0], "\\" + m[0]), text)
