from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import C
from numpyro.distributions import Normal
from scipy import integrate, optimize, stats
from scipy.interpolate import BSpline

from sbart_jax import InputError
from sbart_jax.core.expansion import expand, likelihood_derivatives
from sbart_jax.core.forward import map_predictions
from sbart_jax.core.newton import Status, maximise, two_derivatives
from sbart_jax.core.placement import Spectrum
from sbart_jax.core.removal import without_terms
from sbart_jax.inference.map_fit import Posterior, fit_parameters, fit_velocity
from sbart_jax.model import Likelihood, Orders, Parameter, Term, log_likelihood, log_posterior

pytestmark = pytest.mark.usefixtures("x64")
STEP, START = 3e-6, 20e3
evaluate = jax.jit(log_likelihood)


def toy(seed, orders=2, pixels=60):
    random = np.random.default_rng(seed)
    position = np.sort(random.uniform(5, 40, (orders, pixels)))
    weight = random.uniform(100, 400, position.shape) * (random.random(position.shape) > 0.1)
    arrays = Orders(
        flux=np.zeros(position.shape),
        weight=weight,
        knot=position.astype(np.int32),
        phase=position % 1,
        abscissa=(position - 22.5) / 17.5,
        envelope=1 + 0.1 * np.sin(position / 9),
        template=random.uniform(0.2, 1, (orders, 48)),
        continuum=np.tile([2.9, 0.3], (orders, 1)),
        colour=np.linspace(-0.1, 0.1, orders),
    )
    likelihood = Likelihood(arrays, STEP, START, 200.0)
    flux = np.array([[3, 0.4] @ basis(likelihood, k, START + 30) for k in range(orders)])
    flux += random.normal(size=flux.shape) / np.sqrt(np.maximum(weight, 1e-3))
    return likelihood._replace(orders=arrays._replace(flux=flux))


def basis(likelihood, k, rv, slope=0):
    """The rows T and zT of one order, by SciPy."""
    order = Orders(*(values[k] for values in likelihood.orders))
    position = order.knot + order.phase
    velocity = rv + slope * (order.colour + STEP * position)
    shift = np.log((1 + velocity / C) / (1 + START / C)) / STEP
    template = order.envelope * BSpline(np.arange(-2, 50), order.template, 3)(position - shift)
    return np.array([template, order.abscissa * template])


def dense(likelihood, rv, jitter=0, slope=0):
    """Rasmussen and Williams' equation 2.45, as the paper prints it."""
    total, orders = 0, likelihood.orders
    for k, used in enumerate(orders.weight > 0):
        h, y = basis(likelihood, k, rv, slope)[:, used], orders.flux[k, used]
        model = (orders.continuum[k] @ basis(likelihood, k, START))[used]
        covariance = np.diag(1 / orders.weight[k, used] + (jitter * model) ** 2)
        inverse = np.linalg.inv(covariance)
        a = h @ inverse @ h.T
        c = inverse @ h.T @ np.linalg.inv(a) @ h @ inverse
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(a)[1]
        total -= (y @ (inverse - c) @ y + logs + (used.sum() - 2) * np.log(2 * np.pi)) / 2
    return total


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("extra", [{}, {"jitter": 0.03, "slope": 400.0}])
def test_equals_a_dense_evaluation(seed, extra):
    likelihood = toy(seed)
    for rv in START + np.array([-1500, 0, 41.5]):
        assert evaluate(likelihood, rv, **extra) == pytest.approx(
            dense(likelihood, rv, **extra), abs=1e-6
        )


class Everything(Term):
    """Each thing that a term can do."""

    ripple: np.ndarray
    parameters: ClassVar = {"amount": Parameter(-1, 1), "noise": Parameter(0, 1, even=True)}

    def __call__(self, prediction, order, parameters):
        amount, z = parameters["amount"], order.abscissa
        prediction = prediction.moved(900 * amount).times(1 + amount * z**2)
        prediction = prediction.plus(amount * prediction.star(2e3), background=amount * z**3)
        prediction = prediction.with_variance(parameters["noise"] ** 2)
        return prediction.with_columns(jnp.asarray(self.ripple)[prediction.index])


def dense_with_everything(likelihood, ripple, rv, amount, noise):
    """The flat priors are the limit of Gaussian ones, which fold into the covariance."""
    total, orders, wide = 0, likelihood.orders, 1e3
    for k, used in enumerate(orders.weight > 0):
        z, moved = orders.abscissa[k], rv + 900 * amount
        star = (1 + amount * z**2) * basis(likelihood, k, moved)
        h = np.vstack([star + amount * basis(likelihood, k, moved + 2e3), ripple[k]])[:, used]
        covariance = np.diag(1 / orders.weight[k, used] + noise**2) + wide**2 * h.T @ h
        rest = (orders.flux[k] - amount * z**3)[used]
        total -= (rest @ np.linalg.solve(covariance, rest) + np.linalg.slogdet(covariance)[1]) / 2
        total += len(h) * np.log(wide) - (used.sum() - len(h)) * np.log(2 * np.pi) / 2
    return total


@pytest.mark.parametrize("seed", range(3))
def test_a_term_equals_a_dense_evaluation(seed):
    likelihood, random = toy(seed), np.random.default_rng(seed)
    term = Everything(random.normal(size=likelihood.orders.flux.shape))
    values = {"amount": random.uniform(-0.1, 0.1), "noise": random.uniform(0, 0.1)}
    assert evaluate(likelihood, START + 20, terms=term, **values) == pytest.approx(
        dense_with_everything(likelihood, term.ripple, START + 20, **values), abs=1e-3
    )


def test_removing_the_terms_leaves_the_star_at_its_own_velocity():
    likelihood, rv, amount = toy(0), START + 20, 0.05
    orders, ripple = likelihood.orders, np.random.default_rng(0).normal(size=(2, 60))
    z, moved = orders.abscissa, rv + 900 * amount
    star = np.array([[3, 0.4] @ basis(likelihood, k, moved) for k in range(2)])
    copy = np.array([[3, 0.4] @ basis(likelihood, k, moved + 2e3) for k in range(2)])
    flux = (1 + amount * z**2) * star + amount * copy + amount * z**3 + 0.7 * ripple
    observed = Spectrum(np.full(z.shape, 8.5), flux, np.full(z.shape, 0.1), np.ones(z.shape, bool))
    likelihood = likelihood._replace(orders=orders._replace(flux=flux))

    values = {"rv": rv, "amount": amount, "noise": 0.02}
    found = jax.jit(without_terms)(observed, likelihood, values, [Everything(ripple)])
    np.testing.assert_allclose(found.flux, star, atol=1e-9)
    np.testing.assert_allclose(found.error, np.hypot(0.1, 0.02) / (1 + amount * z**2))
    np.testing.assert_allclose(
        8.5 - found.log_wavelength, np.log((C + moved) / (C + rv)), rtol=1e-6
    )


class Fringes(Term):
    """Columns with Gaussian priors, whose number is a static field."""

    sigma: np.ndarray
    harmonics: int = jax.tree.static(default=2)

    def __call__(self, prediction, order, parameters):
        waves = [jnp.sin(5 * (k + 1) * order.abscissa) for k in range(self.harmonics)]
        return prediction.with_columns(*waves, sigma=self.sigma)


@pytest.mark.parametrize("seed", range(3))
def test_columns_with_gaussian_priors_equal_a_dense_covariance(seed):
    likelihood, sigma, rv = toy(seed), np.array([0.01, 0.2]), START + 25
    expected, orders = 0, likelihood.orders
    for k, used in enumerate(orders.weight > 0):
        waves = sigma[:, None] * np.sin(np.outer([5, 10], orders.abscissa[k, used]))
        covariance = np.diag(1 / orders.weight[k, used]) + waves.T @ waves
        h, y = basis(likelihood, k, rv)[:, used], orders.flux[k, used]
        a = h @ np.linalg.solve(covariance, h.T)
        rest = y - np.linalg.solve(a, h @ np.linalg.solve(covariance, y)) @ h
        expected += stats.multivariate_normal(cov=covariance).logpdf(rest)
        expected += np.log(2 * np.pi) - np.linalg.slogdet(a)[1] / 2
    assert evaluate(likelihood, rv, terms=Fringes(sigma)) == pytest.approx(expected, abs=1e-6)


class OrderShifts(Term):
    parameters: ClassVar = {"shift": Parameter(np.full(8, -90.0), 90.0, "m / s", Normal(0, 20))}

    def __call__(self, prediction, order, parameters):
        return prediction.moved(parameters["shift"][prediction.index])


@pytest.mark.slow
def test_a_vector_parameter_has_one_posterior_density_and_a_dense_covariance():
    likelihood, shift = toy(0, orders=8), np.linspace(-10, 10, 8)
    singles = [
        likelihood._replace(orders=Orders(*(values[k : k + 1] for values in likelihood.orders)))
        for k in range(8)
    ]

    def expected(point):
        data = sum(dense(one, point[0] + s) for one, s in zip(singles, point[1:], strict=True))
        return data + stats.norm(0, 20).logpdf(point[1:]).sum() - np.log(400)

    found = log_posterior({"rv": START, "shift": shift}, likelihood, terms=OrderShifts())
    assert found == pytest.approx(expected(np.r_[START, shift]), abs=1e-6)
    with pytest.raises(InputError, match=r"shape \(8,\), not \(\)"):
        log_posterior({"rv": START, "shift": 0.0}, likelihood, terms=OrderShifts())

    fit = jax.jit(fit_parameters)(Posterior(likelihood, (OrderShifts(),)), START)
    mean, covariance = np.array(fit.mean), np.array(fit.covariance)
    # Along a column of the covariance, scaled to one error, the density falls by a half.
    step = 0.1 * covariance[0] / np.sqrt(covariance[0, 0])
    below, middle, above = (expected(mean + side * step) for side in (-1, 0, 1))
    assert above - below == pytest.approx(0, abs=1e-3)
    assert 2 * middle - below - above == pytest.approx(0.01, rel=0.05)


def test_the_templates_derivatives_are_per_metre_per_second():
    likelihood, rv, h = toy(0), START + 12, 1.0
    first, second = map_predictions(lambda p: p.velocity_derivatives(), likelihood, {"rv": rv})
    below, middle, above = (
        basis(likelihood, 1, rv + k * h)[0] / likelihood.orders.envelope[1] for k in (-1, 0, 1)
    )
    np.testing.assert_allclose(first[1], (above - below) / (2 * h), atol=1e-9)
    np.testing.assert_allclose(second[1], (above - 2 * middle + below) / h**2, atol=2e-9)


def test_outside_jit_only_changed_code_is_compiled_again(caplog):
    gain = [0.0]

    class Tilt(Term):
        def __call__(self, prediction, order, parameters):
            return prediction.times(1 + gain[0] * order.abscissa**2)

    likelihood = toy(0)
    plain = log_likelihood(likelihood, START)
    assert log_likelihood(likelihood, START, terms=Tilt()) == pytest.approx(plain)
    with jax.log_compiles():
        log_likelihood(toy(1), START + 1)
        log_likelihood(toy(1), START + 1, terms=Tilt())
    assert "XLA compilation" not in caplog.text
    gain[0] = 0.5
    with jax.log_compiles():
        assert log_likelihood(likelihood, START, terms=Tilt()) < plain - 100
    assert "XLA compilation" in caplog.text


@pytest.mark.parametrize(
    ("values", "message"),
    [({"amount": 0.1}, "'noise' needs a value"), ({"amount": 0, "noise": 0, "veil": 1}, "'veil'")],
)
def test_a_terms_parameters_are_checked(values, message):
    with pytest.raises(InputError, match=message):
        log_likelihood(toy(0), START, terms=Everything(np.ones((2, 60))), **values)


def test_equals_an_integration_over_the_continuum():
    likelihood, rv = toy(0, orders=1), START + 10
    used = likelihood.orders.weight[0] > 0
    h, y = basis(likelihood, 0, rv)[:, used], likelihood.orders.flux[0, used]
    b, m = np.linspace(2.8, 3.2, 201), np.linspace(0.1, 0.7, 201)
    model = b[:, None, None] * h[0] + m[:, None] * h[1]
    density = stats.norm.pdf(y, model, likelihood.orders.weight[0, used] ** -0.5).prod(axis=2)
    integral = integrate.simpson(integrate.simpson(density, m), b)
    assert evaluate(likelihood, rv) == pytest.approx(np.log(integral), abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_autodiff_equals_finite_differences(seed):
    likelihood, rv, h = toy(seed), START + 12, 0.5
    below, middle, above = (dense(likelihood, rv + k * h) for k in (-1, 0, 1))
    first, second = jax.jit(
        lambda data, v: two_derivatives(lambda at: log_likelihood(data, at), v)
    )(likelihood, rv)
    assert first == pytest.approx((above - below) / (2 * h), rel=1e-4)
    assert second == pytest.approx((above - 2 * middle + below) / h**2, rel=1e-4)


@pytest.mark.parametrize("name", ["flux", "template"])
def test_gradients_reach_the_flux_and_the_template(name):
    likelihood = toy(1)
    values = getattr(likelihood.orders, name)
    direction = 1e-5 * np.random.default_rng(0).normal(size=values.shape)

    def changed(new):
        return likelihood._replace(orders=likelihood.orders._replace(**{name: new}))

    gradient = jax.jit(jax.grad(lambda new: log_likelihood(changed(new), START)))(values)
    expected = dense(changed(values + direction), START) - dense(changed(values - direction), START)
    assert np.sum(gradient * direction) == pytest.approx(expected / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_mode_and_width_equal_scipys_on_the_dense_likelihood(seed):
    likelihood = toy(seed)
    mode = jax.jit(fit_velocity)(likelihood)
    best = optimize.minimize_scalar(
        lambda v: -dense(likelihood, START + v), bounds=(-200, 200), options={"xatol": 1e-4}
    ).x
    below, middle, above = (dense(likelihood, START + best + k) for k in (-1, 0, 1))
    assert mode.rv - START == pytest.approx(best, abs=5e-3)
    assert mode.rv_err == pytest.approx((2 * middle - below - above) ** -0.5, rel=2e-3)


@pytest.mark.parametrize("terms", [2, 4])
@pytest.mark.parametrize("offset", [0.0, 400.0])
def test_the_analytic_derivatives_equal_autodiff(terms, offset):
    likelihood, rv = toy(2), jax.numpy.asarray(START + offset)
    continuum = np.pad(likelihood.orders.continuum, ((0, 0), (0, terms - 2)))
    likelihood = likelihood._replace(orders=likelihood.orders._replace(continuum=continuum))

    @jax.jit
    def both(data, rv):
        analytic = likelihood_derivatives(data, expand(data, rv))
        return analytic, two_derivatives(lambda at: log_likelihood(data, at), rv)

    np.testing.assert_allclose(*both(likelihood, rv), rtol=1e-8)


def test_a_mode_at_a_bound_or_none_at_all_gives_no_number():
    likelihood = toy(0)
    narrow = jax.jit(fit_velocity)(likelihood._replace(half_window=0.01))
    assert narrow.status == Status.AT_BOUND
    broken = likelihood.orders._replace(flux=np.nan * likelihood.orders.flux)
    lost = jax.jit(fit_velocity)(likelihood._replace(orders=broken))
    assert lost.status != Status.CONVERGED
    assert np.isnan([narrow.rv, narrow.rv_err, lost.rv, lost.rv_err]).all()


def test_solver_survives_where_plain_newton_diverges():
    def solve(peak):
        def derivatives(x):
            return *two_derivatives(lambda at: -jax.numpy.log1p((at - peak) ** 2), x), None

        return maximise(derivatives, 0 * peak, -50.0, 50.0, 1e-6)

    peaks = np.random.default_rng(0).uniform(-49, 49, 200)
    found = jax.jit(jax.vmap(solve))(peaks)
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.x, peaks, atol=1e-8)


def test_float32_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="Create it as float64"):
        log_likelihood(toy(0), np.float32(START))
    with jax.enable_x64(False), pytest.raises(TypeError, match="jax_enable_x64"):
        log_likelihood(toy(0), START)
