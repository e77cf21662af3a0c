"""Ordinary recordings that the model does not describe. Each function of a random generator gives
x, the sources to be found, and the `n_sources` that a user would pass."""

import numpy as np

from benchmarks.suite import draw_sources, mix


def _laplace(rng, n_sensors, n_sources, snr, n_samples):
    return mix(rng, draw_sources(rng, "Laplace", n_sources, n_samples), n_sensors, snr)


def pulses(rng, size=4, n_samples=6000, n_pulses=15, height=300):
    """The last source is silent but for a few huge pulses, and is not scored."""
    trial = _laplace(rng, size, size, 27, n_samples)
    train = np.zeros(n_samples)
    train[rng.choice(n_samples, n_pulses, False)] = height * rng.uniform(0.8, 1.2, n_pulses)
    x = trial.x + np.outer(train - trial.sources[:, -1], trial.mixing[:, -1])
    return x, trial.sources[:, :-1], None


def coarse_integers(rng, size=4, n_samples=6000, step=0.5):
    trial = _laplace(rng, size, size, 27, n_samples)
    return np.round(trial.x / step).astype(np.int8), trial.sources, None


def bridged(rng, n_sensors=12, n_sources=4, n_samples=6000):
    """The second electrode touches the first."""
    trial = _laplace(rng, n_sensors, n_sources, 12, n_samples)
    trial.x[:, 1] = rng.normal(trial.x[:, 0], 3e-4)
    return trial.x, trial.sources, n_sources


def railed(rng, size=4, n_samples=6000, share=0.2):
    trial = _laplace(rng, size, size, 37, n_samples)
    trial.x[:, -1] = trial.x[:, -1].clip(np.quantile(trial.x[:, -1], share))
    return trial.x, trial.sources, None


def steep_chain(rng, size=4, n_samples=6000, gain=50.0):
    """Each channel is a source plus `gain` times the channel before."""
    sources = draw_sources(rng, "uniform", size, n_samples)
    return sources @ np.tril(gain ** np.subtract.outer(range(size), range(size))).T, sources, None


def spectra(rng, n_samples=1500, n_channels=1024):
    """Three substances of four lines each, in random amounts."""
    distances = np.subtract.outer(np.linspace(0, 1, n_channels), rng.uniform(0.05, 0.95, (3, 4)))
    amounts = rng.uniform(size=(n_samples, 3))
    return rng.normal(amounts @ np.exp(-2500 * distances**2).sum(2).T, 0.01), amounts, 3


def few_spectra(rng):
    return spectra(rng, 80, 300)


CASES = pulses, coarse_integers, bridged, railed, steep_chain, few_spectra, spectra


def pulse_left(x, result):
    """What is left of the pulses once their source is excluded, as a share of their height."""
    size = np.linalg.norm(x - np.median(x, 0), axis=1)
    at = size > size.max() / 2
    cleaned = result.reconstruct(exclude=[abs(result.sources[at]).mean(0).argmax()])
    cleaned -= np.median(cleaned, 0)
    return np.linalg.norm(cleaned[at].mean(0)) / size[at].mean()
