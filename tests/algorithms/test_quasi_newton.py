import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bssjax
from benchmarks import scores
from benchmarks.suite import Row
from bssjax._algorithms import lbfgs
from bssjax._model.containers import PARAMETERS


@pytest.mark.parametrize("expectation", ["exact", "ep"])
def test_converges_within_a_budget_at_every_noise_level(expectation):
    for snr, degrees in ((5, 5), (20, 1.5), (40, 1), (60, 1)):
        trial = Row("sparse", 3, 3, snr, 2000).draw(0)
        start = bssjax.initialize(jax.random.key(0), trial.x, 3, 2)
        algorithm = bssjax.QuasiNewton(expectation=expectation)
        fit = jax.device_get(
            bssjax.fit(start, trial.x, algorithm, max_iter=60, tol=0.3 / 2000**0.5)
        )
        assert fit.converged, snr
        assert scores.angles(fit.model.mixing, trial.mixing).mean() < degrees, snr
        mixture = fit.model.mixture
        np.testing.assert_allclose((mixture.weights * mixture.means).sum(1), 0, atol=1e-5)
        second = (mixture.weights * (mixture.means**2 + mixture.variances)).sum(1)
        np.testing.assert_allclose(second, 1, atol=1e-5)


@pytest.mark.usefixtures("float64")
def test_ends_at_a_fixed_point_of_exact_em():
    noise = np.array([[0.1, 0.03, 0], [0.03, 0.2, -0.02], [0, -0.02, 0.1]])
    truth = bssjax.Model(
        [[1, -0.6], [0.4, 1], [0.5, 0.5]], bssjax.Mixture.pam(2, 2, 0.05), noise, 1.0
    )
    x = bssjax.sample(jax.random.key(0), truth, 500).x
    prior = bssjax.Prior(truth.mixing, 0.01, 5.0, 0.2)
    start = truth.replace(mixing=truth.mixing + 0.2, noise_var=0.3 * np.eye(3))
    fit = bssjax.fit(start, x, bssjax.QuasiNewton(), prior, max_iter=200, tol=1e-10)
    assert fit.converged
    assert (np.diff(fit.history.objective) > -1e-6).all()
    statistics = bssjax.steps.statistics(fit.model, x, "exact")
    mixture = bssjax.steps.update_mixture(statistics, prior, PARAMETERS)
    stepped = bssjax.steps.update_sensors(statistics, prior).replace(mixture=mixture)
    for new, old in zip(jax.tree.leaves(stepped), jax.tree.leaves(fit.model), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-8)


def test_optax_takes_the_curvature_that_we_put_in_its_state_and_forgets_it_on_request():
    """optax documents these fields, but not what comes of writing to them."""
    rng = np.random.default_rng(0)
    hessian, gradient = np.diag([1.0, 2, 3]), jnp.asarray(rng.normal(size=3))

    def at(gradient, step, share, memory, fresh=False):
        point = lbfgs.Point(*[None] * 4, gradient, None)
        line = lbfgs.Line(jnp.asarray(step), jnp.asarray(share), jnp.zeros(()))
        return lbfgs.State(point, line, None, None, memory, fresh)

    inverse, pairs = np.eye(3), []
    first = at(gradient, gradient, 1.0, lbfgs._empty_memory(gradient), True)
    _, memory = lbfgs._next_direction(first, gradient)
    for step in rng.normal(size=(2, 3)):
        state = at(gradient, step, 0.0, memory)
        gradient = gradient - hessian @ step
        direction, memory = lbfgs._next_direction(state, gradient)
        pairs.append((step, hessian @ step))
    inverse *= step @ hessian @ step / ((hessian @ step) ** 2).sum()
    for step, change in pairs:  # the BFGS update, written out
        keep = np.eye(3) - np.outer(step, change) / (step @ change)
        inverse = keep @ inverse @ keep.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(direction, inverse @ gradient, rtol=1e-4)

    forgetful = lbfgs._retreat(state._replace(memory=memory), 0.1)
    direction, _ = lbfgs._next_direction(forgetful, gradient)
    np.testing.assert_allclose(direction / gradient, direction[0] / gradient[0], rtol=1e-5)


def test_initialize_maps_over_keys_with_more_sources_than_sensors():
    x = Row("sparse", 2, 3, 25, 1000).draw(0).x
    starts = jax.vmap(lambda key: bssjax.initialize(key, x, 3, 2))(
        jax.random.split(jax.random.key(0), 3)
    )
    mixing = np.asarray(starts.mixing)
    assert mixing.shape == (3, 2, 3)
    assert not np.allclose(mixing[0], mixing[1])
    np.testing.assert_allclose((mixing**2).sum((1, 2)), x.var(0).sum(), rtol=0.5)
