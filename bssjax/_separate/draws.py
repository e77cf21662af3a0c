"""`Separation.sample_models`: what the user gave, units, gaps and progress around the chains."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from bssjax._inference.samples import Samples
from bssjax._model.algebra import cast
from bssjax._model.checks import check_count, check_learn, working_dtype
from bssjax._model.containers import PARAMETERS, SOURCE_PARAMETERS, Model, Prior
from bssjax._model.priors import ModelPrior
from bssjax._posterior import chains
from bssjax._posterior.density import Target, check_target
from bssjax._posterior.draws import ModelDraws, average_over, find_faults
from bssjax._posterior.prior import check_model_prior
from bssjax._posterior.sample import check_sizes, finish
from bssjax._recording.screening import warn
from bssjax._runtime import programs
from bssjax._runtime.blas import one_blas_thread
from bssjax._runtime.progress import progress_bar
from bssjax._separate.bounds import has_bounds
from bssjax._separate.infer import find_device
from bssjax._structure.fitting import live_channels

# As a share of the strongest direction's standard deviation. A weaker one is rounding in float32.
_WEAKEST = 1e-5
# A model is drawn from at least this many complete samples for each channel.
_FEWEST_ROWS = 2


@dataclass(frozen=True, repr=False, eq=False)
class SeparationDraws(ModelDraws):
    """In NumPy and the user's units, with sources that are read as the result's own are."""

    _result: Any = None

    def _moments(self) -> tuple[Any, Any]:
        return self._averaged

    @functools.cached_property
    def _averaged(self) -> tuple[Any, Any]:
        result, bounds = self._result, self._result._bounds
        if bounds is not None:
            bounds = replace(bounds, crosstalk=0 * bounds.crosstalk)

        def moments(model: Model) -> tuple[np.ndarray, np.ndarray]:
            one = replace(result, model=model, _uncertainty=None, _bounds=bounds, _arrays={})
            return one.sources, one.source_var

        return average_over(
            self.models, moments, jax.ShapeDtypeStruct(result._shape, result._dtype)
        )


def draw_models(
    result: Any,
    n_draws: int,
    n_chains: int,
    seed: int,
    n_warmup: int,
    prior: Prior | None,
    progress: bool | None,
) -> ModelDraws:
    if result._x is None or result._refit is None:
        raise ValueError("sample_models needs the recording and the arguments: call separate again")
    if result._structure is not None:
        raise ValueError("sample_models takes samples as independent: separate without structure")
    seed, given = check_count("seed", seed, 0), result._refit.keywords
    learn, device = _learnt(result.model, given), find_device(result._device)
    model, live = live_channels(result.model), result.model.mixing.any(1)
    if "noise" in learn and model.noise_var.ndim == 1 and not np.ptp(model.noise_var):
        model = model.replace(noise_var=model.noise_var[0, ...])
    prior = _of_channels(_join(given["prior"], prior, result.model, learn), live, model)
    x, dtype = result._x.reshape(-1, len(live)), working_dtype(result._x)

    def target_of(x: Any, model: Model, prior: Prior | None = None) -> Target:
        return check_target(model, x, prior, learn, result._requested)

    # The cost first, since a recording that is too long may not fit in memory either.
    unread: Any = jax.ShapeDtypeStruct((len(x), live.sum()), dtype)
    unit = float(abs(model.mixing).max())
    inner = _in_units(model, model.offset, unit)
    if model.noise_var.ndim < 2 or "noise" not in learn:
        sizes = check_sizes(
            target_of(Samples(unread), inner), n_draws, n_warmup, n_chains, device.platform
        )
    rows = (_complete_rows(x, result._faults, live) - model.offset) / unit
    if "noise" in learn:
        _check_rank(rows, model)
    target = target_of(rows.astype(dtype), inner, _prior_in_units(prior, model.offset, unit))
    with one_blas_thread():
        found = _run(device, target, seed, *sizes, progress)

    models = cast(found.models, np.dtype(float))
    models = _in_units(models, -model.offset / unit, 1 / unit)
    parts = {field.name: getattr(found, field.name) for field in fields(ModelDraws)}
    parts |= {name: _on_all_channels(parts[name], live) for name in ("r_hat", "ess")}
    parts |= {"models": _with_fixed(models, result.model, learn), "_samples": None}
    draws = SeparationDraws(**parts, _result=result)
    for fault in find_faults(draws):
        warn(fault)
    return draws


def _learnt(model: Model, given: dict[str, Any]) -> tuple[str, ...]:
    # If its fraction's rate could rise, a vertex would drift far out, where A has more room.
    is_held = given.get("mixture") is not None or model.mixture._sums_to_one
    fixed = {*SOURCE_PARAMETERS} if is_held else set()
    fixed |= {"noise"} if given["noise_var"] is not None or given["noise"] == "none" else set()
    fixed |= {"offset"} if has_bounds(model) else set()
    return check_learn({*PARAMETERS} - fixed)


def _join(old: Prior | None, new: Prior | None, model: Model, learn: tuple[str, ...]) -> ModelPrior:
    """The terms of the prior that `separate` had, and in their place those of the `new` one."""
    if old is not None and "variances" not in learn:
        old = old.replace(variance_shape=None, variance_rate=None)
    terms = {k: v for k, v in vars(check_model_prior(new, model)).items() if v is not None}
    return check_model_prior(old, model).replace(**terms)


_BY_CHANNEL = "mixing_mean", "mixing_var", "noise_shape", "noise_mean", "offset_mean", "offset_var"


def _of_channels(prior: ModelPrior, live: np.ndarray, model: Model) -> ModelPrior:
    terms = {name: getattr(prior, name) for name in _BY_CHANNEL}
    terms = {name: term[live] for name, term in terms.items() if np.ndim(term)}
    if not model.noise_var.ndim:
        terms |= {name: terms[name].mean() for name in terms if name.startswith("noise")}
    return prior.replace(**terms)


def _complete_rows(x: np.ndarray, faults: Any, live: np.ndarray) -> np.ndarray:
    rows = (x if faults is None else faults.as_missing(x))[:, live]
    rows = rows[~np.isnan(rows).any(1)]
    if len(rows) < _FEWEST_ROWS * rows.shape[1] and len(rows) < len(x):
        raise ValueError(f"sample_models needs complete samples, and x has only {len(rows)}")
    if len(rows) < len(x):
        warn(
            f"the models are drawn from the {len(rows):,} of {len(x):,} samples that have no "
            "missing, clipped or fill value"
        )
    return rows


def _check_rank(rows: np.ndarray, model: Model) -> None:
    if not (rows != rows[:1]).any(0).all():
        raise ValueError("a channel of x is constant, so its noise has no posterior: drop it")
    rows = rows - rows.mean(0)
    scales = np.linalg.svd(rows / np.linalg.norm(rows, axis=0), compute_uv=False)
    if model.noise_var.ndim == 2 or scales[: len(rows) - 1][-1] < _WEAKEST * scales[0]:
        raise ValueError(
            "some channels are combinations of the others, so the noise has no posterior: drop "
            "the spare channels, or give separate a noise_var"
        )


def _in_units(model: Model, origin: Any, unit: float) -> Model:
    """For (x - origin) / unit."""
    noise_var, offset = model.noise_var / unit / unit, (model.offset - origin) / unit
    return model.replace(mixing=model.mixing / unit, noise_var=noise_var, offset=offset)


def _prior_in_units(prior: ModelPrior, origin: np.ndarray, unit: float) -> ModelPrior:
    if prior.offset_mean is not None:
        prior = prior.replace(offset_mean=prior.offset_mean - origin)
    powers = {"mixing_mean": 1, "mixing_var": 2, "noise_mean": 2, "offset_mean": 1, "offset_var": 2}
    terms = {name: term for name in powers if (term := getattr(prior, name)) is not None}
    return prior.replace(**{name: term / unit ** powers[name] for name, term in terms.items()})


def _with_fixed(models: Model, result: Model, learn: tuple[str, ...]) -> Model:
    """The result's model for each draw, with what was drawn in its place."""
    shape, live = models.mixing.shape[:2], result.mixing.any(1)
    whole = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape).copy(), result)
    whole.mixing[:, :, live] = models.mixing
    if "offset" in learn:
        whole.offset[:, :, live] = models.offset
    if "noise" in learn and result.noise_var.ndim:
        whole.noise_var[:, :, live] = models.noise_var.reshape(*shape, -1)
    elif "noise" in learn:
        whole.noise_var[:] = models.noise_var
    return whole.replace(mixture=models.mixture) if "weights" in learn else whole


def _on_all_channels(figures: dict[str, np.ndarray], live: np.ndarray) -> dict[str, np.ndarray]:
    """NaN for a channel that was set aside."""

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(live), *values.shape[1:]), np.nan)
        whole[live] = values
        return whole

    return {name: spread(values) if values.ndim else values for name, values in figures.items()}


def _run(
    device: Any,
    target: Target,
    seed: int,
    n_draws: int,
    n_warming: int,
    n_chains: int,
    progress: bool | None,
) -> ModelDraws:
    """The rounds of `sample_models`, one call each. Its three programs compile side by side."""
    key, warming = np.array([seed >> 32, seed]).astype(np.uint32), np.int32(n_warming)
    n_kept, target = chains.count_rounds(n_draws), jax.tree.map(np.asarray, target)
    load: Callable[..., Any] = functools.partial(programs.load, device)
    total = (n_warming + n_kept) * chains.ROUND
    with progress_bar(progress, 0, desc="sample_models", unit=" draws", total=total) as bar:
        bar.set_postfix_str("compiling")
        begin = load(chains.begin, key, target, n_chains=n_chains)
        advance = load(chains.advance, *begin.shapes, warming)
        stacked = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct((n_kept, *one.shape), one.dtype), advance.shapes[1]
        )
        end = load(finish, begin.shapes[1], stacked, n_draws=n_draws)
        (now, density), traces = begin(key, target), []
        for index in range(n_warming + n_kept):
            now, trace = advance(now, density, warming)
            traces.append(jax.device_get(trace))
            bar.set_postfix_str("warming up" if index < n_warming else "drawing", False)
            bar.update(chains.ROUND)
        return jax.device_get(
            end(density, jax.tree.map(lambda *rows: np.stack(rows), *traces[n_warming:]))
        )
