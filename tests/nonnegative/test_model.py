"""The priors and the band, against quadrature and simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import truncexpon

import bssjax
from bssjax._model.exponentials import Exponentials, Fractions
from bssjax._nonnegative.band import _cut_exponential, effective_count, find_band

WEIGHTS, RATES = np.array([[0.7, 0.3], [0.5, 0.5], [0.9, 0.1]]), np.array([[2, 6], [3, 5], [4, 9]])
MIXING = np.array([[1, 0.3, 0.2], [0.2, 1, 0.4], [0.1, 0.5, 1], [0.6, 0.1, 0.3]])


def density(s):
    return (WEIGHTS * RATES * np.exp(-RATES * s[..., None])).sum(-1)


def test_the_prior_agrees_with_itself_and_its_tail_with_quadrature():
    prior = Exponentials(np.log(WEIGHTS), np.log(RATES))
    bssjax.check_source_prior(prior)
    y, var = np.array([-3, -0.3, 0.1]), 0.01  # up to 30 standard deviations outside
    s = (np.arange(100_000)[:, None] + 0.5) * np.array([1e-6, 1e-5, 1e-5])
    mass = density(s) * np.exp(-(s**2 - 2 * s * y) / (2 * var))
    mass /= mass.sum(0)
    mean = (mass * s).sum(0)
    arguments = prior, y, np.full(3, var)
    assert_allclose(
        jax.jit(Exponentials.tilted_moments)(*arguments),
        [mean, (mass * (s - mean) ** 2).sum(0)],
        rtol=1e-3,
    )
    quantile = jax.jit(Exponentials.tilted_quantile)(*arguments, np.full(3, 0.9))
    assert_allclose((mass * (s < np.asarray(quantile))).sum(0), 0.9, atol=1e-3)


def test_sources_that_sum_to_one_agree_with_quadrature():
    model = bssjax.Model(MIXING, Fractions(np.log(WEIGHTS), np.log(RATES)), 0.01, 0.1)
    rng, axis = np.random.default_rng(0), (np.arange(300) + 1 / 3) / 300
    x = rng.dirichlet([0.5] * 3, 20) @ MIXING.T + rng.normal(0.1, 0.1, (20, 4))
    s = np.stack([*(grid := np.meshgrid(axis, axis)), 1 - sum(grid)], -1).reshape(-1, 3)
    s = s[s[:, 2] > 0]
    prior = density(s).prod(1)
    squares = ((x[:, None] - 0.1 - s @ MIXING.T) ** 2).sum(2)
    mass = prior / prior.sum() * np.exp(-squares / 0.02) / (0.02 * np.pi) ** 2
    mean, second = (mass @ values / mass.sum(1, keepdims=True) for values in (s, s**2))
    assert_allclose(bssjax.log_likelihood(model, x), np.log(mass.sum(1)).sum(), atol=0.01 * len(x))
    found = jax.device_get(bssjax.posterior(model, x, covariance=True))
    assert abs((found.mean - mean) / np.sqrt(second - mean**2)).max() < 0.05
    assert abs(found.covariance.sum((1, 2))).max() < 0.05 * found.var.min()
    with pytest.raises(NotImplementedError, match="Fractions"):
        bssjax.sample(jax.random.key(0), model, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_likelihood_has_a_gradient():
    model = bssjax.Model(
        MIXING, Fractions(np.log(WEIGHTS), np.log(RATES)), np.full(4, 0.01), np.zeros(4)
    )
    rng = np.random.default_rng(0)
    x = rng.dirichlet([0.5] * 3, 50) @ MIXING.T + rng.normal(0, 0.1, (50, 4))
    direction = jax.tree.map(lambda leaf: leaf * rng.normal(size=leaf.shape), model)

    def along(step):
        return bssjax.log_likelihood(jax.tree.map(lambda a, b: a + step * b, model, direction), x)

    assert_allclose(jax.grad(along)(0.0), (along(1e-5) - along(-1e-5)) / 2e-5, rtol=1e-4)


def test_a_cut_exponential_has_its_moments():
    rates = np.array([0.01, 0.49, 0.51, 3, 15, 17, 1e6], np.float32)
    mean, spread = jax.jit(_cut_exponential)(np.stack([rates, -rates]))
    law = truncexpon(rates.astype(float), scale=1 / rates.astype(float))
    assert_allclose(mean, [law.mean(), 1 - law.mean()], atol=1e-5)
    assert_allclose(spread, [law.std()] * 2, rtol=1e-3)


@pytest.mark.parametrize("likeness", [0, 0.9])
def test_rows_are_counted_without_their_noise(likeness):
    rng = np.random.default_rng(0)
    rows = lfilter([1], [1, -likeness], rng.normal(size=(20_000, 2)), axis=0)
    found = jax.jit(effective_count)(rows + rng.normal(size=rows.shape), np.ones(2), 20_000)
    assert_allclose(found, 20_000 * (1 - likeness) / (1 + likeness), rtol=0.15)


def test_only_few_independent_samples_let_a_face_move():
    rng = np.random.default_rng(0)
    sources, mixing = rng.exponential(size=(4000, 2)), rng.exponential(size=(200, 2))
    tight = mixing @ [[1, 0.2], [0.2, 1]]
    rest = np.zeros(2), np.float32(4000), tight, np.full_like(tight, 1e-4), np.ones(200, bool)
    # A rate of T - m on the one side, and of about m on the other.
    assert 1 / 8000 < jax.jit(find_band)(sources, *rest)[0].max() < 1 / 2000
    shift, _ = jax.jit(find_band)(np.repeat(sources[:10], 400, 0), *rest)
    assert_allclose(shift, [[0, 0.2], [0.2, 0]], atol=0.02)
