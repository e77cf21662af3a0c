"""Recordings that were filtered, cut or rounded after their noise came in, as real ones are.

Each of `ROWS` takes a random generator, and gives a `Trial` and how its samples are laid out. The
true sources went through the same filters, and are NaN where there is no signal.
"""

import functools
import io

import numpy as np
from scipy import ndimage, signal

from benchmarks import ordered, peers, recordings, scores
from benchmarks.suite import Trial, mix

_SIDE = 128


def _restate(x, sources, mixing):
    """For sources of zero mean and unit variance."""
    spread = np.nanstd(sources, 0)
    sources = (sources - np.nanmean(sources, 0)) / spread
    noise = x - sources @ (mixing * spread).T
    return Trial(x, mixing * spread, sources, np.nanvar(noise, 0).mean())


def _linear(edit):
    return lambda x, sources: (edit(x), edit(sources))


def _filtered(*sections):
    return _linear(lambda values: signal.sosfiltfilt(np.vstack(sections), values, axis=0))


def _fade(values):
    rise = np.minimum(np.linspace(0, 4, len(values)), 1) ** 3
    return values * (rise * rise[::-1])[:, None]


def _padded(x, sources):
    room = (len(x) // 20, len(x) // 8), (0, 0)
    return np.pad(x, room), np.pad(sources, room, constant_values=np.nan)


def _rounded(x, sources):
    return np.round(2000 * x), 2000 * sources


def _vorbis(x, sources):
    import soundfile

    peak, file = 1.1 * abs(x).max(), io.BytesIO()
    soundfile.write(file, x / peak, 16_000, format="OGG")
    file.seek(0)
    return peak * soundfile.read(file)[0], sources


def _each_plane(edit):
    return lambda values: np.stack([edit(plane) for plane in np.moveaxis(values, -1, 0)], -1)


def _jpeg(x, sources):
    from PIL import Image

    def through(plane):
        file = io.BytesIO()
        Image.fromarray(np.uint8(np.round(127.5 + gain * plane))).save(file, "JPEG", quality=85)
        return np.asarray(Image.open(file), float)

    gain = 127 / abs(x).max()
    return _each_plane(through)(x), gain * sources


def _masked(x, sources, fill=0.0):
    """Outside a disc, and across its middle."""
    down, across = np.ogrid[-1 : 1 : len(x) * 1j, -1 : 1 : len(x) * 1j]
    hidden = ((down**2 + across**2 > 1) | (abs(down) < 0.21))[..., None]
    return np.where(hidden, fill, x), np.where(hidden, np.nan, sources)


def _spots(rng, count, width):
    heights = np.zeros(_SIDE**2)
    heights[rng.integers(_SIDE**2, size=count)] = 0.5 + rng.random(count)
    blurred = ndimage.gaussian_filter(heights.reshape(_SIDE, _SIDE), width)
    return blurred / blurred.max()


def _sky(rng):
    """A Gaussian field, a log-normal one and point sources."""
    frequency = np.hypot.outer(*[np.fft.fftfreq(_SIDE)] * 2)
    frequency[0, 0] = 1
    spectra = np.fft.fft2(rng.normal(size=(2, _SIDE, _SIDE))) / [frequency, frequency**1.5]
    even, patchy = np.fft.ifft2(spectra).real
    return np.stack([even, np.exp(0.8 * patchy / patchy.std()), _spots(rng, 60, 1)], -1)


def dim_dyes(rng):
    """Three dyes that bleed into each other's channels, at 20 photons in the brightest pixel."""
    mixing = 20 * np.array([[1, 0.3, 0.05], [0.35, 1, 0.3], [0.05, 0.4, 1]])
    dyes = np.stack([_spots(rng, *one).ravel() for one in ((25, 3), (80, 1.2), (10, 5))], 1)
    return _restate(rng.poisson(dyes @ mixing.T).astype(float), dyes, mixing), (_SIDE, _SIDE)


def of_blur_and_fastica(trial, extent):
    blurred = ndimage.gaussian_filter(trial.x.reshape(*extent, -1), (1, 1, 0)).reshape(
        trial.x.shape
    )
    unmixing = peers.fastica(blurred, trial.mixing.shape[1])
    return scores.of_unmixing(trial._replace(x=blurred), unmixing)


def _waves(rng):
    time = np.linspace(0, 8, 2000, endpoint=False)
    waves = np.sin(2 * time), signal.square(3 * time), signal.sawtooth(2 * np.pi * time)
    return rng.normal(np.stack(waves, 1), 0.2)


def _eeg(rng):
    """Three channels, shifted to be independent, with their drift and their mains hum."""
    x = recordings.eeg()[:, rng.choice(32, 3, False)].astype(float)
    return np.stack([np.roll(x[:, j], 10_000 * j)[:24_000] for j in range(3)], 1)


def _row(draw_sources, snr, *edits):
    def draw(rng):
        *extent, count = (sources := draw_sources(rng)).shape
        trial = mix(rng, sources.reshape(-1, count), count, snr)
        both = [values.reshape(*extent, count) for values in (trial.x, trial.sources)]
        for edit in edits:
            both = edit(*both)
        rows = (values.reshape(-1, count) for values in both)
        return _restate(*rows, trial.mixing), both[0].shape[:-1]

    return draw


def _voices(n_samples=32_000):
    return lambda rng: recordings.voices(rng, 3, n_samples)


def _pictures(side=192):
    return lambda rng: ordered.pictures(side).reshape(side, side, 3)


_resampled = _linear(lambda values: signal.resample_poly(values, 441, 160))
_telephone = _filtered(
    signal.butter(4, [300, 3400], "band", fs=16_000, output="sos"),
    signal.tf2sos(*signal.iirnotch(1000, 10, 16_000)),
)
_enlarged = _linear(_each_plane(lambda plane: ndimage.zoom(plane, 1.5)))
_blurred = _linear(_each_plane(lambda plane: ndimage.gaussian_filter(plane, 1)))

VOICES = {
    "voices at 44.1 kHz, 16 bits, no noise": _row(_voices(16_000), 90, _resampled, _rounded),
    "voices, resampled, 20 dB": _row(_voices(16_000), 20, _resampled),
    "voices, low-passed, 15 dB": _row(
        _voices(), 15, _filtered(signal.butter(8, 0.3, output="sos"))
    ),
    "voices, band-passed and notched, 15 dB": _row(_voices(), 15, _telephone),
    "voices, faded, 20 dB": _row(_voices(), 20, _linear(_fade)),
    "voices, padded, 30 dB": _row(_voices(), 30, _padded),
    "voices, Vorbis, 25 dB": _row(_voices(), 25, _vorbis),
}
PICTURES = {
    "pictures, enlarged, 20 dB": _row(_pictures(_SIDE), 20, _enlarged),
    "pictures, blurred, 15 dB": _row(_pictures(), 15, _blurred),
    "pictures, masked, 20 dB": _row(_pictures(), 20, _masked),
    "pictures, JPEG, 25 dB": _row(_pictures(), 25, _jpeg),
    "a masked sky, 25 dB": _row(_sky, 25, functools.partial(_masked, fill=-1.6375e30)),
    "dim dyes": dim_dyes,
}
OTHERS = {
    "EEG, band-passed, 15 dB": _row(
        _eeg, 15, _filtered(signal.butter(4, [1, 30], "band", fs=128, output="sos"))
    ),
    "three waves, no noise": _row(_waves, 300),
}
ROWS = VOICES | PICTURES | OTHERS
