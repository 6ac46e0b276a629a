"""`map_velocity` against SciPy's maximum, and its derivatives against finite differences."""

from typing import Any, ClassVar

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from sbart_jax import map_velocity
from sbart_jax.model import Parameter, Term, log_likelihood

pytestmark = pytest.mark.usefixtures("x64")


class Tilt(Term):
    """A known shift, and a free one in proportion to a pattern that is correlated with the RV."""

    shift: Any
    pivot: Any
    most: Any
    frees_envelope: ClassVar = False

    @property
    def parameters(self):
        return {"tilt": Parameter(-1e3, self.most)}

    def __call__(self, prediction, order, parameters):
        return prediction.moved(self.shift + parameters["tilt"] * (order.abscissa - self.pivot))


def on_host(function):
    """Return the function's value and gradient, compiled, as NumPy arrays."""
    compiled = jax.jit(jax.value_and_grad(function))
    return lambda argument: jax.device_get(compiled(argument))


def changed(likelihood, **arrays):
    return likelihood._replace(orders=likelihood.orders._replace(**arrays))


def test_the_velocity_is_the_maximum_and_follows_the_flux_and_the_template(likelihoods):
    likelihood = likelihoods[0]
    evaluate = jax.jit(log_likelihood)

    def cost(offset):
        return -float(evaluate(likelihood, likelihood.start + offset))

    best = minimize_scalar(cost, bounds=(-50, 50), options={"xatol": 1e-5}).x
    arrays = {"flux": likelihood.orders.flux, "template": likelihood.orders.template}

    velocity = on_host(lambda arrays: map_velocity(changed(likelihood, **arrays)))
    rv, gradient = velocity(arrays)
    assert rv - likelihood.start == pytest.approx(best, abs=1e-3)
    for name, values in arrays.items():
        step = 1e-4 * values * np.random.default_rng(0).normal(size=values.shape)
        above, below = (velocity(arrays | {name: values + sign * step})[0] for sign in (1, -1))
        assert (gradient[name] * step).sum() == pytest.approx((above - below) / 2, rel=1e-4)

    # The pixels' errors, propagated through the gradient, give the velocity's error.
    weight = likelihood.orders.weight
    variance = (gradient["flux"][weight > 0] ** 2 / weight[weight > 0]).sum()
    assert variance == pytest.approx(
        1 / (cost(best + 1) + cost(best - 1) - 2 * cost(best)), rel=0.03
    )

    rv, gradient = velocity(arrays | {"flux": arrays["flux"] * np.nan})
    assert np.isnan(rv) and np.isnan(gradient["flux"][weight > 0]).all()


@pytest.mark.slow
def test_the_velocity_follows_a_terms_fields_and_its_limits(likelihoods):
    velocity = on_host(lambda fields: map_velocity(likelihoods[0], terms=Tilt(*fields)))
    for most in (1e3, -30.0):  # The second holds the tilt at its limit.
        fields = np.array([3.0, 0.5, most])
        gradient = velocity(fields)[1]
        steps = 1e-2 * np.eye(3)
        expected = [(velocity(fields + h)[0] - velocity(fields - h)[0]) / 2e-2 for h in steps]
        np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-6)
        assert gradient[0] == pytest.approx(-1)
        assert (abs(gradient[2]) > 0.1) == (most < 0)
