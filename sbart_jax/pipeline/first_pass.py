"""The first pass, which fits every exposure to the initial template or to a saved one.

It finds each exposure's telluric parameters, a first RV and its usable orders. It rejects
exposures that do not show the template's star.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atmosphere.fit import TelluricFit
from ..atmosphere.priors import exposure_prior
from ..core.placement import Curve, Selection, template_at
from ..core.prediction import Term
from ..spectra.exposure import Rejection
from ..spectra.pixels import Pixels
from ..support.constants import log_factor
from ..support.findings import Finding, left_out
from ..support.statistics import weighted_mean
from ..template.coarse import CoarseSearch
from ..template.record import Knots
from ..template.template import Template
from .acceptance import is_weak, judge
from .batches import Loaded, corrected, stream, structure_of
from .era import Era
from .fit import DeviceTemplate, Fit, Setup, fit_exposures, shifts_by_terms
from .measurement import Measurement

WIDE_HALF_WINDOW = 5e3  # m/s about the first guess, which is about the width of a stellar line
_CONFIRMING = 0.7  # Lines that reach this fraction of the template's depth confirm a CCF's RV.
_TOO_FAR = 0.1  # χ² per pixel that a poor first guess may add before it affects the clipping
_MOST_ATTEMPTS = 3  # the CCF's RV, a search, and a refinement of that
_TOLERANCE = 0.03  # knots. A last Newton step of 25 m/s leaves a few cm/s, which blurs nothing.


class Frame(NamedTuple):
    """The template of the first pass, which defines the rest frame of all RVs.

    Attributes:
        star_rv: What an RV in this frame lacks to be absolute, as far as is known, in m/s.
        usual_rv: The RV of a typical exposure in this frame, in m/s.
        saved: The saved template, unless this is the initial template of a new one.
    """

    knots: Knots
    curve: Curve
    star_rv: float
    usual_rv: float
    saved: Template | None = None

    def moved(self, by: float) -> "Frame":
        """Return the frame in which every RV is larger by `by` m/s."""
        knots = self.knots._replace(origin=self.knots.origin - log_factor(by))
        return self._replace(knots=knots, star_rv=self.star_rv - by, usual_rv=self.usual_rv + by)

    def log_pivot(self) -> float:
        """Return the mean ln λ of the orders, weighted by their information on the RV."""
        coefficients, variance = (values[:, ::16] for values in self.curve)
        slope = self.curve.coefficients[:, 1::16] - coefficients
        information = np.asarray(slope**2 / variance).sum(axis=1)
        centres = self.knots.origin + self.knots.step * self.knots.size / 2
        return float(np.nan_to_num(weighted_mean(centres, information)[0]))

    def on_devices(self, era: Era) -> DeviceTemplate:
        """Upload the template for a pass over the era."""
        grid, curve = era.compute.stack([(self.knots.grid(), self.curve)])
        return DeviceTemplate(grid, curve, self.log_pivot())

    def selection(self, era: Era, index: int, pixels: Pixels, rv: float) -> Selection:
        """Return an exposure's pixels. A new template also takes some that give no RV."""
        scored = era.masks.for_velocity(pixels, rv + self.star_rv)
        if self.saved:
            return Selection(scored, scored)
        return Selection(era.masks.for_template(pixels, era.metas[index].berv), scored)


def known_coefficients(curve: Curve) -> np.ndarray:
    """Return the (orders, knots) coefficients, with NaN where the template is unknown."""
    return np.where(np.isfinite(curve.variance), curve.coefficients, np.nan)


def first_pass(
    era: Era,
    frame: Frame,
    terms: Mapping[int, tuple[Term, ...]],
    take: Callable[[list[int], Fit], Sequence[Any]] = lambda indices, fit: indices,
    add: Callable[[int, Any], None] = lambda index, taken: None,
) -> tuple[dict[int, Measurement], list[Finding]]:
    """Fit exposures to the frame's template, and return those that are usable by their index.

    Args:
        era: The exposures.
        frame: The template.
        terms: The terms of each exposure that is to be fitted, by its index.
        take: Takes something from each exposure of a batch, while that is on the devices. It is
            called from several threads.
        add: Receives what was taken from each usable exposure, one at a time.
    """
    fitter = _FirstPass(era, frame, terms)

    def work(loaded: Loaded) -> list[tuple[Measurement, Any]]:
        fit = fitter.fit(loaded)
        return list(zip(fit.measurements, take(loaded.indices, fit), strict=True))

    measurements, rejected = {}, []
    outcomes = stream(era, list(terms), work, "first pass", lambda i: structure_of(terms[i]))
    for index, (measurement, taken) in outcomes:
        if measurement.rejection:
            rejected.append(Rejection(era.metas[index].file, measurement.rejection))
        else:
            measurements[index] = measurement
            add(index, taken)
    return dict(sorted(measurements.items())), left_out(rejected)


class _Guess(NamedTuple):
    """Where the stellar lines lie, in m/s. A guess that was not `searched` comes from a CCF."""

    rv: float
    searched: bool


class _FirstPass:
    def __init__(self, era: Era, frame: Frame, terms: Mapping[int, tuple[Term, ...]]) -> None:
        self.era, self.frame, self.terms = era, frame, terms
        self.members = frame.saved.by_identity() if frame.saved else {}
        self.template = frame.on_devices(era)
        self.star = era.compute.stack([known_coefficients(frame.curve)])

    @cached_property
    def search(self) -> CoarseSearch:
        return CoarseSearch(self.frame.knots, self.frame.curve, self.era.recipe.line_width)

    def fit(self, loaded: Loaded) -> Fit:
        """Fit a batch, and repeat that while a first guess proves wrong or too far off."""
        guesses = [
            self._first_guess(index, pixels)
            for index, pixels in zip(loaded.indices, loaded.pixels, strict=True)
        ]
        for _ in range(_MOST_ATTEMPTS):
            fit, better = self._attempt(loaded, guesses)
            if better == guesses:
                break
            guesses = better
        return fit

    def _attempt(self, loaded: Loaded, guesses: list[_Guess]) -> tuple[Fit, list[_Guess]]:
        era = self.era
        airs = self._fit_tellurics(loaded, [guess.rv for guess in guesses])
        spectra = corrected(era, loaded, airs)
        half_window = max(WIDE_HALF_WINDOW, era.recipe.line_width / 2)
        setups = []
        for index, pixels, guess in zip(loaded.indices, loaded.pixels, guesses, strict=True):
            selection = self.frame.selection(era, index, pixels, guess.rv)
            setups.append(Setup(guess.rv, half_window, selection, self.terms[index]))
        # A guess says where the lines lie, which includes any shift that the terms describe.
        shifts = shifts_by_terms(era, spectra, self.template, setups)
        setups = [s._replace(rv=s.rv - shift) for s, shift in zip(setups, shifts, strict=True)]
        fit = fit_exposures(era, spectra, self.template, setups, _TOLERANCE)

        judged, better = [], []
        for row, (found, guess) in enumerate(zip(fit.measurements, guesses, strict=True)):
            index, pixels = loaded.indices[row], loaded.pixels[row]
            judged.append(judge(era, found._replace(air=airs[row]), pixels))
            miss = found.rv - setups[row].rv
            if not (guess.searched or _confirms_guess(found)):
                guess = self._searched(index, pixels, guess.rv)
            elif (miss / found.rv_err) ** 2 > _TOO_FAR * found.counts.used.sum():
                guess = guess._replace(rv=guess.rv + miss)
            better.append(guess)
        return fit._replace(measurements=judged), better

    def _first_guess(self, index: int, pixels: Pixels) -> _Guess:
        by_ccf = self.era.metas[index].ccf_rv - self.frame.star_rv
        if not math.isfinite(by_ccf):
            return self._searched(index, pixels, self.frame.usual_rv)
        # A CCF's mask is made for narrow lines.
        if self.era.recipe.line_width:
            return self._searched(index, pixels, by_ccf)
        return _Guess(by_ccf, searched=False)

    def _searched(self, index: int, pixels: Pixels, expected: float) -> _Guess:
        use = self.era.masks.for_search(pixels, self.era.metas[index].berv)
        return _Guess(self.search.velocity(pixels, use, expected)[0], searched=True)

    def _fit_tellurics(self, loaded: Loaded, rvs: list[float]) -> Sequence[TelluricFit | None]:
        """Fit each exposure's atmosphere. A member of a saved template keeps its stored fit."""
        era, atmosphere, typical = self.era, self.era.atmosphere, self.era.recipe.air
        members = [self.members.get(era.identity(index)) for index in loaded.indices]
        known = [member.air if member else None for member in members]
        if atmosphere is None or typical is None or all(known):
            return known
        metas = [era.metas[index] for index in loaded.indices]
        cutouts = atmosphere.cutouts(loaded.spectra, [meta.berv for meta in metas])
        stars = era.compute.call(
            template_at,
            self.template.grid,
            self.star,
            atmosphere.windows.order,
            cutouts.log_wavelength,
            era.compute.stack(list(np.array(rvs))),
        )
        priors = [exposure_prior(meta, typical) for meta in metas]
        fits = atmosphere.fit(cutouts, stars, priors, [prior.mean for prior in priors])
        return [own or fit for own, fit in zip(known, fits, strict=True)]


def _confirms_guess(found: Measurement) -> bool:
    """Return whether to accept a guess. In very noisy spectra a search would find a false peak."""
    contrast, error = weighted_mean(found.orders.contrast, found.orders.contrast_information)
    lines_match = contrast - 3 * error > _CONFIRMING
    return math.isfinite(found.rv) and (lines_match or is_weak(found.orders))
