"""The structure as a stage: from a plain fit and the samples in order, to A, the noise and their
error bars. It takes NumPy or JAX arrays, in the units of the fit."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from bssjax._model.algebra import least, n_parts, namespace
from bssjax._model.containers import Model, Prior, source_moments
from bssjax._runtime.tracing import run_if
from bssjax._stages.alignment import cheapest_matching
from bssjax._stages.channels import principal_axes
from bssjax._stages.ica import fast_ica
from bssjax._stages.noise_evidence import whiten_noise
from bssjax._stages.search import SEARCH_SAMPLES, Fitted
from bssjax._stages.uncertainty import Uncertainty
from bssjax._structure import check, lapped, levels, usable, windows
from bssjax._structure.backend import Traced
from bssjax._structure.causal import CausalPrior, typical_prior
from bssjax._structure.findings import Start, Structured, gather, keep_plain
from bssjax._structure.lapped import Signals
from bssjax._structure.levels import Levels, Places
from bssjax._structure.likelihood import MOST_COUPLED, Parameters, Setting
from bssjax._structure.rounds import Data, Limits, fit_rounds

# As a share of the variance in the recording's weakest direction. Beneath this much added noise, a
# band that a filter emptied holds nothing else.
DITHER = 1e-4
# By the number of axes. Longer frames average away the changes of loudness that tell sources of
# like spectra apart.
_LONGEST_FITTED = {1: 64, 2: 8}
# With channels to spare, this many more directions than sources are fitted, which show the noise.
_SPARE = 2
# With more sources than this, the curvature is too large a matrix, and the plain fit is kept.
_MOST_SOURCES = 64
# If the log of the noise varies more than this over the frames, in the root mean square, the plain
# model is refuted, and is no judge of A.
_UNEVEN = 0.5
# The precisions of the weak priors: a slope is within about 0.5 of the typical one, a log-scale or
# a logit within 1, the log of a share within 2, and the log of a level within 10.
_SLOPES, _SHAPES, _SHARES, _LEVELS = 4.0, 1.0, 0.25, 0.01


class Ordered(NamedTuple):
    """Centred samples in order. A long recording gives stretches, end to end."""

    signals: Signals
    missing: Float[Any, "1 ..."]  # the share of each sample that was filled in
    position: Float[Any, "axes ..."]  # in the whole recording, from 0 to 1
    uniform: Signals  # random numbers from 0 to 1


class Given(NamedTuple):
    """What is known beside the plain fit."""

    noise_var: Float[Any, "..."]  # (m,) or (m, m): the noise, or its pattern if that is learnt
    noise: str  # "fixed", or the user's choice
    prior: Prior
    are_channels: bool  # and not combinations of them, which have no brightness


def check_structure(x: Any, structure: str | None, mixture: Any) -> None:
    if structure is not None and n_parts(x) == 2:
        raise ValueError("structure is for real data, and x is complex: leave it out")
    if structure is not None and mixture is not None:
        raise ValueError(
            "structure cannot go with a mixture, which describes samples and not their "
            "coefficients: give one or the other"
        )


def fit_structure(
    best: Fitted,
    uncertainty: Uncertainty,
    near_gaussian: Bool[Any, " n"],
    ordered: Ordered,
    length: int,
    given: Given,
    limits: Limits,
    backend: Traced,
) -> Structured:
    """`best` is the plain fit: of the samples or, with more sources than channels, of their
    coefficients in frames of this `length`."""
    xp, plain, (n_channels, n_sources) = namespace(ordered), best.model, best.model.mixing.shape
    if n_sources > _MOST_SOURCES:
        return keep_plain(best, uncertainty, near_gaussian, lapped.forward(ordered.signals, length))
    dtype, scale = ordered.signals.dtype, xp.sqrt(source_moments(plain.mixture)[1])
    unmixable = n_sources <= n_channels
    fitted = min(length, _LONGEST_FITTED[ordered.signals.ndim - 1]) if unmixable else length
    if unmixable and n_sources > MOST_COUPLED:
        given = given._replace(noise_var=plain.noise_var, noise="fixed")
    whitener = whiten_noise(given.noise_var, xp.eye(n_channels, dtype=given.noise_var.dtype))
    white = lapped.mix(whitener, ordered.signals)
    dither = DITHER * principal_axes(white.reshape(n_channels, -1).T)[0][-1] ** 2
    exposure = levels.find_exposure(white, fitted)
    data = Data(
        lapped.forward(white + (12 * dither) ** 0.5 * (ordered.uniform - 0.5), fitted),
        usable.without_ends(usable.whole_frames(ordered.missing, fitted)),
        Places(
            levels.band_of(fitted, white.ndim - 1, dtype),
            levels.frame_places(ordered.position, fitted),
            levels.brightness(white, fitted, exposure),
        ),
    )

    mixing = whitener @ plain.mixing * scale[None]
    basis = _basis(mixing)
    projection = xp.linalg.pinv(basis)
    first = _first_levels(plain, uncertainty.high, data, projection, given)
    start = Parameters(projection @ mixing, typical_prior(n_sources, white.ndim - 1), first)
    priors = _priors(start, given, scale, dither)
    setting = Setting(
        projection,
        xp.linalg.solve(whitener, basis),
        dither,
        levels.step_costs(first, np.zeros(2, bool)),
        *priors,
    )
    start, setting = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), (start, setting))

    mixing, scatter = start.mixing, None
    if unmixable:
        rows = ordered.signals.reshape(n_channels, -1).T
        scatter = check.plain_scatter(plain, rows, (ordered.missing.ravel() == 0).astype(dtype))
        scatter = xp.maximum(scatter, uncertainty.crosstalk)
        fixed = check.fixed_pairs(scatter, near_gaussian)
    if unmixable and given.prior.mixing_var is None:
        # Held still among the channels, since the plain fit's own rotation is arbitrary.
        def sparsest() -> Any:
            turned = basis @ _sparsest(mixing, setting, data, backend)
            return (projection @ backend.frozen(turned)).astype(dtype)

        is_lost = near_gaussian.any() | (_unevenness(start.levels, data, dither) > _UNEVEN)
        start = start._replace(mixing=run_if(is_lost, sparsest, mixing))

    def is_trusted(found: Parameters, crosstalk: Float[Any, "n n"]) -> Any:
        if scatter is None:
            return True
        uneven = _unevenness(found.levels, data, dither) > _UNEVEN
        agrees = check.agree(found.mixing[:n_sources], scatter, fixed)
        return uneven | (agrees & check.is_sharper(crosstalk, scatter, near_gaussian))

    may_tie = given.noise != "per_channel"
    found = fit_rounds(start, mixing, setting, data, is_trusted, may_tie, limits, backend)
    of_noise = given.noise_var, given.noise, whitener, exposure
    about = Start(scale, *of_noise, best, uncertainty, near_gaussian, scatter)
    return gather(found, setting, data, about, length)


def _basis(mixing: Float[Any, "m n"]) -> Float[Any, "m r"]:
    """Of the coordinates that are fitted: A's columns and a few directions beside them. With more
    sources than channels, they whiten the signal."""
    xp, (n_channels, n_sources) = namespace(mixing), mixing.shape
    if n_sources > n_channels:
        return xp.linalg.cholesky(mixing @ mixing.T)
    if n_sources == n_channels or n_sources > MOST_COUPLED:
        return mixing
    spare = np.random.default_rng(0).normal(size=(n_channels, min(n_channels - n_sources, _SPARE)))
    beside = xp.linalg.qr(xp.hstack([mixing, spare.astype(mixing.dtype)]))[0][:, n_sources:]
    return xp.hstack([mixing, beside * least(xp.linalg.norm(mixing, axis=0))])


def _sparsest(mixing: Float[Any, "r n"], setting: Setting, data: Data, backend: Traced) -> Any:
    """The start where the plain fit is no guide: FastICA's on the coefficients, after one Wiener
    filter that takes the quietest bin for noise."""
    xp, size = namespace(data), mixing.shape[1]
    y = lapped.mix(setting.projection[:size], data.x * data.usable)
    power = windows.of_bin(y**2, data.usable).mean(0, keepdims=True)
    y = y * (1 - power.min() / power)
    rows = backend.frozen(y.reshape(size, -1).T[:: 1 + data.usable.size // SEARCH_SAMPLES | 1])
    found = fast_ica(xp.eye(size, dtype=rows.dtype), rows, 0.0, by_kurtosis=False).mixing
    return mixing @ found[:, cheapest_matching(-abs(found).T)]


def _first_levels(
    plain: Model, high: Any, data: Data, projection: Float[Any, "r m"], given: Given
) -> Levels:
    n_channels, n_sources = plain.mixing.shape
    xp, gains = namespace(data), lapped.each((projection**2).sum(1), data.x)
    first = levels.first_levels(lapped.mix(projection, data.x) ** 2 / gains, *data[1:], n_sources)
    none = {name: levels.NONE + 0 * getattr(first, name) for name in ("photons", "grain")}
    if given.noise == "fixed":
        return jax.tree.map(xp.zeros_like, first)._replace(**none)
    # Steady sources have no quiet places, but the plain fit bounds the least noise.
    most = (plain.noise_var * xp.maximum(high, 2) / given.noise_var).mean()
    bands = xp.minimum(first.bands, xp.log(most) - least(first.frames.ravel()))
    photons = first.photons if given.are_channels else none["photons"]
    grain = first.grain if n_sources <= n_channels else none["grain"]
    return first._replace(bands=bands, photons=photons, grain=grain)


def _priors(
    start: Parameters, given: Given, scale: Float[Any, " n"], dither: Any
) -> tuple[Parameters, Parameters, Parameters]:
    """The last three fields of a `Setting`."""
    xp, (mean, var) = namespace(scale), (given.prior.mixing_mean, given.prior.mixing_var)
    shape, learns = (len(start.levels.channels), len(scale)), given.noise != "fixed"
    mean, precision = (0.0, 0.0) if var is None else (mean, 1 / var)
    mean, precision = (xp.broadcast_to(one, shape) for one in (mean, precision))
    # A source's scale is in its column of A, unless a prior holds that.
    scaled_by_prior = ((mean != 0) & (precision > 0)).any(0)[:, None]
    middle = np.arange(start.sources.logits.shape[1])[None] == 1

    def filled(mixing: Any, sources: tuple, of_levels: tuple) -> Parameters:
        rest = CausalPrior(*sources), Levels(*of_levels)
        whole = jax.tree.map(lambda one, like: one * xp.ones_like(like), rest, start[1:])
        return Parameters(mixing, *whole)

    typical = tuple(vars(start.sources).values())
    centre = filled(
        mean * scale[None], typical, (xp.log(dither), 0, 0, levels.SLIGHT, levels.SLIGHT)
    )
    weights = (_SLOPES, _SHAPES, _SHAPES), (_LEVELS, _LEVELS, _LEVELS, _SHARES, _SHARES)
    of_levels = (
        learns,
        learns,
        learns and given.noise != "equal",
        *(one > levels.NONE for one in start.levels[3:]),
    )
    free = filled(xp.ones_like(start.mixing), (1, ~middle | scaled_by_prior, ~middle), of_levels)
    return centre, filled(precision / scale[None] ** 2, *weights), free


def _unevenness(found: Levels, data: Data, dither: Any) -> Any:
    """The standard deviation of the log of a frame's noise."""
    xp, (band, *places) = namespace(data), data.places
    level = xp.log(xp.exp(levels.log_colour(found.bands, band)).mean())
    flat = found._replace(bands=level * xp.ones_like(found.bands))
    logs = xp.log(levels.noise_at(flat, Places(0 * places[0], *places)).mean(0) + dither)
    return levels.deviation(logs[None], data.usable)
