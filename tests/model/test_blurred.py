"""The blurred mixture, against a sum over a fine grid of s."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssjax._model.blurred import blur, tilt


def gaussian(values, mean, var):
    half = 1 if np.iscomplexobj(values) else 0.5
    return np.exp(-half * abs(values - mean) ** 2 / var) / (np.pi * var / half) ** half


@pytest.mark.parametrize("form", ["numpy", "jax", "lists"])
@pytest.mark.parametrize("unit", [0, 1j])
def test_each_sample_may_have_its_own_mixture_and_blur(form, unit):
    rng = np.random.default_rng(0)
    weights = np.vstack([rng.dirichlet([1, 1], 4).T, np.zeros(4)])
    means, r = (rng.normal(size=s) + unit * rng.normal(size=s) for s in [(3, 1), 4])
    variances, tau = rng.uniform(0.2, 1, (3, 4)), rng.uniform(0.2, 1, 4)
    axis = np.arange(-8, 8, 0.1)
    s = np.add.outer(axis, unit * axis).reshape(-1, 1, 1) if unit else axis[:, None, None]
    joint = weights * gaussian(s, means, variances) * gaussian(r, s, tau) * (0.01 if unit else 0.1)
    total = joint.sum((0, 1))
    mean = (joint * s).sum((0, 1)) / total
    var = (joint * abs(s - mean) ** 2).sum((0, 1)) / total

    fields = weights, means, variances, tau
    law = blur(*fields) if form == "numpy" else blur(*map(jnp.asarray, fields))
    seen = tilt(law.listed() if form == "lists" else law, r)
    assert isinstance(seen.slope, np.ndarray if form == "numpy" else jax.Array)
    assert_allclose(seen.log_density, np.log(total), atol=1e-5)
    assert_allclose(seen.probabilities, joint.sum(0) / total, atol=1e-5)
    assert_allclose(seen.moments(), (mean, var), atol=1e-5)
    assert_allclose(r + tau * seen.slope, mean, atol=1e-5)
