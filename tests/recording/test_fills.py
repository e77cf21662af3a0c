"""Fill values are no signal. Counts and symbols that are often 0 are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
import bssjax.io
from benchmarks import scores, suite
from bssjax._recording.fills import find_fills

TRIAL = suite.Row("mixed", 3, 3, 20).draw(0)
LIVE = np.ones(3, bool)


def with_fill(value, x=TRIAL.x):
    return np.vstack([x[:1000], np.full((3000, 3), value, x.dtype), x[1000:]])


@pytest.mark.parametrize("value", [0.0, -9999.0, -1.6375e30])
def test_a_fill_is_named_and_left_out(value, tmp_path):
    x = with_fill(value)
    with pytest.warns(bssjax.SeparationWarning, match="fill value") as said:
        result = bssjax.separate(x)
    assert [f"{value:g}" in str(one.message) for one in said] == [True]
    alone = bssjax.separate(TRIAL.x)
    assert scores.angles(result.model.mixing, alone.model.mixing).max() < 0.5
    assert_allclose(result.sources[1000:4000], 0, atol=1e-6)
    assert_array_equal(result.reconstruct()[1000:4000], value)
    bssjax.io.save(tmp_path / "result.npz", result)
    assert_allclose(bssjax.io.load(tmp_path / "result.npz").apply(x).sources, result.sources)


def test_two_fills_and_scattered_ones_are_found():
    x = with_fill(0.0).astype(np.float32)
    x[::50] = -1.6e30
    assert_array_equal(find_fills(x, LIVE)[:, 0], np.float32([-1.6e30, 0]))
    assert_array_equal(find_fills(with_fill(0, np.int16(300 * TRIAL.x)), LIVE), [[0, 0, 0]])


def test_a_channel_that_is_flat_beside_a_fill_is_set_aside():
    x = with_fill(-9999.0, TRIAL.x * [1, 1, 0])
    with pytest.warns(bssjax.SeparationWarning) as said:
        assert bssjax.separate(x).sources.shape[1] == 2
    assert "channel 2 is flat" in str(said[1].message)


@pytest.mark.parametrize("seed", range(3))
def test_counts_symbols_and_sparse_sources_are_data(seed):
    rng = np.random.default_rng(seed)
    rate = np.repeat(rng.random((100, 3)) < 0.2, 100, 0)
    for x in (
        rng.poisson(2 * rate @ abs(TRIAL.mixing)),
        rng.poisson(0.05, (10_000, 3)),
        rate @ TRIAL.mixing,
        (rng.normal(size=rate.shape) * (rng.random(rate.shape) < 0.1)) @ TRIAL.mixing,
    ):
        assert (x == 0).all(1).mean() > 0.3
        assert find_fills(x, LIVE) is None
