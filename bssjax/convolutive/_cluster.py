"""Each coefficient's source, from its direction: a mixture of complex angular Gaussians a bin."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Key

from bssjax._model.algebra import power
from bssjax.convolutive._align import align, link_bins, shares, unit
from bssjax.convolutive._hermitian import invert, outer
from bssjax.convolutive._room import whiten

Labels = Float[Array, "bins n T"]  # the probability of each source

# Each round's steps of EM and rounds of alignment, and whether a bin starts again from what the
# others say. The first round starts at random, with every bin on its own.
_ROUNDS = ((15, 8, False), (6, 2, True), (6, 2, True), (6, 2, False))
# A direction counts for half at this share of the bin's mean power, plus this many times the
# power of its quietest tenth. Below that lie echoes and noise.
_FAINT, _ABOVE_NOISE, _QUIETEST = 0.005, 2, 0.1
# The other bins may be wrong, so no source is less likely than this.
_LEAST_PRIOR = 0.02
# No cluster is narrower than this, in whitened power, or it could close on a few coefficients.
_NARROWEST = 1e-3


def cluster(
    key: Key[Array, ""],
    spectra: Complex[Array, "bins frames m"],
    basis: Complex[Array, "bins m m"],
    n: int,
) -> Labels:
    """The labels of n sources, in one order in all bins."""
    x = spectra.mT / (jnp.sqrt(power(spectra).mean()) + jnp.finfo(spectra.dtype).tiny)
    level = power(x).mean(1)
    weights, links = _reliability(level)[:, None], link_bins(level)
    # One component more than the sources tells them from their echoes. Others add only noise.
    directions = unit(whiten(basis[..., -(n + 1) :], spectra), 1)
    scatter = jax.vmap(outer)((directions.real, directions.imag))
    n_steps, n_alignments, restarts = (jnp.array(column) for column in zip(*_ROUNDS, strict=True))

    def one_round(index: Array, labels: Labels) -> Labels:
        prior = shares(jnp.tensordot(links, labels * weights, 1), 1) + _LEAST_PRIOR
        labels = jnp.where(restarts[index], shares(prior**2, 1), labels)
        # Only its course in time: each bin learns how often it hears each source.
        log_prior = jnp.where(index > 0, jnp.log(prior / prior.mean(-1, keepdims=True)), 0)
        labels = _fit_mixture(scatter, weights, labels, log_prior, n_steps[index])
        return align(labels * weights, x, links, n_alignments[index]) @ labels

    draws = jax.random.exponential(key, (len(x), n, x.shape[2]), level.dtype)
    return jax.lax.fori_loop(0, len(_ROUNDS), one_round, shares(draws**2, 1))


def _reliability(level: Float[Array, "bins T"]) -> Float[Array, "bins T"]:
    """How far a coefficient's direction is its source's: if it is loud, and no fading echo."""
    heard = jnp.where(level > 0, level, jnp.nan)
    quiet = jnp.nanquantile(heard, _QUIETEST, axis=-1, keepdims=True)
    half = _FAINT * jnp.nanmean(heard, -1, keepdims=True) + _ABOVE_NOISE * quiet
    # The two frames before overlap this one most, so the echo is of those before them.
    padded = jnp.pad(level, ((0, 0), (3, 0)))
    echo = (2 * padded[:, 1:-2] + padded[:, :-3]) / 3
    return jnp.where(level > 0, 1 / (1 + (half / level) ** 2) / (1 + echo / level), 0)


def _fit_mixture(
    scatter: Float[Array, "bins d d T"],
    weights: Float[Array, "bins 1 T"],
    labels: Labels,
    log_prior: Labels,
    n_steps: Array,
) -> Labels:
    """EM for the density (z' inv(S) z)^-d / det S of a direction z, with an S for each cluster."""
    (n_bins, n, _), d = labels.shape, scatter.shape[1]
    scatter = scatter.reshape(n_bins, d * d, -1)

    def step(_: int, carry: tuple[Labels, Labels]) -> tuple[Labels, Labels]:
        counts = carry[0] * weights
        shapes = ((counts / carry[1]) @ scatter.mT).reshape(-1, d, d).transpose(1, 2, 0)
        shapes *= d / (jnp.trace(shapes) + jnp.finfo(shapes.dtype).tiny ** 0.5)[None, None]
        inverse, log_det = invert(shapes + _NARROWEST * jnp.eye(d, dtype=shapes.dtype)[..., None])
        # No true distance is under 1 / d, but that of a silent coefficient is 0.
        distance = jnp.maximum(inverse.reshape(d * d, -1).T.reshape(n_bins, n, -1) @ scatter, 1 / d)
        log_weight = jnp.log(counts.sum(-1, keepdims=True) + 1) - log_det.reshape(n_bins, n, 1)
        return jax.nn.softmax(log_prior + log_weight - d * jnp.log(distance), 1), distance

    return jax.lax.fori_loop(0, n_steps, step, (labels, jnp.ones_like(labels)))[0]
