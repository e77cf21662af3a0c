"""The host's part in sources that cannot be negative: screening, gaps, their number, streaming."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bssjax._inference.engines import ENGINES
from bssjax._inference.samples import time_mesh
from bssjax._loop.driver import History, Status
from bssjax._model.algebra import widest
from bssjax._model.checks import check_choice, check_count, working_dtype
from bssjax._model.containers import Model
from bssjax._nonnegative import stages
from bssjax._nonnegative.stages import MOST_SOURCES
from bssjax._nonnegative.subspace import EVEN, find_subspace, least_squares, white_edge
from bssjax._nonnegative.unmix import Unmixed, unmix
from bssjax._recording import screening
from bssjax._recording.faults import Faults, find_faults, no_faults
from bssjax._recording.fills import find_fills, without_fills
from bssjax._recording.prepared import round_up
from bssjax._recording.screening import Raw, warn
from bssjax._runtime import programs
from bssjax._runtime.blas import one_blas_thread
from bssjax._separate.archive import PathLike
from bssjax._separate.bounds import PIECE, Bounds, cast_floats, padded
from bssjax._separate.result import Separation, attach, check_new_file
from bssjax._stages.constraints import Constraints, check_constraints, complete_constraints

# The fit sees at most this many samples, and fewer if they would hold more numbers than this.
_MOST_SAMPLES, _MOST_NUMBERS = 2**15, 2**24
# Gaps: the rounds that fit components through them; the share of the first noise that is kept;
# and how many times the median variance a sample's sources may have.
_N_REGRESSIONS, _LEAST_NOISE, _VAGUER = 10, 1e-6, 10
# A component stands out of white noise if its power is this far beyond what that would give.
_BEYOND_CHANCE = 1.3
# With no floor of noise in sight, one that is this many times the next is taken as the last source.
_CLEAR_GAP = 3.0
# A source with mean 0 has half of its power below 0. One at 0 dB has about an eighth.
# White noise puts at most half of its own power there; a real scene's misfit adds the second share.
_TOO_NEGATIVE, _SLIGHT = 0.25, 0.02
# Where this share of the values are single counts, their noise is nothing like a Gaussian.
_FEW_COUNTS = 0.15


def separate_bounded(
    x: Any,
    given: Constraints,
    refit: Callable[..., Separation],
    *,
    structure: str | None,
    sum_to_one: bool,
    noise: str,
    outliers: str,
    expectation: str,
    max_iter: int,
    seed: int,
    out: PathLike | None,
    devices: Sequence[Any] | None,
    **refused: Any,
) -> Separation:
    """`separate`, for the arguments of those names."""
    is_picture = np.ndim(x.x if isinstance(x, screening.Named) else x) == 3
    x, names, extent = screening.as_ordered(x, "image" if is_picture else structure)
    check_choice("outliers", outliers, ("auto", "keep"))
    check_choice("expectation", expectation, ENGINES)
    max_iter, seed = check_count("max_iter", max_iter), check_count("seed", seed, 0)
    check_new_file(out)
    given = check_constraints(given, noise, x.shape[1], widest(x))
    device, *more = [programs.default_device()] if devices is None else time_mesh(devices).devices
    refused['structure="time"'] = structure == "time" or None
    refused['expectation="exact"'] = expectation == "exact" or None
    refused["more than one device"] = more or None
    stages.refuse_options(x, given, **refused)
    if structure == "image":
        warn('structure="image" had no effect: non-negative sources take no help from neighbours')
    with one_blas_thread():
        model, history, converged, bounds, faults = fit_bounded(
            x, names, given, noise, outliers, bool(sum_to_one), max_iter, seed, device
        )
    options = {"noise": noise, "noise_var": given.noise_var, "prior": given.prior}
    options |= {"outliers": outliers, "max_iter": max_iter, "sum_to_one": sum_to_one}
    result = Separation(
        model,
        history,
        converged,
        "ep",
        _faults=faults,
        _device=(device.platform, device.id),
        _refit=functools.partial(refit, nonnegative=True, **options),
        _bounds=bounds,
    )
    return attach(result, x, extent, out)


def fit_bounded(
    x: Raw,
    names: Sequence[Any],
    given: Constraints,
    noise: str,
    outliers: str,
    sum_to_one: bool,
    max_iter: int,
    seed: int,
    device: Any,
) -> tuple[Model, History, bool, Bounds, Faults]:
    rng = np.random.default_rng(seed)
    rows, level, live, faults = _screen(x, names, outliers, sum_to_one, rng)
    unit = np.nanmax(abs(rows))
    rows /= unit
    n_sources = given.n_sources if isinstance(given.n_sources, int) else None
    if n_sources is not None:
        stages.check_n_sources(n_sources, rows.shape, sum_to_one)
    whole = _without_gaps(rows, n_sources or min(MOST_SOURCES, rows.shape[1] // 3), rng)
    n_sources = n_sources or _count_sources(whole, noise, sum_to_one)
    stages.check_n_sources(n_sources, whole.shape, sum_to_one)
    given = complete_constraints(
        given._replace(n_sources=n_sources), len(live), whole.dtype, 0, "ep"
    )
    try:
        with np.errstate(divide="raise", invalid="raise"):
            start, learns_noise = stages.begin(
                whole, stages.in_units(given, unit, live), noise, sum_to_one
            )
            y, covariance, log_rest = least_squares(*start[:3], rows, sum_to_one)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise ValueError(f"x has too low a rank for {n_sources} sources: ask for fewer") from None

    telling, dtype = _are_telling(covariance, rows), working_dtype(x)
    rows, y, covariance, log_rest = (one[telling] for one in (rows, y, covariance, log_rest))
    arrays = cast_floats(
        (*padded(y, covariance, round_up(len(y), PIECE)), start, stages.TOLERANCE), dtype
    )
    static = {"sum_to_one": sum_to_one, "learns_noise": learns_noise, "max_iter": max_iter}
    program = programs.load(device, unmix, *arrays, **static, differentiable=False)
    found = cast_floats(program(*arrays), np.dtype(float))
    _review(found, sum_to_one)
    if learns_noise and _are_few_counts(rows * unit):
        warn(
            "x holds so few counts that their zeros may pass for pure sources: add neighbouring "
            "samples together, or give a noise_var"
        )

    def outward(inner: Any) -> Any:
        inner = stages.from_units(inner, unit)
        shape = (*inner.offset.shape[:-1], len(live))
        mixing, noise_var = np.zeros((*shape, n_sources)), np.full(shape, inner.noise_var.mean())
        mixing[..., live, :], noise_var[..., live] = inner.mixing, inner.noise_var
        return replace(
            inner, mixing=mixing, noise_var=noise_var, offset=np.broadcast_to(level, shape)
        )

    history = outward(jax.tree.map(lambda rows: rows[: found.n_iter], found.history))
    shift = log_rest.sum() - np.isfinite(rows).sum() * np.log(unit)
    history = replace(history, objective=history.objective + shift)
    explained = max(1 - found.model.noise_var.mean() / np.nanmean(rows**2), 0)
    shares = explained * found.power / found.power.sum()
    excess, own, growth = found.misfit
    bounds = Bounds(excess, own, np.asarray(growth / unit), found.crosstalk, shares)
    return outward(found.model), history, bool(found.status == Status.CONVERGED), bounds, faults


def _screen(
    x: Raw, names: Sequence[Any], outliers: str, sum_to_one: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Faults]:
    """The rows to fit, in order, of the live channels; the others' values; which; the faults."""
    least, most = screening.channel_ranges(x)
    faults, varies = no_faults(x.shape[1]), ~np.isnan(least) & (least != most)
    fills = find_fills(x, varies) if outliers == "auto" and varies.any() else None
    if fills is not None and not sum_to_one:  # darkness is a value like any other
        fills = fills[np.nan_to_num(fills).any(1)] if np.nan_to_num(fills).any() else None
    if fills is not None:
        least, most = screening.channel_ranges(x, lambda rows: without_fills(rows, fills))
    live = screening.live_channels(least, most, names)
    size = min(_MOST_SAMPLES, _MOST_NUMBERS // x.shape[1])
    chosen = screening.subsample(np.arange(len(x)), size, rng)
    rows = without_fills(x[np.sort(chosen)], fills).astype(float)
    if outliers == "auto":
        # A channel that rests at its least value is dark, and not clipped.
        found, _ = find_faults(rng.permutation(rows), least, most, live)
        faults = replace(found, floor=faults.floor, fills=fills)
    if fills is not None or (faults.glitchy | faults.clipped).any():
        warn(
            "fill values, lone huge values or values at an upper limit were taken as missing; "
            'outliers="keep" keeps them'
        )
    rows = faults.as_missing(rows)[:, live]
    # A row of zeros has no direction.
    return rows[np.nan_to_num(rows).any(1)], np.where(live, 0, np.nan_to_num(most)), live, faults


def _without_gaps(rows: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """The complete rows or, if most are not, all rows with draws from a few components for gaps."""
    missing = np.isnan(rows)
    complete = ~missing.any(1)
    if complete.mean() > 1 / 2 or not 0 < 2 * rank <= rows.shape[1]:
        return rows[complete]
    present, known = ~missing, np.nan_to_num(rows)
    filled = np.where(missing, np.nanmean(rows, 0), rows)
    _, axes, _, noise_var, _ = find_subspace(filled, rank, False, np.ones(rows.shape[1]), False)
    least, spare = _LEAST_NOISE * noise_var, max(1 - rank / present.sum(1).mean(), 1 / rank)
    for _ in range(_N_REGRESSIONS):  # of the samples on the axes, and of the channels on those
        y, covariance, _ = least_squares(axes, noise_var, EVEN, rows, False)
        moments = present.T @ (y[:, :, None] * y[:, None] + covariance).reshape(len(y), -1)
        axes = np.linalg.solve(moments.reshape(-1, rank, rank), (known.T @ y)[..., None])[..., 0]
        left = np.nanmean((rows - y @ axes.T) ** 2, 0) / spare
        noise_var = least + left.mean()
    filled = np.where(missing, y @ axes.T + np.sqrt(left) * rng.normal(size=rows.shape), rows)
    return filled[_are_telling(covariance, rows)]


def _are_telling(covariance: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """False for a row whose gaps hide so much that it would only disturb the others' moments."""
    var = np.trace(covariance, axis1=1, axis2=2)
    return (var <= _VAGUER * np.median(var)) | ~np.isnan(rows).any(1)


def _count_sources(rows: np.ndarray, noise: str, sum_to_one: bool) -> int:
    """The components that stand out of white noise."""
    (count, n_channels), most = rows.shape, min(MOST_SOURCES - sum_to_one, len(rows) // 3)
    if noise != "none" and (n_factors := min(most, n_channels // 3)):
        rows = rows / np.sqrt(stages.noise_pattern(rows, n_factors, noise))
    power = np.linalg.svd(rows - sum_to_one * rows.mean(0), compute_uv=False) ** 2
    power = np.maximum(power, np.finfo(np.float32).eps ** 2 * power[0])
    for rank in range(1, min(most + 1, len(power) - 1)):
        level = power[rank:].sum() / (n_channels - rank)
        if power[rank] < _BEYOND_CHANCE * white_edge(n_channels - rank, count) * level:
            return rank + sum_to_one
    if n_channels <= most // 2:  # too few to show a floor
        return n_channels + sum_to_one
    # Not centred, since what fades in a real scene includes its brightness.
    power = np.linalg.svd(rows, compute_uv=False) ** 2
    gaps = np.flatnonzero(power[:-1][:most] > _CLEAR_GAP * power[1:][:most])
    n_sources = int(gaps.max(initial=int(sum_to_one))) + 1
    warn(
        f"the components of x fade with no floor of white noise, so {n_sources} sources is a guess "
        "from the last clear gap between them: give n_sources if you know it"
    )
    return n_sources


def _are_few_counts(rows: np.ndarray) -> bool:
    rows = np.nan_to_num(rows, nan=2)
    is_whole = np.allclose(rows, rows.round(), 0, 1e-6) and rows.min() == 0
    return bool(is_whole and np.mean(rows == 1) > _FEW_COUNTS)


def _review(found: Unmixed, sum_to_one: bool) -> None:
    if found.status == Status.NON_FINITE or not np.isfinite(found.model.mixing).all():
        raise ValueError("the fit of sources that cannot be negative broke down: ask for fewer")
    if found.status != Status.CONVERGED:
        warn(f"the fit did not converge in {found.n_iter} iterations: raise max_iter")
    allowed = np.minimum(found.noise_share / 2 + _SLIGHT, _TOO_NEGATIVE)
    if (found.negative_share > allowed).any():
        warn(
            "the constraint does not fit: the sources of x take both signs, or are fewer than "
            "were asked for, and what is negative in them was taken for noise"
        )
    elif found.gain < 0:
        warn(
            "the constraint may not fit, and says little of the sources: the samples do not fill "
            f"a {'simplex' if sum_to_one else 'cone'} up to its faces. The sources may be negative "
            "at times, never come near 0, or be fewer than were asked for"
        )
