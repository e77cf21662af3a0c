"""The public recordings, found through BSSJAX_DATA, and the scores that go with them."""

import os
from pathlib import Path

import numpy as np
from scipy import signal
from scipy.io import wavfile

SISEC_MIXING = np.array([[0.5299, 0.6756, 0.8949], [0.8480, 0.7373, 0.4462]])


def folder():
    """The folder of recordings, or None."""
    path = os.environ.get("BSSJAX_DATA")
    return Path(path) if path and Path(path).is_dir() else None


def speech():
    """Four utterances (T, 4), cut to the shortest."""
    waves = [wavfile.read(path)[1] for path in sorted((folder() / "speech").glob("*.wav"))]
    return np.stack([wave[: min(map(len, waves))] for wave in waves], 1).astype(float)


def voices(rng, count, n_samples):
    """Stretches (T, count) of that many of ten voices, at 16 kHz."""
    import soundfile

    paths = rng.choice(sorted((folder() / "rooms" / "voices").glob("*.flac")), count, False)
    return np.stack([soundfile.read(path, n_samples, 16_000)[0] for path in paths], 1)


def pictures():
    """The pixels (T, 3) of three grey pictures."""
    from matplotlib.image import imread

    paths = sorted((folder() / "images").glob("*.png"))
    return np.stack([imread(path).ravel() for path in paths], 1).astype(float)


def eeg():
    """32 channels (T, 32) in microvolts. The first is FPz."""
    return np.fromfile(folder() / "eeg" / "eeglab_data.fdt", "<f4").reshape(-1, 32)


def motor_eeg():
    """64 channels as an MNE `Raw`: two runs joined, and high-passed at 1 Hz."""
    import mne

    with mne.use_log_level("error"):
        paths = sorted((folder() / "eeg" / "motor").glob("*.edf"))
        runs = [mne.io.read_raw_edf(path, preload=True) for path in paths]
        return mne.concatenate_raws(runs).filter(1, None)


def ecg(name):
    """The complete samples (T, m) of "FOETAL_ECG", "a03" or "a16"."""
    path = folder() / "ecg" / f"{name}.dat"
    if name == "FOETAL_ECG":
        return np.loadtxt(path)[:, 1:]
    x = np.fromfile(path, "<i2").reshape(-1, 4)
    return x[(x != -32768).all(1)].astype(float)


def sisec():
    """The real and imaginary short-time Fourier coefficients (T, 2) of a three-instrument mix."""
    _, wave = wavfile.read(folder() / "mixtures" / "sisec2008" / "dev2_nodrums_inst_mix.wav")
    coefficients = signal.stft(wave.T.astype(float), nperseg=1024)[2][:, 1:-1].reshape(2, -1).T
    return np.concatenate([coefficients.real, coefficients.imag])


def information_reduction(x, unmixing):
    """Bits a sample of mutual information removed, from histograms of sqrt(T) bins."""

    def entropy(columns):
        total = 0.0
        for column in columns.T:
            counts, edges = np.histogram(column, round(len(column) ** 0.5))
            shares = counts[counts > 0] / len(column)
            total += np.log2(edges[1] - edges[0]) - shares @ np.log2(shares)
        return total

    x = x.astype(float)
    return entropy(x) - entropy(x @ unmixing.T) + np.linalg.slogdet(unmixing)[1] / np.log(2)


def blink_heights(x, result):
    """FPz's mean height in microvolts at its blinks, before and after their source is left out."""
    front = x[:, 0] - np.median(x[:, 0])
    blinks, _ = signal.find_peaks(front, height=150, distance=64)
    source = abs(result.model.mixing[0] * result.sources[blinks].mean(0)).argmax()
    cleaned = result.reconstruct(exclude=[source])[:, 0]
    return front[blinks].mean(), (cleaned[blinks] - np.median(cleaned)).mean()
