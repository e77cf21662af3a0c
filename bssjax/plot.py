"""Pictures of data, fits and studies. Each function draws on the axes given, or on a new figure."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Real, Shaped
from scipy.special import ndtr

from bssjax._loop.driver import History
from bssjax._model.checks import check_choice, check_mixture
from bssjax._model.containers import Mixture, Model
from bssjax._runtime.optional import require
from bssjax._studies.monte_carlo import MonteCarlo

require("matplotlib", "bssjax.plot")

from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

__all__ = ["convergence", "histograms", "mixing_matrix", "monte_carlo", "phase_space", "signals"]

# Otherwise a name with two dollar signs would be typeset as a formula.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_POINTS = 20_000
_MOST_TICKS = 32
_WORDS = {
    "angle": "angle between columns (degrees)",
    "sdr": "signal to distortion (dB)",
    "mse": "mean square error of the sources",
    "mixing_error": "mean square error of the mixing matrix",
    "index": "performance index (dB)",
    "amari": "Amari distance",
    "noise_var": "noise variance",
    "n_samples": "samples",
}


def phase_space(
    x: Real[ArrayLike, "T m"],
    model: Model | None = None,
    *,
    columns: tuple[int, int] = (0, 1),
    labels: Int[ArrayLike, "T ..."] | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Scatter two `columns` of the channels or sources x (T, m), at most 20,000 samples of them.

    A `model` of x adds a line along each column of its mixing matrix. `labels`, (T,) or (T, n),
    colour the samples. `names` has one for each column of x.
    """
    values, pair = _signals(x, "x"), list(columns)
    width = values.shape[1]
    if len(pair) != 2 or not all(0 <= j < width for j in pair):
        raise ValueError(f"columns must be two of the {width} in x, not {columns}")
    names = _names(names, width, "column")
    rows = np.random.default_rng(0).choice(len(values), min(len(values), _MOST_POINTS), False)
    colours: Any = "C0"
    if labels is not None:
        classes = _columns(labels, "labels", len(values))[rows]
        colours = [f"C{k}" for k in np.unique(classes, axis=0, return_inverse=True)[1].ravel()]
    ax = ax or _figure(4.5, 4.5).subplots()
    across, up = values[rows][:, pair].T
    ax.scatter(across, up, s=6, c=colours, alpha=0.5, linewidths=0, rasterized=True)
    if model is not None:
        centre = np.broadcast_to(model.offset, width)[pair]
        for direction in _columns(model.mixing, "the model's mixing", width)[pair].T:
            if direction.any():
                ax.axline(tuple(centre), tuple(centre + direction), color="0.2", linewidth=0.7)
    ax.set_xlabel(names[pair[0]], **_PLAIN)
    ax.set_ylabel(names[pair[1]], **_PLAIN)
    return ax


def signals(
    values: Real[ArrayLike, "T n"],
    lower: Float[ArrayLike, "T n"] | None = None,
    upper: Float[ArrayLike, "T n"] | None = None,
    *,
    time: Real[ArrayLike, " T"] | None = None,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Shaped[np.ndarray, " n"]:
    """Draw each column of `values` (T, n) against `time` (T,), on n `axes`.

    `lower` and `upper` (T, n), as from `posterior(..., interval=0.9)`, add a credible band.
    """
    values = _signals(values, "values")
    length, count = values.shape
    if (lower is None) != (upper is None):
        raise ValueError("lower and upper go together: give both or neither")
    band = [_columns(edge, "a band", length, count) for edge in (lower, upper) if edge is not None]
    at = np.arange(length) if time is None else _columns(time, "time", length, 1)[:, 0]
    labels = _names(names, count, "source")
    if axes is None:
        figure = _figure(9, 0.6 + count * max(0.6, min(1.4, 7 / count)))
        axes = _several(figure.subplots(count, sharex=True), count)
        axes[-1].set_xlabel("sample" if time is None else "time")
        for ax in axes:
            ax.tick_params("y", labelsize="small")  # so that a low panel has room for a scale
    axes = _several(axes, count)
    for j, ax in enumerate(axes):
        (line,) = ax.plot(at, values[:, j], linewidth=0.8)
        if band:
            edges = (edge[:, j] for edge in band)
            ax.fill_between(at, *edges, color=line.get_color(), alpha=0.3, linewidth=0)
        ax.margins(x=0)
        if names is not None or not ax.get_ylabel():
            ax.set_ylabel(labels[j], rotation=0, ha="right", va="center", labelpad=10, **_PLAIN)
    axes[0].figure.align_ylabels(axes)
    return axes


def histograms(
    sources: Real[ArrayLike, "T n"],
    mixture: Mixture | None = None,
    *,
    bins: int = 60,
    names: Sequence[str] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Shaped[np.ndarray, " n"]:
    """The histogram of each of the `sources` (T, n) on n `axes`, under the density of `mixture`.

    The outer 0.1 % on each side is left out. Posterior means gather more tightly than the mixture
    where there is much noise; a draw from `sample_posterior` should follow it.
    """
    values = _signals(sources, "sources")
    count = values.shape[1]
    labels = _names(names, count, "source")
    if mixture is not None:
        mixture = check_mixture(mixture, np.dtype(float))
        if len(mixture.weights) != count:
            raise ValueError(f"the mixture has {len(mixture.weights)} sources, not {count}")
    if axes is None:
        across = min(count, max(4, math.ceil(math.sqrt(count))))
        down = math.ceil(count / across)
        figure = _figure(2.6 * across, 2.1 * down)
        axes = [figure.add_subplot(down, across, j + 1) for j in range(count)]
    axes = _several(axes, count)
    for j, ax in enumerate(axes):
        ax.set_title(labels[j], fontsize="medium", **_PLAIN)
        finite = values[np.isfinite(values[:, j]), j].astype(float)
        if not len(finite):
            continue
        low, high = np.quantile(finite, [0.001, 0.999])
        margin = 0.05 * (high - low) or 0.5
        counts, edges = np.histogram(finite, bins, (low - margin, high + margin))
        ax.stairs(counts / len(finite) / np.diff(edges), edges, fill=True, alpha=0.5)
        if mixture is not None:
            # Averaged over a bin, so that an exact symbol has a height, and that of its bar.
            at, half = np.linspace(edges[0], edges[-1], 8 * bins + 1), (edges[1] - edges[0]) / 2
            mass = _cumulative(mixture, j, at + half) - _cumulative(mixture, j, at - half)
            ax.plot(at, mass / (2 * half), color="C3", linewidth=1)
    return axes


def convergence(history: History, field: str = "objective", *, ax: Axes | None = None) -> Axes:
    """Draw a `field` of one fit's `history` against the iterations that were run.

    `field` is "objective", "step_size", "mixing", "weights", "means", "variances", "noise_var",
    "offset" or, if the monitor returned an array, "monitor". Each element gets a line.
    """
    if not isinstance(history, History) or np.ndim(history.objective) != 1:
        raise TypeError("convergence takes the .history of one fit")
    fields = {name: value for name, value in vars(history).items() if hasattr(value, "shape")}
    fields |= vars(history.mixture)
    check_choice("field", field, fields)
    rows = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(history)])
    # Rows past the last iteration repeat it.
    repeats = np.isclose(rows, rows[-1], rtol=0, atol=0, equal_nan=True).all(1)
    n_iter = len(rows) + 1 - int(np.cumprod(repeats[::-1]).sum())
    values = np.asarray(fields[field])[:n_iter].reshape(n_iter, -1)
    if field in vars(history.mixture):
        values = values[:, np.asarray(history.mixture.weights).any(0).ravel()]
    ax = ax or _figure(5.5, 3.5).subplots()
    ax.plot(np.arange(1, n_iter + 1), values, marker="." if n_iter <= 40 else "")
    if field == "step_size" and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(_whole_ticks())
    ax.set_xlabel("iteration")
    ax.set_ylabel(_WORDS.get(field, field.replace("_", " ")))
    return ax


def mixing_matrix(
    mixing: Float[ArrayLike, "m n"],
    *,
    channels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `mixing` (m, n) in colour, with a row for each of the `channels` and a colour bar."""
    values = _columns(mixing, "mixing")
    n_sensors, n_sources = values.shape
    channels = _names(channels, n_sensors, "channel")
    ax = ax or _figure(*np.clip([2 + 0.2 * n_sources, 1 + 0.2 * n_sensors], [5, 3.5], 8)).subplots()
    reach = float(abs(values).max()) or 1
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax)
    rows = range(0, n_sensors, math.ceil(n_sensors / _MOST_TICKS))
    ax.set_yticks(rows, [channels[i] for i in rows], **_PLAIN)
    ax.xaxis.set_major_locator(_whole_ticks())
    ax.set_xlabel("source")
    return ax


def monte_carlo(
    study: MonteCarlo,
    score: str = "angle",
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median of a `score` at each value of a swept `study`, and its 95 % confidence interval.

    `label` names the curve in a legend. Swept algorithms and priors are numbered from 0.
    """
    if study.swept is None:
        raise ValueError("the study has no sweep: give bssjax.monte_carlo a list of values")
    median, (low, high) = study.median(score), study.interval(score).T
    ax = ax or _figure(5.5, 3.5).subplots()
    if study.swept in ("noise_var", "n_samples") and not any(map(np.ndim, study.values)):
        order = np.argsort(at := np.array(study.values, float))
        (line,) = ax.plot(at[order], median[order], marker="o", label=label)
        ax.fill_between(
            at[order], low[order], high[order], color=line.get_color(), alpha=0.3, linewidth=0
        )
        if at.max() >= 10 * at.min():
            ax.set_xscale("log")
    else:
        at = np.arange(len(median))
        (line,) = ax.plot(at, median, "o", label=label)
        ax.vlines(at, low, high, color=line.get_color())
        kinds = (type(value).__name__ * (study.swept == "algorithm") for value in study.values)
        ax.set_xticks(at, [f"{j}\n{kind}".strip() for j, kind in enumerate(kinds)])
        ax.set_xlim(-0.5, len(at) - 0.5)
    if score not in ("sdr", "index") and np.nanmax(median) >= 10 * np.nanmin(median) > 0:
        ax.set_yscale("log")
    ax.set_xlabel(_WORDS.get(study.swept, study.swept))
    ax.set_ylabel(_WORDS.get(score, score.replace("_", " ")))
    if label is not None:
        ax.legend()
    return ax


def _figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # only now, since a caller's own axes need no window system

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def _columns(
    value: Any, name: str, length: int | None = None, width: int | None = None
) -> Real[np.ndarray, "rows columns"]:
    array = np.asarray(value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must be a matrix that is not empty, but has shape {array.shape}")
    if (wanted := (length or len(array), width or array.shape[1])) != array.shape:
        raise ValueError(f"{name} has shape {array.shape}, not {wanted}")
    return array


def _names(names: Sequence[str] | None, count: int, noun: str) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"there are {len(names)} names for {count} {noun}s")
    return [f"{noun} {j}" for j in range(count)] if names is None else list(map(str, names))


def _signals(value: Any, name: str) -> Real[np.ndarray, "T n"]:
    """Transposed signals would get a panel for every sample, and take minutes to draw."""
    array = _columns(value, name)
    if array.shape[1] > max(len(array), _MOST_TICKS):
        raise ValueError(f"{name} has shape {array.shape}: transpose it, samples go in rows")
    return array


def _several(axes: Any, count: int) -> Shaped[np.ndarray, " n"]:
    axes = np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"{count} signals need {count} axes, not {len(axes)}")
    return axes


def _cumulative(mixture: Mixture, j: int, at: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
    spread = np.sqrt(np.maximum(mixture.variances[j], 1e-300))
    return ndtr((at[:, None] - mixture.means[j]) / spread) @ mixture.weights[j]
