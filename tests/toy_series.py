"""A series small enough for dense linear algebra, made without the pipeline or its splines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from helpers import C
from scipy.interpolate import BSpline

from sbart_jax.core.forward import parameters_of
from sbart_jax.core.likelihood import Likelihood, Orders
from sbart_jax.joint.assemble import JointExposure, assemble, compact
from sbart_jax.joint.smoothness import smoothness_prior

ORDERS, PIXELS, KNOTS = 2, 150, 160
STEP = 900 / C  # ln λ between knots
ORIGINS = np.array([-0.02, 0.02])  # ln(λ / λ_pivot) of each order's first knot
ABSCISSA = np.linspace(-1, 1, PIXELS)


def basis(position):
    """Return the (points, knots) cubic B-splines, of which number j peaks at position j."""
    return BSpline.design_matrix(position, np.arange(-2.0, KNOTS + 2), 3).toarray()


def star(position, order):
    """Return the flux of a star with Gaussian lines, at positions in knots."""
    random = np.random.default_rng(order)
    centres, depths = random.uniform(0, KNOTS, 18), random.uniform(0.2, 0.9, 18)
    return np.exp(-np.exp(-((position[:, None] - centres) ** 2) / (2 * 2.0**2)) @ depths)


@dataclass(frozen=True)
class ToySeries:
    """Exposures with uneven S/N, sloping continua and masked pixels. `veiling` is injected."""

    exposures: int = 4
    snr: float = 100.0
    seed: int = 0
    veiling: tuple = (0.0,)

    @cached_property
    def truth(self):
        return np.random.default_rng([self.seed, 0]).normal(0, 300, self.exposures)

    @cached_property
    def rough_error(self):
        return 600 / self.snr / np.linspace(0.7, 1.3, self.exposures)

    @cached_property
    def start(self):
        return np.random.default_rng([self.seed, 1]).normal(self.truth, self.rough_error)

    @cached_property
    def pixels(self):
        """The (exposures, orders, pixels) position in knots at rest, level, flux and error."""
        random = np.random.default_rng([self.seed, 2])
        shape = self.exposures, ORDERS, 1
        position = random.uniform(4, 9, shape) + np.arange(PIXELS) * (0.95 + 0.02 * ABSCISSA)
        level = 1000 * (self.snr / 600 * self.rough_error)[:, None, None] ** -2 * np.ones(shape)
        moved = position - np.log1p(self.truth / C)[:, None, None] / STEP
        light = np.array([[star(row, k) for k, row in enumerate(rows)] for rows in moved])
        light += np.broadcast_to(self.veiling, self.exposures)[:, None, None]
        mean = level * (1 + random.normal(0, 0.002, shape) * ABSCISSA) * light
        error = np.sqrt(1000 * mean) / self.snr
        error[random.random(mean.shape) < 0.03] = np.inf
        error[1, 0, 40:70] = np.inf
        flux = random.normal(mean, np.nan_to_num(error, posinf=0))
        return position, level, flux, error

    @cached_property
    def reference(self):
        """A template that is only roughly right: the true flux taken as spline coefficients."""
        return np.array([star(np.arange(float(KNOTS)), order) for order in range(ORDERS)])

    @property
    def penalty(self):
        return np.full((ORDERS, KNOTS), 3.0 * self.snr**0.5)

    def likelihood(self, index):
        position, level, flux, error = (array[index] for array in self.pixels)
        position = position - np.log1p(self.start[index] / C) / STEP
        orders = Orders(
            flux=flux,
            weight=error**-2,
            knot=np.floor(position).astype(np.int32),
            phase=position % 1,
            abscissa=np.tile(ABSCISSA, (ORDERS, 1)),
            envelope=np.ones_like(flux),
            template=self.reference,
            continuum=np.hstack([level, 0 * level]),
            colour=ORIGINS,
        )
        whole = Likelihood(orders, STEP, self.start[index], 1000.0, np.log(5500.0))
        return compact(whole, error, np.arange(ORDERS))

    def model(self, terms=(), starts=None, reference=None, **options):
        """Return the joint model. `starts` has a value and an error for each term's parameter."""
        exposures = []
        for index in range(self.exposures):
            likelihood = self.likelihood(index)
            own = {"rv": (self.start[index], self.rough_error[index])} | (starts or {})
            names = parameters_of(likelihood, terms)
            exposure = JointExposure(
                bjd=2459000.0 + index,
                likelihood=likelihood,
                start={name: np.array(own[name][0], float) for name in names},
                start_err={name: np.array(own[name][1], float) for name in names},
                terms=terms,
            )
            exposures.append(exposure)
        reference = self.reference if reference is None else reference
        prior = smoothness_prior(self.penalty)
        return assemble(exposures, reference, prior, np.arange(ORDERS), **options)
