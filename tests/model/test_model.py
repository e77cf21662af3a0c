"""The containers, the ready-made mixtures, and sampling."""

import dataclasses

import jax
import numpy as np
import pytest

import bssjax
from bssjax import Mixture
from tests import reference
from tests.cases import SHAPES, random_case

N_DRAWN = 20_000


def draw(model, seed=0):
    return jax.device_get(bssjax.sample(np.array([0, seed], np.uint32), model, N_DRAWN))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_draw_has_the_models_law(shape):
    model = random_case(shape).model
    p, found = reference.parameters(model), draw(model)
    # Five standard errors of a mean of values with variance 1.
    bound = 5 / np.sqrt(N_DRAWN)

    members = found.labels[..., None] == np.arange(p.weights.shape[1])
    assert abs(members.mean(0) - p.weights).max() < bound / 2
    assert not members[:, p.weights == 0].any()

    rows = np.arange(len(p.weights))
    apart = (found.sources - p.means[rows, found.labels]) / np.sqrt(p.variances[rows, found.labels])
    noise = found.x - p.offset - found.sources @ p.mixing.T
    white = np.hstack([apart, np.linalg.solve(np.linalg.cholesky(p.noise), noise.T).T])
    assert abs(white.mean(0)).max() < bound
    assert abs(white.var(0) - 1).max() < bound * np.sqrt(2)
    assert abs((white**4).mean(0) - 3).max() < bound * np.sqrt(96)
    everything = np.hstack([white, found.labels[:, (p.weights > 0).sum(1) > 1]])
    assert abs(np.triu(np.corrcoef(everything.T), 1)).max() < bound


def test_a_key_fixes_the_draw():
    model = random_case("square").model
    np.testing.assert_array_equal(draw(model).x, draw(model).x)
    assert not np.allclose(draw(model).x, draw(model, seed=1).x)


def test_symbols_of_variance_zero_are_drawn_exactly():
    found = draw(bssjax.Model(np.eye(2), Mixture.pam(2), 0.1))
    np.testing.assert_array_equal(found.sources, 2 * found.labels - 1)


def test_pam():
    mixture = Mixture.pam(3, 4, 0.01)
    np.testing.assert_array_equal(mixture.weights, np.full((3, 4), 0.25))
    np.testing.assert_array_equal(mixture.means, [[-3, -1, 1, 3]] * 3)
    np.testing.assert_array_equal(mixture.variances, np.full((3, 4), 0.01))
    np.testing.assert_array_equal(Mixture.pam(1, 3).means, [[-2, 0, 2]])


def test_sparse():
    mixture = Mixture.sparse(3, activity=0.1, variance=4.0, floor=0.01)
    np.testing.assert_array_equal(mixture.weights, [[0.9, 0.1]] * 3)
    np.testing.assert_array_equal(mixture.means, np.zeros((3, 2)))
    np.testing.assert_array_equal(mixture.variances, [[0.01, 4]] * 3)


def test_ready_made_mixtures_take_traced_numbers():
    pam, sparse = jax.jit(lambda a: (Mixture.pam(2, 2, a), Mixture.sparse(2, a, 4 * a, a)))(0.25)
    np.testing.assert_array_equal(pam.variances, np.full((2, 2), 0.25))
    np.testing.assert_array_equal(sparse.weights, [[0.75, 0.25]] * 2)
    np.testing.assert_array_equal(sparse.variances, [[0.25, 1]] * 2)


def test_a_model_is_a_frozen_pytree_in_which_a_nested_list_is_one_leaf():
    model = bssjax.Model([[1, 2]], Mixture([[1], [1]], [[0], [0]], [[1], [1]]), [0.1])
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    assert shapes == [(1, 2), (2, 1), (2, 1), (2, 1), (1,), ()]
    assert (model.replace(offset=3).offset, model.offset) == (3, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.offset = 3
