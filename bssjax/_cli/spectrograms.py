"""The picture that `bssjax separate --convolutive` writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from bssjax._model.algebra import power
from bssjax.convolutive._transform import HOPS, stft

_HOP = 0.012  # seconds: four of them resolve the harmonics of a voice
_COLUMNS, _HOPS_AT_ONCE = 1200, 256
_RANGE = 70  # dB
_CORNER = 1000  # Hz: the axis is even below and logarithmic above, as hearing is


def draw(path: Path, tracks: Any, sample_rate: float, labels: Sequence[str], title: str) -> None:
    """A spectrogram of each of the tracks (T, k), all on one scale of colour."""
    powers = _spectrograms(tracks, round(_HOP * sample_rate))
    levels = 10 * np.log10(powers / (powers.max() or 1) + 10 ** (-_RANGE / 10))
    seconds = np.linspace(0, len(tracks) / sample_rate, levels.shape[1])
    hertz = np.linspace(0, sample_rate / 2, len(levels))
    figure: Any = Figure(figsize=(14, 1 + 2.1 * len(labels)), layout="constrained")
    figure.suptitle(title, parse_math=False, usetex=False)
    axes = figure.subplots(len(labels), sharex=True, sharey=True)
    for ax, level, label in zip(axes, np.moveaxis(levels, 2, 0), labels, strict=True):
        mesh = ax.pcolormesh(seconds, hertz, level, cmap="magma", vmin=-_RANGE, vmax=0)
        ax.set_title(label, fontsize="medium", loc="left")
        ax.set_ylabel("Hz")
    scale = (lambda f: np.arcsinh(f / _CORNER), lambda y: _CORNER * np.sinh(y))
    ax.set_yscale("function", functions=scale)
    ticks = [tick for tick in (0, 500, 1000, 2000, 4000, 8000, 16000) if tick <= hertz[-1]]
    ax.set(yticks=ticks, ylim=(0, hertz[-1]), xlabel="seconds")
    figure.colorbar(mesh, ax=axes, label="dB", aspect=50, pad=0.01)
    figure.savefig(path, dpi=110)


def _spectrograms(tracks: Any, hop: int) -> Float[np.ndarray, "bins columns k"]:
    """The mean power of the frames under each column."""
    n_frames = len(tracks) // hop - HOPS + 1
    n_columns = min(n_frames, _COLUMNS)
    sums = np.zeros((n_columns, HOPS * hop // 2 + 1, tracks[:1].shape[1]))
    counts = np.zeros((n_columns, 1, 1))
    for first in range(0, n_frames, _HOPS_AT_ONCE):
        frames = np.arange(first, min(first + _HOPS_AT_ONCE, n_frames))
        spectra = stft(tracks[first * hop : (frames[-1] + HOPS) * hop], HOPS * hop)
        whole = power(spectra[:, HOPS - 1 : 1 - HOPS]).swapaxes(0, 1)
        columns, starts, sizes = np.unique(frames * n_columns // n_frames, True, False, True)
        sums[columns] += np.add.reduceat(whole, starts)
        counts[columns, 0, 0] += sizes
    return (sums / counts).swapaxes(0, 1)
