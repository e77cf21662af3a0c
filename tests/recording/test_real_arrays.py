"""`separate` on the arrays that people really have."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bssjax
from benchmarks import scores
from benchmarks.suite import Row
from bssjax._recording.prepared import Prepared

pytestmark = pytest.mark.filterwarnings("error")

TRIAL = Row("sparse", 3, 3, 20, 3000).draw(0)
X = TRIAL.x


@pytest.fixture(scope="module")
def clean():
    return bssjax.separate(X)


def assert_same_sources(result, clean, sdr=30):
    assert np.isfinite(result.sources).all()
    assert scores.sdr(result.sources, clean.sources) > sdr


def average_reference(x):
    x = np.c_[x, -x.sum(1) / 2]
    return x - x.mean(1, keepdims=True)


@pytest.mark.parametrize(
    "x",
    [
        average_reference(X),
        average_reference((X + 100).astype(np.float32)),
        np.round(average_reference(X), 3),
        np.round(300 * average_reference(X)).astype(np.int16),
        np.c_[X, X[:, :2].mean(1)],
        np.c_[X, X[:, 1]] * [1, 1e3, 1e-3, 1],
    ],
    ids=["average", "float32", "three decimals", "integers", "mean of two", "duplicate"],
)
def test_rank_deficient(x, clean):
    with pytest.warns(bssjax.SeparationWarning, match="4 channels have rank 3"):
        result = bssjax.separate(x)
    assert_same_sources(result, clean, sdr=25)
    assert ((result.reconstruct() - x).var(0) < 0.05 * x.var(0)).all()


@pytest.mark.parametrize(("value", "cause"), [(7.0, "flat"), (np.nan, "all NaN")])
def test_a_dead_channel_is_named_and_set_aside(value, cause, clean):
    table = pd.DataFrame(np.insert(X, 1, value, 1), columns=["a", "Cz", "b", "c"])
    with pytest.warns(bssjax.SeparationWarning, match=f"channel 'Cz' is {cause}"):
        result = bssjax.separate(table)
    np.testing.assert_allclose(result.sources, clean.sources, atol=1e-3)
    assert result.reconstruct().shape == table.shape
    assert (result.reconstruct()[:, 1] == np.nan_to_num(value)).all()


def test_missing_values_come_from_the_channels_present(clean):
    x = np.where(np.random.default_rng(0).random(X.shape) < 0.03, np.nan, X)
    x[100:400, 0] = x[500:510] = np.nan
    result = bssjax.separate(x)
    model, whole = result.model, ~np.isnan(x).any(1)
    assert scores.sdr(result.sources[whole], clean.sources[whole]) > 30
    assert (result.source_var[~whole].mean(0) > 2 * result.source_var[whole].mean(0)).all()
    np.testing.assert_allclose(result.sources[500:510], 0, atol=1e-4)
    # The prior's variance, and a little for what is unknown of the model.
    assert ((result.source_var[500:510] >= 1) & (result.source_var[500:510] < 1.002)).all()
    rows = np.isnan(x[:, 0]) & ~np.isnan(x[:, 1:]).any(1)
    noise_var = np.broadcast_to(model.noise_var, 3)[1:]
    without = bssjax.Model(model.mixing[1:], model.mixture, noise_var, model.offset[1:])
    np.testing.assert_allclose(
        result.sources[rows], bssjax.posterior(without, x[rows, 1:]).mean, atol=1e-3
    )


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9), ([1, 1e3, 1e-3], 0)]
)
def test_units_do_not_matter(scale, offset, clean):
    result = bssjax.separate(X * scale + offset)
    assert_same_sources(result, clean)
    mixing = result.model.mixing / np.broadcast_to(scale, 3)[:, None]
    assert scores.angles(mixing, clean.model.mixing).max() < 0.5


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: np.round(x * 3000).astype(np.int16),
        lambda x: x.tolist(),
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: x.astype(">f4"),
        lambda x: np.asfortranarray(x, np.float32),
        lambda x: np.ma.masked_array(x, False),
    ],
)
def test_containers_and_dtypes(convert, clean):
    x = convert(X)
    assert_same_sources(bssjax.separate(x), clean)
    np.testing.assert_array_equal(x, convert(X))


def test_changing_the_input_later_does_not_change_the_result(clean):
    x = X.copy()
    result = bssjax.separate(x)
    x[:] = 0
    np.testing.assert_array_equal(result.sources, clean.sources)


def test_huge_outliers(clean):
    x = X.copy()
    x[[0, 1, 2], [0, 2, 2]] = 1e4, -1e8, 1e30
    with pytest.warns(bssjax.SeparationWarning, match=r"outliers \(in channel 0, 2\)"):
        result = bssjax.separate(x)
    assert np.isfinite([result.sources, result.source_var]).all()
    assert scores.sdr(result.sources[3:], clean.sources[3:]) > 30


def test_symbols_without_noise():
    sources = np.random.default_rng(0).choice([-1.0, 1.0], (1000, 3))
    result = bssjax.separate(sources @ TRIAL.mixing.T)
    assert scores.sdr(result.sources, sources) > 60


def test_one_channel_is_denoised_by_a_known_mixture():
    rng = np.random.default_rng(0)
    symbols = rng.choice([-1.0, 1.0], 500)
    result = bssjax.separate(3 * symbols + rng.normal(size=500), mixture=bssjax.Mixture.pam(1))
    assert ((result.reconstruct()[:, 0] - 3 * symbols) ** 2).mean() < 0.2


def test_transposed_is_refused_before_anything_large_is_allocated():
    x = np.broadcast_to(np.float32(1), (88, 800_000))
    tracemalloc.start()
    with pytest.raises(ValueError, match="transpose"):
        bssjax.separate(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (X[:3], {}, "too few samples"),
        (X[:4], {}, "too few samples"),
        (X[:0], {}, "empty"),
        (X[None], {}, r"must be \(samples, channels\)"),
        (np.where(np.arange(3) == 1, np.inf, X), {}, r"x\[0, 1\] is infinite"),
        (np.where(np.arange(3000)[:, None] < [0, 2997, 0], np.nan, X), {}, "100% NaN"),
        (X.astype(str), {}, "text"),
        (pd.DataFrame({"a": [1, 2, 3], "b": ["x", "y", "z"]}), {}, "text"),
        ([[1, 2], [3]], {}, "differ in length"),
        (np.ones((100, 3)), {}, "flat"),
        (np.broadcast_to(1.0, (10_000, 513)), {}, "the limit is 512"),
        (X, {"n_sources": 257}, "limit for n_sources is 256"),
        (X, {"n_sources": 14}, "the limit is 8192"),
        (X, {"n_sources": 20, "expectation": "exact"}, "at most 65536"),
        (X, {"n_sources": 0}, "at least 1"),
        (X, {"n_sources": "many"}, "'auto'"),
        (X, {"n_sources": 2, "mixture": bssjax.Mixture.pam(3)}, "the mixture has 3"),
        (X, {"noise_var": -1}, "noise_var must be positive"),
        (X, {"prior": bssjax.Prior(np.eye(2), 1.0)}, "mixing_mean has shape"),
    ],
)
def test_errors_name_the_cause(x, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bssjax.separate(x, **options)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_rank_above_the_limit_is_refused_before_all_rows_are_prepared(monkeypatch, rounded):
    class Reached(Exception):
        pass

    def stop(*_):
        raise Reached

    monkeypatch.setattr(Prepared, "_complete_rows", stop)
    rng = np.random.default_rng(0)
    full = 100 * rng.laplace(size=(1000, 306))
    low = full[:, :70] @ rng.normal(size=(70, 306))
    full[0, 0] = low[0, 0] = np.nan
    with pytest.raises(ValueError, match="rank 306 or more, and the limit for n_sources is 256"):
        bssjax.separate(full.round() if rounded else full)
    with pytest.raises(Reached):
        bssjax.separate(low.round() if rounded else low)
