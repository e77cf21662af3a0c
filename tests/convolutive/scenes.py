"""Small rooms that need no recordings. Most share a shape, and so their compiled programs."""

import numpy as np
from scipy.signal import fftconvolve

RATE, LENGTH = 8000, 26_000


def images(length=LENGTH, m=2, n=2, seed=0, rate=RATE):
    """Bursts of noise (T, m, n) through delays and echoes. The seed changes only the bursts."""
    rng, syllable = np.random.default_rng(seed), rate // 6
    loudness = rng.exponential(size=(length // syllable + 1, 1, n)) ** 2
    loudness *= rng.random(loudness.shape) < 0.7
    dry = rng.normal(size=(length, 1, n)) * np.minimum(loudness, 3).repeat(syllable, 0)[:length]
    decay = np.exp(-np.arange(600) / 120)[:, None, None]
    responses = 0.05 * np.random.default_rng(100).normal(size=(600, m, n)) * decay
    for j, delay in enumerate(np.linspace(-3, 3, n).round().astype(int)):
        responses[24 + delay * np.arange(m), np.arange(m), j] += 1
    return fftconvolve(dry, responses, axes=0)[:length]


def record(clean, snr=40):
    x = clean.sum(2)
    noise = np.random.default_rng(1).normal(size=x.shape) * x.std() * 10 ** (-snr / 20)
    return (x + noise).astype(np.float32)


def decibels(found, truth):
    return 10 * np.log10(np.sum(truth**2) / np.sum((found - truth) ** 2))
