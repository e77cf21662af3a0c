"""The transform, and `fit` against the model's equations in NumPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from bssjax import Status, convolutive
from bssjax.convolutive import _align, _room
from tests.convolutive import scenes

KEY = np.zeros(2, np.uint32)


def small(m=3, n=2, seed=0):
    """Spectra, the true images, and a poor guess at their variances."""
    truth = scenes.images(1500, m, n, seed, rate=600)
    spectra = convolutive.stft(scenes.record(truth, 20).astype(float), 32)
    truth = convolutive.stft(truth, 32)
    wrong = np.random.default_rng(0).lognormal(size=(*truth.shape[:2], n))
    return spectra, truth, (abs(truth) ** 2).mean(2) * wrong + 0.01


@pytest.mark.parametrize("length", [5, 640, 1001])
def test_the_transform_inverts(length):
    x = np.random.default_rng(0).normal(size=(length, 2))
    assert_allclose(convolutive.istft(convolutive.stft(x, 64), length), x, atol=1e-12)


def test_the_transform_is_scipys_in_numpy_and_in_jax():
    x = np.random.default_rng(0).normal(size=(640, 2))
    theirs = signal.ShortTimeFFT(signal.get_window("hann", 64), 16, 1, phase_shift=None)
    expected = theirs.stft(x.T).transpose(1, 2, 0) / np.linalg.norm(theirs.win)
    assert_allclose(convolutive.stft(x, 64), expected, atol=1e-12)
    assert_allclose(jax.jit(convolutive.stft, static_argnums=1)(x, 64), expected, atol=1e-5)


@pytest.mark.usefixtures("float64")
def test_the_objective_and_the_images_are_the_models():
    spectra, _, guess = small()
    spectra[:, 20:25] = 0
    start = convolutive.initialize(KEY, spectra, 2, variances=guess)
    found = jax.device_get(convolutive.fit(start, spectra, variances=guess, max_iter=40))
    room, heard = found.model, spectra.any(2)

    own = np.concatenate([room.spatial, room.noise[:, None]], 1)
    added = _room.DIFFUSE * np.einsum("fjaa,bc->fjbc", own, np.eye(3) / 3)
    spatial = np.einsum("fab,fjbc,fdc->fjad", room.basis, own + added, room.basis.conj())
    parts = np.einsum("ftj,fjab->ftjab", room.variances, spatial[:, :-1])
    total = parts.sum(2) + spatial[:, None, -1]
    score = np.linalg.solve(total, spectra[..., None])[..., 0]
    assert_allclose(found.images, np.einsum("ftjab,ftb->ftaj", parts, score), atol=1e-8)

    surprise = np.linalg.slogdet(np.pi * total)[1] + (spectra.conj() * score).sum(2).real
    mode = guess * start.variances / start.source_power + _room.FLOOR
    ratio, eigenvalues = np.asarray(mode / room.variances), np.linalg.eigvalsh(own)
    prior = 2 * (np.log(ratio) - ratio + 1).sum()
    prior -= (np.log(eigenvalues) + _room.PRIOR_POWER / eigenvalues).sum()
    assert_allclose(found.history.objective[-1], prior - surprise[heard].sum(), rtol=1e-9)
    assert (np.diff(found.history.objective) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("m", "n", "strength"), [(2, 3, 0.01), (5, 1, 50.0)])
def test_the_objective_never_falls_from_a_wrong_start(m, n, strength):
    spectra, _, guess = small(m, n)
    start = convolutive.initialize(KEY, spectra, n, variances=guess[:, ::-1])
    start = replace(start, spatial=start.spatial[::-1] * 30, noise=start.noise / 30)
    found = convolutive.fit(start, spectra, variances=guess, strength=strength, max_iter=60)
    assert (np.diff(found.history.objective) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_gradient_in_the_variances_is_the_finite_difference():
    spectra, truth, guess = small()

    @jax.jit
    @jax.value_and_grad
    def loss(log_variances):
        variances = jnp.exp(log_variances)
        start = convolutive.initialize(KEY, spectra, 2, variances=variances)
        error = convolutive.fit(start, spectra, variances=variances, max_iter=3).images - truth
        return (error * error.conj()).real.sum()

    at, step = np.log(guess), 1e-6 * np.random.default_rng(0).normal(size=guess.shape)
    difference = (loss(at + step)[0] - loss(at - step)[0]) / 2
    assert_allclose(np.sum(loss(at)[1] * step), difference, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_is_its_members_and_a_failure_is_a_status():
    @jax.jit
    def blind(spectra):
        return convolutive.fit(convolutive.initialize(KEY, spectra, 2), spectra, tol=0.05)

    batch = np.stack([small(2)[0], small(2, seed=1)[0], small(2)[0]]).astype(np.complex64)
    batch[2, 3, 3] = np.nan
    found, alone = jax.vmap(blind)(batch), blind(batch[1])
    assert scenes.decibels(found.images[1].real, alone.images.real) > 40
    assert_array_equal(found.status[1:], [alone.status, Status.NON_FINITE])


def test_two_talkers_in_one_direction_are_not_swapped_across_a_gap():
    """Low and high bins sound at unrelated times, so only the echoes tell who is near."""
    rng, (n_bins, n_frames) = np.random.default_rng(0), (257, 60)
    turns = (rng.random((2, n_frames)) < 0.5).repeat([128, 129], 0)
    activity = np.stack([turns, ~turns], 1).astype(np.float32)
    echoes = np.exp(1j * rng.normal(size=(n_bins, 2)) * [0.1, 1.5])
    x = np.stack([np.ones(turns.shape), np.einsum("fj,fjt->ft", echoes, activity)], 1)
    swapped = np.arange(n_bins) >= 128
    activity[swapped] = activity[swapped, ::-1]
    links = np.equal.outer(swapped, swapped) / np.float32(128)
    order = jax.jit(_align.align)(activity, x.astype(np.complex64), links, 2)
    kept = np.asarray(order[:, 0, 0] == 1) ^ swapped
    assert kept.all() or not kept.any()


def test_bad_arguments_are_named():
    spectra, _, guess = small()
    start = convolutive.Room(np.ones((17, 3, 3)), None, None, guess)
    for match, call in {
        "must be complex": lambda: convolutive.initialize(KEY, spectra.real, 2),
        "at least 2 microphones": lambda: convolutive.initialize(KEY, spectra[..., :1], 2),
        "NaN": lambda: convolutive.fit(start, spectra * np.nan),
        "must have shape": lambda: convolutive.initialize(KEY, spectra, 3, variances=guess),
        "negative": lambda: convolutive.fit(start, spectra, variances=-guess),
        "start is for": lambda: convolutive.fit(start, spectra[:, 1:]),
        "strength": lambda: convolutive.fit(start, spectra, strength=0),
        "multiple of 4": lambda: convolutive.stft(guess, 30),
        "samples, not 9999": lambda: convolutive.istft(spectra, 9999),
    }.items():
        with pytest.raises(ValueError, match=match):
            call()
