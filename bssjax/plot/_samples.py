"""Pictures of a recording's channels, or of its sources."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact, Int, Num, Real, Shaped
from matplotlib.axes import Axes
from scipy.special import ndtr

from bssjax._model.checks import check_mixture
from bssjax._model.containers import Mixture, Model, source_moments
from bssjax.plot._arguments import (
    PLAIN,
    as_matrix,
    as_signals,
    by_sample,
    names_for,
    new_figure,
    panels,
    parts,
    several,
)

_MOST_POINTS = 20_000
_DOTS: dict[str, Any] = {"s": 6, "alpha": 0.5, "linewidths": 0, "rasterized": True}
_PARTS = ("real", "imaginary")


def phase_space(
    x: Num[ArrayLike, "T m"],
    model: Model | None = None,
    *,
    columns: tuple[int, int] = (0, 1),
    labels: Int[ArrayLike, "T ..."] | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Scatter two `columns` of the channels or sources x (T, m), at most 20,000 samples of them.

    A `model` of x adds a line along each column of its mixing matrix. `labels`, (T,) or (T, n),
    colour the samples. `names` has one for each column of x. A picture (H, W, m) gives its pixels.
    Of complex data the real parts are drawn, in which each source traces an ellipse, not a line.
    """
    values, pair = as_signals(x, "x"), list(columns)
    width = values.shape[1]
    if len(pair) != 2 or not all(0 <= j < width for j in pair):
        raise ValueError(f"columns must be two of the {width} in x, not {columns}")
    names = names_for(names, width, "column")
    rows = _some_rows(len(values))
    colours: Any = "C0"
    if labels is not None:
        classes = as_matrix(_by_pixel(labels, np.shape(x)), "labels", len(values))[rows]
        colours = [f"C{k}" for k in np.unique(classes, axis=0, return_inverse=True)[1].ravel()]
    ax = ax or new_figure(4.5, 4.5).subplots()
    across, up = values[rows][:, pair].real.T
    ax.scatter(across, up, c=colours, **_DOTS)
    if model is not None:
        _draw_columns(ax, model, width, pair)
    part = ", real part" * np.iscomplexobj(values)
    ax.set_xlabel(names[pair[0]] + part, **PLAIN)
    ax.set_ylabel(names[pair[1]] + part, **PLAIN)
    return ax


def signals(
    values: Num[ArrayLike, "T n"],
    lower: Inexact[ArrayLike, "T n"] | None = None,
    upper: Inexact[ArrayLike, "T n"] | None = None,
    *,
    time: Real[ArrayLike, " T"] | None = None,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Shaped[np.ndarray, " n"]:
    """Draw each column of `values` (T, n) against `time` (T,), on n `axes`.

    `lower` and `upper` (T, n), as from `posterior(..., interval=0.9)`, add a credible band.
    Complex signals get a line for each part. Pictures (H, W, n) are shown in grey.
    """
    shape, values = np.shape(values), as_signals(values, "values")
    length, count = values.shape
    if (lower is None) != (upper is None):
        raise ValueError("lower and upper go together: give both or neither")
    labels = names_for(names, count, "source")
    if len(shape) == 3:
        if lower is not None or time is not None:
            raise ValueError("a picture takes no time and no band: draw upper - lower as another")
        return _pictures(values.reshape(shape), labels, axes)
    band = [as_matrix(edge, "a band", length, count) for edge in (lower, upper) if edge is not None]
    at = np.arange(length) if time is None else as_matrix(time, "time", length, 1)[:, 0]
    if axes is None:
        figure = new_figure(9, 0.6 + count * max(0.7, min(1.4, 7 / count)))
        axes = several(figure.subplots(count, sharex=True), count)
        axes[-1].set_xlabel("sample" if time is None else "time")
        for ax in axes:
            ax.tick_params("y", labelsize="small")  # so that a low panel has room for a scale
    axes = several(axes, count)
    for j, ax in enumerate(axes):
        lines: list[Any] = []
        for part, take in zip(parts(values[:, j]), (np.real, np.imag), strict=False):
            lines += ax.plot(at, part, linewidth=0.8, alpha=0.6 if lines else None)
            if band:
                edges = (take(edge[:, j]) for edge in band)
                ax.fill_between(at, *edges, color=lines[-1].get_color(), alpha=0.3, linewidth=0)
        if j == 0 and len(lines) == 2:
            ax.legend(lines, _PARTS, loc="upper right", ncols=2, fontsize="small")
        ax.margins(x=0)
        if names is not None or not ax.get_ylabel():
            ax.set_ylabel(labels[j], rotation=0, ha="right", va="center", labelpad=10, **PLAIN)
    axes[0].figure.align_ylabels(axes)
    return axes


def histograms(
    sources: Num[ArrayLike, "T n"],
    mixture: Mixture | None = None,
    *,
    bins: int = 60,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Shaped[np.ndarray, " n"]:
    """The histogram of each of the `sources` (T, n) on n `axes`, under the density of `mixture`.

    The outer 0.1 % on each side is left out. Posterior means gather more tightly than the mixture
    where there is much noise; a draw from `sample_posterior` should follow it. Complex sources get
    a histogram for each part, and pictures (H, W, n) one of their pixels.
    """
    values = as_signals(sources, "sources")
    count = values.shape[1]
    labels = names_for(names, count, "source")
    laws = [] if mixture is None else _marginals(_checked(mixture, values))
    axes = panels(axes, count, 2.6, 2.1)
    for j, ax in enumerate(axes):
        ax.set_title(labels[j], fontsize="medium", **PLAIN)
        finite = np.array(parts(values[np.isfinite(values[:, j]), j]), float)
        if not finite.size:
            continue
        low, high = np.quantile(finite, [0.001, 0.999])
        margin = 0.05 * (high - low) or 0.5
        edges = np.linspace(low - margin, high + margin, bins + 1)
        heights = [np.histogram(part, edges)[0] / len(part) / np.diff(edges) for part in finite]
        bars = [ax.stairs(height, edges, fill=True, alpha=0.5) for height in heights]
        for law, bar in zip(laws, bars, strict=False):
            # Averaged over a bin, so that an exact symbol has a height, and that of its bar.
            at, half = np.linspace(edges[0], edges[-1], 8 * bins + 1), (edges[1] - edges[0]) / 2
            mass = _cumulative(law, j, at + half) - _cumulative(law, j, at - half)
            colour = "C3" if len(bars) == 1 else bar.get_facecolor()
            ax.plot(at, mass / (2 * half), color=colour, alpha=1, linewidth=1)
        if j == 0 and len(bars) == 2:
            ax.legend(bars, _PARTS, fontsize="small")
    return axes


def constellations(
    sources: Complex[ArrayLike, "T n"],
    mixture: Mixture | None = None,
    *,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Shaped[np.ndarray, " n"]:
    """Each of the complex `sources` (T, n) in its plane, on n `axes`: at most 20,000 samples.

    A `mixture` adds a cross at each of its means. Posterior means lie on the symbols, but for
    those in doubt. To see the noise around them, draw `(x - offset) @ pinv(mixing).T`.
    """
    values = as_signals(sources, "sources")
    if not np.iscomplexobj(values):
        raise ValueError("constellations need complex sources, and these are real: use histograms")
    count = values.shape[1]
    labels = names_for(names, count, "source")
    mixture = None if mixture is None else _checked(mixture, values)
    axes, points = panels(axes, count, 2.8, 2.8), values[_some_rows(len(values))]
    for j, ax in enumerate(axes):
        ax.scatter(*parts(points[:, j]), **_DOTS)
        if mixture is not None:
            means = np.asarray(mixture.means[j][mixture.weights[j] > 0])
            ax.plot(means.real, means.imag, "+", color="C3", markersize=9)
        ax.set_aspect("equal", "datalim")
        ax.set_title(labels[j], fontsize="medium", **PLAIN)
        ax.set(xlabel=_PARTS[0], ylabel=_PARTS[1])
    return axes


def _pictures(
    values: Num[np.ndarray, "H W n"], labels: Sequence[str], axes: Any
) -> Shaped[np.ndarray, " n"]:
    height, width, count = values.shape
    axes = panels(axes, count, 3, 0.3 + 3 * float(np.clip(height / width, 0.3, 2)))
    for j, ax in enumerate(axes):
        pixels = abs(values[..., j]) if np.iscomplexobj(values) else values[..., j].astype(float)
        # A few extreme pixels would leave the rest one shade of grey.
        finite = pixels[np.isfinite(pixels)]
        low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0, 0)
        ax.imshow(pixels, cmap="gray", clim=(low, high) if low < high else None)
        ax.set_title(labels[j], fontsize="medium", **PLAIN)
        ax.set(xticks=[], yticks=[])
    return axes


def _draw_columns(ax: Axes, model: Model, width: int, pair: list[int]) -> None:
    centre = np.broadcast_to(model.offset, width)[pair]
    mixing = as_matrix(model.mixing, "the model's mixing", width)[pair]
    style: dict[str, Any] = {"color": "0.2", "linewidth": 0.7}
    if np.iscomplexobj(mixing):
        turn = np.exp(2j * np.pi * np.linspace(0, 1, 100))
        for column in (mixing * np.sqrt(source_moments(model.mixture)[1])[None]).T:
            ax.plot(*(centre[:, None] + np.outer(column, turn)).real, **style)
        return
    for column in mixing.T[mixing.any(0)]:
        ax.axline(tuple(centre), tuple(centre + column), **style)


def _by_pixel(labels: Any, shape: tuple[int, ...]) -> np.ndarray:
    one_each = len(shape) == 3 and np.shape(labels) == shape[:2]
    return np.ravel(labels) if one_each else by_sample(labels)


def _some_rows(length: int) -> Int[np.ndarray, " P"]:
    return np.random.default_rng(0).choice(length, min(length, _MOST_POINTS), False)


def _checked(mixture: Mixture, values: Num[np.ndarray, "T n"]) -> Mixture:
    mixture = check_mixture(mixture, np.dtype(complex if np.iscomplexobj(values) else float))
    if len(mixture.weights) != values.shape[1]:
        raise ValueError(f"the mixture has {len(mixture.weights)} sources, not {values.shape[1]}")
    return mixture


def _marginals(mixture: Mixture) -> list[Mixture]:
    """The law of each part. A circular Gaussian has half of its variance in each."""
    means = parts(np.asarray(mixture.means))
    return [Mixture(mixture.weights, part, mixture.variances / len(means)) for part in means]


def _cumulative(mixture: Mixture, j: int, at: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
    spread = np.sqrt(np.maximum(mixture.variances[j], 1e-300))
    return ndtr((at[:, None] - mixture.means[j]) / spread) @ mixture.weights[j]
