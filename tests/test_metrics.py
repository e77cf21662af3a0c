"""The scores, against values worked out in NumPy or by hand."""

import itertools

import jax
import numpy as np
import pytest

from bssjax import metrics
from tests import reference

ORDER, SIGNS, SCALES = [2, 0, 1], np.array([1, -1, -1]), np.array([0.1, -3, 20])


def mixings(seed, spread=0.1):
    rng = np.random.default_rng(seed)
    truth = np.linalg.qr(rng.normal(size=(4, 3)))[0] + rng.normal(0, 0.1, (4, 3))
    return truth + rng.normal(0, spread, (4, 3)), truth


def signals(seed, spread):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(500, 3)) * [1, 2, 3] + [5, 0, -1]
    return truth + rng.normal(0, spread, truth.shape), truth


def unit(columns):
    return columns / np.linalg.norm(columns, axis=0)


@pytest.mark.parametrize("spread", [0.3, 1e-2, 1e-4])
def test_performance_index_is_the_papers_formula(spread):
    estimate, truth = mixings(0, spread)
    found = metrics.performance_index(estimate[:, ORDER] * SIGNS, truth)
    assert float(found) == pytest.approx(reference.performance_index(estimate, truth), abs=0.05)


def test_one_leak_gives_a_known_index_and_distance():
    estimate, truth = np.eye(4, 3), np.eye(4, 3)
    truth[0, 1] = 0.1
    assert float(metrics.performance_index(estimate, truth)) == pytest.approx(-20, abs=1e-4)
    distance = metrics.amari_distance(estimate[:, ORDER] * SCALES, truth)
    assert float(distance) == pytest.approx((0.1 + 0.1 / np.sqrt(1.01)) / 12, rel=1e-5)


def test_match_columns_undoes_order_and_sign():
    estimate, truth = mixings(0)
    found = metrics.match_columns(estimate[:, ORDER] * SIGNS, truth)
    np.testing.assert_allclose(found, estimate, rtol=1e-6)


@pytest.mark.parametrize("spread", [2, 0.1, 1e-4])
def test_column_angle_is_that_of_the_best_matching(spread):
    for seed in range(10):
        estimate, truth = mixings(seed, spread)
        cosines = abs(unit(truth).T @ unit(estimate))
        best = max(
            (cosines[range(3), order] for order in itertools.permutations(range(3))), key=sum
        )
        found = metrics.column_angle(estimate[:, ORDER] * SCALES, truth)
        assert float(found) == pytest.approx(np.degrees(np.arccos(best)).mean(), rel=0.01)


@pytest.mark.parametrize("spread", [1, 1e-3])
def test_sdr_and_mse_ignore_order_scale_and_offset(spread):
    estimate, truth = signals(0, spread)
    unexplained = 1 - np.diag(np.corrcoef(estimate.T, truth.T), 3) ** 2
    disguised = estimate[:, ORDER] * SCALES + 1
    sdr, mse = -10 * np.log10(unexplained.mean()), np.mean(unexplained * truth.var(0))
    assert float(metrics.sdr(disguised, truth)) == pytest.approx(sdr, abs=0.01)
    assert float(metrics.mse(disguised, truth)) == pytest.approx(mse, rel=0.002)


def test_a_silent_estimate_explains_nothing():
    _, truth = signals(0, 0)
    assert float(metrics.sdr(np.zeros_like(truth), truth)) == pytest.approx(0, abs=1e-4)
    assert float(metrics.mse(np.zeros_like(truth), truth)) == pytest.approx(
        truth.var(0).mean(), 1e-4
    )


def test_label_error_ignores_the_order_of_sources_and_the_names_of_labels():
    truth = np.random.default_rng(0).integers(4, size=(100, 3))
    renamed = np.column_stack([3 - truth[:, 2], (truth[:, 0] + 1) % 4, truth[:, 1]])
    assert float(metrics.label_error(renamed, truth)) == pytest.approx(0, abs=1e-6)
    renamed[:6, 0] = (renamed[:6, 0] + 1) % 4
    renamed[:3, 1] = 16
    assert float(metrics.label_error(renamed, truth)) == pytest.approx(9 / 300, abs=1e-6)


def test_a_score_maps_over_a_batch():
    estimates, truths = np.stack([mixings(seed) for seed in range(3)], axis=1)
    estimates[1] = estimates[1][:, ORDER]
    expected = [float(metrics.column_angle(*pair)) for pair in zip(estimates, truths, strict=True)]
    np.testing.assert_allclose(jax.vmap(metrics.column_angle)(estimates, truths), expected, 1e-4)


@pytest.mark.parametrize("name", metrics.__all__)
def test_unequal_shapes_are_refused(name):
    with pytest.raises(ValueError, match=r"one shape, not \(4, 2\) and \(4, 3\)"):
        getattr(metrics, name)(np.ones((4, 2), int), np.ones((4, 3), int))


@pytest.mark.parametrize("score", [metrics.performance_index, metrics.amari_distance])
def test_scores_that_need_an_inverse_refuse_more_sources_than_sensors(score):
    with pytest.raises(ValueError, match="use column_angle"):
        score(np.ones((2, 3)), np.ones((2, 3)))


def test_a_lost_column_is_no_better_than_an_orthogonal_one():
    assert float(metrics.column_angle(np.diag([1.0, 0]), np.eye(2))) == pytest.approx(45)


def test_label_error_makes_room_for_every_label():
    labels = np.arange(20)[:, None]
    assert float(metrics.label_error(labels, labels[::-1])) == pytest.approx(0, abs=1e-6)
