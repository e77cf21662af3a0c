"""`convolutive.separate`, its result, and its command."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import bssjax
from benchmarks import room_scenes
from bssjax import convolutive
from bssjax._cli import main
from bssjax.convolutive import _pieces, _sound
from bssjax.convolutive._delays import is_delayed
from tests.convolutive.scenes import LENGTH, RATE, decibels, images, record

GAINS = np.array([1, 2])  # so the order of power is the reverse of the scene's
TRUTH = (images() * GAINS)[..., ::-1]
X = record(TRUTH)


def later(length):
    return (images(length, seed=5) * GAINS)[..., ::-1]


def best_instantaneous(x, truth):
    """The dB of the one matrix that least squares finds with the truth in hand."""
    flat = truth.reshape(len(x), -1)
    return decibels(x @ np.linalg.lstsq(x, flat)[0], flat)


def beats_any_matrix(found, x, truth):
    return decibels(found, truth) > best_instantaneous(x, truth) + 6


@pytest.fixture(scope="module")
def result():
    return convolutive.separate(X, 2, RATE)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Recordings are long from 3.25 s on, and their part has the shape of X.
    monkeypatch.setattr(_sound, "_N_STRETCHES", 2)
    monkeypatch.setattr(_sound, "_STRETCH", LENGTH / 2 / RATE)


def run(line):
    return main(["separate", *line.split()])


def test_images_come_in_order_of_power_and_add_up(result):
    assert beats_any_matrix(result.images, X, TRUTH)
    assert_allclose(result.images.sum(2) + result.noise, X, atol=1e-5)
    assert_array_equal(result.sources, result.images[:, 0])
    assert result.images.dtype == np.float32
    assert result.frame in result.inconsistency


def test_the_noise_is_a_part_of_its_own():
    x = record(TRUTH, snr=5)
    found, noise = convolutive.separate(x, 2, RATE), x - TRUTH.sum(2)
    # No one gain on x is better than this.
    assert decibels(found.noise, noise) > decibels(x * noise.var() / x.var(), noise)


@pytest.mark.parametrize(("gain", "offset"), [(1e-30, 0), (1e30, 0), (1, 100)])
def test_units_and_offsets_do_not_matter(gain, offset):
    found = convolutive.separate(X * gain + offset, 2, RATE)
    assert beats_any_matrix(found.images.astype(float) / gain, X, TRUTH)


def test_digital_silence_stays_silent():
    heard = (np.arange(LENGTH) // 7000 != 1)[:, None]
    found = convolutive.separate(X * heard, 2, RATE)
    assert beats_any_matrix(found.images, X * heard, TRUTH * heard[..., None])
    assert not found.images[9100:11_900].any()


FLAWS = {
    "silence": (0 * X, "is silent"),
    "constant": (0 * X + 0.1, "is silent"),
    "first dead": (X * np.float32([0, 1]), "microphone 0|one signal"),
    "doubled": (X[:, [0, 0]], "one signal"),
    "clipped": (X.clip(-0.5, 0.5), None),
    "empty bands": (signal.resample(X[::8], LENGTH), None),
    "tones": (np.sin(np.arange(LENGTH)[:, None] * np.pi / 8 + [0, 1]), None),
    "clicks": (1.0 * (np.arange(LENGTH)[:, None] % [3000, 4100] == 500), None),
    "integers": ((X * 1000).astype(np.int16), None),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flaw", FLAWS)
def test_flaws_give_finite_images_no_louder_than_the_recording(flaw):
    x, warning = FLAWS[flaw]
    if warning:
        with pytest.warns(bssjax.SeparationWarning, match=warning):
            found = convolutive.separate(x, 2, RATE)
    else:
        found = convolutive.separate(x, 2, RATE)
    for one in [found, found.apply(x)] if warning else [found]:
        assert np.sum(one.images.astype(float) ** 2) <= 1.1 * np.sum(x.astype(float) ** 2)


@pytest.mark.slow
def test_one_second_at_a_high_rate_with_a_doubled_microphone_is_finite_and_no_noise():
    x = images(44_100, rate=44_100).sum(2)[:, [0, 1, 1]]
    found = convolutive.separate(x, 2, 44_100)
    assert np.sum(found.images**2) <= 1.1 * np.sum(x**2)
    assert decibels(found.images.sum(2), x) > 20
    assert decibels(found.images[:, 1], found.images[:, 2]) > 60


@pytest.mark.slow
def test_a_spare_source_leaves_each_talker_an_output():
    x, truth = X[:12_500], TRUTH[:12_500]
    found = convolutive.separate(x, 3, RATE).images
    scores = np.array([[decibels(one, true) for one in found.T] for true in truth.T])
    assert len(set(scores.argmax(1))) == 2
    assert (scores.max(1) > [best_instantaneous(x, truth[..., [j]]) for j in (0, 1)]).all()


@pytest.mark.slow
def test_three_live_talkers_on_two_microphones(data, monkeypatch):
    monkeypatch.undo()
    x, truth, rate = room_scenes.scene("live 2x3")
    found = convolutive.separate(x, 3, rate).sources
    assert room_scenes.sdr(found, truth) > 10
    assert not room_scenes.swapped_octaves(found, truth, rate)


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ((X[:, 0], 2, RATE), "at least 2 microphones"),
        ((X.T, 2, RATE), "transpose"),
        ((X[:800], 2, RATE), "at least 0.38 s"),
        ((X * 1j, 2, RATE), "real samples"),
        ((np.where(np.eye(LENGTH, 2, -7), np.nan, X), 2, RATE), "sample 7 of microphone 0 is nan"),
        ((X, 0, RATE), "n_sources"),
        ((X, RATE, 2), "in that order"),
        ((X, 2, 8), "in Hz"),
    ],
)
def test_what_cannot_work_is_refused(arguments, match):
    with pytest.raises(ValueError, match=match):
        convolutive.separate(*arguments)


@pytest.mark.slow
def test_apply_keeps_the_order_and_leaves_no_seams(result, monkeypatch):
    truth = later(70_000)
    found = result.apply(x := record(truth))
    assert beats_any_matrix(found.images, x, truth)
    monkeypatch.setattr(_pieces, "_PIECE", 14)
    monkeypatch.setattr(_pieces, "_MARGIN", 9)
    assert decibels(result.apply(x).images, found.images) > 40
    with pytest.raises(ValueError, match="of 2 microphones"):
        result.apply(x[:, [0, 1, 1]])


def test_a_long_recording_keeps_each_source_in_its_output(capsys):
    truth = later(104_000)
    truth[:32_000] = 0
    x = record(truth, snr=60)
    found = convolutive.separate(x, 2, RATE, out="images.npy", progress=True)
    assert "13/13 s" in capsys.readouterr().err
    assert isinstance(found.images, np.memmap)
    for rows in np.split(np.arange(32_000, 104_000), 3):
        assert beats_any_matrix(found.images[rows], x[rows], truth[rows])
    assert beats_any_matrix(found.apply(X).images, X, TRUTH)
    with pytest.raises(FileExistsError):
        convolutive.separate(x, 2, RATE, out="images.npy")


@pytest.mark.parametrize("out", [None, "sorted.npy"])
def test_pieces_are_sorted_by_their_power_over_the_whole(out):
    pieces = np.random.default_rng(0).normal(size=(2, 50_000, 2, 3))
    pieces *= np.array([[3, 2, 1], [0, 4, 6]])[:, None, None]
    found, order = _pieces.collect(pieces, (100_000, 2, 3), pieces.dtype, out, sort=True)
    assert_array_equal(order, [2, 1, 0])
    assert_array_equal(found, np.concatenate(pieces)[..., ::-1])


def test_a_result_saves_and_loads(result):
    bssjax.io.save("room.npz", result)
    for loaded in (bssjax.io.load("room.npz"), pickle.loads(pickle.dumps(result))):
        assert repr(loaded) == repr(result)
        assert loaded.inconsistency == result.inconsistency
        assert_array_equal(loaded.images, result.images)
        assert_array_equal(loaded.noise, result.noise)
        assert_array_equal(loaded.history.objective, result.history.objective)
        assert_array_equal(loaded.apply(X[:900]).images, result.apply(X[:900]).images)
    np.savez("bad.npz", **{**np.load("room.npz"), "room.noise": np.ones(3)})
    with pytest.raises(ValueError, match=r"damaged: room\.noise"):
        bssjax.io.load("bad.npz")


def written(folder, names=("source_0", "source_1", "noise")):
    return np.stack([soundfile.read(f"{folder}/{name}.wav")[0] for name in names], 1)


def test_the_command_writes_what_the_library_finds(result, capsys):
    soundfile.write("talk.wav", X / 1024, RATE, "FLOAT")
    assert run("talk.wav --convolutive --n-sources 2 --out parts") == 0
    assert "Found 2 sources" in capsys.readouterr().out
    expected = np.column_stack([result.sources, result.noise[:, 0]])
    assert_allclose(written("parts"), expected * 0.9 / abs(expected).max(), atol=1e-4)
    assert Path("parts/summary.png").stat().st_size > 100_000

    # The saved room, on a file for each microphone, which come in the wrong order.
    truth = later(30_000)
    for name, channel in zip("ba", record(truth).T, strict=True):
        soundfile.write(f"{name}.flac", channel / 1024, RATE, "PCM_24")
    assert run("a.flac b.flac --columns b a --model parts/model.npz --out later") == 0
    found = written("later")[:, :2]
    assert beats_any_matrix(found * truth[:, 0].std() / found.std(), truth.sum(2), truth[:, 0])


@pytest.mark.slow
@pytest.mark.usefixtures("result")
def test_memory_does_not_grow_with_the_length(monkeypatch):
    monkeypatch.setattr("bssjax._cli.rooms._page_module", lambda: None)
    # A filter that takes no time, with the shapes of the real one.
    halves = lambda _, spectra: (np.stack([spectra / 2] * 2, 3), 0)  # noqa: E731
    monkeypatch.setattr(_pieces, "load", lambda *_: halves)
    peaks = []
    for repeats in (8, 200):
        x = np.tile(X / 64, (repeats, 1))
        soundfile.write("long.wav", x, RATE)
        tracemalloc.start()
        assert run("long.wav --convolutive --n-sources 2 --out parts --overwrite") == 0
        convolutive.separate(x, 2, RATE, out=f"{len(peaks)}.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < x.nbytes / 10


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("talk.wav --convolutive", "Give a number for --n-sources"),
        ("talk.wav --convolutive --n-sources 2 --structure time", "--structure does not go"),
        ("talk.wav --convolutive --n-sources 2 --columns 0", "at least 2 microphones"),
        ("talk.npy --convolutive --n-sources 2", "needs a sample rate"),
        ("talk.wav --convolutive --model talk.npy", "not the model of a room"),
        ("fast.wav --model room.npz", "at 8000 Hz"),
        ("none.wav --convolutive --n-sources 2", "none.wav"),
    ],
)
def test_the_command_names_what_is_wrong(result, line, words, capsys):
    soundfile.write("talk.wav", X / 64, RATE)
    soundfile.write("fast.wav", X / 64, 2 * RATE)
    np.save("talk.npy", X)
    bssjax.io.save("room.npz", result)
    assert run(f"{line} --out parts") == 1
    assert words in capsys.readouterr().err
    assert not Path("parts").exists()


@pytest.mark.parametrize("delayed", [True, False])
def test_the_plain_command_names_the_flag_for_delayed_sound(delayed, capsys, monkeypatch):
    monkeypatch.setattr("bssjax._cli.separate._page_module", lambda: None)
    mixing = np.array([[1, 0.5], [-0.3, 1]])
    soundfile.write("talk.wav", (X if delayed else TRUTH[:, 0] @ mixing.T) / 64, RATE)
    bssjax.io.save("model.npz", bssjax.Model(mixing, bssjax.Mixture.sparse(2), 0.03))
    assert run("talk.wav --model model.npz --out parts") == 0
    assert ("--convolutive" in capsys.readouterr().out) == delayed


def test_real_rooms_are_delayed_and_real_panning_is_not(data):
    for name in (*room_scenes.RECORDED, *room_scenes.SIMULATED):
        assert is_delayed(room_scenes.scene(name).x), name
    assert not is_delayed(soundfile.read(data / "mixtures/sisec2008/dev2_nodrums_inst_mix.wav")[0])
    assert not is_delayed(bssjax.io.read(sorted(data.glob("mixtures/cs229/mixed_*.wav"))).data)
    assert not is_delayed(np.random.default_rng(0).normal(size=(8000, 8)))
