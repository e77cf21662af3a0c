"""Recordings from rooms, with each source as it arrives at the first microphone, and scores."""

from typing import NamedTuple

import numpy as np
import soundfile
from scipy import signal
from scipy.optimize import linear_sum_assignment

from benchmarks.recordings import folder

PLACES = "near_AnglA", "near_AnglB", "far_AnglA", "far_AnglB"
# The images of the sources, and the recording where it is not their sum.
RECORDED = {
    "live 2x2": ("sisec/*female4*sim*", None),
    "live 2x3": ("sisec/*female3*sim*", None),
    "music 2x3": ("sisec/*nodrums*sim*", None),
    "noisy 6x2": ("noisy/speech_image*", "noisy/observation.wav"),
}
# The room, the talkers' places, the microphones, and the dB of signal to noise.
SIMULATED = {
    "small room 2x2": (1, [2, 3], [0, 4], 40),
    "small room 4x2, 10 dB": (1, [2, 3], [0, 2, 4, 6], 10),
    "medium room 4x2": (2, [2, 3], [0, 2, 4, 6], 30),
    "medium room 4x3": (2, [0, 1, 2], [0, 2, 4, 6], 30),
    "small room 8x4": (1, [0, 1, 2, 3], list(range(8)), 30),
}
RATE = 16_000


class Scene(NamedTuple):
    x: np.ndarray  # (T, m)
    sources: np.ndarray  # (T, n)
    rate: int


def scene(name, draw=0):
    """A scene by its name. Each draw of a simulated one has other voices and other noise."""
    if name in SIMULATED:
        return simulate(*SIMULATED[name], list(SIMULATED).index(name) + draw * len(SIMULATED))
    pattern, whole = RECORDED[name]
    paths = sorted((folder() / "rooms").glob(pattern))
    images = np.stack([soundfile.read(path)[0] for path in paths], 2)
    x = soundfile.read(folder() / "rooms" / whole)[0] if whole else images.sum(2)
    return Scene(x, images[:, 0], soundfile.info(paths[0]).samplerate)


def simulate(room, places, microphones, snr, seed, seconds=8):
    """Equally loud voices through measured responses, in white noise."""
    rng, rooms, length = np.random.default_rng(seed), folder() / "rooms", seconds * RATE
    voices = rng.permutation(sorted(rooms.glob("voices/*.flac")))
    images = np.empty((length, len(microphones), len(places)))
    for j, place in enumerate(places):
        voice = np.resize(soundfile.read(voices[j], start=RATE)[0], (length, 1))
        response = soundfile.read(rooms / f"responses/RIR_SimRoom{room}_{PLACES[place]}.wav")[0]
        images[..., j] = signal.fftconvolve(voice, response[:, microphones], axes=0)[:length]
    images /= images[:, 0].std(0)
    clean = images.sum(2)
    noise = clean.std() * 10 ** (-snr / 20) * rng.standard_normal(clean.shape)
    return Scene(clean + noise, images[:, 0], RATE)


def match(found, truth):
    """The found sources in the order that suits the true ones best, and each one's dB."""
    errors = ((truth[:, :, None] - found[:, None]) ** 2).sum(0)
    table = 10 * np.log10((truth**2).sum(0)[:, None] / errors)
    rows, order = linear_sum_assignment(table, maximize=True)
    return order, table[rows, order]


def sdr(found, truth):
    """The mean dB of signal to error. No filter and no gain is forgiven."""
    return float(match(found, truth)[1].mean())


def bss_eval_sdr(found, truth):
    """BSS Eval's mean SDR, which forgives a filter of 512 taps."""
    import fast_bss_eval

    return float(fast_bss_eval.sdr(truth.T, found.T.astype(float)).mean())


def swapped_octaves(found, truth, rate):
    """The centres, in Hz, of the octaves from 125 Hz up in which another order of the found
    sources has less error than the order that suits the whole."""
    spectra = np.fft.rfft(found[:, match(found, truth)[0]], axis=0), np.fft.rfft(truth, axis=0)
    hertz, swapped = np.fft.rfftfreq(len(truth), 1 / rate), []
    for low in 125 * 2 ** np.arange(int(np.log2(rate / 250))):
        ours, true = (one[(hertz >= low) & (hertz < 2 * low)] for one in spectra)
        order = linear_sum_assignment((abs(true[:, :, None] - ours[:, None]) ** 2).sum(0))[1]
        if (order != np.arange(len(order))).any():
            swapped.append(round(low * 2**0.5))
    return swapped
