"""The likelihoods of a whole series, for models of the star's velocity through time."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core.doppler import require_float64
from ..indicators.shape_correction import standardised
from ..inference.profile import gaussian_samples
from ..model.profiles import Profiles, evaluate, evaluate_with_jitter, make_profiles
from ..support.columns import SHAPES, Columns, where
from ..support.errors import InputError
from ..tables.series_file import read_series, write_series


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Series:
    """Each exposure's likelihood as a function of its RV, in a small pytree. `series` makes one.

    `len(series)` counts the exposures, and `series[mask]` or `series[indices]` selects some.

    Attributes:
        bjd: (exposures,) dates.
        rv: The `rv` column of the run, m/s.
        rv_err: Its `rv_err` column.
        scores: The (exposures, scores) line-shape scores in the order of shapes.csv, ready to
            regress on. In each era they are centred, scaled by their true scatter, and shrunk by
            their share of noise. A series saved in format version 1 has none.
    """

    bjd: np.ndarray
    rv: np.ndarray
    rv_err: np.ndarray
    scores: np.ndarray
    _profiles: Profiles
    _instrument: tuple[str, ...] = field(metadata={"static": True})
    _flags: tuple[str, ...] = field(metadata={"static": True})

    @property
    def instrument(self) -> np.ndarray:
        """Each exposure's era, such as `HARPS15`. Every era has a zero point of its own."""
        return np.array(self._instrument, str)

    @property
    def flags(self) -> np.ndarray:
        """Each exposure's `flags` column."""
        return np.array(self._flags, str)

    def log_likelihood(self, rv: ArrayLike, jitter: ArrayLike | None = None) -> Array:
        """Return ln P(all spectra | RVs) up to a constant: the sum of `log_likelihoods`."""
        return self.log_likelihoods(rv, jitter).sum(axis=-1)

    def log_likelihoods(self, rv: ArrayLike, jitter: ArrayLike | None = None) -> Array:
        """Return each exposure's log-likelihood. It needs 64-bit mode, and JAX can transform it.

        Each integrates to 1 over the velocity, so a Gaussian one is ln N(rv; `self.rv`,
        `self.rv_err`). Beyond the range that was interpolated it falls as a parabola.

        Args:
            rv: (..., exposures) velocities on the scale of the `rv` column, m/s.
            jitter: Width of Gaussian noise on the velocities, which is integrated out, m/s. One
                value, or one for each exposure.
        """
        rv = jnp.asarray(rv)
        require_float64(rv, "rv")
        if rv.shape[-1:] != (len(self),):
            raise InputError(f"rv has the shape {rv.shape}, but there are {len(self)} exposures")
        if jitter is None:
            return evaluate(self._profiles, rv.astype(float))
        both = jnp.broadcast_arrays(rv.astype(float), jnp.asarray(jitter, float))
        return evaluate_with_jitter(self._profiles, *both)

    def as_gaussian(self) -> "Series":
        """Return the series that a fit to the table assumes: Gaussians of `rv` and `rv_err`."""
        return replace(self, _profiles=_gaussian_profiles(self.rv, self.rv_err))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the series to one file, a NumPy archive (.npz)."""
        columns = {name: getattr(self, name) for name in ("bjd", "rv", "rv_err", "scores")}
        columns |= {"instrument": self.instrument, "flags": self.flags} | self._profiles._asdict()
        write_series(jax.device_get(columns), Path(path).expanduser(), overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Series":
        """Restore a series that `save` wrote."""
        columns = read_series(Path(path).expanduser())
        return from_columns(columns, Profiles(*(columns[name] for name in Profiles._fields)))

    def __len__(self) -> int:
        return len(self._instrument)

    def __getitem__(self, chosen: Any) -> "Series":
        rows = np.atleast_1d(np.arange(len(self))[chosen])
        if not len(rows):
            raise InputError("the selection leaves no exposure in the series")
        return replace(
            jax.tree.map(lambda leaf: leaf[rows], self),
            _instrument=tuple(self._instrument[row] for row in rows),
            _flags=tuple(self._flags[row] for row in rows),
        )

    def __repr__(self) -> str:
        return f"Series of {len(self)} exposures by {', '.join(sorted({*self._instrument}))}"


def standardised_scores(tables: dict[str, Columns]) -> np.ndarray:
    """Return `Series.scores` for every row of a result's tables."""
    rvs = tables["rvs"]
    if "shapes" not in tables:
        return np.zeros((len(rvs["bjd"]), 0))
    scores = np.zeros((len(rvs["bjd"]), len(SHAPES)))
    for era in np.unique(rvs["instrument"]):
        own = rvs["instrument"] == era
        scores[own] = standardised(rvs["bjd"][own], where(tables["shapes"], own))[0]
    return scores


def gaussian_series(tables: dict[str, Columns]) -> Series:
    """Return the exposures of a result's tables that have an RV, with Gaussian likelihoods."""
    rvs = tables["rvs"] | {"scores": standardised_scores(tables)}
    rvs = where(rvs, np.isfinite(rvs["bjd"] + rvs["rv"] + rvs["rv_err"]) & (rvs["rv_err"] > 0))
    if not len(rvs["rv"]):
        raise InputError("No exposure of this result has an RV.")
    return from_columns(rvs, _gaussian_profiles(rvs["rv"], rvs["rv_err"]))


def _gaussian_profiles(rv: np.ndarray, rv_err: np.ndarray) -> Profiles:
    pairs = zip(rv.tolist(), rv_err.tolist(), strict=True)
    return make_profiles([gaussian_samples(mean, width) for mean, width in pairs])


def from_columns(columns: Columns, profiles: Profiles) -> Series:
    """Build a series from the columns of rvs.csv and one likelihood for each row."""
    return Series(
        bjd=columns["bjd"],
        rv=columns["rv"],
        rv_err=columns["rv_err"],
        scores=columns.get("scores", np.zeros((len(columns["bjd"]), 0))),
        _profiles=profiles,
        _instrument=tuple(columns["instrument"].tolist()),
        _flags=tuple(columns["flags"].tolist()),
    )
