"""The one-page picture that `bssjax separate` writes."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Inexact

from bssjax import plot
from bssjax._model.containers import Mixture
from bssjax._separate.bounds import has_bounds
from bssjax._separate.result import Separation
from bssjax.io import Recording
from bssjax.io._messages import count, percent

_MOST_SOURCES, _MOST_NAMED = 32, 24
_PIXELS = 1500
_HISTOGRAM_SAMPLES = 50_000


def draw(path: Path, result: Separation, recording: Recording, title: str) -> None:
    """The sources, beside the mixing matrix and the progress of the search."""
    from matplotlib.figure import Figure  # after `plot`, which says how to install it

    n_sensors, n_sources = result.model.mixing.shape
    shown = min(n_sources, _MOST_SOURCES)
    height = max(6, 1.5 + 0.45 * shown, 4 + 0.2 * min(n_sensors, 32))
    figure: Any = Figure(figsize=(14, height), layout="constrained")
    heading = f"{title}: {count(n_sources, 'source')} from {count(n_sensors, 'channel')}"
    heading += f", the first {shown} shown" if shown < n_sources else ""
    figure.suptitle(heading, parse_math=False, usetex=False)
    if has_bounds(result.model):
        figure.set_size_inches(12, 0.8 + shown * max(1.5, min(3, 12 / shown)))
        _draw_spectra(figure, result, recording)
        return figure.savefig(path, dpi=110)
    left, right = figure.subfigures(1, 2, width_ratios=[5, 2])
    shares = result.variance_share[:shown]
    if recording.image_shape is not None:
        titles = [f"source {j}: {percent(share)} of the variance" for j, share in enumerate(shares)]
        _draw_pictures(left, result.sources.reshape(*recording.image_shape, -1), titles)
    else:
        titles = [f"source {j}\n{percent(share)}" for j, share in enumerate(shares)]
        _draw_sources(left, result, recording, titles)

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
        plot.convergence(result, ax=axes[1])
        state = "converged" if result.converged else "not converged"
        what = f"the search, {count(len(result.runs), 'run')}" if result.runs else "the last run"
        axes[1].set_title(f"{what}: {state}", fontsize="medium")
    figure.savefig(path, dpi=110)


def _draw_spectra(figure: Any, result: Separation, recording: Recording) -> None:
    """For non-negative sources: each one's map or trace, beside its column of A."""
    shares, shape = result.variance_share, recording.image_shape
    ratios = [float(np.clip(shape[1] / shape[0], 0.7, 3)), 2] if shape else [3, 2]
    maps, spectra = figure.subplots(len(shares), 2, width_ratios=ratios, squeeze=False).T
    gap = ": " if shape else "\n"
    names = [f"source {j}{gap}{percent(share)}" for j, share in enumerate(shares)]
    if shape:
        plot.signals(result.sources.reshape(*shape, -1), names=names, axes=maps)
        for ax in maps:
            top = 1 if result.model.mixture._sums_to_one else ax.images[0].get_clim()[1]
            ax.images[0].set(cmap="viridis", clim=(0, top))
            figure.colorbar(ax.images[0], cax=ax.inset_axes([1.04, 0, 0.05, 1]))
    else:
        _draw_traces(maps, result.sources, recording, names)
    mixing = np.where(result.model.mixing.any(1, keepdims=True), result.model.mixing, np.nan)
    few = len(mixing) <= _MOST_NAMED
    for ax, column in zip(spectra, mixing.T, strict=True):
        ax.plot(column, marker="o" if few else "", color="C1")
        ax.axhline(0, color="0.6", linewidth=0.6)
    if few:
        spectra[-1].set_xticks(
            range(len(mixing)), recording.channels, rotation=90, parse_math=False
        )
        for ax in spectra[:-1]:
            ax.set_xticks(range(len(mixing)), [""] * len(mixing))
    spectra[0].set_title("its spectrum: a column of the mixing matrix", fontsize="medium")
    spectra[-1].set_xlabel("channel")


def _draw_traces(axes: Any, sources: np.ndarray, recording: Recording, names: list[str]) -> None:
    rows, outline = _outline(sources)
    time, unit = rows, "sample"
    if recording.time is not None and recording.time.dtype.kind in "fiu":
        time, unit = recording.time[rows], recording.time_name or "time"
    elif recording.sample_rate:
        time, unit = rows / recording.sample_rate, "seconds"
    plot.signals(outline, time=time, names=names, axes=axes)
    axes[-1].set_xlabel(unit, parse_math=False, usetex=False)


def _draw_pictures(figure: Any, sources: Inexact[np.ndarray, "H W n"], names: list[str]) -> None:
    shown, (height, width, _) = len(names), sources.shape
    # The grid in which the pictures are largest.
    room = figure.bbox.height / figure.bbox.width
    across = max(
        range(1, shown + 1), key=lambda k: min(1 / k / width, room / math.ceil(shown / k) / height)
    )
    axes = [figure.add_subplot(math.ceil(shown / across), across, j + 1) for j in range(shown)]
    plot.signals(sources[..., :shown], names=names, axes=axes)


def _draw_sources(figure: Any, result: Separation, recording: Recording, names: list[str]) -> None:
    sources = result.sources[:, : (shown := len(names))]
    is_complex = np.iscomplexobj(sources)
    ratios = [3 if is_complex and shown < 4 else 6, 1]
    traces, bars = figure.subplots(shown, 2, width_ratios=ratios, squeeze=False).T
    _draw_traces(traces, sources, recording, names)

    mixture = None
    # Otherwise it is the law of the sources' coefficients, and not of their samples.
    if result._structure is None or result._structure.neighbours is None:
        mixture = Mixture(*(field[:shown] for field in vars(result.model.mixture).values()))
    # At random, since a stride could fall in step with a periodic source.
    size = min(len(sources), _HISTOGRAM_SAMPLES)
    chosen = np.sort(np.random.default_rng(0).choice(len(sources), size, replace=False))
    if is_complex:
        plot.constellations(sources[chosen], mixture, names=[""] * shown, axes=bars)
    else:
        plot.histograms(sources[chosen], mixture, bins=40, names=[""] * shown, axes=bars)
    for ax in bars:
        ax.set(xlabel="", ylabel="")
    for ax in (*traces[:-1], *bars):
        ax.set_xticks([])
    for ax in (*traces, *bars):
        ax.set_yticks([])
    traces[0].set_title("sources, with their shares of the variance", fontsize="medium")
    kind = "constellation" if is_complex else "histogram"
    bars[0].set_title(kind + " and prior" * (mixture is not None), fontsize="medium")


def _outline(sources: Inexact[np.ndarray, "T n"]) -> tuple[np.ndarray, Inexact[np.ndarray, "P n"]]:
    """Rows and values that look like the whole: the least and greatest under each pixel."""
    if len(sources) <= 4 * _PIXELS:
        return np.arange(len(sources)), sources
    if np.iscomplexobj(sources):
        (rows, real), (_, imaginary) = _outline(sources.real), _outline(sources.imag)
        return rows, real + 1j * imaginary
    starts = np.linspace(0, len(sources), _PIXELS, endpoint=False).astype(np.int64)
    extremes = [(part.min(0), part.max(0)) for part in np.split(sources, starts[1:])]
    return np.repeat(starts, 2), np.reshape(extremes, (2 * _PIXELS, -1))
