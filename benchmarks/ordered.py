"""Signals and pictures to mix, and the pipelines that `structure` is compared with."""

import numpy as np
from scipy import signal
from scipy.io import wavfile
from scipy.ndimage import uniform_filter

from benchmarks import recordings, scores
from benchmarks.suite import mix

_POLES = (0.95, 0.1), (0.9, 0.4), (0.9, 0.9), (0.7, 1.8)


def autoregressive(rng, n_samples=10_000):
    """Four Gaussian sources (T, 4) of different spectra."""
    filters = ([1, -2 * radius * np.cos(angle), radius**2] for radius, angle in _POLES)
    return np.stack(
        [signal.lfilter([1], a, rng.normal(size=n_samples + 500))[500:] for a in filters], 1
    )


def shifted_eeg(rng, n_sources=4):
    """Real channels, high-passed at 1 Hz, each moved in time so that they are independent."""
    x = recordings.eeg()[:, rng.choice(32, n_sources, False)].astype(float)
    x = signal.sosfiltfilt(signal.butter(2, 1, "high", fs=128, output="sos"), x, 0)
    return np.stack([np.roll(x[:, j], j * len(x) // n_sources) for j in range(n_sources)], 1)


def pictures(side=256):
    """The middles (side * side, 3) of the three pictures."""
    middle = slice(256 - side // 2, 256 + side // 2)
    return recordings.pictures().reshape(512, 512, 3)[middle, middle].reshape(-1, 3)


def with_pink_noise(rng, sources, snr):
    trial = mix(rng, sources, sources.shape[1], snr)
    spectrum = np.fft.rfft(rng.normal(size=trial.x.shape), axis=0)
    slope = (np.linspace(0, 1, len(spectrum)) + 0.003)[:, None] ** -0.5
    noise = np.fft.irfft(spectrum * slope, len(trial.x), 0)
    return trial._replace(
        x=trial.sources @ trial.mixing.T + noise * (trial.noise_var / noise.var()) ** 0.5
    )


def instruments():
    """The SiSEC mix's file, and the true sources (T, 3)."""
    folder = recordings.folder() / "mixtures" / "sisec2008"
    images = [wavfile.read(folder / f"dev2_nodrums_inst_sim_{j}.wav")[1] for j in (1, 2, 3)]
    return folder / "dev2_nodrums_inst_mix.wav", np.stack([one.sum(1, float) for one in images], 1)


def _wiener(y, noise_var, length):
    spectra = signal.stft(y.T, nperseg=length, noverlap=3 * length // 4)[2]
    floor = noise_var[:, None, None] * 1.5 / length
    power = np.maximum(uniform_filter(abs(spectra) ** 2, (1, 3, 3)) - floor, 0)
    return signal.istft(spectra * power / (power + floor), noverlap=3 * length // 4)[1].T[: len(y)]


def _denoised(y, noise_var, extent):
    """The sources after each denoiser, at each of its settings."""
    if len(extent) == 1:
        yield from (_wiener(y, noise_var, 2**power) for power in range(4, 12))
        return
    from skimage import restoration

    pairs = list(zip(y.T.reshape(-1, *extent), np.sqrt(noise_var), strict=True))
    for share in (0.25, 0.5, 0.8):
        for denoise in (
            lambda one, sd, k=share: restoration.denoise_nl_means(one, 5, 6, k * sd, sigma=sd),
            lambda one, sd, k=share: restoration.denoise_tv_chambolle(one, k * sd),
        ):
            yield np.stack([denoise(*pair).ravel() for pair in pairs], 1)


def of_pipeline(trial, unmixing, extent):
    """Angle and SDR of a peer and then the best denoiser, which is told the true noise."""
    angle, plain = scores.of_unmixing(trial, unmixing)
    y, noise_var = (trial.x - trial.x.mean(0)) @ unmixing.T, trial.noise_var * (unmixing**2).sum(1)
    return angle, max(
        plain, *(scores.sdr(one, trial.sources) for one in _denoised(y, noise_var, extent))
    )
