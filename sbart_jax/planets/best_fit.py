"""The maximum a posteriori (MAP) fit of an `OrbitModel`, by least squares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, least_squares
from scipy.special import ndtri

from ..model.periodogram import Periodogram, periodogram
from .orbit_model import ModelParameters, OrbitModel, elements, orbit_with_jacobian


@dataclass(frozen=True, eq=False)
class Solution:
    """A model with one value for each of its parameters."""

    model: OrbitModel
    point: ModelParameters

    @classmethod
    def without_orbits(cls, model: OrbitModel) -> "Solution":
        orbits = np.zeros((0, 3 if model.settings.circular else 5))
        jitter = np.ones(len(model.eras))
        point = ModelParameters(orbits, np.zeros(0), np.zeros(model.design.shape[1]), jitter)
        return cls(model, point).refitted()

    def __len__(self) -> int:
        return len(self.point.orbits)

    @cached_property
    def vector(self) -> np.ndarray:
        """All parameters except the jitters, in the order of the columns of `jacobian`."""
        return np.concatenate([self.point.orbits.ravel(), self.point.log_ratio, self.point.linear])

    @cached_property
    def elements(self) -> dict[str, np.ndarray]:
        """The arguments of `keplerian` for each orbit, with times counted from the epoch."""
        model = self.model
        found = [elements(orbit, span, model.priors) for orbit, span in self._orbits_and_ranges()]
        names = ("period", "amplitude", "eccentricity", "omega", "periastron")
        return {name: np.array([orbit[name] for orbit in found]) for name in names}

    @cached_property
    def _signals_and_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        model, gain = self.model, self.model.gain(self.point.log_ratio)
        signals, columns = np.zeros((len(self), len(model.time))), []
        for k, (orbit, periods) in enumerate(self._orbits_and_ranges()):
            rv, derivatives = orbit_with_jacobian(orbit, periods, model.priors, model.time)
            signals[k] = gain * np.asarray(rv)
            columns.append(gain[:, None] * np.asarray(derivatives))
        if len(self.point.log_ratio):
            columns.append(signals.sum(axis=0) * model.visits.secondary)
        return signals, np.column_stack([*columns, model.design])

    @property
    def signals(self) -> np.ndarray:
        """The (orbits, rows) RVs of each orbit."""
        return self._signals_and_jacobian[0]

    @property
    def jacobian(self) -> np.ndarray:
        """The (rows, parameters) derivatives of the model's RVs."""
        return self._signals_and_jacobian[1]

    @cached_property
    def residual(self) -> np.ndarray:
        return self.model.rv - self.signals.sum(axis=0) - self.model.design @ self.point.linear

    @cached_property
    def sigma(self) -> np.ndarray:
        """Each row's error with the jitter added."""
        jitter = self.model.jitter_prior * self.point.jitter[self.model.era]
        return np.hypot(self.model.visits.rv_err, jitter)

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse covariance of `vector`, in the Gauss-Newton approximation."""
        whitened = self.model.whiten(self.jacobian.T, self.point.jitter)[0]
        return whitened @ whitened.T + np.eye(len(whitened))

    def log_posterior(self) -> float:
        z, sigma = self.model.whiten(self.residual, self.point.jitter)
        return -(z @ z + self.vector @ self.vector) / 2 - np.log(sigma).sum()

    def log_evidence(self) -> float:
        """Return Laplace's approximation at the fitted jitters, up to a constant."""
        return self.log_posterior() - np.linalg.slogdet(self.precision)[1] / 2

    def refitted(self, rounds: int = 3) -> "Solution":
        """Fit the parameters and the jitters in turn."""
        solution = self
        for _ in range(rounds):
            solution = solution.with_best_vector().with_best_jitter()
        return solution

    def with_model(self, model: OrbitModel) -> "Solution":
        """Refit the same orbits to other rows, or with other linear terms."""
        # The parameters are in units of their priors, whose widths follow the RVs.
        orbits = self.point.orbits.copy()
        orbits[:, 1:3] *= np.sqrt(self.model.priors.amplitude / model.priors.amplitude)
        point = ModelParameters(
            orbits=orbits,
            log_ratio=np.zeros(int(model.visits.secondary.any())),
            linear=np.zeros(model.design.shape[1]),
            jitter=np.full(len(model.eras), np.median(self.sigma) / model.jitter_prior),
        )
        return Solution(model, point).refitted()

    def with_orbit(
        self, period: float, periods: tuple[float, float], eccentricity: float, omega: float
    ) -> "Solution":
        """Add an orbit, with the amplitude and phase of the best sinusoid. Nothing is refitted."""
        model, angle = self.model, 2 * np.pi * self.model.time / period
        columns = np.column_stack([np.cos(angle), -np.sin(angle), model.design])
        whitened = columns / self.sigma[:, None]
        priors = np.diag([model.scale**-2] * 2 + [1] * model.design.shape[1])
        rv = (model.rv - self.signals.sum(axis=0)) / self.sigma
        best = np.linalg.solve(whitened.T @ whitened + priors, whitened.T @ rv)
        amplitude = max(np.hypot(*best[:2]), 1e-9)
        radius = np.sqrt(-2 * model.priors.eccentricity * np.log1p(-eccentricity))
        orbit = np.hstack(
            [
                _period_parameter(period, periods),
                best[:2] * np.sqrt(2 / (amplitude * model.priors.amplitude)),
                radius * np.array([np.cos(omega), np.sin(omega)]),
            ]
        )
        orbits = np.vstack([self.point.orbits, orbit[: self.point.orbits.shape[1]]])
        return Solution(
            replace(model, periods=np.vstack([model.periods, periods])),
            self.point._replace(orbits=orbits, linear=best[2:]),
        )

    def with_period_range(self, orbit: int, periods: tuple[float, float]) -> "Solution":
        """Let one orbit's period vary within another range, and refit."""
        ranges, orbits = self.model.periods.copy(), self.point.orbits.copy()
        ranges[orbit] = periods
        orbits[orbit, 0] = _period_parameter(self.elements["period"][orbit], periods)
        model = replace(self.model, periods=ranges)
        return Solution(model, self.point._replace(orbits=orbits)).refitted()

    def keeping(self, orbits: list[int]) -> "Solution":
        """Select or reorder the orbits. Nothing is refitted."""
        model = replace(self.model, periods=self.model.periods[orbits])
        return Solution(model, self.point._replace(orbits=self.point.orbits[orbits]))

    def without(self, orbit: int) -> "Solution":
        """Remove one orbit, and refit the rest."""
        return self.keeping([k for k in range(len(self)) if k != orbit]).refitted()

    def linearised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the RVs, the free columns and the regressors that a periodogram refits."""
        regressors = self.model.regressors
        free = self.jacobian.shape[1] - regressors.shape[1]
        rv = self.residual + regressors @ self.vector[free:]
        return rv, self.jacobian[:, :free], regressors

    def periodogram(self, frequency: np.ndarray) -> Periodogram:
        """Return the periodogram of the residuals."""
        rv, design, regressors = self.linearised()
        return periodogram(self.model.time, rv, self.sigma, design, frequency, regressors)

    def _orbits_and_ranges(self) -> zip:
        return zip(self.point.orbits, self.model.periods, strict=True)

    def with_best_vector(self) -> "Solution":
        """Fit everything except the jitters."""
        model, point, latest = self.model, self.point, self

        def at(vector: np.ndarray) -> Solution:
            nonlocal latest
            if not np.array_equal(vector, latest.vector):
                ends = np.cumsum([point.orbits.size, len(point.log_ratio)])
                orbits, log_ratio, linear = np.split(vector.copy(), ends)
                orbits = orbits.reshape(point.orbits.shape)
                latest = Solution(model, ModelParameters(orbits, log_ratio, linear, point.jitter))
            return latest

        def misfit(vector: np.ndarray) -> np.ndarray:
            return np.concatenate([model.whiten(-at(vector).residual, point.jitter)[0], vector])

        def jacobian(vector: np.ndarray) -> np.ndarray:
            whitened = model.whiten(at(vector).jacobian.T, point.jitter)[0].T
            return np.vstack([whitened, np.eye(len(vector))])

        # A change of 1e-5 in χ² is far below 1 for any number of visits.
        best = least_squares(misfit, self.vector, jacobian, x_scale="jac", ftol=1e-5, max_nfev=40)
        return at(best.x)

    def with_best_jitter(self) -> "Solution":
        """Fit the jitters by restricted maximum likelihood, which allows for absorbed noise."""
        model = self.model
        whitened = model.whiten(self.jacobian.T, self.point.jitter)[0]
        leverage = (whitened * np.linalg.solve(self.precision, whitened)).sum(axis=0)

        def score(jitter: float, own: np.ndarray) -> float:
            weight = 1 / (model.visits.rv_err[own] ** 2 + (model.jitter_prior * jitter) ** 2)
            # The last term is the half-normal prior.
            return (
                weight @ (weight * self.residual[own] ** 2 - 1 + leverage[own])
                - model.jitter_prior**-2
            )

        jitter = np.zeros(len(model.eras))
        for era in range(len(jitter)):
            own = model.era == era
            if score(0, own) > 0:
                jitter[era] = brentq(score, 0, 1e6, args=(own,))
        return Solution(model, self.point._replace(jitter=jitter))


def _period_parameter(period: float, periods: tuple[float, float]) -> float:
    """Return an orbit's first parameter. A start at the range's very edge would not move."""
    place = np.log(period / periods[0]) / np.log(periods[1] / periods[0])
    return ndtri(np.clip(place, 0.05, 0.95))
