"""Through the front doors. Most cases have one shape, and so share their programs."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bssjax
from benchmarks import recordings, unmixing
from bssjax._cli import main
from bssjax.sklearn import BayesianICA

pytestmark = pytest.mark.filterwarnings("error::bssjax.SeparationWarning")
SPECTRA = 0.2 + np.exp(-((np.linspace(0, 6, 20)[:, None] - [2, 3, 4]) ** 2))


def scene(concentration=1.0, noise=0.02, mixing=SPECTRA):
    """No pixel is purer than 80 %."""
    rng = np.random.default_rng(0)
    sources = rng.dirichlet([concentration] * 3, 4000)
    sources = sources[sources.max(1) < 0.8][:1200]
    return sources @ mixing.T + noise * rng.normal(size=(1200, 20)), sources


X, SOURCES = scene()


def angle(result, mixing=SPECTRA):
    return unmixing.score(None, np.asarray(result.model.mixing), None, mixing)[0]


VCA = unmixing.score(*unmixing.vca(X, 3, True), SOURCES, SPECTRA)


@pytest.fixture(scope="module")
def result():
    return bssjax.separate(X, 3, sum_to_one=True)


def test_fractions_beat_vca_and_their_intervals_cover(result):
    found = unmixing.score(result.sources, result.model.mixing, SOURCES, SPECTRA)
    assert result.converged
    assert found[0] < VCA[0] / 5
    assert found[1] > VCA[1] + 3
    lower, upper = result.interval(0.9)
    assert_allclose(result.sources.sum(1), 1, atol=1e-6)
    assert ((lower >= 0) & (lower < result.sources) & (result.sources < upper) & (upper <= 1)).all()
    assert 0.8 < unmixing.coverage(result, SOURCES, SPECTRA, True) < 0.97
    errors = result.sources[:, unmixing.match(result.model.mixing, SPECTRA)[0]] - SOURCES
    assert 0.6 < np.mean(errors**2) / result.source_var.mean() < 1.6
    assert_allclose(result.model.noise_var, 0.02**2, rtol=0.05)
    assert result.labels is None
    assert (np.diff(result.variance_share) <= 0).all()
    assert not result.model.offset.any()


def test_a_mapped_cube_in_other_units_finds_its_own_number(result, tmp_path):
    np.save(tmp_path / "cube.npy", (1e20 * X).reshape(30, 40, 20).astype(np.float32))
    cube = np.load(tmp_path / "cube.npy", mmap_mode="r")
    found = bssjax.separate(cube, "auto", sum_to_one=True, out=tmp_path / "maps.npy")
    assert isinstance(found.sources, np.memmap)
    assert_allclose(found.sources, result.sources.reshape(30, 40, 3), atol=2e-3)
    assert found.interval()[0].shape == (30, 40, 3)
    assert_allclose(found.reconstruct(), cube, atol=0.15e20)
    assert found.apply(cube[:5]).sources.shape == (5, 40, 3)


def test_gaps_fills_and_a_dead_band():
    x = np.where(np.random.default_rng(1).random(X.shape) < 0.3, np.nan, X)
    x[:100], x[100:110] = -9999, np.nan
    with pytest.warns(bssjax.SeparationWarning, match="fill values|flat"):
        found = bssjax.separate(np.c_[x, np.zeros(1200)], 3, sum_to_one=True)
    spectra = np.r_[SPECTRA, np.zeros((1, 3))]
    assert angle(found, spectra) < VCA[0] / 5
    assert 0.8 < unmixing.coverage(found, SOURCES, spectra, True) < 0.97
    assert_allclose(found.sources[:110], 1 / 3, atol=0.05)
    assert found.source_var[:110].min() > 20 * np.median(found.source_var)


def test_a_is_bounded_only_where_the_data_say_so():
    mixing = SPECTRA - 0.2
    mixing[:3] -= 0.5
    found = bssjax.separate(scene(mixing=mixing)[0], 3, sum_to_one=True)
    assert found.model.mixing[:3].max() < -0.1
    assert found.model.mixing[3:].min() >= 0
    assert angle(found, mixing) < 1


def test_a_library_spectrum_helps_where_no_pixel_nears_a_face():
    x, var = scene(concentration=6)[0], np.where([0, 0, 1], 0.01**2, np.inf)
    library = SPECTRA + np.random.default_rng(1).normal(0, 0.01, SPECTRA.shape)
    with pytest.warns(bssjax.SeparationWarning, match="may not fit"):
        blind, told = (
            bssjax.separate(x, 3, sum_to_one=True, prior=prior).model.mixing
            for prior in (None, bssjax.Prior(library, var))
        )
    errors = [np.linalg.norm(one - SPECTRA[:, 2:], axis=0) for one in (blind, told)]
    assert errors[1][2] < errors[0].min() / 3


def test_signed_sources_get_a_warning():
    x = np.random.default_rng(0).normal(size=(1200, 3)) @ SPECTRA.T + X - X.mean(0)
    with pytest.warns(bssjax.SeparationWarning, match="the constraint .* not fit"):
        bssjax.separate(x, 3, sum_to_one=True)


def test_saving_and_pickling(result, tmp_path):
    bssjax.io.save(tmp_path / "result.npz", result)
    bssjax.io.save(tmp_path / "model.npz", result.model)
    assert type(bssjax.io.load(tmp_path / "model.npz").mixture) is type(result.model.mixture)
    for loaded in (bssjax.io.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(loaded.sources, result.sources)
        assert_array_equal(loaded.apply(X).source_var, result.source_var)
        assert_array_equal(loaded.history.mixture.logits, result.history.mixture.logits)
        assert loaded.interval(0.999)[0].min() == 0
        assert repr(loaded) == repr(result)


def test_scikit_learn_and_the_core_agree_with_it(result):
    estimator = BayesianICA(3, sum_to_one=True)
    assert_allclose(estimator.fit_transform(X), result.sources, atol=1e-6)
    assert_allclose(estimator.inverse_transform(result.sources), result.reconstruct(), atol=1e-6)
    assert_allclose(estimator.score(X), bssjax.log_likelihood(result.model, X) / len(X), atol=0.02)
    with pytest.raises(ValueError, match="denoise"):
        BayesianICA(3, nonnegative=True, denoise=False).fit(X)


def test_the_command_takes_a_cube(result, tmp_path, capsys):
    np.save(cube := tmp_path / "cube.npy", X.reshape(30, 40, 20))
    first, second = tmp_path / "first", tmp_path / "second"
    assert main(["separate", str(cube), "--out", str(first), "--sum-to-one"]) == 0
    model = ["--model", str(first / "model.npz"), "--remove", "0"]
    assert main(["separate", str(cube), "--out", str(second), *model]) == 0
    assert not capsys.readouterr().err
    for folder in (first, second):
        assert_allclose(np.load(folder / "sources.npy").reshape(-1, 3), result.sources, atol=1e-6)
        assert (folder / "summary.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "time"}, "structure"),
        ({"mixture": bssjax.Mixture.sparse(3)}, "a mixture"),
        ({"pilots": np.ones((2, 3))}, "pilots"),
        ({"checkpoint": "fit.npz"}, "checkpoint"),
        ({"expectation": "exact"}, "exact"),
        ({"noise_var": np.eye(20)}, "full noise covariance"),
        ({"prior": bssjax.Prior(variance_shape=2.0, variance_rate=1.0)}, "variances"),
        ({"x": X + 1j}, "complex"),
        ({"x": X[:, :2]}, "at most 2 sources"),
        ({"x": X[:5]}, "too few"),
        ({"n_sources": 1, "sum_to_one": True}, "at least 2"),
        ({"nonnegative": "yes"}, "nonnegative"),
    ],
)
def test_what_cannot_go_with_it_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        bssjax.separate(**{"x": X, "n_sources": 3, "nonnegative": True} | options)


@pytest.mark.slow
def test_spectra_on_a_baseline_beat_nmf():
    margins = []
    for seed in range(5):
        x, sources, mixing = unmixing.peaks_on_a_baseline(np.random.default_rng(seed))
        found = bssjax.separate(x, 3, nonnegative=True)
        assert_allclose(found.sources.mean(0), 1, rtol=0.02)
        assert min(found.sources.min(), found.model.mixing.min()) >= 0
        both = (found.sources, found.model.mixing), unmixing.nmf(x, 3, False)
        ours, theirs = (unmixing.score(*one, sources, mixing)[1] for one in both)
        margins.append(ours - theirs)
    assert np.median(margins) > 2


@pytest.mark.slow
def test_intervals_hold_sources_that_are_absent():
    rng = np.random.default_rng(0)
    sources = rng.exponential(size=(1200, 3)) * (rng.random((1200, 3)) < 0.2)
    found = bssjax.separate(sources @ SPECTRA.T + rng.normal(0, 0.05, X.shape), 3, nonnegative=True)
    assert angle(found) < 1
    assert unmixing.coverage(found, sources, SPECTRA, False) > 0.8


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_eeg_gets_a_warning():
    with pytest.warns(bssjax.SeparationWarning, match="the constraint .* not fit"):
        bssjax.separate(recordings.eeg()[:2000, :20], 3, nonnegative=True)


@pytest.mark.slow
def test_dyes_in_photon_noise():
    rng, mixing = np.random.default_rng(0), np.array([[1, 0.3], [0.35, 1]])
    x = rng.poisson(300 * rng.gamma(0.2, size=(2000, 2)) @ mixing.T)
    # The brightest pixels of a pure dye alone would each be about a degree off.
    assert angle(bssjax.separate(x, nonnegative=True), mixing) < 1
    with pytest.warns(bssjax.SeparationWarning) as said:
        bssjax.separate(rng.binomial(x, 0.01), nonnegative=True)
    assert any("few counts" in str(one.message) for one in said)


@pytest.mark.slow
def test_estimate_agrees_under_vmap(result):
    found = jax.vmap(lambda x: bssjax.estimate(jax.random.key(0), x, 3, sum_to_one=True))(
        np.stack([X, X * np.nan])
    )
    assert_array_equal(found.status, [bssjax.Status.CONVERGED, bssjax.Status.NON_FINITE])
    assert abs(found.sources[0] - result.sources).max() < 0.3 * result.source_var.mean() ** 0.5
    assert_allclose(found.source_var[0], result.source_var, rtol=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_estimate_has_a_gradient():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(300, 2)) @ SPECTRA[::4, :2].T + rng.normal(0, 0.1, (300, 5))
    direction = rng.normal(0, 0.1, x.shape)

    @jax.value_and_grad
    def along(step):
        found = bssjax.estimate(jax.random.key(0), x + step * direction, 2, nonnegative=True)
        return found.model.mixing[2, 0] + found.sources[0, 1]

    assert_allclose(along(0.0)[1], (along(1e-3)[0] - along(-1e-3)[0]) / 2e-3, rtol=0.03)
