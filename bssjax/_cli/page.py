"""The one-page picture that `bssjax separate` writes."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax import plot
from bssjax._model.containers import Mixture
from bssjax._separate.result import Separation
from bssjax.io import Recording
from bssjax.io._messages import count, percent

_MOST_SOURCES = 32
_PIXELS = 1500
_HISTOGRAM_SAMPLES = 50_000


def draw(path: Path, result: Separation, recording: Recording, title: str) -> None:
    """Each source over time with its histogram, beside the mixing matrix and the fit's progress."""
    from matplotlib.figure import Figure  # after `plot`, which says how to install it

    n_sensors, n_sources = result.model.mixing.shape
    shown = min(n_sources, _MOST_SOURCES)
    height = max(6, 1.5 + 0.45 * shown, 4 + 0.2 * min(n_sensors, 32))
    figure: Any = Figure(figsize=(14, height), layout="constrained")
    heading = f"{title}: {count(n_sources, 'source')} from {count(n_sensors, 'channel')}"
    heading += f", the first {shown} shown" if shown < n_sources else ""
    figure.suptitle(heading, parse_math=False, usetex=False)
    left, right = figure.subfigures(1, 2, width_ratios=[5, 2])
    _draw_sources(left, result, recording, shown)

    ratios = [height - 3, 2.5] if result.history is not None else [1]
    axes = right.subplots(len(ratios), height_ratios=ratios, squeeze=False)[:, 0]
    names = [
        name if len(name) <= 20 else f"{name[:9]}...{name[-8:]}" for name in recording.channels
    ]
    # Row by row, or the channel with the largest unit would hide the others.
    size = np.linalg.norm(result.model.mixing, axis=1, keepdims=True)
    plot.mixing_matrix(result.model.mixing / np.where(size, size, 1), channels=names, ax=axes[0])
    axes[0].set_title("mixing matrix, rows scaled to length 1", fontsize="medium")
    if result.history is not None:
        plot.convergence(result.history, ax=axes[1])
        state = "converged" if result.converged else "not converged"
        axes[1].set_title(f"last run of the fit: {state}", fontsize="medium")
    figure.savefig(path, dpi=110)


def _draw_sources(figure: Any, result: Separation, recording: Recording, shown: int) -> None:
    sources = result.sources[:, :shown]
    traces, bars = figure.subplots(shown, 2, width_ratios=[6, 1], squeeze=False).T
    rows, outline = _outline(sources)
    time, unit = rows, "sample"
    if recording.time is not None and recording.time.dtype.kind in "fiu":
        time, unit = recording.time[rows], recording.time_name or "time"
    elif recording.sample_rate:
        time, unit = rows / recording.sample_rate, "seconds"
    shares = result.variance_share[:shown]
    names = [f"source {j}\n{percent(share)}" for j, share in enumerate(shares)]
    plot.signals(outline, time=time, names=names, axes=traces)

    mixture = Mixture(*(field[:shown] for field in vars(result.model.mixture).values()))
    # At random, since a stride could fall in step with a periodic source.
    size = min(len(sources), _HISTOGRAM_SAMPLES)
    chosen = np.sort(np.random.default_rng(0).choice(len(sources), size, replace=False))
    plot.histograms(sources[chosen], mixture, bins=40, names=[""] * shown, axes=bars)
    for ax in (*traces[:-1], *bars):
        ax.set_xticks([])
    for ax in (*traces, *bars):
        ax.set_yticks([])
    traces[-1].set_xlabel(unit, parse_math=False, usetex=False)
    traces[0].set_title("sources, with their shares of the variance", fontsize="medium")
    bars[0].set_title("histogram and prior", fontsize="medium")


def _outline(sources: Float[np.ndarray, "T n"]) -> tuple[np.ndarray, Float[np.ndarray, "P n"]]:
    """Rows and values that look like the whole: the least and greatest under each pixel."""
    if len(sources) <= 4 * _PIXELS:
        return np.arange(len(sources)), sources
    starts = np.linspace(0, len(sources), _PIXELS, endpoint=False).astype(np.int64)
    extremes = [(part.min(0), part.max(0)) for part in np.split(sources, starts[1:])]
    return np.repeat(starts, 2), np.reshape(extremes, (2 * _PIXELS, -1))
