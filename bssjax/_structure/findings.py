"""What a structured fit found: the model, how its noise varies, and the error bars."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from bssjax._loop.driver import History
from bssjax._model.algebra import namespace
from bssjax._model.containers import Mixture, Model, source_moments
from bssjax._runtime.tracing import choose
from bssjax._stages.noise_evidence import linear_unmixing
from bssjax._stages.search import FIXED, Fitted
from bssjax._stages.uncertainty import REACH, Uncertainty
from bssjax._structure import lapped, levels
from bssjax._structure.errors import UNRESOLVED, noise_error
from bssjax._structure.lapped import Coefficients, Signals
from bssjax._structure.likelihood import Setting
from bssjax._structure.rounds import Data, Rounds

# A factor of the noise whose log varies by less than this, in the root mean square, is dropped.
_FLAT = 0.15
# The misfit of the sources' prior alone can move the noise by about this share. A range that is
# wider still does not show that there is any.
_VAGUE = 0.2
# Over a source's variance: the powers that part the four Gaussians of its coefficients.
_EDGES = (0.1, 1.0, 10.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variation:
    """How the noise varies from frame to frame, by two factors with a mean of 1."""

    drift: Float[Any, "*knots"]  # the log of the first
    # The second is 1 + gains . (x - offset), and at least `dark`.
    gains: Float[Any, " m"]
    dark: Float[Any, ""]

    def steady(self) -> "Variation":
        return Variation(0 * self.drift, 0 * self.gains, 1 + 0 * self.dark)

    def fields(self, signals: Signals, position: Float[Any, "axes ..."]) -> Signals:
        """What it depends on, for each sample."""
        return namespace(signals).concatenate([position, lapped.mix(self.gains[None], signals)])

    def in_frames(self, fields: Signals, length: int) -> Coefficients:
        xp, places = namespace(fields), levels.frame_places(fields[:-1], length)
        lit = xp.maximum(1 + lapped.under_window(fields[-1:], length), self.dark)
        return (xp.exp(levels.log_drift(self.drift, places))[None] * lit).astype(fields.dtype)


class Noise(NamedTuple):
    """Its mean, and factors with a mean of 1."""

    var: Float[Any, "..."]
    colour: Coefficients
    variation: Variation


class Start(NamedTuple):
    """What the fit was set up from."""

    scale: Float[Any, " n"]  # of the plain fit's sources
    noise_var: Float[Any, "..."]
    noise: str
    whitener: Float[Any, "m m"]
    exposure: Float[Any, "2 m"]
    plain: Fitted
    uncertainty: Uncertainty
    near_gaussian: Bool[Any, " n"]
    scatter: Float[Any, "n n"] | None


class Structured(NamedTuple):
    best: Fitted  # whose mixture is the law of the coefficients
    uncertainty: Uncertainty  # of sources of unit variance
    unresolved: Bool[Any, " n"]  # the sources that cannot be told from another
    kept_plain: Any
    colour: Coefficients  # each bin's noise over the mean
    variation: Variation


def gather(found: Rounds, setting: Setting, data: Data, start: Start, length: int) -> Structured:
    """`length` is that of the frames that will be denoised."""
    xp, ended, dtype = namespace(data), found.ended, data.x.dtype
    mixture, var = coefficient_mixture(found.powers, data.usable)
    # The sources get the plain fit's variance again, unless a prior on A gave them theirs.
    pinned = setting.free.sources.log_scales.min(1) == 0
    gain = xp.where(pinned, xp.sqrt(var), 1) / start.scale
    mixture = mixture.replace(variances=mixture.variances / gain[:, None] ** 2)
    columns = setting.expansion @ found.parameters.mixing
    if start.scatter is None:
        # With more sources than channels, each one's power includes what the others could explain.
        # The plain fit saw the same coefficients, and weighed those explanations.
        mixture = start.plain.model.mixture
        gain = xp.sqrt((start.plain.model.mixing**2).sum(0) / (columns**2).sum(0))
    mixing = columns * gain[None]
    band = levels.band_of(length, data.x.ndim // 2, dtype)
    noise = _describe_noise(found, data, start, band)
    model = Model(mixing, mixture, noise.var, xp.zeros(len(mixing), dtype))
    uncertainty, held, is_vague = start.uncertainty, found.held, False
    if start.noise != "fixed":
        about = setting.free, found.curvature, ended.count, band.reshape(len(band), -1)
        reach = REACH * noise_error(found.parameters, *about)
        noise, uncertainty, is_vague = _with_range(noise, reach, model, start)
    # A is as vague as the noise that it was fitted with.
    reverts = is_vague & ~start.near_gaussian.any()
    model = model.replace(mixing=choose(reverts, start.plain.model.mixing, mixing))
    model, held = model.replace(noise_var=noise.var), held | reverts
    uncertainty, unresolved = _with_crosstalk(uncertainty, found, start, held)

    objective, step_size, rows = ended.history
    means = (
        _mean_colour(one.levels.bands, band.reshape(len(band), -1))
        for one in (rows, found.parameters)
    )
    growth = xp.divide(*means).reshape(-1, *[1] * noise.var.ndim)
    whole = _repeated(model, len(growth)).replace(
        mixing=xp.where(
            reverts, model.mixing[None], setting.expansion @ rows.mixing * gain[None, None]
        ),
        noise_var=growth * noise.var[None],
    )
    # From the coordinates of the fit to the channels.
    volume = xp.log(xp.linalg.svd(setting.expansion, compute_uv=False)).sum()
    history = History(objective - ended.count * volume, step_size, **vars(whole))
    ending = {name: getattr(ended, name) for name in ("count", "n_iter", "status")}
    best = start.plain._replace(model=model, history=history, **ending)
    return Structured(best, uncertainty, unresolved, held, noise.colour, noise.variation)


def keep_plain(
    plain: Fitted, uncertainty: Uncertainty, near_gaussian: Any, x: Coefficients
) -> Structured:
    """The plain fit, with the law of the sources in these coefficients for its mixture."""
    xp, model, history = namespace(x), plain.model, plain.history
    powers = lapped.mix(linear_unmixing(model)[0], x) ** 2
    mixture, var = coefficient_mixture(powers, xp.ones_like(x[:1]))
    gain = source_moments(model.mixture)[1] / var
    mixture = mixture.replace(variances=mixture.variances * gain[:, None])
    rows = _repeated(mixture, len(history.objective))
    best = plain._replace(
        model=model.replace(mixture=mixture), history=replace(history, mixture=rows)
    )
    knots = xp.zeros(levels.FRAME_KNOTS[x.ndim // 2], x.dtype)
    steady = Variation(knots, xp.zeros(len(x), x.dtype), xp.ones((), x.dtype))
    white = xp.ones_like(x[:1].mean(lapped.frame_axes(x), keepdims=True))
    return Structured(best, uncertainty, near_gaussian, True, white, steady)


def _repeated(tree: Any, count: int) -> Any:
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def coefficient_mixture(powers: Coefficients, usable: Coefficients) -> tuple[Mixture, Any]:
    """Each source's coefficients in classes by their power; and its variance."""
    xp, weights = namespace(powers), (usable / usable.sum()).ravel()
    powers = powers.reshape(len(powers), -1)
    var = powers @ weights
    classes = sum(powers > edge * var[:, None] for edge in _EDGES)
    members = [classes == index for index in range(len(_EDGES) + 1)]
    shares, sums = (xp.stack([(one * at) @ weights for at in members], 1) for one in (1, powers))
    variances = xp.where(shares > 0, sums / xp.where(shares > 0, shares, 1), var[:, None])
    shares = (shares / shares.sum(1, keepdims=True)).astype(var.dtype)
    return Mixture(shares, 0 * shares, variances.astype(var.dtype)), var


def _mean_colour(
    bands: Float[Any, "*rows K"], band: Float[Any, "axes bins"]
) -> Float[Any, "*rows"]:
    return namespace(bands).exp(levels.log_colour(bands, band)).mean(-1)


def _describe_noise(rounds: Rounds, data: Data, start: Start, band: Any) -> Noise:
    xp, usable, places = namespace(data), data.usable, data.places
    found, tied = rounds.parameters.levels, rounds.tied
    colour = xp.exp(levels.log_colour(found.bands, band))[None]
    level = colour.mean()
    colour = xp.where(tied[0], 1, colour / level)

    knots = found.frames - found.frames.mean()
    logs = levels.log_drift(knots, places.frame)[None]
    mean = (xp.exp(logs) * usable).sum() / usable.sum()
    drift = xp.where(levels.deviation(logs, usable) > _FLAT, knots - xp.log(mean), 0)

    share = levels.photon_share(found)
    logs = xp.log(1 + share * (places.brightness.mean(0, keepdims=True) - 1))
    share = xp.where(levels.deviation(logs, usable) > _FLAT, share, 0)
    gains = share / len(found.channels) / start.exposure[1] @ start.whitener
    variation = Variation(drift, gains, 1 - share)
    if start.noise == "fixed":
        return Noise(start.noise_var, colour, variation)
    channels = xp.exp(found.channels)
    channels = xp.where(tied[1], channels.mean(), channels)
    return Noise(start.noise_var * channels * level * mean, colour, variation)


def _with_crosstalk(
    uncertainty: Uncertainty, found: Rounds, start: Start, held: Any
) -> tuple[Uncertainty, Bool[Any, " n"]]:
    """Of the A that is kept; and the sources that it does not tell from another."""
    xp, own = namespace(found), np.eye(len(start.scale), dtype=bool)
    if start.scatter is None:
        return uncertainty, start.near_gaussian
    ours = found.crosstalk, ((found.crosstalk > UNRESOLVED**2) & ~own).any(1)
    crosstalk, unresolved = choose(held, (start.scatter, start.near_gaussian), ours)
    crosstalk = xp.where(own, uncertainty.crosstalk, xp.fmin(crosstalk, 1 / len(own)))
    return replace(uncertainty, crosstalk=crosstalk), unresolved


def _with_range(
    noise: Noise, reach: Float[Any, " m"], model: Model, start: Start
) -> tuple[Noise, Uncertainty, Any]:
    """The noise may be off by a share `reach`. Where the plain fit learnt none, one that is too
    vague may as well be the sources' own, and is not removed. The last result says so."""
    xp, of_plain = namespace(model), start.uncertainty
    low, high = xp.maximum(1 - reach, 0), 1 + reach
    if start.scatter is None:
        return noise, replace(of_plain, low=low, high=high, floor=0 * of_plain.floor), False
    tau, plain = linear_unmixing(model)[1], start.plain.model.noise_var
    shown = replace(of_plain, low=low, high=high, floor=(reach * (1 - low / high)).mean() * tau)
    most = xp.maximum(high * noise.var / plain, 1)
    vague = replace(of_plain, low=0 * low, high=most, floor=(1 - 1 / most.mean()) * tau)
    steady = Noise(plain, xp.ones_like(noise.colour), noise.variation.steady())
    is_vague = (start.plain.noise == FIXED) & (reach.max() > _VAGUE) & (plain < noise.var).all()
    return *choose(is_vague, (steady, vague), (noise, shown)), is_vague
