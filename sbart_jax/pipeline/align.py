"""The first pass: each exposure's atmosphere and velocity, on the seed or a saved template."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..atmosphere.fit import TelluricFit
from ..atmosphere.priors import exposure_prior
from ..core.placement import Comparison, Curve, Selection, Spectrum, template_at
from ..inference.map_fit import VelocityFit
from ..spectra.exposure import Rejection
from ..spectra.pixels import Pixels
from ..support.compute import unstack
from ..support.constants import log_factor
from ..support.findings import Finding, left_out
from ..support.statistics import weighted_mean
from ..template.coarse import CoarseSearch
from ..template.record import Knots
from ..template.template import Template
from .acceptance import Alignment, explained, is_weak, judge
from .batches import Loaded, corrected, modes_of, place_batch, stream
from .era import Era

_HALF_WINDOW = 5e3  # m/s about the first velocity
_CONFIRMING = 0.7  # depth of the lines at a CCF's velocity, over the template's
_TOO_FAR = 0.1  # χ² a pixel that a start's distance from the mode may add
_MOST_PLACINGS = 3
_TOLERANCE = 0.03  # knots. A last Newton step of 25 m/s leaves a few cm/s, which blurs nothing.


class Frame(NamedTuple):
    """What exposures are aligned on: the curve of the seed, or of a `saved` template.

    Attributes:
        star_rv: What a velocity against it lacks to be absolute, as far as is known, m/s.
        usual_rv: The velocity against it of a typical exposure, m/s.
    """

    knots: Knots
    curve: Curve
    star_rv: float
    usual_rv: float
    saved: Template | None = None

    def moved(self, by: float) -> "Frame":
        """The frame against which every velocity is larger by `by` m/s."""
        knots = self.knots._replace(origin=self.knots.origin - log_factor(by))
        return self._replace(knots=knots, star_rv=self.star_rv - by, usual_rv=self.usual_rv + by)


def known_coefficients(curve: Curve) -> np.ndarray:
    """(orders, knots), NaN where the curve is unknown."""
    return np.where(np.isfinite(curve.variance), curve.coefficients, np.nan)


class Placed(NamedTuple):
    """A batch as it lies on the frame. `comparison.kept` may enter a template."""

    indices: list[int]
    outcomes: list[Alignment | str]
    spectra: Spectrum
    comparison: Comparison


def align(
    era: Era,
    indices: Sequence[int],
    frame: Frame,
    take: Callable[[Placed], list[Any]],
    add: Callable[[int, Any], None],
) -> tuple[dict[int, Alignment], list[Finding]]:
    """Exposures that do not resemble the frame are rejected.

    While a batch is on the devices, `take` gets something of each exposure, and `add` receives
    that with the index, in order.
    """
    aligner = _Aligner(era, frame)

    def work(loaded: Loaded) -> list[tuple[Alignment | str, Any]]:
        placed = aligner.placed(loaded)
        return list(zip(placed.outcomes, take(placed), strict=True))

    alignments, rejected = {}, []
    for index, (outcome, taken) in stream(era, indices, work, "aligning"):
        if isinstance(outcome, str):
            rejected.append(Rejection(era.metas[index].file, outcome))
        else:
            alignments[index] = outcome
            add(index, taken)
    return alignments, left_out(rejected)


class _Start(NamedTuple):
    """A first velocity in m/s. One that is not `searched` comes from a CCF, and may be wrong."""

    rv: float
    searched: bool


class _Aligner:
    def __init__(self, era: Era, frame: Frame) -> None:
        self.era, self.frame = era, frame
        self.members = frame.saved.by_identity() if frame.saved else {}
        self.grid, self.curve, self.star = era.compute.stack(
            [(frame.knots.grid(), frame.curve, known_coefficients(frame.curve))]
        )

    @cached_property
    def search(self) -> CoarseSearch:
        return CoarseSearch(self.frame.knots, self.frame.curve, self.era.recipe.line_width)

    def placed(self, loaded: Loaded) -> Placed:
        """Placed again while a start proves wrong, or too far off to judge outliers from."""
        starts = list(map(self._first, loaded.indices, loaded.pixels))
        for _ in range(_MOST_PLACINGS):
            placed, better = self._place(loaded, starts)
            if better == starts:
                break
            starts = better
        return placed

    def _first(self, index: int, pixels: Pixels) -> _Start:
        guess = self.era.metas[index].ccf_rv - self.frame.star_rv
        if math.isfinite(guess) and not self.era.recipe.line_width:
            return _Start(guess, False)
        return self._searched(index, pixels, guess if math.isfinite(guess) else self.frame.usual_rv)

    def _searched(self, index: int, pixels: Pixels, guess: float) -> _Start:
        use = self.era.masks.for_search(pixels, self.era.metas[index].berv)
        return _Start(self.search.velocity(pixels, use, guess)[0], True)

    def _airs(self, loaded: Loaded, rvs: list[float]) -> Sequence[TelluricFit | None]:
        """A member of a saved template keeps the atmosphere with which it entered."""
        era, atmosphere, typical = self.era, self.era.atmosphere, self.era.recipe.air
        members = [self.members.get(era.identity(index)) for index in loaded.indices]
        known = [member.air if member else None for member in members]
        if atmosphere is None or typical is None or all(known):
            return known
        metas = [era.metas[index] for index in loaded.indices]
        cutouts = atmosphere.cutouts(loaded.spectra, [meta.berv for meta in metas])
        stars = era.compute.call(
            template_at, self.grid, self.star, atmosphere.windows.order, cutouts.log_wavelength,
            era.compute.stack(list(np.array(rvs))),
        )  # fmt: skip
        priors = [exposure_prior(meta, typical) for meta in metas]
        fits = atmosphere.fit(cutouts, stars, priors, [prior.mean for prior in priors])
        return [own or fit for own, fit in zip(known, fits, strict=True)]

    def _selection(self, index: int, pixels: Pixels, rv: float) -> Selection:
        scored = self.era.masks.for_velocity(pixels, rv + self.frame.star_rv)
        if self.frame.saved:
            return Selection(scored, scored)
        return Selection(self.era.masks.for_template(pixels, self.era.metas[index].berv), scored)

    def _place(self, loaded: Loaded, starts: list[_Start]) -> tuple[Placed, list[_Start]]:
        era, rvs = self.era, [start.rv for start in starts]
        airs = self._airs(loaded, rvs)
        spectra = corrected(era, loaded, airs)
        selections = list(map(self._selection, loaded.indices, loaded.pixels, rvs))
        windows = [max(_HALF_WINDOW, era.recipe.line_width / 2)] * len(rvs)
        likelihood, comparison = place_batch(
            era, spectra, selections, self.grid, self.curve, rvs, windows
        )
        found = unstack((modes_of(era, likelihood, _TOLERANCE), comparison.tally), len(rvs))
        outcomes: list[Alignment | str] = []
        better = []
        for (mode, tally), start, air, index, pixels in zip(
            found, starts, airs, loaded.indices, loaded.pixels, strict=True
        ):
            outcome = judge(era, mode, tally, start.rv)
            if isinstance(outcome, str):
                outcomes.append(explained(outcome, pixels))
            else:
                outcomes.append(outcome._replace(air=air))
            if not (start.searched or _confirms(mode)):
                start = self._searched(index, pixels, start.rv)
            elif ((mode.rv - start.rv) / mode.rv_err) ** 2 > _TOO_FAR * tally.used.sum():
                start = start._replace(rv=float(mode.rv))
            better.append(start)
        return Placed(loaded.indices, outcomes, spectra, comparison), better


def _confirms(mode: VelocityFit) -> bool:
    """Where the lines hardly stand out of the noise, a search would find only a false peak."""
    fits = mode.orders
    contrast, error = weighted_mean(fits.contrast, fits.contrast_information)
    return bool(np.isfinite(mode.rv) and (contrast - 3 * error > _CONFIRMING or is_weak(fits)))
