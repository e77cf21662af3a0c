"""`estimate`: `separate` for traced arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import log2
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, Key

from bssjax._algorithms.base import Problem
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._estimate import ordered
from bssjax._estimate.fitter import TracedFitter, exactly_if_cheap, with_last_row_repeated
from bssjax._inference.engines import Engine, choose_engine, count_labels
from bssjax._inference.ep import Propagation
from bssjax._inference.exact import Exact
from bssjax._inference.queries import describe
from bssjax._inference.samples import Samples
from bssjax._loop import implicit
from bssjax._loop.driver import History, Status
from bssjax._model.algebra import n_parts, real_dtype
from bssjax._model.checks import check_choice, check_count, check_key
from bssjax._model.containers import Mixture, Model, Prior, reorder, rescale, source_moments
from bssjax._nonnegative.estimate import estimate_bounded
from bssjax._nonnegative.stages import is_bounded
from bssjax._runtime.tracing import all_finite, compiled, in_turn_on_cpu, row_of
from bssjax._stages import channels
from bssjax._stages.constraints import (
    Constraints,
    check_constraints,
    check_tall,
    complete_constraints,
    scale_prior,
)
from bssjax._stages.convention import find_convention
from bssjax._stages.iteration import FEW_LABELS
from bssjax._stages.mixtures import most_gaussians
from bssjax._stages.plan import find_model
from bssjax._stages.redundancy import STRETCH_SAMPLES
from bssjax._stages.search import ROUGH_SAMPLES, SEARCH_SAMPLES, Fitted, Search
from bssjax._stages.uncertainty import Uncertainty, find_uncertainty, near_gaussian
from bssjax._structure import lapped
from bssjax._structure.backend import Traced
from bssjax._structure.fitting import N_AXES
from bssjax._structure.rounds import Limits
from bssjax._structure.stage import Given, check_structure, fit_structure

# From a model to the "mean", "var" and "labels" of each sample's sources.
Infer = Callable[[Model], dict[str, Array]]

# In float64 the last fit goes this near to its optimum, in standard errors, since the derivative
# is that of the optimum itself.
_CONVERGED = 1e-7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """The fitted `model`; and the sources' posterior mean `sources`, error variance `source_var`
    and most probable Gaussians `labels`, (T, n) each. Non-negative sources have no labels.

    `history` is that of the last fit: `max_iter` rows, of which `n_iter` were run. `status` holds
    a `Status`. If that is `NON_FINITE`, the other fields mean nothing.
    """

    model: Model
    sources: Inexact[Array, "T n"]
    source_var: Float[Array, "T n"]
    labels: Int[Array, "T n"]
    history: History
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


class Settings(NamedTuple):
    """The static arguments."""

    n_sources: int
    noise: str
    max_iter: int
    engine: Engine
    extent: tuple[int, ...]  # how the samples are laid out
    frame: int | None


class Scaling(NamedTuple):
    """x = centre + spread z. `alike` says whether the channels have like ranges."""

    centre: Inexact[Array, " m"]
    spread: Float[Array, " m"]
    alike: Bool[Array, ""]


class Plain(NamedTuple):
    """A fit of z as independent samples. Only `model` has a derivative."""

    model: Model
    best: Fitted
    uncertainty: Uncertainty
    near_gaussian: Bool[Array, " n"]


def estimate(
    key: Key[Array, ""],
    x: Inexact[Array, "T m"],
    n_sources: int,
    *,
    structure: Literal["time", "image"] | None = None,
    frame: int | None = None,
    mixture: Mixture | None = None,
    noise: Literal["auto", "equal", "per_channel", "none"] = "auto",
    noise_var: Any = None,
    prior: Prior | None = None,
    nonnegative: bool = False,
    sum_to_one: bool = False,
    max_iter: int = 500,
) -> Estimate:
    """Separate the finite array x (T, m), real or complex: x = A s + offset + noise.

    It makes the choices that `separate` makes, and takes its arguments in the same sense, but as
    one pure function for `jit`, `vmap` and `grad`. It screens nothing and warns of nothing.
    `key`, x, `mixture`, `noise_var` and `prior` may be traced. A learnt `noise_var` is (m,), and
    learnt mixtures are padded with weight 0.

    `structure` needs the length of a `frame`, which `separate` would choose. With "image", x is
    (H, W, m), and the sources are (H, W, n).

    The derivative of `model` and `sources` is that of the optimum, with the choices held fixed.
    So is that of `source_var`, but for its allowance for what is unknown of A and the noise. In
    float64 the last fit converges far beyond the sampling error, as finite differences need.
    """
    if is_bounded(nonnegative, sum_to_one):
        if structure is not None or frame is not None:
            raise ValueError("structure and frame cannot go with nonnegative: leave them out")
        check_key(key)
        given = Constraints(n_sources, mixture, noise_var, prior)
        return Estimate(*estimate_bounded(x, given, noise, sum_to_one, max_iter))
    x, extent, frame = _lay_out(x, structure, frame)
    check_structure(x, structure, mixture)
    n_sources = check_count("n_sources", n_sources)
    given, n_channels = Constraints(n_sources, mixture, noise_var, prior), x.shape[1]
    given = check_constraints(given, noise, n_channels, x.dtype)
    given = complete_constraints(given, n_channels, x.dtype, n_channels, "auto")
    engine = _choose_engine(given, n_channels)
    settings = Settings(n_sources, noise, check_count("max_iter", max_iter), engine, extent, frame)
    return _estimate(check_key(key), x, given._replace(n_sources=None), settings)


def _lay_out(x: Any, structure: str | None, frame: Any) -> tuple[Array, tuple[int, ...], Any]:
    """The rows, their extent, and the frame length."""
    check_choice("structure", structure, (None, *N_AXES))
    if structure is None and frame is not None:
        raise ValueError('frame goes with structure="time" or "image"')
    if structure == "image" and np.ndim(x) != 3:
        raise ValueError(f'with structure="image", x must be (H, W, channels), not {np.shape(x)}')
    rows = check_tall(x.reshape(-1, x.shape[2]) if structure == "image" else x)
    extent = x.shape[:2] if structure == "image" else rows.shape[:1]
    return rows, extent, structure and ordered.check_frame(frame, extent)


def _choose_engine(given: Constraints, n_channels: int) -> Engine:
    """One for all the sizes that the mixtures may have."""
    shape = n_channels, given.n_sources
    if given.mixture is not None:
        return choose_engine("auto", count_labels(given.mixture), shape)
    n_labels = most_gaussians(given.n_sources, n_channels) ** given.n_sources
    return Exact(n_labels) if n_labels <= FEW_LABELS or shape[1] > shape[0] else Propagation()


@compiled("settings")
def _estimate(key: Key[Array, ""], x: Array, given: Constraints, settings: Settings) -> Estimate:
    @in_turn_on_cpu
    def stages(key: Key[Array, ""], x: Array, given: Constraints) -> Estimate:
        z, scaling = standardize(x)
        if settings.frame is not None:
            # The structure has no offset to learn, so here the answer does depend on the centre.
            z, scaling = z - z.mean(0)[None], scaling._replace(centre=x.mean(0))
            fitted, infer = fit_in_order(key, z, scaling, _inward(given, scaling), settings)
            return present(fitted, infer, scaling, given, settings)
        plain = fit_plain(key, z, scaling, _inward(given, scaling), settings)
        infer = partial(_infer_rows, z=z, engine=settings.engine)
        return present(plain, infer, scaling, given, settings)

    return stages(key, x, given)


def standardize(x: Inexact[Array, "T m"]) -> tuple[Inexact[Array, "T m"], Scaling]:
    """The answer does not depend on the centre and the spread, so they are held constant."""
    centre, _, spread, reach = channels.standardize(jax.lax.stop_gradient(x))
    return (x - centre[None]) / spread[None], Scaling(centre, spread, channels.are_alike(reach))


def _inward(given: Constraints, scaling: Scaling) -> Constraints:
    noise_var, spread = given.noise_var, scaling.spread
    if noise_var is not None and noise_var.ndim == 2:
        noise_var = noise_var / spread[:, None] / spread[None]
    elif noise_var is not None:
        noise_var = noise_var / spread / spread
    prior = scale_prior(given.prior, slice(None), 1 / spread)
    return given._replace(noise_var=noise_var, prior=prior)


def fit_plain(
    key: Key[Array, ""], z: Array, scaling: Scaling, given: Constraints, settings: Settings
) -> Plain:
    """The search has no derivative. Its result gets one from the equations that hold there."""

    @in_turn_on_cpu
    def run(key: Array, z: Array, scaling: Scaling, given: Constraints) -> tuple[Any, ...]:
        precise = real_dtype(z.dtype).itemsize == 8
        search = _search(key, z, scaling, given, settings)
        search, best = find_model(search, _CONVERGED if precise else None)
        prior = search.guarded_prior(best.model, best.noise)
        return best, find_uncertainty(search, best), near_gaussian(search, best.model), prior

    best, uncertainty, near, prior = run(key, *jax.lax.stop_gradient((z, scaling, given)))
    held = {"mixture": given.mixture, "noise_var": given.noise_var}
    fixed = best.model.replace(**{name: one for name, one in held.items() if one is not None})
    learn = ["mixing", "offset"] + ["noise"] * (given.noise_var is None)
    learn += ["weights", "means", "variances"] * (given.mixture is None)
    prior = prior.replace(**vars(given.prior))

    def optimum(engine: Engine) -> Model:
        algorithm, n_labels = QuasiNewton(tuple(learn), engine.name), getattr(engine, "n_labels", 0)
        problem = Problem(Samples(z), prior, n_labels)
        return implicit.fixed_point(algorithm, best.model, fixed, problem)

    return Plain(exactly_if_cheap(optimum, settings.engine, best.model), best, uncertainty, near)


def fit_in_order(
    key: Key[Array, ""], z: Array, scaling: Scaling, given: Constraints, settings: Settings
) -> tuple[Plain, Infer]:
    """The plain fit with the structured one in its place; and the way to its sources."""
    laid_out, frame = z.reshape(*settings.extent, -1), settings.frame or 0
    framed, rows = ordered.whole_frames(jax.random.fold_in(key, 1), laid_out, frame), z
    if settings.n_sources > z.shape[1]:
        blocks = lapped.forward(framed.signals, frame)
        rows = lapped.as_rows(blocks, blocks.shape[1:])
    model, best, uncertainty, near = fit_plain(key, rows, scaling, given, settings)
    known = Given(model.noise_var, "fixed", given.prior, True)
    if given.noise_var is None and settings.noise != "none":
        pattern = _describe_channels(z, scaling, settings).noise_pattern
        known = known._replace(noise_var=pattern, noise=settings.noise)
    limits = Limits(settings.max_iter, _CONVERGED if z.dtype.itemsize == 8 else None)
    start = best._replace(model=model), uncertainty, near
    found = fit_structure(*start, framed, frame, known, limits, Traced())
    history = row_of(with_last_row_repeated(found.best), np.arange(settings.max_iter))
    best = found.best._replace(history=history)
    infer = partial(ordered.infer_in_order, found=found, ordered=framed, z=laid_out)
    return Plain(best.model, best, found.uncertainty, found.unresolved), infer


def _describe_channels(rows: Array, scaling: Scaling, settings: Settings) -> channels.Channels:
    root = channels.covariance_root(*channels.principal_axes(rows))
    equal = scaling.alike | (settings.noise == "equal")
    return channels.describe_channels(root, scaling.spread / scaling.spread.max(), equal)


def _search(
    key: Key[Array, ""], z: Array, scaling: Scaling, given: Constraints, settings: Settings
) -> Search:
    (order_key, start_key), (total, real) = jax.random.split(key), (len(z), real_dtype(z.dtype))
    rows = jax.random.permutation(order_key, z) if total > ROUGH_SAMPLES else z
    head = rows[:SEARCH_SAMPLES]
    engine = settings.engine
    if isinstance(engine, Propagation) and real.itemsize < 8:
        engine = replace(engine, adaptive=True)
    return Search(
        TracedFitter(rows, engine),
        lambda shape: jax.random.uniform(start_key, shape, real),
        head,
        z[max(total - STRETCH_SAMPLES, 0) // 2 :][:STRETCH_SAMPLES],
        total,
        _describe_channels(head, scaling, settings),
        settings.n_sources,
        settings.noise,
        given.noise_var,
        given.mixture,
        given.prior,
        max_iter=settings.max_iter,
    )


def _infer_rows(model: Model, z: Array, engine: Engine) -> dict[str, Array]:
    ask = partial(describe, model, Samples(z), wanted=("mean", "var", "labels"))
    return exactly_if_cheap(ask, engine, model, most_sources=int(log2(FEW_LABELS)))


def present(
    plain: Plain, infer: Infer, scaling: Scaling, given: Constraints, settings: Settings
) -> Estimate:
    """The sources, and everything in the user's units and in the conventional scale and order."""
    (model, best, uncertainty, _), (centre, spread, _) = plain, scaling
    history, order = with_last_row_repeated(best), jnp.arange(settings.n_sources)
    rows = Model(history.mixing, history.mixture, history.noise_var, history.offset)
    if given.mixture is None:
        relative = model.replace(mixing=model.mixing * (spread / spread.max())[:, None])
        shift, scale, order = find_convention(relative, given.prior)
        model = reorder(rescale(model, shift, scale), order)
        rows = jax.vmap(lambda row: reorder(rescale(row, shift, scale), order))(rows)
    found = infer(model)
    uncertainty = uncertainty.for_sources(order, source_moments(model.mixture)[1])
    var = found["var"] + uncertainty.added_var(found["mean"]).astype(spread.dtype)

    def outward(inner: Model) -> Model:
        noise_var = (
            inner.noise_var * spread * spread if given.noise_var is None else given.noise_var
        )
        offset = centre + spread * inner.offset
        return Model(inner.mixing * spread[:, None], inner.mixture, noise_var, offset)

    objective = history.objective - best.count * jnp.log(spread).sum() * n_parts(centre)
    history = History(objective, history.step_size, **vars(jax.vmap(outward)(rows)))
    model = outward(model)
    status = jnp.where(
        all_finite((model, found["mean"], var)), best.status, Status.NON_FINITE.value
    )
    parts = found["mean"], var, found["labels"]
    sources, var, labels = (one.reshape(*settings.extent, -1) for one in parts)
    return Estimate(model, sources, var, labels, history, best.n_iter, status)
