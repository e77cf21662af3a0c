"""Pictures of fits and studies."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bssjax._loop.driver import History
from bssjax._model.checks import check_choice
from bssjax._search.runner import Run
from bssjax._separate.result import Separation
from bssjax._studies.monte_carlo import MonteCarlo
from bssjax.plot._arguments import MOST_TICKS, PLAIN, as_matrix, names_for, new_figure, parts

_WORDS = {
    "angle": "angle between columns (degrees)",
    "sdr": "signal to distortion (dB)",
    "mse": "mean square error of the sources",
    "mixing_error": "mean square error of the mixing matrix",
    "index": "performance index (dB)",
    "amari": "Amari distance",
    "label_error": "share of wrong symbols",
    "noise_var": "noise variance",
    "n_samples": "samples",
}


def convergence(
    history: History | Separation, field: str = "objective", *, ax: Axes | None = None
) -> Axes:
    """Draw a `field` of one fit's `history` against the iterations that were run.

    `field` is "objective", "step_size", "mixing", "weights", "means", "variances", "noise_var",
    "offset" or, if the monitor returned an array, "monitor". Each element gets a line, or two if
    it is complex.

    Given a `Separation`, the first two show its whole search: the `runs` end to end, each ending in
    a dot, in a colour for each number of samples. Objectives are then for one sample, and only
    those of one colour can be compared. The other fields are those of the last run.
    """
    if isinstance(history, Separation) and history.runs and field in ("objective", "step_size"):
        ax = ax or new_figure(7, 3.5).subplots()
        values = _draw_search(ax, history.runs, field)
        words = "objective a sample" if field == "objective" else "step size"
    else:
        values = _iterations(history, field)
        ax = ax or new_figure(5.5, 3.5).subplots()
        ax.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) <= 40 else "")
        words = _WORDS.get(field, field.replace("_", " "))
    if field == "step_size" and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(_whole_ticks())
    ax.set(xlabel="iteration", ylabel=words)
    return ax


def _iterations(given: History | Separation, field: str) -> Float[np.ndarray, "n_iter lines"]:
    history = given.history if isinstance(given, Separation) else given
    if isinstance(given, Separation) and history is None:
        raise ValueError("this result holds a model alone, without the history of a fit")
    if not isinstance(history, History) or np.ndim(history.objective) != 1:
        raise TypeError("convergence takes a Separation, or the .history of one fit")
    fields = {name: value for name, value in vars(history).items() if hasattr(value, "shape")}
    fields |= vars(history.mixture)
    check_choice("field", field, fields)
    rows = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(history)])
    # Rows past the last iteration repeat it.
    repeats = np.isclose(rows, rows[-1], rtol=0, atol=0, equal_nan=True).all(1)
    n_iter = len(rows) + 1 - int(np.cumprod(repeats[::-1]).sum())
    values = np.asarray(fields[field])[:n_iter].reshape(n_iter, -1)
    if field in vars(history.mixture) and hasattr(history.mixture, "weights"):
        values = values[:, np.asarray(history.mixture.weights).any(0).ravel()]
    return np.hstack(parts(values))


def _draw_search(ax: Axes, runs: Sequence[Run], field: str) -> Float[np.ndarray, " n_iter"]:
    sizes, done, lines = sorted({run.n_samples for run in runs}), 0, {}
    curves = [getattr(run, field) for run in runs]
    for run, curve in zip(runs, curves, strict=True):
        at, colour = done + np.arange(1, len(curve) + 1), f"C{sizes.index(run.n_samples)}"
        (lines[run.n_samples],) = ax.plot(at, curve, color=colour, marker=".", markevery=[-1])
        done += len(curve)
    ax.legend([lines[n] for n in sizes], [f"{n:,} samples" for n in sizes], fontsize="small")
    values = np.concatenate(curves)
    finite = values[np.isfinite(values)]
    if field == "objective" and len(finite):
        # Poor starts would leave no room for the differences between the runs' ends.
        ends = [curve[-1] for curve in curves if np.isfinite(curve[-1])]
        low, high = min([np.quantile(finite, 0.2, method="higher"), *ends]), finite.max()
        if low < high:
            ax.set_ylim(low - 0.3 * (high - low), high + 0.1 * (high - low))
    return values


def mixing_matrix(
    mixing: Inexact[ArrayLike, "m n"],
    *,
    channels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `mixing` (m, n) in colour, with a row for each of the `channels` and a colour bar.

    If it is complex, the colour is the modulus, and up to 32 x 32 an arrow shows the phase.
    """
    values = as_matrix(mixing, "mixing")
    n_sensors, n_sources = values.shape
    channels = names_for(channels, n_sensors, "channel")
    ax = (
        ax
        or new_figure(*np.clip([2 + 0.2 * n_sources, 1 + 0.2 * n_sensors], [5, 3.5], 8)).subplots()
    )
    reach = float(abs(values).max()) or 1
    signed = not np.iscomplexobj(values)
    shades, colours, least = (values, "RdBu_r", -reach) if signed else (abs(values), "Oranges", 0)
    image = ax.imshow(
        shades, colours, vmin=least, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="" if signed else "modulus")
    if not signed and (side := max(values.shape)) <= MOST_TICKS:
        arrows = np.ma.masked_where(values == 0, np.exp(1j * np.angle(values)))
        size = {"scale": 2.5 * side, "width": 0.04 / max(side, 3)}
        ax.quiver(*parts(arrows), pivot="middle", edgecolor="white", linewidth=0.5, **size)
    rows = range(0, n_sensors, math.ceil(n_sensors / MOST_TICKS))
    ax.set_yticks(rows, [channels[i] for i in rows], **PLAIN)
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
    ax = ax or new_figure(5.5, 3.5).subplots()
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
    # At high SNR no symbol is wrong, and the curve runs off the foot of the axis.
    scaled = median[median > 0] if score == "label_error" and (median > 0).any() else median
    if score not in ("sdr", "index") and np.nanmax(scaled) >= 10 * np.nanmin(scaled) > 0:
        ax.set_yscale("log")
    ax.set_xlabel(_WORDS.get(study.swept, study.swept))
    ax.set_ylabel(_WORDS.get(score, score.replace("_", " ")))
    if label is not None:
        ax.legend()
    return ax


def _whole_ticks() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
